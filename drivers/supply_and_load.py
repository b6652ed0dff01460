"""A tester made of an electronic load and, optionally, a bench supply behind a diode."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import median

from drivers.clock import Clock
from drivers.envelope import Envelope
from drivers.errors import InstrumentError
from drivers.roles import DcUnit, Load, Supply, TesterLimits, TesterReading

# The rest of a period is for the setpoint to settle, and for the logger.
_SHARE_OF_PERIOD, _LEAST_PERIOD_S = 0.6, 1.0
_MEASURING_S = 0.08
# How far the load's and the supply's voltmeters may disagree, as a fraction.
_VOLTAGE_ERROR = 0.002
# A step of this share of the armed current tells the pack's resistance.
_TELLING_STEP = 0.05
_OFF = TesterReading(0.0, 0.0, False)


class SupplyAndLoad:
    """A `Tester` that never has its load and its supply on together.

    A unit is switched on only straight after the other was switched off and read back, and at
    zero current both are off. The supply's voltage setpoint is `limit_v` and never more, so a
    charge ends a diode's drop short of it. A load has no voltage loop, so a discharge is tapered
    from here, once for each `measure`.
    """

    has_watchdog = False

    def __init__(self, load: Load, supply: Supply | None, clock: Clock) -> None:
        self._load, self._supply, self._clock = load, supply, clock
        self._units: dict[str, DcUnit] = {"load": load}
        if supply:
            self._units["supply"] = supply
        self.can_charge = supply is not None
        self.reading_age_s = max(unit.reading_age_s for unit in self._units.values())
        """How old the voltage and the current of `measure` can be."""
        self.drop_v = 0.0
        """How far the supply's terminals were above the pack at the last `measure`, if it is on."""
        self._envelope = Envelope()
        self._taper = _DischargeTaper()
        self._demand = (0.0, math.nan)
        self._on = self._held_back = self._applied_since_measure = False
        self._trip: str | None = None
        self._running: str | None = None
        """The unit that is known to be on."""
        self._maybe_on = set(self._units)

    @property
    def shortest_period_s(self) -> float:
        """The shortest tick that holds a reversal and a `measure`, at the units' usual pace."""
        load_s, supply_s = self._load.setting_s, self._supply.setting_s if self._supply else 0.0
        reversal_s = max(load_s + 3 * supply_s, supply_s + 2 * load_s)
        return max(_LEAST_PERIOD_S, round((reversal_s + _MEASURING_S) / _SHARE_OF_PERIOD, 1))

    def open(self) -> str:
        """Open both units, and return their identities."""
        identities = []
        for name, unit in self._units.items():
            with _naming(name):
                identities.append(unit.open())
        return " and ".join(identities)

    def close(self) -> None:
        """Free both ports."""
        for unit in self._units.values():
            unit.close()

    def arm(self, limits: TesterLimits) -> None:
        """Switch both units off, and set their own stops. `watchdog_s` has no effect."""
        self._envelope.prepare(limits)
        self.output_off()
        for name, unit in self._units.items():
            with _naming(name):
                unit.arm(limits)
        self._taper, self._demand, self._trip = _DischargeTaper(), (0.0, math.nan), None
        self._envelope.limits = limits

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until `limit_v`. Without a supply, a charge is a rest."""
        if current_a > 0 and not self.can_charge:
            current_a = 0.0
        self._demand = current_a, self._envelope.edge_v(current_a, limit_v)
        if self._on:
            self._apply()

    def output_on(self) -> None:
        """Let the setpoint act. Call it with the pack connected, as it reads the pack's voltage."""
        self._envelope.armed()
        self._await_the_pack()
        self._refuse_if_tripped()
        self._on = True
        self._apply()

    def output_off(self) -> None:
        """Switch both units off, the second even if the first fails."""
        self._on, self._held_back, self._running = False, False, None
        with ExitStack() as every:
            # The last one in goes first.
            for name in sorted(self._units, key=self._maybe_on.__contains__):
                every.callback(self._switch_off, name)

    def measure(self) -> TesterReading:
        """Read the pack's voltage from the load, and its current from the unit that is on."""
        load, supply = self._read()
        self.drop_v = max(0.0, supply.voltage_v - load.voltage_v) if supply.output_on else 0.0
        reading = TesterReading(
            load.voltage_v,
            # A load that has just been switched off may still show its last current.
            supply.current_a * supply.output_on - load.current_a * load.output_on,
            self._on or load.output_on or supply.output_on,
            self._trip or load.trip or supply.trip,
            self._held_back or supply.voltage_limited,
        )
        if self._on and not self._applied_since_measure:
            self._apply()
        self._applied_since_measure = False
        return reading

    def _await_the_pack(self) -> None:
        """A contactor may have closed only now, and a slow load still shows no voltage."""
        if self._read()[0].voltage_v < self._envelope.armed().trip_min_v:
            self._clock.sleep_until(self._clock.now() + self._load.reading_age_s)
            self._read()

    def _read(self) -> tuple[TesterReading, TesterReading]:
        load = self._inspect("load")
        supply = self._inspect("supply") if self._supply else _OFF
        if load.output_on and "load" not in self._maybe_on and self._trip:
            load = load._replace(output_on=False)  # The supply's trip switched it off.
        if limits := self._envelope.limits:
            self._taper.observe(load.voltage_v, load.current_a, limits)
        return load, supply

    def _inspect(self, name: str) -> TesterReading:
        """Read a unit, and switch everything off if it is not in the state that it was left in."""
        with _naming(name):
            reading = self._units[name].measure()
        if not self._on:
            return reading
        if reading.trip:
            self._trip = f"the {name}: {reading.trip}"
        elif name == self._running and not reading.output_on:
            self._trip = f"the {name} went off, by a protection of its own or at its panel"
        elif reading.output_on and name not in self._maybe_on:
            self._trip = f"the {name} was switched on from elsewhere"
        else:
            return reading
        self.output_off()
        return reading._replace(output_on=False)

    def _refuse_if_tripped(self) -> None:
        if self._trip:
            raise InstrumentError(f"it tripped: {self._trip}. Find the cause, then arm it again.")

    def _apply(self) -> None:
        self._applied_since_measure = True
        wanted_a, edge_v = self._demand
        if wanted_a > 0:
            # A supply that is set below the pack may drain it, should the diode be missing.
            below_pack = edge_v < self._taper.voltage_v * (1 - _VOLTAGE_ERROR)
            name, amps = "supply", 0.0 if below_pack else wanted_a
        else:
            name, amps = "load", min(-wanted_a, self._taper.most_a(edge_v, self._envelope.armed()))
        self._held_back = amps < abs(wanted_a)
        if not amps or name != self._running:
            self._make_way_for(name if amps else None)
        if not (amps and self._on):
            return
        with _naming(name):
            if self._supply and name == "supply":
                self._supply.source(amps, edge_v)
            else:
                self._load.sink(amps)
            if name != self._running:
                self._maybe_on.add(name)
                self._units[name].output_on()
                self._running = name

    def _make_way_for(self, name: str | None) -> None:
        """Switch off every other unit: before a start, even one that is thought to be off."""
        if self._running:
            # Some units show a trip only by being off, which switching them off would hide.
            self._inspect(self._running)
        self._running = None
        for other in self._units:
            if other != name and (name or other in self._maybe_on):
                self._switch_off(other)

    def _switch_off(self, name: str) -> None:
        self._maybe_on.add(name)
        with _naming(name):
            self._units[name].output_off()
        self._maybe_on.discard(name)


