"""Mend times that would hide a run from a diagnoser: newest first, rolled over, or too coarse."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from recordings.importers.column_map import Column, ColumnMap, counted
from recordings.importers.spool import Spool
from recordings.model import Array
from recordings.tables.times import DAY_S

_HOUR_S = 3600
_LONGEST_PAUSE_S = {DAY_S: 3600, _HOUR_S: 600}
"""A clock that goes back is taken to have rolled over if that makes a step no longer than this."""
_FEWEST_ROWS = 10
_COARSE = 0.6
"""Distinct times a row, below which the clock is too coarse. Two rows a tick make 0.5."""


def period_s(clock: Column) -> int | None:
    """Where a clock rolls over: the time of day at midnight, a spreadsheet's mm:ss.0 hourly."""
    if clock.parse is None:
        return None
    is_short = all(re.fullmatch(r"\d\d?:\d\d([.,]\d+)?", cell) for cell in clock.cells)
    return _HOUR_S if is_short and clock.parse("1:00") == 60 else DAY_S


def _rolls_over(before: Array, after: Array, period: int) -> NDArray[np.bool]:
    return np.asarray((after - before < _LONGEST_PAUSE_S[period] - period) & (before < period))


def unwrapped(
    column_map: ColumnMap, clock: Column, spool: Spool, name: str, period: int
) -> Iterator[Array]:
    turns = 0
    for (times,) in spool.overlapping(name):
        wrapped = _rolls_over(times[:-1], times[1:], period)
        yield times[1:] + period * (turns + np.cumsum(wrapped))
        turns += wrapped.sum()
    if turns and period == DAY_S:
        column_map.note(
            [clock], f"is the time of day; a day was added at {counted(turns, 'midnight')}"
        )
    elif turns:
        column_map.note([clock], f"shows no hours; one was added at {counted(turns, 'roll-over')}")


def is_newest_first(spool: Spool, name: str, period: int | None) -> bool:
    """Whether the times go back more than once, and never forward."""
    backward = 0
    for (times,) in spool.overlapping(name):
        steps = np.diff(times)
        if period:
            steps[_rolls_over(times[1:], times[:-1], period)] = -1
        if (steps > 0).any():
            return False
        backward += int(np.count_nonzero(steps < 0))
    return backward > 1


def mend_repeats(column_map: ColumnMap, spool: Spool) -> None:
    """Spread the rows of a coarse clock over its ticks. Any other disorder is only reported."""
    counts, firsts, rows = {"repeated": 0, "backward": 0}, {}, 0
    for (time_s,) in spool.overlapping("time_s"):
        steps = np.diff(time_s)
        steps[0] += not rows
        for kind, found in (("repeated", steps == 0), ("backward", steps < 0)):
            counts[kind] += int(np.count_nonzero(found))
            if found.any() and kind not in firsts:
                at = found.argmax()
                firsts[kind] = f"sample {rows + at + 1}, {time_s[at + 1]:g} s"
        rows += len(steps)
    is_coarse = rows >= _FEWEST_ROWS and rows - counts["repeated"] < _COARSE * rows
    if is_coarse and not counts["backward"]:
        spool.put("time_s", _spread(column_map, spool, rows))
        return
    for kind, first in firsts.items():
        column_map.notes.append(
            f"{counted(counts[kind], f'{kind} time')}, from {first}; the rows are kept as they are."
        )


def _spread(column_map: ColumnMap, spool: Spool, rows: int) -> Iterator[Array]:
    ticks_s, first_rows = _ticks(spool)
    if len(ticks_s) < 2:
        raise column_map.refusal(
            f"all {rows} rows have the same time. Export it again with a finer clock; in a "
            "spreadsheet, format the times to show seconds before saving."
        )
    gaps_s, counts = np.diff(ticks_s), np.diff(first_rows, append=rows)
    tick_s = float(np.quantile(gaps_s, 0.5, method="lower"))
    spans_s = np.append(gaps_s.clip(max=tick_s), tick_s)
    # The log starts and ends part of the way through a tick, so those two keep the usual pace.
    full_counts = counts.copy()
    full_counts[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])
    origins = first_rows.copy()
    origins[0] -= full_counts[0] - counts[0]
    start = 0
    for block in spool.read("time_s"):
        tick = np.searchsorted(ticks_s, block)
        places = np.arange(start, start + len(block)) - origins[tick]
        yield np.round(block + spans_s[tick] * places / full_counts[tick], 9)
        start += len(block)
    column_map.notes.append(
        f"{counted(rows - len(ticks_s), 'repeated time')}: the clock only shows steps of "
        f"{tick_s:g} s, so the rows were spread evenly within each. Their times are estimates."
    )


def _ticks(spool: Spool) -> tuple[Array, Array]:
    """The distinct times, and the first row of each."""
    times, rows, start = [], [], 0
    for (time_s,) in spool.overlapping("time_s"):
        is_new = np.diff(time_s) > 0
        is_new[0] |= not start
        times.append(time_s[1:][is_new])
        rows.append(start + np.flatnonzero(is_new))
        start += len(is_new)
    return np.concatenate(times), np.concatenate(rows)
