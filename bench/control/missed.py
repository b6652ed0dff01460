"""Ticks that are a whole period overdue are left out. This counts what that costs, and says so."""

import math

from bench.control.log import RunLog
from bench.errors import Abort
from bench.planning.plan import Plan

_REMINDER_S = 10.0


class MissedSamples:
    """Counts missed samples, and warns of them."""

    def __init__(self, plan: Plan, log: RunLog) -> None:
        self._log = log
        self._ticks_per_sample = plan.ticks_per_sample
        self._most_share = plan.bench.limits.max_missed_share
        # An outage that is ridden out must not end a run that has only just begun.
        self._always_allowed = math.ceil(plan.bench.limits.outage_s / plan.sample_period_s)
        self._told_s = -math.inf
        self.count = self._due = 0

    def skipped(self, ticks: int, samples: int, due: int) -> None:
        """Note a gap of `ticks` that cost `samples`, of the `due` that there should be by now."""
        self._log.event("gap", f"{ticks} {'tick was' if ticks == 1 else 'ticks were'} missed")
        self.count, self._due = self.count + samples, due
        if samples and self._log.now_s() - self._told_s >= _REMINDER_S:
            self._told_s = self._log.now_s()
            self._log.tell(f"{self._tally()} so far: the instruments or the computer fell behind")

    def check(self) -> None:
        """Raise `Abort` if too many have been missed. Call it after recording the row."""
        if self.count > self._always_allowed and self.count > self._most_share * self._due:
            raise Abort(
                f"{self._tally()}, past max_missed_share ({self._most_share:g}). The instruments "
                "or the computer are too slow: lengthen sample_period_s, or check the links"
            )

    def _tally(self) -> str:
        return f"{self.count:,} of {self._due:,} samples were missed"
