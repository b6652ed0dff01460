"""Gross events, by rules that need no learning: a reading collapses, soars, dies or freezes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.readings import Marks
from diagnosis.signature import hypotheses
from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.fault_log import ActiveFault, FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.kernel import GAP_V
from diagnosis.signature.limits import CROWD, GLITCH_ROWS, KNEE_V, MISSING_ROWS, MOST_MOVED, UNEQUAL
from diagnosis.signature.model import MarkedRows
from recordings.model import Array

ASTRAY_SHARE = 0.3
"""No healthy cell is this far from the median, even as the first to empty or to fill."""
ASTRAY_V, FULLEST_V = 0.5, 4.5
"""Between the knee and a full cell, none is near empty, so none is this far from the median."""
LASTING_S, SLOW_LOG_S = 2.5, 25.0
"""An event lasts three rows and the first of these, or two rows and the second."""
FROZEN_V, FROZEN_ROWS = 0.008, 4.5
"""A reading is frozen if it has stood while the median moved this far, and on so many rows."""

_WELL, _LOW, _HIGH, _DEAD, _MISSING, _FROZEN = range(6)
_RECORD = np.dtype(
    [(name, "i8") for name in ("reported", "seen", "rows")]
    + [(name, "f8") for name in ("since_s", "still_s")]
)
_SHARED = np.dtype([("odd", "i8"), ("median_v", "f8"), ("common_v", "f8")])


class _ChannelWatch(NamedTuple):
    records: NDArray[Any]
    last_v: Array
    lowest_v: Array
    """This and the next are of the common voltage, since the reading last changed."""
    highest_v: Array
    stale_rows: Array
    """For how many rows it has stood while the others moved."""
    usual_v: Array
    """The last difference from the median before anything odd. NaN before the first reading."""
    shared: NDArray[Any]


class GrossEvents:
    """Reports gross events, and keeps their readings from the other layers."""

    def __init__(self, bank: FilterBank, log: FaultLog) -> None:
        self._bank, self._log, modules = bank, log, bank.modules
        last_v, lowest_v, highest_v, stale_rows = np.zeros((4, modules))
        records, usual_v = np.zeros(modules, _RECORD), np.full(modules, np.nan)
        self._watch = _ChannelWatch(
            records, last_v, lowest_v, highest_v, stale_rows, usual_v, np.zeros(1, _SHARED)
        )
        self._told = np.zeros(modules, int)
        self._faults: dict[int, ActiveFault] = {}

    def scan(self, rows: MarkedRows, marks: Marks, start: int) -> int:
        """Fill in `rows.present`, up to a row with something to `report`. Return the next row."""
        return _scan(start, rows.time_s, rows.voltage_v, marks, self._watch, rows.present)

    def report(self, rows: MarkedRows, row: int) -> None:
        """Begin and end the events of the last row scanned, once the filters have reached it."""
        records = self._watch.records
        changed = np.flatnonzero(records["reported"] != self._told)
        self._told[:] = records["reported"]
        # Many readings that vanish together are a lost message or chip, which is bad data.
        lost = np.isin(records["seen"], (_DEAD, _MISSING)).sum() > MOST_MOVED if len(changed) else 0
        for channel in changed.tolist():
            state = self._told[channel]
            if state == _WELL:
                self._bank.reinitialise(channel, GAP_V, relaxing_v=GAP_V)
                if (fault := self._faults.pop(channel, None)) in self._log.active and fault:
                    self._log.end(fault, float(records["since_s"][channel]))
            elif state == _FROZEN and self._median_may_be_faulty():
                continue
            elif not (lost and state in (_DEAD, _MISSING)):
                self._begin(channel, state, rows, row)

    def _median_may_be_faulty(self) -> bool:
        """Under a steady load, a draining cell can carry the median past cells that stand still."""
        return self._bank.steady_load and any(fault.change.evolving for fault in self._log.active)

    def _begin(self, channel: int, state: int, rows: MarkedRows, row: int) -> None:
        modules, record = self._bank.modules, self._watch.records[channel]
        moved_v = rows.voltage_v[row] - rows.median_v[row] - np.nan_to_num(self._watch.usual_v)
        for fault in self._log.on(channel):
            explained_v = fault.amplitude * rows.current_a[row] * fault.change.resistive
            if abs(explained_v) > abs(moved_v[channel]) / 2 or fault.layer == "gross":
                return
            if fault.change.evolving and fault.layer == "abrupt":
                return
        bias, short = hypotheses.sensor_bias(channel, modules), hypotheses.short(channel)
        changes = {_LOW: [short, bias], _DEAD: [bias, short]}.get(state, [bias])
        shifted = state in (_LOW, _HIGH, _DEAD)
        for other in {max(channel - 1, 0), min(channel + 1, modules - 1)} - {channel}:
            unbalanced_v = abs(moved_v[other] + moved_v[channel])
            if shifted and unbalanced_v < CROWD[1] * abs(moved_v[channel]):
                changes = [hypotheses.open_wire(min(channel, other))]
        onset_s = float(record["still_s" if state == _FROZEN else "since_s"])
        fault = self._log.begin(changes, "gross", onset_s, float(rows.time_s[row]))
        fault.amplitude = float(moved_v[channel]) if shifted else 0.0
        self._faults[channel] = fault


@compiled
def _scan(
    start: int,
    time_s: Array,
    voltage_v: Array,
    marks: Marks,
    watch: _ChannelWatch,
    present: NDArray[np.bool_],
) -> int:
    shared = watch.shared[0]
    for k in range(start, len(time_s)):
        if not marks.usable[k]:
            continue
        volts, median_v, unchanged = voltage_v[k], marks.median_v[k], marks.unchanged_rows[k]
        astray_v = ASTRAY_V if KNEE_V < median_v < FULLEST_V else ASTRAY_SHARE * median_v
        low_v, high_v = median_v - astray_v, median_v + astray_v
        stale_v, odd = FROZEN_V / 2 + marks.resolution_v[k], 0
        renewed = _follow_common(volts, median_v, watch)
        common_v = shared.common_v
        for j in range(len(volts)):
            still = unchanged[j] > 0
            lowest = watch.lowest_v[j] = min(watch.lowest_v[j], common_v) if still else common_v
            highest = watch.highest_v[j] = max(watch.highest_v[j], common_v) if still else common_v
            stale = (highest - lowest > stale_v) & (unchanged[j] >= marks.hold_rows[k])
            watch.stale_rows[j] = watch.stale_rows[j] + renewed * stale if still else 0.0
            within = (volts[j] > low_v) & (volts[j] < high_v)
            present[k, j] = marks.valid[k, j] & within & (not stale)
            odd += not present[k, j]
        changed = False
        if odd or shared.odd:
            shared.odd = 0
            for j in range(len(volts)):
                record = watch.records[j]
                if watch.stale_rows[j] <= 1:
                    record.still_s = time_s[k]
                seen = _classify(volts[j], low_v, high_v, marks, k, j, watch)
                changed |= _follow(record, seen, time_s[k], marks.hold_rows[k], marks.after_gap[k])
                shared.odd += record.reported != _WELL or record.seen != _WELL
                present[k, j] &= record.reported == _WELL
        for j in range(len(volts)):
            watch.usual_v[j] = volts[j] - median_v if present[k, j] else watch.usual_v[j]
        if changed:
            return k + 1
    return len(time_s)


@inner
def _follow_common(volts: Array, median_v: float, watch: _ChannelWatch) -> float:
    """Add up the median's steps, but for those that one module makes. Return the share renewed."""
    shared, last_v = watch.shared[0], watch.last_v
    step_v, renewed, along = median_v - shared.median_v, 0, 0
    for j in range(len(volts)):
        renewed += volts[j] != last_v[j]
        along += 2 * (volts[j] - last_v[j]) * step_v > step_v**2
        last_v[j] = volts[j]
    shared.common_v += step_v * (2 * along > len(volts) or abs(step_v) < FROZEN_V / 2)
    shared.median_v = median_v
    return renewed / len(volts)


