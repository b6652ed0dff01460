"""A virtual pack as its instruments meet it: terminals, sensors, faults and switches."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from bench.config.simulation import Simulation
from bench.virtual.balancer import Balancer
from bench.virtual.building import build_rig, build_table, build_units
from bench.virtual.circuit import advance
from bench.virtual.front_end import FrontEnd
from bench.virtual.meters import Channels, Meter
from bench.virtual.wiring import Faults, Wiring, check_fault
from diagnosis import Cell
from drivers import Clock
from recordings import FAULT_KINDS, InputError, Layout
from recordings.model import Array

_CHANGES_IN_A_SCAN = 4
_SCANNED_SIGNALS = ("voltage_v", "temperature_c", "cell_current_a")


class VirtualPack:
    """A simulated pack.

    The physics moves on to the clock's time whenever the pack is touched.

    It starts at rest, with every cell active or inserted forward.
    """

    def __init__(
        self,
        layout: Layout,
        cell: Cell,
        simulation: Simulation,
        clock: Clock,
        *,
        seed: int = 0,
        soc: float | Sequence[float] = 0.8,
        temperature_c: float = 25.0,
    ) -> None:
        if layout.circuit.modulated:
            if layout.parallel != 1:
                raise InputError("a converter arm has one cell a submodule. Set parallel = 1.")
            # An arm has no tester or scanning logger, and its dynamics are faster than theirs.
            simulation = simulation.model_copy(update={"tester_lag_s": 0.0, "scan_s": 0.0})
        self._layout, self._simulation, self._clock = layout, simulation, clock
        self.temperature_sensors = layout.voltage_sensors
        making, scanning, testing, sensing = np.random.default_rng(seed).spawn(4)

        self._time_s = clock.now()
        self._solved = False
        self._table = build_table(cell)
        self._rigs = build_rig(layout, cell, simulation, self._time_s, temperature_c)
        self._rig = self._rigs[0]
        self._units = build_units(layout, cell, simulation, soc, temperature_c, making)

        groups = _scanned_channels(layout, simulation)
        self._logger = Meter(groups, scanning)
        self._front_end = FrontEnd(layout.voltage_sensors, simulation, self._logger, sensing)
        self._balancer = Balancer(layout, simulation, self._units, self._time_s)
        self._tester = Meter(_tester_channels(simulation), testing)
        self._truth = np.zeros(len(self._logger.bias) + 2)
        self._scanned, self._terminals = self._truth[:-2], self._truth[-2:]
        ages_s = np.linspace(0, simulation.scan_s, layout.voltage_sensors)[::-1]
        self._ages_s = np.tile(ages_s, len(groups))
        self._before_changes: deque[tuple[float, Array]] = deque(maxlen=_CHANGES_IN_A_SCAN)

        self._wiring = Wiring(layout, self._units, self._logger.bias, self._tester.bias)
        self._drive = (0.0, 0.0, 0.0)
        self._switched: dict[tuple[str, int], float | None] = {}
        self._by_relays: Faults = {}
        self._moving_relays: deque[tuple[float, Faults]] = deque()

    def drive(self, current_a: float, min_v: float, max_v: float) -> None:
        """Hold this current, clipped towards zero to stay inside the window."""
        if (current_a, min_v, max_v) != self._drive:
            self._before_change()
            rig = self._rig
            rig["setpoint_a"], rig["min_v"], rig["max_v"] = self._drive = current_a, min_v, max_v

    def terminals(self) -> tuple[float, float]:
        """Measured voltage and current."""
        self._catch_up()
        voltage_v, current_a = self._tester.read(self._terminals).tolist()
        return voltage_v, current_a

    def sensors(self) -> Array:
        """One scan, ending now: voltages, temperatures, and a switched pack's cell currents."""
        self._catch_up()
        seen = self._scanned
        for changed_s, before in reversed(self._before_changes):
            if self._time_s - changed_s >= self._simulation.scan_s:
                break
            seen = np.where(self._ages_s > self._time_s - changed_s, before, seen)
        return self._front_end.read(seen, self._balancer.lead_drop_v, self._time_s)

    def position_of(self, signal: str, sensor: int) -> int | None:
        """Say where a sensor's reading stands in a scan, if the pack has such sensors."""
        if signal not in _SCANNED_SIGNALS:
            return None
        return _SCANNED_SIGNALS.index(signal) * self._layout.voltage_sensors + sensor

    def set_air(self, target_c: float) -> None:
        self._before_change()
        self._rig["target_c"] = target_c

    def air_c(self) -> float:
        self._catch_up()
        return float(self._rig["air_c"])

    def set_gates(self, active: Sequence[bool], bypass: Sequence[bool]) -> None:
        """Close these switches of a reconfigurable module, whether that is legal or not."""
        self._before_change()
        self._wiring.set_gates(active, bypass)

    def set_modes(self, signs: Sequence[int]) -> None:
        """Insert each submodule of an arm forward (1) or backward (-1), or bypass it (0)."""
        self._before_change()
        self._units["sign"] = signs

    def set_fault(self, kind: str, location: int, size: float | None = None) -> None:
        """Switch a fault on, or change its size."""
        check_fault(kind, location, size, self._layout)
        self._switched[kind, location] = size
        self._faults_changed(kind)

    def clear_fault(self, kind: str, location: int) -> None:
        self._switched.pop((kind, location), None)
        self._faults_changed(kind)

    def active_faults(self) -> list[tuple[str, int, float | None]]:
        """Those switched on. A relay's contacts follow after `relay_delay_s`."""
        return [(kind, location, size) for (kind, location), size in self._switched.items()]

    def true_current_a(self) -> float:
        self._catch_up()
        return float(self._terminals[1])

    def soc(self) -> Array:
        """The true state of charge of each cell."""
        self._catch_up()
        return self._units["soc"].copy()

    def _faults_changed(self, kind: str) -> None:
        if (maker := FAULT_KINDS[kind].made_by) == "relay":
            due_s = self._clock.now() + self._simulation.relay_delay_s
            self._moving_relays.append((due_s, self._switched_faults("relay")))
            self._catch_up()
        elif maker == "front end":
            self._front_end.set_faults(self._switched_faults("front end"), self._clock.now())
        else:
            self._before_change()
            self._apply_faults()

    def _switched_faults(self, *makers: str) -> Faults:
        faults = self._switched.items()
        return {key: size for key, size in faults if FAULT_KINDS[key[0]].made_by in makers}

    def _apply_faults(self) -> None:
        self._wiring.set_faults({**self._by_relays, **self._switched_faults("circuit", "bias")})

    def _before_change(self) -> None:
        self._catch_up()
        self._note_change()

    def _note_change(self) -> None:
        self._before_changes.append((self._time_s, self._scanned.copy()))
        self._rig["changed_s"] = self._time_s
        self._solved = False

    def _catch_up(self) -> None:
        now_s = self._clock.now()
        while self._moving_relays and self._moving_relays[0][0] <= now_s:
            due_s, self._by_relays = self._moving_relays.popleft()
            self._advance(due_s)
            self._note_change()
            self._apply_faults()
        self._advance(now_s)

    def _advance(self, until_s: float) -> None:
        while self._balancer.next_turn_s <= until_s:
            self._solve_until(self._balancer.next_turn_s)
            self._note_change()
            self._balancer.take_turn()
        self._solve_until(until_s)

    def _solve_until(self, until_s: float) -> None:
        if until_s > self._time_s or not self._solved:
            advance(self._rigs, self._units, self._table, self._truth, float(until_s))
            self._time_s, self._solved = until_s, True


def _scanned_channels(layout: Layout, simulation: Simulation) -> list[Channels]:
    number = layout.voltage_sensors
    groups = [
        Channels(number, simulation.noise_v, simulation.resolution_v, simulation.gain_error),
        Channels(number, simulation.noise_c, simulation.resolution_c),
    ]
    if layout.circuit.switched:
        groups.append(_current_channels(number, simulation))
    return groups


def _tester_channels(simulation: Simulation) -> list[Channels]:
    voltage = Channels(1, simulation.noise_v, simulation.pack_resolution_v, simulation.gain_error)
    return [voltage, _current_channels(1, simulation)._replace(offset=simulation.current_offset_a)]


def _current_channels(number: int, simulation: Simulation) -> Channels:
    return Channels(
        number, simulation.noise_a, simulation.resolution_a, simulation.current_gain_error
    )
