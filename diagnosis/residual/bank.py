"""The residuals of a built-in model in each switch state, generated when first met."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.residual.program import Program, Variables, states_of
from diagnosis.structural import Model, model_for
from diagnosis.structural.model import Reading
from diagnosis.verdicts import Candidate
from recordings import FAULT_KINDS, Layout, Signals
from recordings.layout import SwitchState
from recordings.model import Array

Indices = NDArray[np.intp]

SENSORS = {name: kind.signal for name, kind in FAULT_KINDS.items() if kind.signal}
"""Each kind of sensor, and the signal that it gives."""
CIRCUIT = ("cell_resistance", "rc_resistance", "rc_capacitance")
FAMILIES = ("current", "voltage", "temperature")
CURRENT, VOLTAGE, TEMPERATURE = range(3)

# Where calibration starts from. These are rules of thumb, and the filter soon replaces them.
WIRING_SHARE = 0.03
"""Of the cell's resistance, for every contact, switch, busbar and wire."""
_HEAT_J_PER_K_AH, _CORE_SHARE = 18.0, 0.8
_COOLING_S = {"Rc": 150.0, "Rs": 1000.0}
"""Each thermal resistance times the cell's whole heat capacity."""

# The module's equations for an idle cell leave out its current, which a leak makes untrue.
_CARRYING = {"e2": "e1", "e4": "e3", "e14": "e13"}


class Linearised(NamedTuple):
    """One row's residuals, and their slopes against the bank's quantities."""

    residuals: Array
    signatures: Array
    """The fault signature matrix, with signs and gains."""
    families: Indices
    rates: Array
    """The derivatives of the states."""
    rate_slopes: Array
    cell_current_a: Array
    across_v: list[Array]
    """The voltage that drives each leak, kind by kind."""


