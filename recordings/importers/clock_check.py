"""A clock against the dates beside it: they show its unit, and whether it kept time."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from recordings.importers.column_map import Column, ColumnMap
from recordings.importers.names import Role
from recordings.model import Array
from recordings.tables.headings import find_scaled_unit
from recordings.tables.times import Calendar, DateOrder

EXCEL_DAYS = "d"
_DOTNET_TICK = "0.1 µs"
_SCALES = {
    symbol: unit.scale
    for symbol in ("s", "min", "h", "d", "ms", "µs", "ns", _DOTNET_TICK)
    if (unit := find_scaled_unit(symbol))
}
_FEWEST_TICKS = 5
_DRIFT = 0.02
"""The share by which a clock and the dates may differ without a note."""


def epoch_unit(column: Column) -> str | None:
    """The unit in which the numbers would be dates of our time: counted from 1970, from 1900 as
    in a spreadsheet, or from the calendar's start as in MATLAB and .NET."""
    first = column.sample[0] if column.sample.size else 0
    stated = column.heading.unit if column.role is not Role.DATE else None
    if 6.3e17 < first < 6.6e17 and not stated:
        return _DOTNET_TICK
    for symbol in ("s", "ms", "µs", "ns"):
        if 6e8 < first * _SCALES[symbol] < 4e9 and (not stated or stated.scale >= _SCALES[symbol]):
            return symbol
    steps = np.diff(column.sample)
    is_slow = np.median(steps) < 0.01 if steps.size else False
    is_named = column.role is Role.DATE and column.heading.key != "timestamp"
    is_datenum = 726_000 < first < 760_000 and is_slow and not stated
    return EXCEL_DAYS if is_datenum or (33_000 < first < 70_000 and (is_slow or is_named)) else None


def instants(rows: Sequence[Sequence[str]], dates: Sequence[Column]) -> dict[DateOrder, Array]:
    """Each row's seconds since 1970, NaN if it has no date, for each way to read the dates."""
    calendar, codes = Calendar(), np.full(len(rows), np.nan)
    epoch = epoch_unit(dates[0]) if dates and dates[0].is_numeric else None
    parse = dates[0].number() if epoch else calendar
    for place, row in enumerate(rows):
        with suppress(ValueError, IndexError):
            codes[place] = parse(" ".join(row[column.index].strip() for column in dates))
    return {"ymd": codes * _SCALES[epoch]} if epoch else calendar.readings(codes)


def _tick_s(dates: Sequence[Column]) -> float:
    shows_minutes = all(cell.count(":") == 1 for cell in dates[-1].cells)
    return 60 if shows_minutes else 1


def unit_by_dates(clock: Column, dates: Sequence[Column]) -> str | None:
    """The unit in which the clock keeps pace with the dates. A heading's unit is overruled only
    if both halves of the first rows agree closely on another, since a pause also parts the two."""
    stated = clock.unit if clock.heading.quantity == "time" else None
    for seconds in sorted(instants(clock.table.sample, dates).values(), key=_span):
        valid = np.isfinite(seconds + clock.by_row)
        if (rows := valid.sum()) < (10 if stated else 2):
            continue
        steps = np.diff(clock.by_row[valid])
        counted = np.append(0, np.cumsum((steps * np.sign(np.sign(steps).sum())).clip(0)))
        marks = [0, rows // 2, -1] if stated else [0, -1]
        spans_s = np.abs(np.diff(seconds[valid][marks]))
        if spans_s.min() <= _FEWEST_TICKS * _tick_s(dates):
            continue
        for symbol, scale in _SCALES.items():
            errors_s = np.abs(np.diff(counted[marks]) * scale - spans_s)
            if (errors_s < (0.1 * spans_s + _tick_s(dates) if stated else 0.3 * spans_s)).all():
                return None if stated and stated.scale == scale else symbol
    return None


def _span(seconds: Array) -> float:
    return float(np.fmax.reduce(seconds) - np.fmin.reduce(seconds))


def note_disagreement(column_map: ColumnMap, clock: Column, span_s: float) -> None:
    """Compare the whole run's length by its clock with that by its first and last dates."""
    table, dates = column_map.table, column_map.dates
    readings = instants([*table.sample[:1], *table.last_rows()], dates).values()
    spans_s = [_span(seconds) for seconds in readings if np.isfinite(seconds).sum() > 1]
    dated_s = min(spans_s, key=lambda dated_s: abs(dated_s - span_s), default=span_s)
    if dates and abs(dated_s - span_s) > max(_DRIFT * span_s, _FEWEST_TICKS * _tick_s(dates)):
        column_map.note(
            [clock],
            f"spans {span_s:.0f} s, but {dates[0].name!r} spans {dated_s:.0f} s, as after a pause "
            "or a restart; the former is used, unless a mapping's `time` names the latter",
        )
