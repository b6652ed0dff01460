"""The run's own account of what happened, stamped with the run's time."""

import logging

from drivers.clock import Clock
from recordings import Event, Fault
from recordings.writer import Writer

logger = logging.getLogger("packbench")


class RunLog:
    def __init__(self, writer: Writer, clock: Clock) -> None:
        self._writer = writer
        self._clock = clock
        self._start_s: float | None = None

    def start(self) -> float:
        """Make this instant the run's zero, and return it. What came before is stamped 0."""
        self._start_s = self._clock.now()
        return self._start_s

    def now_s(self) -> float:
        return 0.0 if self._start_s is None else round(self._clock.now() - self._start_s, 9)

    def event(self, kind: str, message: str) -> None:
        self._writer.event(Event(self.now_s(), kind, message))

    def warn(self, kind: str, message: str) -> None:
        """An event that the operator should hear of at once."""
        self.event(kind, message)
        logger.warning("%.1f s: %s", self.now_s(), message)

    def fault(self, index: int, fault: Fault) -> None:
        self._writer.fault(index, fault)
