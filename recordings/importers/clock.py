"""One time in seconds for each row, from whatever clocks a file has."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from recordings.importers.clock_check import EXCEL_DAYS, epoch_unit, instants, note_disagreement
from recordings.importers.clock_columns import CLOCK, DATE_PARTS, DATES, TIME_OF_DAY, TIME_PARTS
from recordings.importers.column_map import Column, ColumnMap, listed
from recordings.importers.makers import trigger_time
from recordings.importers.names import Role
from recordings.importers.sequence import is_newest_first, mend_repeats, period_s, unwrapped
from recordings.importers.spool import Spool
from recordings.model import Array
from recordings.tables.times import DAY_S, Calendar, DateOrder

_DATED = "dated time"
"""In the spool: the seconds since the first row, by the dates."""
_EXCEL_DAYS_TO_1970 = 25_569
_DATE_RESOLUTION_S = 1.5
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}


def count_time(column_map: ColumnMap, spool: Spool) -> list[str]:
    """Add `time_s` to the spool. Returns the dates that time 0 may stand for, if any is known."""
    _add_up_parts(column_map, spool)
    if DATES in spool:
        top_row_dates = _decode_dates(column_map, spool)
    else:
        order = column_map.overrides.date_order
        readings = instants(column_map.table.sample[:1], column_map.dates).items()
        top_row_dates = [seconds[0] for reading, seconds in readings if order in (None, reading)]
    clock = column_map.uses.get(CLOCK, [None])[0]
    _put_oldest_first(column_map, spool, clock)
    zero = 0.0
    blocks: str | Iterator[Array]
    if clock is None:
        blocks = _DATED
    elif clock.role is Role.STEP_CLOCK or (
        clock.role is Role.CLOCK and _restarts_with_steps(column_map, spool)
    ):
        blocks = _added_up(spool)
        column_map.note([clock], "restarts at each step, so the steps' times were added up")
    elif clock.parse is None and epoch_unit(clock) and clock.name != "time_s":
        zero = next(spool.read(CLOCK))[0]
        blocks = (np.round(block - zero, 3) for block in spool.read(CLOCK))
        column_map.note([clock], "holds dates as numbers; time counts from the first row")
    else:
        period = period_s(clock)
        blocks = unwrapped(column_map, clock, spool, CLOCK, period) if period else CLOCK
    spool.put("time_s", blocks)
    top_row_s = spool.last("time_s") if spool.is_reversed else next(spool.read("time_s"))[0]
    mend_repeats(column_map, spool)
    if clock:
        low_s, high_s = spool.extremes("time_s") if column_map.dates else (0, 0)
        note_disagreement(column_map, clock, high_s - low_s)
    if zero:
        from_excel = clock and epoch_unit(clock) == EXCEL_DAYS
        return _as_dates([zero - _EXCEL_DAYS_TO_1970 * DAY_S if from_excel else zero])
    if trigger := trigger_time(column_map.table.above):
        calendar = Calendar()
        with suppress(ValueError, KeyError):
            return _as_dates(list(calendar.readings(np.array([calendar(trigger)]))["ymd"]))
    return _as_dates([seconds - top_row_s for seconds in top_row_dates])


def _add_up_parts(column_map: ColumnMap, spool: Spool) -> None:
    """Leave the spool as if the date, and the time, had each come in one column."""
    if DATE_PARTS in spool:
        year = column_map.uses[DATE_PARTS][0]
        year.parse = calendar = Calendar()
        column_map.uses[DATES] = [year]
        spool.put(DATES, (_day_codes(column_map, calendar, b) for b in spool.read(DATE_PARTS)))
    if TIME_PARTS in spool:
        whole = CLOCK if CLOCK in spool else TIME_OF_DAY
        sums = (block.reshape(len(block), -1).sum(axis=1) for block in spool.read(TIME_PARTS))
        if whole in spool:
            sums = (a + b for a, b in zip(spool.read(whole), sums, strict=True))
        spool.put(whole, sums)
        if np.isnan(sum(block.sum() for block in spool.read(whole))):
            raise column_map.refusal(
                f"a row lacks its {listed(column_map.uses[TIME_PARTS])}. Mend or remove the row."
            )


def _day_codes(column_map: ColumnMap, calendar: Calendar, parts: Array) -> Array:
    days, rows = np.unique(parts, axis=0, return_inverse=True)
    codes = []
    for year, month, day in days:
        try:
            codes.append(calendar(f"{year + 2000 * (year < 100):g}-{month:g}-{day:g}"))
        except ValueError:
            raise column_map.refusal(
                f"{listed(column_map.uses[DATE_PARTS])} hold {year:g}, {month:g}, {day:g}, which "
                "is no date. Mend or remove those rows."
            ) from None
    return np.array(codes)[rows]


def _put_oldest_first(column_map: ColumnMap, spool: Spool, clock: Column | None) -> None:
    by_date = _DATED in spool and is_newest_first(spool, _DATED, None)
    by_clock = (
        clock
        and clock.role is not Role.STEP_CLOCK
        and is_newest_first(spool, CLOCK, period_s(clock))
    )
    if not by_date and not by_clock:
        return
    spool.reverse()
    if _DATED in spool:
        first_s = next(spool.read(_DATED))[0]
        spool.put(_DATED, (np.round(b - first_s, 6) for b in spool.read(_DATED)))
    column_map.notes.append("The newest row came first, so the rows were reversed.")


def _as_dates(seconds: list[float]) -> list[str]:
    possible = sorted({round(s, 3) for s in seconds if 0 < s < 1e10})
    return [(datetime(1970, 1, 1) + timedelta(seconds=s)).isoformat() for s in possible]


def _decode_dates(column_map: ColumnMap, spool: Spool) -> list[float]:
    """Add `_DATED`. Returns the top row's seconds since 1970, for each likely order."""
    column = column_map.uses[DATES][0]
    assert isinstance(column.parse, Calendar)
    orders = _likely_orders(column_map, column.parse, sum(map(len, spool.read(DATES))))
    code, of_day_s = (block[:1] for block in next(spool.overlapping(DATES, TIME_OF_DAY)))
    readings = column.parse.readings(code + np.nan_to_num(of_day_s))
    top_row_dates = [float(readings[order][0]) for order in orders if order in readings]
    if not column.parse.days or len({tuple(days - days[0]) for days in orders.values()}) != 1:
        if CLOCK in spool:
            return top_row_dates
        raise column_map.refusal(
            f"the dates in {column.name!r} ({', '.join(list(column.parse.days)[:3])}) "
            + ("can be read with the day or the month first. " if orders else "fit no one order. ")
            + 'Give it in a --mapping file: date_order = "dmy", "mdy" or "ymd".'
        )
    order, days = next(iter(orders.items()))
    if len(orders) == 1 and len(days) > 1:
        column_map.note([column], f"dates read as {_ORDER_NAMES[order]}")
    first = None
    for codes, of_day in spool.overlapping(DATES, TIME_OF_DAY):
        seconds = (Calendar.decode(codes, days) + np.nan_to_num(of_day))[1:]
        first = seconds[0] if first is None else first
        spool.append(_DATED, np.round(seconds - first, 6))
    return top_row_dates


