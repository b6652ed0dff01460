"""What the emulated testers share: a power stage, its trips and its watchdog."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from drivers.clock import Clock
from drivers.emulators.plant import Terminals
from drivers.emulators.scpi import ScpiEmulator

OFF = (0.0, -math.inf, math.inf)
# Trips are checked at every measurement, and this often in between.
_TRIP_CHECK_S = 0.5
# The voltage loop is in charge if the current falls this far short, this close to the edge.
_SHORTFALL, _NEAR_EDGE = 0.99, 0.002


class TesterEmulator(ScpiEmulator):
    __test__ = False
    FAULTS: ClassVar[tuple[str, ...]] = (*ScpiEmulator.FAULTS, "trip", "watchdog_expiry")

    def __init__(self, plant: Terminals, clock: Clock) -> None:
        super().__init__(clock)
        self._plant = plant
        self._driven = OFF
        self._heard_s = self._sampled_s = clock.now()
        self._sample: tuple[float, float] | None = None
        self._volts = plant.terminals()[0]
        self._alarms = 0

    @property
    @abstractmethod
    def output_on(self) -> bool:
        """Whether the terminals are live."""

    @abstractmethod
    def _demand(self) -> tuple[float, float, float]:
        """The current and the voltage window that the settings ask for."""

    @abstractmethod
    def _alarms_at(self, volts: float, amps: float) -> int:
        """The questionable bits of the trips that this sample sets off."""

    @abstractmethod
    def _trip(self, alarms: int) -> None: ...

    @abstractmethod
    def _watchdog_s(self) -> float:
        """Infinity while it is not running."""

    @abstractmethod
    def _expire(self) -> None: ...

    def due_s(self) -> float:
        return self._heard_s + self._watchdog_s()

    def tick(self) -> None:
        now_s, on = self.clock.now(), self.output_on
        if now_s >= self.due_s() or (on and self.misbehaves("watchdog_expiry")):
            self._expire()
            self._drive()
        elif on and self.misbehaves("trip"):
            self._trip(1)
            self._drive()
        elif on and now_s - self._sampled_s >= _TRIP_CHECK_S:
            self._sample = None
            self._terminals()

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        self._heard_s, self._sample = self.clock.now(), None
        replies = super()._run_line(commands)
        self._drive()
        return replies

    def _terminals(self) -> tuple[float, float]:
        """One sample serves a whole line."""
        if self._sample is None:
            self._sample, self._sampled_s = self._plant.terminals(), self.clock.now()
            self._volts = self._sample[0]
            if self.output_on and (alarms := self._alarms_at(*self._sample)):
                self._trip(alarms)
            self._drive()
        return self._sample

    def _drive(self) -> None:
        if (demand := self._demand() if self.output_on else OFF) != self._driven:
            self._driven = demand
            self._plant.drive(*demand)

    def _is_voltage_limited(self) -> bool:
        (volts, amps), (wanted_a, low_v, high_v) = self._terminals(), self._driven
        if wanted_a > 0:
            return volts > high_v * (1 - _NEAR_EDGE) and amps < _SHORTFALL * wanted_a
        return wanted_a < 0 and volts < low_v * (1 + _NEAR_EDGE) and amps > _SHORTFALL * wanted_a

    def _within_power(self, amps: float, watts: float) -> float:
        return min(amps, watts / max(self._volts, 1e-3))


def bits(*flags: object) -> int:
    """A register from its bits, lowest first."""
    return sum(1 << bit for bit, flag in enumerate(flags) if flag)
