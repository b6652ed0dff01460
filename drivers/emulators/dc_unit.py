"""What the emulated loads and bench supplies share. None has a watchdog."""

import math

from drivers.emulators.scpi import quantity
from drivers.emulators.tester import PowerEmulator


class LoadEmulator(PowerEmulator):
    """Base of an emulated load in constant current, with its Von and that level's latch."""

    _started = False

    def _sinking(self, current_a: float, von_v: float, latch: bool) -> tuple[float, float, float]:
        """Without the latch it stops and starts at Von, which is taken as holding that voltage."""
        self._started = latch and (self._started or self._volts > von_v)
        return -current_a, 0.0 if self._started else von_v, math.inf

    def _drive(self) -> None:
        self._started = self._started and self.output_on
        super()._drive()


class SupplyEmulator(PowerEmulator):
    """Base of an emulated supply. One of its channels is wired to the plant."""

    _TRIP_BITS = (0, 1, 1, 1, 1, 0)

    def _measured(self) -> tuple[float, float]:
        return self._terminals() if self.output_on else (0.0, 0.0)


def clamped(text: str, high: float) -> float:
    """Parse a setting, and bring it between 0 and `high` without an error."""
    return quantity(text, 0, high) if text.startswith("M") else min(max(quantity(text), 0), high)