@inner
def _classify(
    volts: float, low_v: float, high_v: float, marks: Marks, k: int, j: int, watch: _ChannelWatch
) -> int:
    if not marks.valid[k, j]:
        # An input that has never given a reading is unused.
        if np.isnan(watch.usual_v[j]) and watch.records[j].seen == _WELL:
            return _WELL
        return _DEAD if volts < low_v else _MISSING
    if not low_v < volts < high_v:
        return _LOW if volts <= low_v else _HIGH
    # A cell far from the rest may be on a plateau while they are not.
    least_v = FROZEN_V + marks.resolution_v[k] + UNEQUAL * abs(watch.usual_v[j])
    moved = watch.highest_v[j] - watch.lowest_v[j] > least_v
    return _FROZEN if moved and watch.stale_rows[j] >= FROZEN_ROWS else _WELL


@inner
def _follow(record: Any, seen: int, time_s: float, hold_rows: float, after_gap: bool) -> bool:
    """Report a channel as odd, or as well again, once it has stayed so. True if that changed."""
    if (seen == _WELL) != (record.seen == _WELL) or (after_gap and seen != record.reported):
        record.rows, record.since_s = 0, time_s
    record.seen = seen
    record.rows += 1
    if (seen == _WELL) == (record.reported == _WELL):
        return False
    rows, lasted_s = record.rows - hold_rows + 1, time_s - record.since_s
    if seen in (_WELL, _MISSING):
        lasting = rows >= MISSING_ROWS and lasted_s >= LASTING_S
    else:
        lasting = rows >= 2 and lasted_s >= (LASTING_S if rows > GLITCH_ROWS else SLOW_LOG_S)
    if lasting or seen == _FROZEN:
        record.reported = seen
    return lasting or seen == _FROZEN
