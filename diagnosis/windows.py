"""When each injected fault was there to be found, in terms of the rows that were recorded."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.verdicts import Verdict
from recordings import FAULT_KINDS, Fault, Signals
from recordings.faults import STUCK_SWITCHES

GRACE_S, GRACE_ROWS = 10.0, 3
"""A verdict may follow the end of its fault by the longer of these."""
FLOWING_SHARE, FLOWING_A = 0.02, 0.02
"""Current flows when it is above this share of the run's peak, and above this floor."""


class FaultWindow(NamedTuple):
    fault: Fault
    start_s: float
    visible_s: float
    """When it could first show."""
    opens_s: float
    end_s: float
    closes_s: float
    size: float | None
    """What it had reached by its end."""

    def admits(self, verdict: Verdict) -> bool:
        began_in_time = verdict.onset_s is None or verdict.onset_s < self.end_s
        return self.opens_s <= verdict.time_s <= self.closes_s and (
            verdict.time_s < self.end_s or began_in_time
        )


def windows(faults: Iterable[Fault], signals: Signals) -> list[FaultWindow]:
    """One for each fault that was on at some time within the rows."""
    faults = [fault for fault in faults if not fault.not_injected]
    if not faults or not len(signals):
        return []
    rows = _Rows(signals)
    from_our_bench = any(fault.commanded_s is not None for fault in faults)
    return [
        rows.window(fault)
        for fault in faults
        if fault.start_s <= signals.time_s[-1]
        and (fault.end_s is None or fault.end_s >= signals.time_s[0])
        and (fault.commanded_s is not None or not from_our_bench)
    ]


class _Rows:
    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self._time_s = signals.time_s

    def window(self, fault: Fault) -> FaultWindow:
        start_s, end_s = fault.start_s, math.inf if fault.end_s is None else fault.end_s
        if fault.commanded_s is None:
            # Someone's label, whose edges may be a row off.
            opens_s = min(start_s, self._time(self._row_from(start_s) - 1))
            end_s = max(end_s, self._time(self._row_after(end_s)))
        else:
            # The bench may have switched late, after a stall.
            opens_s = start_s = max(start_s, self._time(self._row_after(fault.commanded_s) - 1))
            end_s = max(end_s, self._time(self._row_after(fault.released_s or -math.inf) - 1))
        closes_s = max(end_s + GRACE_S, self._time(self._row_from(end_s) + GRACE_ROWS))
        visible_s = self._visible_s(fault, start_s, end_s)
        return FaultWindow(
            fault, start_s, visible_s, opens_s, end_s, closes_s, self._final_size(fault)
        )

    def _row_from(self, time_s: float) -> int:
        return int(self._time_s.searchsorted(time_s))

    def _row_after(self, time_s: float) -> int:
        return int(self._time_s.searchsorted(time_s, side="right"))

    def _time(self, row: int) -> float:
        return float(self._time_s[min(max(row, 0), len(self._time_s) - 1)])

    @cached_property
    def _flowing(self) -> NDArray[np.bool_]:
        if self._signals.current_a is None:
            return np.ones(len(self._time_s), dtype=bool)
        current_a = np.abs(self._signals.current_a)
        peak_a = current_a.max(where=np.isfinite(current_a), initial=0.0)
        return current_a > max(FLOWING_A, FLOWING_SHARE * peak_a)

    def _visible_s(self, fault: Fault, start_s: float, end_s: float) -> float:
        kind = FAULT_KINDS.get(STUCK_SWITCHES.get(fault.kind, fault.kind))
        if kind is None:
            return start_s
        switches = self._signals.switches
        rows = slice(self._row_from(start_s), self._row_after(end_s))
        shows = np.ones(len(self._time_s[rows]), dtype=bool)
        if kind.needs_current:
            shows &= self._flowing[rows]
        if kind.needs_state and switches is not None and fault.location <= switches.shape[1]:
            shows &= np.isin(switches[rows, fault.location - 1], kind.needs_state)
        if not shows.any() or shows[0]:
            return start_s
        return self._time(rows.start + int(shows.argmax()))

    def _final_size(self, fault: Fault) -> float | None:
        if fault.size is None or not fault.ramp_s:
            return fault.size
        last_s = min(float(self._time_s[-1]), math.inf if fault.end_s is None else fault.end_s)
        if (share := min(1.0, (last_s - fault.start_s) / fault.ramp_s)) <= 0:
            return None
        across = fault.kind in FAULT_KINDS and FAULT_KINDS[fault.kind].across
        return fault.size / share if across else fault.size * share
