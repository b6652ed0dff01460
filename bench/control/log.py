"""The run's own account of what happened, stamped with the run's time."""

import logging
from collections import deque
from collections.abc import Callable

from drivers import Clock
from recordings import Event, Fault
from recordings.writer import Writer

logger = logging.getLogger("packbench")
_WARNINGS_KEPT = 5

Warn = Callable[[str], object]
"""Tells the operator. With real instruments it must not wait for a terminal."""


class RunLog:
    """Records a run's events and faults, and tells the operator."""

    def __init__(self, writer: Writer, clock: Clock, warn: Warn) -> None:
        self._writer = writer
        self._clock = clock
        self._warn = warn
        self._start_s: float | None = None
        self._end_s: float | None = None
        self.warnings: deque[str] = deque(maxlen=_WARNINGS_KEPT)
        """The latest, for the views."""

    def start(self) -> float:
        """Make this instant the run's zero, and return it. What came before is stamped 0."""
        self._start_s = self._clock.now()
        return self._start_s

    def end(self) -> None:
        """The run has ended. What is noted about it afterwards is stamped with this instant."""
        self._end_s = self._clock.now()

    def now_s(self) -> float:
        return self.run_time_s(self._clock.now() if self._end_s is None else self._end_s)

    def run_time_s(self, clock_s: float) -> float:
        return 0.0 if self._start_s is None else round(clock_s - self._start_s, 9)

    def event(self, kind: str, message: str, time_s: float | None = None) -> None:
        self._writer.event(Event(self.now_s() if time_s is None else time_s, kind, message))

    def warn(self, kind: str, message: str) -> None:
        """An event that the operator should hear of at once."""
        self.event(kind, message)
        self.tell(message)

    def tell(self, message: str) -> None:
        self.warnings.append(stamped := f"{self.now_s():.1f} s: {message}")
        self._warn(stamped)

    def fault(self, index: int, fault: Fault) -> None:
        self._writer.fault(index, fault)
