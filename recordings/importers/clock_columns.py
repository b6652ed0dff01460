"""Which columns give each row's time, and how they are read."""

import re
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np

from recordings.importers.clock_check import EXCEL_DAYS, epoch_unit, unit_by_dates
from recordings.importers.column_map import Column, ColumnMap
from recordings.importers.families import families
from recordings.importers.names import CLOCKS, Role, mentions
from recordings.importers.time_parts import TimeParts, find_time_parts
from recordings.tables.headings import find_scaled_unit, find_unit
from recordings.tables.numbers import Number
from recordings.tables.table import is_value
from recordings.tables.times import (
    Calendar,
    clock_seconds,
    has_time_of_day,
    is_clock,
    is_date,
    is_short_clock,
    packed_seconds,
)

CLOCK, DATES, TIME_OF_DAY = "the clock", "the date", "time of day"
DATE_PARTS, TIME_PARTS = "part of the date", "part of the time"
TIME_USES = (CLOCK, DATES, DATE_PARTS, TIME_OF_DAY, TIME_PARTS)
_LONG_STEP_S = 50
"""Steps this long in a clock of whole numbers with no unit may well be milliseconds."""
_LONGEST_STEP_MS = 65_000


def _content(column: Column) -> Literal["date", "clock", "number"] | None:
    cells = column.cells[:: 1 + len(column.cells) // 20]
    if not any(map(is_value, cells)) and not column.sample.size:
        return None
    if 2 * sum(map(is_date, cells)) > len(cells):
        return "date"
    return "clock" if 2 * sum(map(is_clock, cells)) > len(cells) else "number"


def choose_clock(column_map: ColumnMap) -> None:
    """A clock that counts from the start; else dates; else a step's clock, added up. A table
    with none of them gets none of `TIME_USES`."""
    found, parts = _candidates(column_map)
    dates = sorted((c for c in found if _content(c) == "date"), key=_is_bare_date)[:1]
    of_day = [c for c in found if dates and _completes(dates[0], c)][:1]
    clocks = [c for c in found if _content(c) != "date" and c not in of_day]
    if dates:
        clocks = [c for c in clocks if c.role is not Role.DATE or _is_finer(c, dates + of_day)]
    if parts.date and not dates:
        of_day = [column for column in clocks if _content(column) == "clock"][:1]
        if of_day or parts.clock:
            column_map.assign(DATE_PARTS, parts.date)
            _assign_time_of_day(column_map, of_day, parts)
            return
    is_full_date = bool(dates and (of_day or parts.clock or not _is_bare_date(dates[0])))
    if is_full_date and not parts.clock:
        column_map.dates = dates + of_day
    elif epochs := [c for c in clocks[1:] if c.role is Role.DATE and epoch_unit(c)]:
        column_map.dates = epochs[:1]
    if clocks:
        _assign_clock(column_map, clocks[0], parts)
    elif parts.clock and not dates:
        largest, *finer = parts.clock
        largest.parse, largest.unit = partial(_in_seconds, largest.number()), None
        column_map.assign(CLOCK, [largest])
        column_map.assign(TIME_PARTS, finer)
    if dates and (not clocks or (is_full_date and clocks[0].role is not Role.TEST_CLOCK)):
        dates[0].parse, dates[0].unit = Calendar(), None
        column_map.assign(DATES, dates)
        _assign_time_of_day(column_map, of_day, TimeParts([], [], []) if clocks else parts)


def _candidates(column_map: ColumnMap) -> tuple[list[Column], TimeParts]:
    """Whole times, the best first, and times in parts."""
    found = _without_bare_t([column for column in column_map.free(*CLOCKS) if _content(column)])
    if column_map.overrides.time is not None:
        named = column_map.named(column_map.overrides.time)
        named.role = named.role if named.role in CLOCKS else Role.CLOCK
        beside = [c for c in found if _completes(c, named) or _completes(named, c)]
        return [named, *beside], TimeParts([], [], [])
    unknown = [c for c in column_map.columns if c.role is None and not c.use and not c.is_named]
    dated = [c for c in unknown if _content(c) == "date" and not _is_bare_date(c) and c.varies]
    for column in dated:
        column.role = Role.DATE
    parts = find_time_parts(column_map, found + dated)
    in_parts = [column for columns in parts for column in columns]
    found = [column for column in found if column not in in_parts]
    if not parts.clock and not any(column.varies for column in found):
        found[:0] = _by_content([c for c in unknown if c not in in_parts and c not in dated])
    found += dated
    if parts.clock or any(column.varies for column in found):
        found = [column for column in found if column.varies or _content(column) != "number"]
    return found, parts


def _by_content(unknown: list[Column]) -> list[Column]:
    """Under names that we do not know: a time of day with any date beside it; else numbers that
    advance and have a unit of time, a name that hints at one, or the size of a date."""
    clocks = [column for column in unknown if _content(column) == "clock" and column.varies][:1]
    if not clocks:
        advancing = [c for c in unknown if _content(c) == "number" and advances(c)]
        clocks = (
            [column for column in advancing if column.heading.quantity == "time"]
            or [column for column in advancing if mentions(column.heading, "time")]
            or [column for column in advancing if epoch_unit(column) not in (None, EXCEL_DAYS)]
        )[:1]
    for column in clocks:
        column.role = Role.CLOCK
    return clocks + [day for day in unknown if clocks and _completes(day, clocks[0])][:1]


def advances(column: Column) -> bool:
    """Whether its numbers nearly always go one way: up, or down if the newest row is first."""
    steps = np.diff(column.sample)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(max(up, down) > 5 * min(up, down))


def _without_bare_t(columns: list[Column]) -> list[Column]:
    """Beside another time, `T` and `T_min` are temperatures."""
    bare = [c for c in columns if re.fullmatch(r"t([ _]min)?", c.name.lower()) and c.is_numeric]
    if all(c in bare or (_content(c) == "date" and _is_bare_date(c)) for c in columns):
        return columns
    for column in bare:
        column.role = None if column.unit else Role.TEMPERATURE
    return [column for column in columns if column not in bare]


def _is_bare_date(column: Column) -> bool:
    return not any(map(has_time_of_day, column.cells))


def _is_finer(clock: Column, dates: list[Column]) -> bool:
    """As Unix time is, beside dates that lack their seconds."""
    ticks = max(len(set(column.cells)) for column in dates)
    return _content(clock) == "number" and bool(epoch_unit(clock)) and len({*clock.cells}) > ticks


def _completes(day: Column, clock: Column) -> bool:
    """Whether the two are a date and its time of day, side by side."""
    is_beside = clock.role in (Role.CLOCK, Role.DATE) and abs(day.index - clock.index) == 1
    return (
        is_beside and (_content(day), _content(clock)) == ("date", "clock") and _is_bare_date(day)
    )


def _in_seconds(number: Number, cell: str) -> float:
    return number(cell) * (number.unit.scale if number.unit else 1)


def _assign_time_of_day(column_map: ColumnMap, of_day: list[Column], parts: TimeParts) -> None:
    for column in of_day:
        column.parse, column.unit = clock_seconds, None
    column_map.assign(TIME_OF_DAY, of_day)
    column_map.assign(TIME_PARTS, parts.fraction + ([] if of_day else parts.clock))


def _assign_clock(column_map: ColumnMap, column: Column, parts: TimeParts) -> None:
    if _content(column) == "clock":
        column.parse, column.unit = _clock_parser(column_map, column), None
    elif not (column.unit or column_map.overrides.unit("time")) and _is_packed(column):
        column.parse, column.unit = packed_seconds, None
        column_map.note([column], "its last six digits are read as hours, minutes and seconds")
    else:
        _settle_unit(column_map, column)
    column_map.assign(CLOCK, [column])
    if column.role in (Role.CLOCK, Role.DATE):
        column_map.assign(TIME_PARTS, parts.fraction)


def _is_packed(column: Column) -> bool:
    """Whether it is written as hhmmss: it never shows 60 to 99, and skips them each minute."""
    values = column.numbers_in(column.table.first_rows)
    values = values[np.isfinite(values)]
    steps, is_new_minute = np.abs(np.diff(values)), np.diff(values // 100) != 0
    if (values % 100 >= 60).any() or (values % 10_000 >= 6000).any():
        return False
    if not 2 <= is_new_minute.sum() <= steps.size - 2:
        return False
    usual = np.median(steps[~is_new_minute])
    return bool(
        np.any(steps[~is_new_minute]) and abs(np.median(steps[is_new_minute]) - 40 - usual) <= 1
    )


def _settle_unit(column_map: ColumnMap, column: Column) -> None:
    epoch = epoch_unit(column)
    if column.role is Role.DATE and epoch == EXCEL_DAYS:
        column.unit = None  # A spreadsheet makes days of dates, whatever unit their heading gives.
    is_given = bool(column_map.overrides.unit("time"))
    by_dates = None if epoch or is_given else unit_by_dates(column, column_map.dates)
    if by_dates and column.heading.quantity == "time":
        names = " ".join(repr(date.name) for date in column_map.dates)
        column_map.note([column], f"read as {by_dates} despite its heading, to agree with {names}")
        column.unit = find_scaled_unit(by_dates)
    usual = "d" if ":" in column.heading.time_format else "s"
    if not (column.unit or is_given or epoch or by_dates):
        usual = _unit_in_name(column) or _unit_by_steps(column_map, column) or usual
    column_map.settle_units([column], "time", epoch or by_dates or usual)


def _unit_in_name(column: Column) -> str | None:
    """As in `TimeUS` and `ms_today`."""
    units = filter(None, map(find_unit, column.heading.words))
    return next((u.symbol for u in units if u.quantity == "time" and u.scale < 1), None)


def _unit_by_steps(column_map: ColumnMap, column: Column) -> str | None:
    """A pack's logger that waits minutes between rows waits whole minutes, so its even steps of
    250 or 1000 are milliseconds."""
    steps = np.abs(column.first_steps)
    if steps.size < 10 or (steps % 1).any() or (step := np.median(steps)) < _LONG_STEP_S:
        return None
    is_even = steps.size >= 30 and np.mean(np.abs(steps / step - 1) < 0.2) > 0.75
    round_s = 60 if step < 7200 else 3600
    may_be_seconds = step < 100 or abs(step - round_s * round(step / round_s)) <= 2
    is_pack = any(len(family) > 2 for family in families(column_map.columns))
    if may_be_seconds or not (is_even and is_pack):
        column_map.note([column], 'if it counts milliseconds, map it with units.time = "ms"')
        return None
    if step > _LONGEST_STEP_MS:
        raise column_map.refusal(
            f"{column.name!r} has no unit and steps by {step:.0f}, which may be ms or µs. "
            'Give the unit in its name, or in a --mapping file: units.time = "us".'
        )
    column_map.note([column], f'steps by {step:.0f}; if in seconds, map it with units.time = "s"')
    return "ms"


def _clock_parser(column_map: ColumnMap, column: Column) -> Callable[[str], float]:
    unit, written = column_map.overrides.unit("time"), column.heading.time_format
    if not unit and not written and all(map(is_short_clock, column.cells)):
        raise column_map.refusal(
            f"{column.cells[-1]!r} in {column.name!r} may be hours:minutes or minutes:seconds. "
            'Give the unit of its last part in a --mapping file: units.time = "min" or "s".'
        )
    in_minutes = unit.scale == 60 if unit else "h" in written
    return partial(clock_seconds, short_unit_s=60 if in_minutes else 1)
