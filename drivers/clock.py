"""Every wait goes through a clock, so that a virtual bench can cross hours in seconds."""

import time
from typing import Protocol


class Clock(Protocol):
    """A source of time, and of waits."""

    def now(self) -> float:
        """Return monotonic seconds."""

    def sleep_until(self, deadline_s: float) -> None:
        """Wait until this time, if it is still to come."""


class Timer(Protocol):
    """Something that acts by itself as time passes, such as an emulator's watchdog."""

    def due_s(self) -> float:
        """Return when it next must act, or infinity."""

    def tick(self) -> None:
        """Do all that is due."""


class RealClock:
    """A clock that keeps real time."""

    def now(self) -> float:
        """Return monotonic seconds."""
        # On Windows, time.monotonic() moves in steps of 16 ms before Python 3.13.
        return time.perf_counter()

    def sleep_until(self, deadline_s: float) -> None:
        """Wait until this time, if it is still to come."""
        while (remaining_s := deadline_s - self.now()) > 0:
            time.sleep(remaining_s)


class VirtualClock:
    """A clock that moves only when someone waits: at once, or at `speed` times real time."""

    def __init__(self, speed: float | None = None) -> None:
        self._now_s = 0.0
        self._speed = speed
        self._wall = RealClock()
        self._wall_start_s: float | None = None
        self.timers: list[Timer] = []
        """A wait stops at each one's due time on its way, so a jump skips nothing."""

    def now(self) -> float:
        """Return monotonic seconds."""
        return self._now_s

    def sleep_until(self, deadline_s: float) -> None:
        """Wait until this time, if it is still to come."""
        while self._now_s < deadline_s:
            stop_s = deadline_s
            for timer in self.timers:
                if self._now_s < (due_s := timer.due_s()) < stop_s:
                    stop_s = due_s
            self._move_to(stop_s)
            for timer in self.timers:
                timer.tick()

    def _move_to(self, deadline_s: float) -> None:
        if self._speed is not None:
            if self._wall_start_s is None:
                self._wall_start_s = self._wall.now()
            self._wall.sleep_until(self._wall_start_s + deadline_s / self._speed)
        self._now_s = max(self._now_s, deadline_s)
