"""Every wait goes through a clock, so that a virtual bench can cross hours in seconds."""

import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Monotonic seconds."""

    def sleep_until(self, deadline_s: float) -> None:
        """Return at once if the deadline has passed."""


class Timer(Protocol):
    """Something that acts by itself as time passes, such as an emulator's watchdog."""

    def due_s(self) -> float:
        """When it next must act, or infinity."""

    def tick(self) -> None:
        """Do all that is due."""


class RealClock:
    """The wall's time."""

    def now(self) -> float:
        # On Windows, time.monotonic() moves in steps of 16 ms before Python 3.13.
        return time.perf_counter()

    def sleep_until(self, deadline_s: float) -> None:
        while (remaining_s := deadline_s - self.now()) > 0:
            time.sleep(remaining_s)


class VirtualClock:
    """Moves only when someone waits: at once, or paced at `speed` times real time."""

    def __init__(self, speed: float | None = None) -> None:
        self._now_s = 0.0
        self._speed = speed
        self._wall = RealClock()
        self._wall_start_s: float | None = None
        self.timers: list[Timer] = []
        """A wait stops at each one's due time on its way, so a jump skips nothing."""

    def now(self) -> float:
        return self._now_s

    def sleep_until(self, deadline_s: float) -> None:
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
