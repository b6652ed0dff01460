"""Dates and times of day that come in parts, a column each."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from recordings.importers.column_map import Column, ColumnMap
from recordings.tables.headings import find_unit
from recordings.tables.times import is_clock, is_date

_PARTS = {  # By its unit: its names, and its highest value.
    "year": ("year|yr|yyyy|yy|jahr|ann[ée]e|a[ñn]o|年", 2200),
    "month": ("month|mon|mo|monat|mois|mes|月", 12),
    "d": ("days?|dd|tag|jour|d[ií]a|日", 31),
    "h": ("hours?|hh|hrs?|h|stunde|heure|hora|时|時", 24),
    "min": ("minutes?|mins?|mm|minuto|分", 59),
    "s": ("seconds?|secs?|ss|s|sekunde|seconde|segundo|秒", 61),
    "ms": ("ms|msecs?|millis|milliseconds?|毫秒", 999.999),
    "µs": ("[uµμ]s|usecs?|micros|microseconds?", 999_999),
    "ns": ("nsecs?|nanosecs?|nanoseconds?", 999_999_999),
}
_DATE = ("year", "month", "d")
_PREFIX = r"(?:(?:rtc|gps|utc|date|time|stamp|timestamp|header|log|sys)[\W_]*)*"


class TimeParts(NamedTuple):
    date: list[Column]
    """Year, month and day; or none."""
    clock: list[Column]
    """Hours and minutes, led by any count of days and followed by any finer parts; or none."""
    fraction: list[Column]
    """What another column of times leaves out: its seconds, or a part of one."""


def find_time_parts(column_map: ColumnMap, times: Sequence[Column]) -> TimeParts:
    """`times` are the columns that may hold whole times. Each part of a time gets its unit."""
    parts: dict[str, Column] = {}
    for column in column_map.columns:
        if not column.use and not column.is_named and (part := _part_of(column)):
            parts.setdefault(part, column)
    date = [parts.pop(part) for part in _DATE] if all(part in parts for part in _DATE) else []
    for column in date:
        column.unit = None
    if "h" in parts and "min" in parts:
        return TimeParts(date, _with_units(parts, below_s=math.inf), [])
    wholes = [column for column in times if column not in (*parts.values(), *date)]
    if not wholes and "s" in parts:
        wholes = [parts["s"]]
    return TimeParts(date, [], _with_units(parts, min(map(_tick_s, wholes), default=0)))


def _with_units(parts: dict[str, Column], below_s: float) -> list[Column]:
    """The parts that are finer than `below_s`, the largest first."""
    chosen = []
    for part in _PARTS:
        if part in parts and (unit := find_unit(part)) and unit.scale < below_s:
            parts[part].unit = unit
            chosen.append(parts[part])
    return chosen


def _part_of(column: Column) -> str | None:
    name = re.sub(r"[\s()\[\]]", "", column.name.lower())
    for part, (names, highest) in _PARTS.items():
        if re.fullmatch(f"{_PREFIX}(?:{names})", name) and column.sample.size:
            values = column.sample[:-1] if column.sample.size > 9 else column.sample  # No totals.
            return part if 0 <= values.min() <= values.max() <= highest else None
    return None


def _tick_s(column: Column) -> float:
    """60 if a column shows whole minutes, 1 for whole seconds that need a fraction, else 0."""
    cells = column.cells
    if is_date(cells[0]) or is_clock(cells[0]):
        if any(re.search(r":\d\d([.,]|:\d\d[.,:])\d", cell) for cell in cells):
            return 0
        return 1 if any(cell.count(":") > 1 for cell in cells) else 60
    seconds = column.sample
    if not seconds.size or (seconds % 1).any() or (column.unit and column.unit.scale != 1):
        return 0
    return 1 if seconds[0] > 6e8 or not column.first_steps.all() else 0
