"""Recording what the BMS says during a run, and seeing that it has opened the circuit."""

import math
from collections import Counter

from bench.control.log import RunLog
from bench.errors import Abort
from bench.rig.bms import Bms
from bench.rig.sample import Sample
from drivers import Clock
from recordings.can import STATE_EVENT
from recordings.writer import Writer

_NO_CURRENT_A, _NO_CURRENT_SHARE, _TELLING_A = 0.05, 0.05, 0.2
_MOST_CHANGES = 10_000


class BmsWatch:
    """Follows the BMS through one run."""

    def __init__(self, bms: Bms, writer: Writer, log: RunLog, clock: Clock) -> None:
        self._bms, self._writer, self._log, self._clock = bms, writer, log, clock
        self._changes = Counter[str]()
        self._flowed_s = 0.0
        self._gone_s: float | None = None
        self._has_no_current = self._was_stale = False

    def record(self) -> None:
        """Write the frames and the changes that have come."""
        block, changes = self._bms.take()
        if block:
            self._writer.can_frames(block)
        for change in changes:
            self._changes[change.signal] += 1
            if self._changes[change.signal] < _MOST_CHANGES:
                self._log.event(STATE_EVENT, change.message, change.time_s)
            elif self._changes[change.signal] == _MOST_CHANGES:
                self._log.event(STATE_EVENT, change._replace(value=math.nan).message, change.time_s)
                self._log.warn("warning", f"bms: {change.signal} changes too often to be followed")

    def observe(self, sample: Sample, demand_a: float) -> list[float]:
        """Note whether the current that was asked for flows. Return the BMS's part of the row."""
        self.record()
        least_a = max(_NO_CURRENT_A, _NO_CURRENT_SHARE * abs(demand_a))
        self._has_no_current = abs(sample.current_a) <= least_a
        if abs(sample.current_a) > least_a:
            self._flowed_s, self._gone_s = self._log.now_s(), None
        elif self._has_no_current and abs(demand_a) >= _TELLING_A and self._gone_s is None:
            self._gone_s = self._log.now_s()
        row = self._bms.row()
        is_stale = any(map(math.isnan, row))
        if is_stale and not self._was_stale:
            why = self._bms.source.problem or "some of its readings are stale or invalid"
            self._log.warn("warning", f"bms: {why}")
        self._was_stale = is_stale
        return row

    def opening(self) -> str | None:
        """Return a reason to end, if the current has gone and the BMS says that it has opened."""
        is_open = self._gone_s is not None and self._has_no_current and self._bms.says_open
        return self._opened() if is_open else None

    def explains(self, tester_stopped: str) -> str | None:
        """Return the reason, if it was the BMS that made the tester stop. Call it once safe.

        A tester trips as its terminals are cut off, often before the BMS's next frame.
        Raises `Abort` if the BMS does not say.
        """
        bms, contactor = self._bms, self._bms.signals.contactor
        if not (contactor and self._has_no_current):
            return None
        if not bms.says_open:
            gap_s = bms.longest_gap_s.get(contactor, bms.signals.table.stale_s)
            self._clock.sleep_until(self._clock.now() + 2 * gap_s)
        if math.isnan(bms.value(contactor)):
            raise Abort("the BMS is silent, and may have opened the circuit")
        return self._opened(f"; {tester_stopped}") if bms.says_open else None

    def finish(self) -> None:
        """Write the rest, and what the timing of its flags rests on."""
        self.record()
        counts = self._bms.counts
        self._writer.note("bms_periods_s", dict(self._bms.longest_gap_s))
        for key, what in (("misfits", "did not fit the DBC"), ("dropped", "were not recorded")):
            if counts[key]:
                self._log.warn("warning", f"bms: {counts[key]:,} frames {what}")

    def _opened(self, detail: str = "") -> str:
        """At rest no current can go, so then it is only known to have opened by now."""
        gone_s = self._log.now_s() if self._gone_s is None else self._gone_s
        self._writer.note("bms_opened_s", [self._flowed_s, gone_s])
        self._log.event("circuit_open", f"no current, and the BMS says open{detail}", gone_s)
        return "the BMS opened the circuit"
