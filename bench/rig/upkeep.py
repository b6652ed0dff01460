"""Jobs that are done about once a second, in the time that a tick leaves free."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from drivers import Clock

UPKEEP_S = 1.0
_LONGEST_PUT_OFF_S = 0.3


@dataclass
class _Job:
    call: Callable[[], object]
    due_s: float
    took_s: float = 0.0


class Upkeep:
    """Runs each job about once a second."""

    def __init__(self, clock: Clock, tick_s: float, calls: Sequence[Callable[[], object]]) -> None:
        self._clock = clock
        self._period_s = UPKEEP_S - tick_s / 2
        self._jobs = [_Job(call, clock.now()) for call in calls]

    def do_what_fits(self, next_tick_s: float) -> None:
        """A job that would make the next tick late waits for a freer one, but not for long."""
        now_s = self._clock.now()
        for job in self._jobs:
            fits = now_s + job.took_s <= next_tick_s
            if now_s >= job.due_s + (0.0 if fits else _LONGEST_PUT_OFF_S):
                job.call()
                began_s, now_s = now_s, self._clock.now()
                job.due_s, job.took_s = began_s + self._period_s, now_s - began_s
