"""One time in seconds for each row, from whatever clocks a file has."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Literal

import numpy as np

from recordings.importers.makers import trigger_time
from recordings.importers.names import CLOCKS, Role
from recordings.importers.sequence import is_newest_first, mend_repeats, period_s, unwrapped
from recordings.importers.spool import Spool
from recordings.importers.survey import Column, Survey
from recordings.model import Array
from recordings.tables.headings import find_unit
from recordings.tables.table import is_value
from recordings.tables.times import (
    DAY_S,
    Calendar,
    DateOrder,
    clock_seconds,
    is_clock,
    is_date,
    is_short_clock,
)

CLOCK, DATES, TIME_OF_DAY = "the clock", "the date", "time of day"
_EXCEL_DAYS_TO_1970 = 25_569
_DATE_RESOLUTION_S = 1.5
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


def _content(column: Column) -> Literal["date", "clock", "number"] | None:
    cells = column.cells
    if not any(map(is_value, cells)) and not column.sample.size:
        return None
    if 2 * sum(map(is_date, cells)) > len(cells):
        return "date"
    return "clock" if 2 * sum(map(is_clock, cells)) > len(cells) else "number"


def choose_clock(survey: Survey) -> None:
    """A clock that counts from the start; else dates; else a step's clock, added up."""
    found = _without_bare_t([column for column in survey.free(*CLOCKS) if _content(column)])
    if survey.overrides.time is not None:
        named = survey.named(survey.overrides.time)
        named.role = named.role if named.role in CLOCKS else Role.CLOCK
        found = [named, *(c for c in found if c is not named and _completes(c, named))]
    dates = sorted((c for c in found if _content(c) == "date"), key=_is_bare_date)[:1]
    of_day = [c for c in found if dates and _is_bare_date(dates[0]) and _completes(dates[0], c)][:1]
    clocks = [c for c in found if _content(c) != "date" and c not in of_day]
    if clocks and dates and clocks[0].role is Role.DATE:
        clocks = [c for c in clocks if c.role is not Role.DATE]
    if not clocks and not dates:
        raise survey.refusal(
            'no column holds times. Name it in a --mapping file, as in time = "Elapsed".'
        )
    for column in clocks[:1]:
        _prepare_clock(survey, column, dates)
        survey.assign(CLOCK, [column])
    if clocks and dates and _is_bare_date(dates[0]) and not of_day:
        return
    survey.start_cells = " ".join(column.cells[0] for column in dates + of_day)
    if not clocks or clocks[0].role is not Role.TEST_CLOCK:
        for use, columns, parse in (
            (DATES, dates, Calendar()),
            (TIME_OF_DAY, of_day, clock_seconds),
        ):
            for column in columns:
                column.parse, column.unit = parse, None
            survey.assign(use, columns)


def _without_bare_t(columns: list[Column]) -> list[Column]:
    """Beside another time, `T` and `T_min` are temperatures."""
    bare = [c for c in columns if re.fullmatch(r"t([ _]min)?", c.name.lower())]
    if len(bare) == len(columns):
        return columns
    for column in bare:
        column.role = None if column.unit else Role.TEMPERATURE
    return [column for column in columns if column not in bare]


def _is_bare_date(column: Column) -> bool:
    return not any(":" in cell for cell in column.cells)


def _completes(day: Column, clock: Column) -> bool:
    """Whether the two are a date and its time of day, side by side."""
    if _content(day) != "date":
        day, clock = clock, day
    is_pair = (_content(day), _content(clock)) == ("date", "clock") and _is_bare_date(day)
    return is_pair and clock.role in (Role.CLOCK, Role.DATE) and abs(day.index - clock.index) == 1


def _prepare_clock(survey: Survey, column: Column, dates: list[Column]) -> None:
    if _content(column) == "clock":
        column.parse, column.unit = _clock_parser(survey, column), None
        return
    if column.role is Role.DATE and _epoch_unit(column) == "d":
        column.unit = None  # BenchVue's dates are headed (Sec), and a spreadsheet makes them days.
    guess = _epoch_unit(column) or _unit_by_dates(column, dates)
    survey.settle_units(
        [column], "time", guess or ("d" if ":" in column.heading.time_format else "s")
    )


