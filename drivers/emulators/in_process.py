"""A tester with no wire: the role's methods act on the power stage directly."""

import math
from itertools import compress

from drivers.clock import Clock
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import OFF, PowerStage, Trips
from drivers.roles import TesterLimits, TesterReading


class InProcessTester:
    """A `Tester` in front of a simulated pack, with the emulators' clipping, trips and watchdog."""

    def __init__(self, plant: Terminals, clock: Clock) -> None:
        self._stage = PowerStage(plant, clock)
        self._armed_v = (-math.inf, math.inf)
        self._demand = OFF
        self._trips, self._watchdog_s = Trips(), math.inf
        self._on = False
        self._trip: str | None = None

    def open(self) -> str:
        """Return its identity."""
        return "packbench virtual instrument"

    def close(self) -> None:
        """Do nothing, as there is no port to free."""

    def arm(self, limits: TesterLimits) -> None:
        """Take on the window, the voltage trips and the watchdog."""
        self._armed_v, self._watchdog_s = (limits.min_v, limits.max_v), limits.watchdog_s
        self._trips = Trips(max_v=limits.trip_max_v, min_v=limits.trip_min_v)

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until the pack reaches `limit_v`, or the armed window's edge."""
        low_v, high_v = self._armed_v
        if limit_v is not None:
            low_v, high_v = (low_v, limit_v) if current_a > 0 else (limit_v, high_v)
        self._demand = current_a, low_v, high_v
        if self._on:
            self._stage.drive(self._demand)

    def output_on(self) -> None:
        """Switch on, unless it has tripped."""
        self._on = self._trip is None
        self._stage.feed_watchdog()
        self._stage.drive(self._demand if self._on else OFF)

    def output_off(self) -> None:
        """Switch off."""
        self._on = False
        self._stage.drive(OFF)

    def measure(self) -> TesterReading:
        """Measure, judge the trips, and feed the watchdog."""
        volts, amps = self._stage.measure()
        starved = self._stage.feed_watchdog() > self._watchdog_s
        passed = self._trips.passed(volts, amps)
        if self._on and (starved or True in passed):
            self._trip = ", ".join(compress(Trips._fields, passed)) or "watchdog"
            self.output_off()
        limited = self._stage.is_voltage_limited(volts, amps)
        return TesterReading(volts, amps, self._on, self._trip, limited)
