"""What the emulated testers, loads and supplies share: their commands act on one power stage."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import compress
from typing import ClassVar

from drivers.clock import Clock
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import OFF, PowerStage, Trips
from drivers.emulators.scpi import ScpiEmulator

# Trips are checked at every measurement, and this often in between.
_TRIP_CHECK_S = 0.5


class PowerEmulator(ScpiEmulator):
    """Base of an emulator that drives a current, and trips."""

    FAULTS: ClassVar[tuple[str, ...]] = (*ScpiEmulator.FAULTS, "trip")
    _TRIP_BITS: ClassVar[tuple[int, ...]]
    """The questionable bit of each field of `Trips`."""

    def __init__(self, plant: Terminals, clock: Clock) -> None:
        super().__init__(clock)
        self._stage = PowerStage(plant, clock)
        self._sampled_s = clock.now()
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
    def _trips(self) -> Trips:
        """The levels that the settings ask for."""

    @abstractmethod
    def _trip(self, alarms: int) -> None: ...

    def tick(self) -> None:
        """Judge the trips."""
        now_s, on = self.clock.now(), self.output_on
        if on and self.misbehaves("trip"):
            self._trip(1)
            self._drive()
        elif on and now_s - self._sampled_s >= _TRIP_CHECK_S:
            self._sample = None
            self._terminals()

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        self._sample = None
        replies = super()._run_line(commands)
        self._drive()
        return replies

    def _terminals(self) -> tuple[float, float]:
        """One sample serves a whole line."""
        if self._sample is None:
            self._sample, self._sampled_s = self._stage.measure(), self.clock.now()
            self._volts = self._sample[0]
            if self.output_on and any(passed := self._trips().passed(*self._sample)):
                self._trip(sum(1 << bit for bit in compress(self._TRIP_BITS, passed)))
            self._drive()
        return self._sample

    def _drive(self) -> None:
        self._stage.drive(self._demand() if self.output_on else OFF)

    def _is_voltage_limited(self) -> bool:
        return self._stage.is_voltage_limited(*self._terminals())

    def _within_power(self, amps: float, watts: float) -> float:
        return min(amps, watts / max(self._volts, 1e-3))


class TesterEmulator(PowerEmulator):
    """Base of an emulated tester, which also has a watchdog that any message feeds."""

    __test__ = False
    FAULTS: ClassVar[tuple[str, ...]] = (*PowerEmulator.FAULTS, "watchdog_expiry")

    @abstractmethod
    def _watchdog_s(self) -> float:
        """Infinity while it is not running."""

    @abstractmethod
    def _expire(self) -> None: ...

    def due_s(self) -> float:
        """Return when the watchdog expires."""
        return self._stage.fed_s + self._watchdog_s()

    def tick(self) -> None:
        """Judge the watchdog and the trips."""
        starved = self.clock.now() >= self.due_s()
        if starved or (self.output_on and self.misbehaves("watchdog_expiry")):
            self._expire()
            self._drive()
        else:
            super().tick()

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        self._stage.feed_watchdog()
        return super()._run_line(commands)


def bits(*flags: object) -> int:
    """Build a register from its bits, lowest first."""
    return sum(1 << bit for bit, flag in enumerate(flags) if flag)
