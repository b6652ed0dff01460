"""The power stage behind every simulated tester, on a wire or in process."""

import math
from typing import NamedTuple

from drivers.clock import Clock
from drivers.emulators.plant import Terminals

OFF = (0.0, -math.inf, math.inf)
# The voltage loop is in charge if the current falls this far short, this close to the edge.
_SHORTFALL, _NEAR_EDGE = 0.99, 0.002


class Trips(NamedTuple):
    """The levels past which a tester switches itself off. Currents and powers are magnitudes."""

    max_v: float = math.inf
    charge_a: float = math.inf
    discharge_a: float = math.inf
    charge_w: float = math.inf
    discharge_w: float = math.inf
    min_v: float = -math.inf

    def passed(self, volts: float, amps: float) -> tuple[bool, ...]:
        """Tell whether each level is passed, in the order of the fields."""
        max_v, charge_a, discharge_a, charge_w, discharge_w, min_v = self
        return (
            volts > max_v,
            amps > charge_a,
            -amps > discharge_a,
            volts * amps > charge_w,
            -volts * amps > discharge_w,
            volts < min_v,
        )


class PowerStage:
    """Drives a current inside a voltage window, measures, and keeps the watchdog's time."""

    def __init__(self, plant: Terminals, clock: Clock) -> None:
        self._plant, self._clock = plant, clock
        self.demand = OFF
        """The current, and the lower and upper edge of the window."""
        self.fed_s = clock.now()
        """When the watchdog was last fed."""

    def drive(self, demand: tuple[float, float, float]) -> None:
        """Hold this current, clipped towards zero to stay inside the window."""
        if demand != self.demand:
            self.demand = demand
            self._plant.drive(*demand)

    def measure(self) -> tuple[float, float]:
        """Return the voltage and the current."""
        return self._plant.terminals()

    def feed_watchdog(self) -> float:
        """Return how long it had gone unfed."""
        before_s, self.fed_s = self.fed_s, self._clock.now()
        return self.fed_s - before_s

    def is_voltage_limited(self, volts: float, amps: float) -> bool:
        """Tell from a measurement whether the window is holding the current back."""
        wanted_a, low_v, high_v = self.demand
        if wanted_a > 0:
            return volts > high_v * (1 - _NEAR_EDGE) and amps < _SHORTFALL * wanted_a
        return wanted_a < 0 and volts < low_v * (1 + _NEAR_EDGE) and amps > _SHORTFALL * wanted_a