def _likely_orders(column_map: ColumnMap, calendar: Calendar, rows: int) -> dict[DateOrder, Array]:
    orders = calendar.orders()
    if given := column_map.overrides.date_order or _stated_order(column_map):
        return {order: days for order, days in orders.items() if order == given}
    # A run that is logged through midnight goes on the next day, not a month later.
    unbroken = {order: days for order, days in orders.items() if (abs(np.diff(days)) == 1).all()}
    return unbroken if unbroken and rows > len(calendar.days) else orders


def _stated_order(column_map: ColumnMap) -> str | None:
    """By a heading such as `Date (dd/mm/yyyy)`, or by the maker."""
    written = re.match(
        r"([dmy])+\W([dmy])+\W([dmy])+", column_map.uses[DATES][0].heading.time_format
    )
    return "".join(written.groups()) if written else column_map.maker.date_order


def _restarts_with_steps(column_map: ColumnMap, spool: Spool) -> bool:
    """Whether the clock goes back, and only ever at a new step or while the dates go on."""
    restarts = 0
    for clock, step, dated in spool.overlapping(CLOCK, "step", _DATED):
        back = np.diff(clock) < 0
        explained = (np.abs(np.diff(step)) > 0) | (np.diff(dated) >= 0)
        explained &= clock[1:] < clock[:-1] / 2
        if (back & ~explained).any() and not column_map.maker.times_steps:
            return False
        restarts += back.sum()
    return restarts > 0 or (column_map.maker.times_steps and _DATED in spool)


def _added_up(spool: Spool) -> Iterator[Array]:
    """Each step starts where the last one ended, or later if the dates show a pause."""
    offset, origin = 0.0, None
    for clock, step, dated in spool.overlapping(CLOCK, "step", _DATED):
        origin = clock[0] if origin is None else origin
        ticks = np.diff(clock)
        # After a short step, the next one's first time may be the greater.
        new_step = np.abs(np.diff(step)) > 0
        restarted = (ticks < 0) | (new_step & (np.diff(dated) - ticks > _DATE_RESOLUTION_S))
        if _DATED not in spool:
            restarted |= new_step
        offsets = [offset]
        for row in np.flatnonzero(restarted):
            offset += clock[row]
            by_date = origin + dated[row + 1] - clock[row + 1]
            offset = by_date if by_date - offset > _DATE_RESOLUTION_S else offset
            offsets.append(offset)
        yield np.round(clock[1:] + np.array(offsets)[np.cumsum(restarted)], 6)