def _clock_parser(survey: Survey, column: Column) -> Callable[[str], float]:
    unit, written = survey.overrides.unit("time"), column.heading.time_format
    if not unit and not written and all(map(is_short_clock, column.cells)):
        raise survey.refusal(
            f"{column.cells[-1]!r} in {column.name!r} may be hours:minutes or minutes:seconds. "
            'Give the unit of its last part in a --mapping file: units.time = "min" or "s".'
        )
    in_minutes = unit.scale == 60 if unit else "h" in written
    return partial(clock_seconds, short_unit_s=60 if in_minutes else 1)


def _epoch_unit(column: Column) -> str | None:
    """The unit in which the numbers would be dates of our time, counted from 1970 or 1900."""
    first = column.sample[0] if column.sample.size else 0
    for symbol, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6)):
        if 6e8 < first / per_second < 4e9:
            return symbol
    steps = np.diff(column.sample)
    is_slow = np.median(steps) < 0.01 if steps.size else False
    is_named = column.role is Role.DATE and column.heading.key != "timestamp"
    return "d" if 33_000 < first < 70_000 and (is_slow or is_named) else None


def _unit_by_dates(column: Column, dates: list[Column]) -> str | None:
    """A clock with no unit shows its pace beside the dates."""
    if not dates or column.sample.size < 2 or (np.diff(column.sample) < 0).any():
        return None
    first, last = _instants(dates[0].cells[0]), _instants(dates[0].cells[-1])
    for span_s in sorted(last[order] - first[order] for order in first.keys() & last.keys()):
        for symbol in ("s", "min", "h", "d", "ms"):
            unit = find_unit(symbol)
            if unit and span_s > 5 and 0.7 < np.ptp(column.sample) * unit.scale / span_s < 1.3:
                return symbol
    return None


def _instants(cell: str) -> dict[DateOrder, float]:
    """Seconds since 1970, for each way to read one date."""
    calendar = Calendar()
    with suppress(ValueError):
        seconds = calendar(cell)
        return {order: days[0] * DAY_S + seconds for order, days in calendar.orders().items()}
    return {}


def count_time(survey: Survey, spool: Spool) -> list[str]:
    """Add `time_s` to the spool. Returns the dates that time 0 may stand for, if any is known."""
    order = _decode_dates(survey, spool) if DATES in spool else survey.overrides.date_order
    clock = survey.uses.get(CLOCK, [None])[0]
    _put_oldest_first(survey, spool, clock)
    zero = 0.0
    blocks: str | Iterator[Array]
    if clock is None:
        blocks = "dated time"
    elif clock.role is Role.STEP_CLOCK or (
        clock.role is Role.CLOCK and _restarts_with_steps(survey, spool)
    ):
        blocks = _added_up(spool)
        survey.note([clock], "restarts at each step, so the steps' times were added up")
    elif clock.parse is None and _epoch_unit(clock) and clock.name != "time_s":
        zero = next(spool.read(CLOCK))[0]
        blocks = (np.round(block - zero, 3) for block in spool.read(CLOCK))
        survey.note([clock], "holds dates as numbers; time counts from the first row")
    else:
        period = period_s(clock)
        blocks = unwrapped(survey, clock, spool, CLOCK, period) if period else CLOCK
    spool.put("time_s", blocks)
    top_row_s = spool.last("time_s") if spool.is_reversed else next(spool.read("time_s"))[0]
    mend_repeats(survey, spool)
    if zero:
        from_excel = clock and _epoch_unit(clock) == "d"
        return _as_dates([zero - _EXCEL_DAYS_TO_1970 * DAY_S if from_excel else zero])
    if trigger := trigger_time(survey.table.above):
        return _as_dates([s for o, s in _instants(trigger).items() if o == "ymd"])
    starts = _instants(survey.start_cells)
    return _as_dates([s - top_row_s for o, s in starts.items() if order in (None, o)])


def _put_oldest_first(survey: Survey, spool: Spool, clock: Column | None) -> None:
    by_date = "dated time" in spool and is_newest_first(spool, "dated time", None)
    by_clock = (
        clock
        and clock.role is not Role.STEP_CLOCK
        and is_newest_first(spool, CLOCK, period_s(clock))
    )
    if not by_date and not by_clock:
        return
    spool.reverse()
    if "dated time" in spool:
        first_s = next(spool.read("dated time"))[0]
        spool.put("dated time", (np.round(b - first_s, 6) for b in spool.read("dated time")))
    survey.notes.append("The newest row came first, so the rows were reversed.")