class Bank:
    """Its quantities are all that can be off nominal: the model's states, then its faults, then
    what the model takes as exact, and last each sensor's gain."""

    def __init__(self, model: Model) -> None:
        assert model.layout
        self._model, self.layout = model, model.layout
        self._cells = range(1, self.layout.voltage_sensors + 1)
        self.readings = list(model.readings.values())
        self._source = "vocv" if self.layout.circuit.modulated else "Em"
        self._states = states_of(model.equations)
        self.states = len(self._states)
        stuck = {
            f"{kind}_{i}": Candidate(kind, i)
            for kind in ("active_stuck_open", "active_stuck_closed")
            for i in self._cells
            if self.layout.circuit.gated
        }
        varied = {**model.candidates, **stuck, **self._taken_as_exact()}
        self.sites = [Candidate(*_split(state)) for state in self._states] + list(varied.values())
        """What each quantity is, up to the gains."""
        self.faults = np.arange(len(model.candidates)) + self.states
        self.stuck = self.of("active_stuck_open", "active_stuck_closed")
        """Further faults, which are not in the model. `StuckSwitches` finishes their signatures."""
        self.sensors = self.of(*SENSORS)
        self.gains = np.arange(len(self.sensors)) + len(self.sites)
        self.size = len(self.sites) + len(self.gains)
        self.sensed = np.array([self._reading_of(self.sites[i]) for i in self.sensors])
        """The reading that each sensor gives."""
        self.load_reading = self.readings.index(Reading("current_a"))

        looked_up = [f"{x}_{i}_nom" for x in (self._source, "Ro", "Rp", "Cp") for i in self._cells]
        named = {name for equation in model.equations for name in equation.parameters}
        self._constants = sorted(named - set(looked_up))
        known = [*model.readings, *looked_up, *self._constants]
        self._variables = Variables(known, self._states, list(varied))
        self._leaks = self.of("short", "bypass_leak", "active_leak")
        self._open_cells, self._pairs = self.of("open_cell"), self.of(*CIRCUIT[1:])
        across = {
            "series-parallel": ["v"],
            "reconfigurable": ["vbyp", "vcell"],
            "converter-arm": [],
        }[self.layout.topology]
        self._watched = [f"{x}_{i}" for x in ("icell", *across) for i in self._cells]
        self._program = lru_cache(maxsize=512)(self._generate)
        usual = self.layout.circuit.usual_state or ()
        self.families: list[int] = np.unique(self._program(usual)[1]).tolist()

    def of(self, *kinds: str) -> Indices:
        """The quantities of these kinds, kind by kind and then by place."""
        found = [i for kind in kinds for i, site in enumerate(self.sites) if site.kind == kind]
        return np.array(found, dtype=np.intp)

    def gains_of(self, kind: str) -> Indices:
        """The gains of this kind of sensor."""
        return self.gains[np.isin(self.sensors, self.of(kind))]

    def table(self, block: Signals) -> Array:
        """Rows by readings. A signal that was not recorded is NaN."""
        table = np.full((len(block), len(self.readings)), np.nan)
        for index, (signal, column) in enumerate(self.readings):
            if (values := getattr(block, signal)) is not None:
                table[:, index] = values if column is None else values[:, column]
        return table

    def constants(self, capacity_ah: float, r0_ohm: float) -> list[float]:
        """Starting values of the wiring and the thermal model, for a cell like this."""
        j_per_k = _HEAT_J_PER_K_AH * capacity_ah
        thermal = {"Cc": _CORE_SHARE * j_per_k, "Cs": (1 - _CORE_SHARE) * j_per_k}
        thermal |= {name: time_s / j_per_k for name, time_s in _COOLING_S.items()}
        return [thermal.get(name, WIRING_SHARE * r0_ohm) for name in self._constants]

    def evaluate(
        self, state: SwitchState, readings: Array, nominal: list[float], states: Array
    ) -> Linearised:
        """`nominal` is each cell's source, Ro, Rp and Cp, and then the `constants`."""
        program, families = self._program(state if self.layout.circuit.gated else ())
        table, watched = program.evaluate([*readings.tolist(), *nominal], states.tolist())
        slopes = table[:, 1:]
        slopes = np.concatenate([slopes, slopes[:, self.sensors] * readings[self.sensed]], axis=1)
        current_a, *across_v = watched.reshape(-1, len(self._cells))
        if len(across_v) == 2:
            across_v[1] = across_v[0] - across_v[1]
            slopes[:, self.stuck[-len(current_a) :]] = slopes[:, self._leaks[-len(current_a) :]]
        if across_v:  # The models' leaks are currents. Ours are conductances, which stay the same.
            slopes[:, self._leaks] *= np.concatenate(across_v)
        if len(self._open_cells):  # A lost cell raises its module's Rp, and lowers its Cp, with Ro.
            r0, rp, cp = np.reshape(nominal[: 4 * len(self._cells)], (4, -1))[1:]
            by_rp, by_cp = np.split(slopes[:, self._pairs], 2, axis=1)
            slopes[:, self._open_cells] += (by_rp * rp - by_cp * cp) / r0
        count = len(families)
        return Linearised(
            table[:count, 0],
            slopes[:count],
            families,
            table[count:, 0],
            slopes[count:],
            current_a,
            across_v,
        )

    def _generate(self, state: SwitchState) -> tuple[Program, Indices]:
        """An arm needs one program: with a sign of 0, its inserted equations describe a bypass."""
        equations = [
            self._model[_CARRYING[stem] + "_" + cell] if state and stem in _CARRYING else equation
            for equation in self._model.in_state(state or {}).equations
            for stem, _, cell in [equation.name.partition("_")]
        ]
        program = Program(equations, self._variables, self._watched)
        return program, np.array([_family(symbols) for symbols in program.residuals.values()])

    def _taken_as_exact(self) -> dict[str, Candidate]:
        if self.layout.circuit.switched:
            return {}
        kinds = dict(zip(("Em", "Ro", "Rp", "Cp"), ("cell_ocv", *CIRCUIT), strict=True))
        exact = {f"{x}_{i}_nom": Candidate(kinds[x], i) for x in kinds for i in self._cells}
        sensors = {"y_itot": "pack_current_sensor", "y_pack": "pack_voltage_sensor"}
        return exact | {x: Candidate(sensors[x], 1) for x in sensors if x in self._model.readings}

    def _reading_of(self, sensor: Candidate) -> int:
        column = None if sensor.kind.startswith("pack") else sensor.location - 1
        return self.readings.index(Reading(SENSORS[sensor.kind], column))


@lru_cache(maxsize=16)
def bank_for(layout: Layout, cell_currents: bool, temperatures: bool, pack_voltage: bool) -> Bank:
    return Bank(
        model_for(
            layout,
            cell_currents=cell_currents,
            temperatures=temperatures,
            pack_voltage=pack_voltage,
        )
    )


def _split(name: str) -> tuple[str, int]:
    stem, _, number = name.rpartition("_")
    return stem, int(number)


def _family(symbols: tuple[str, ...]) -> int:
    initials = {symbol.removeprefix("y_")[0] for symbol in symbols}
    return TEMPERATURE if "T" in initials else VOLTAGE if "v" in initials else CURRENT