class _DischargeTaper:
    """Finds the current that puts the pack at a voltage, from the load's readings.

    It starts from the measured current and not from the setpoint, so a reading that is repeated
    or late winds nothing up.
    """

    def __init__(self) -> None:
        self.voltage_v = self._current_a = math.nan
        self._resistances_ohm: deque[float] = deque(maxlen=5)

    def observe(self, voltage_v: float, current_a: float, limits: TesterLimits) -> None:
        fall_v, rise_a = self.voltage_v - voltage_v, current_a - self._current_a
        if abs(rise_a) > _TELLING_STEP * limits.max_discharge_a and fall_v * rise_a > 0:
            self._resistances_ohm.append(fall_v / rise_a)
        self.voltage_v, self._current_a = voltage_v, current_a

    def most_a(self, floor_v: float, limits: TesterLimits) -> float:
        room_v = self.voltage_v - floor_v
        if self._resistances_ohm:
            return max(0.0, self._current_a + room_v / median(self._resistances_ohm))
        if room_v < 0:
            # As if the armed current took the pack across its whole window.
            amps_per_volt = limits.max_discharge_a / (limits.max_v - limits.min_v)
            return max(0.0, self._current_a + room_v * amps_per_volt)
        return math.inf


@contextmanager
def _naming(unit: str) -> Iterator[None]:
    try:
        yield
    except InstrumentError as error:
        raise type(error)(f"{unit}: {error}") from error