def _as_dates(instants: list[float]) -> list[str]:
    possible = sorted({round(s, 3) for s in instants if 0 < s < 1e10})
    return [(datetime(1970, 1, 1) + timedelta(seconds=s)).isoformat() for s in possible]


def _decode_dates(survey: Survey, spool: Spool) -> DateOrder | None:
    """Add `dated time`, the seconds since the first row. Returns the order, if it is certain."""
    column = survey.uses[DATES][0]
    assert isinstance(column.parse, Calendar)
    orders = _likely_orders(survey, column.parse, sum(map(len, spool.read(DATES))))
    if not column.parse.days or len({tuple(days - days[0]) for days in orders.values()}) != 1:
        if CLOCK in spool:
            return None
        raise survey.refusal(
            f"the dates in {column.name!r} ({', '.join(list(column.parse.days)[:3])}) "
            + ("can be read with the day or the month first. " if orders else "fit no one order. ")
            + 'Give it in a --mapping file: date_order = "dmy", "mdy" or "ymd".'
        )
    order, days = next(iter(orders.items()))
    if len(orders) == 1 and len(days) > 1:
        survey.note([column], f"dates read as {_ORDER_NAMES[order]}")
    first = None
    for codes, of_day in spool.overlapping(DATES, TIME_OF_DAY):
        seconds = (Calendar.decode(codes, days) + np.nan_to_num(of_day))[1:]
        first = seconds[0] if first is None else first
        spool.append("dated time", np.round(seconds - first, 6))
    return order if len(orders) == 1 else None


def _likely_orders(survey: Survey, calendar: Calendar, rows: int) -> dict[DateOrder, Array]:
    orders = calendar.orders()
    if given := survey.overrides.date_order or _stated_order(survey):
        return {order: days for order, days in orders.items() if order == given}
    # A run that is logged through midnight goes on the next day, not a month later.
    unbroken = {order: days for order, days in orders.items() if (abs(np.diff(days)) == 1).all()}
    return unbroken if unbroken and rows > len(calendar.days) else orders


def _stated_order(survey: Survey) -> str | None:
    """By a heading such as `Date (dd/mm/yyyy)`, or by the maker."""
    written = re.match(r"([dmy])+\W([dmy])+\W([dmy])+", survey.uses[DATES][0].heading.time_format)
    return "".join(written.groups()) if written else "ymd" if survey.maker.name == "hioki" else None


def _restarts_with_steps(survey: Survey, spool: Spool) -> bool:
    """Whether the clock goes back, and only ever at a new step or while the dates go on."""
    restarts = 0
    for clock, step, dated in spool.overlapping(CLOCK, "step", "dated time"):
        back = np.diff(clock) < 0
        explained = (np.abs(np.diff(step)) > 0) | (np.diff(dated) >= 0)
        explained &= clock[1:] < clock[:-1] / 2
        # Neware's `Time` is a step's, with or without a step number beside it.
        if (back & ~explained).any() and survey.maker.name != "neware":
            return False
        restarts += back.sum()
    return restarts > 0 or (survey.maker.name == "neware" and "dated time" in spool)


def _added_up(spool: Spool) -> Iterator[Array]:
    """Each step starts where the last one ended, or later if the dates show a pause."""
    offset, origin = 0.0, None
    for clock, step, dated in spool.overlapping(CLOCK, "step", "dated time"):
        origin = clock[0] if origin is None else origin
        ticks = np.diff(clock)
        # After a short step, the next one's first time may be the greater.
        new_step = np.abs(np.diff(step)) > 0
        restarted = (ticks < 0) | (new_step & (np.diff(dated) - ticks > _DATE_RESOLUTION_S))
        if "dated time" not in spool:
            restarted |= new_step
        offsets = [offset]
        for row in np.flatnonzero(restarted):
            offset += clock[row]
            by_date = origin + dated[row + 1] - clock[row + 1]
            offset = by_date if by_date - offset > _DATE_RESOLUTION_S else offset
            offsets.append(offset)
        yield np.round(clock[1:] + np.array(offsets)[np.cumsum(restarted)], 6)
