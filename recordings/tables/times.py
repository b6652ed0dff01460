"""Clocks and dates in cells."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

import numpy as np

from recordings.model import Array

DateOrder = Literal["dmy", "mdy", "ymd"]
DAY_S = 86_400

_CLOCK = re.compile(
    r"(?:(\d+) ?(?:d|days?),? ?|(\d+)[-. ])?(\d+):(\d\d?)(?::(\d\d?))?(?::(\d{1,3}))?([.,]\d+)?"
    r" ?(?:([ap])\.? ?m\.?)?",
    re.IGNORECASE,
)
_SPELT = re.compile(r"(?:(\d+) ?d)? ?(?:(\d+) ?h)? ?(?:(\d+) ?m(?:in)?)? ?(?:(\d+(?:\.\d+)?) ?s)?")
_DATE = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d\d?[-/ ][a-z]{3,9}[-/ ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4})"
    r"(?:[ T,_]+(\d.*?) ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE,
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_RESPELLINGS = [  # In this order, they turn other ways to write a date into one that _DATE reads.
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s| \([a-z ]+\)$|\[[\w/]+\]$", ""),
        (r"\s+(@ |at |- )?", " "),
        (r"^(\d\d?:[\d:.]+(?: [ap]m)?),? (\d+[-/.]\d+[-/.]\d+)$", r"\2 \1"),
        (r"^(20\d\d)([-_:])([01]\d)\2([0-3]\d)[-_: ]", r"\1-\3-\4 "),
        (r"(?<=[-+]\d{4}) [a-z]{3,4}$", ""),
        (r"^([a-z]{3} \d\d?) (\d.*) (\d{4})$", r"\1 \3 \2"),
        (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
        (r"(?:上午|午前|오전) ?([\d:.]+)", r"\1 AM"),
        (r"(?:下午|午後|오후) ?([\d:.]+)", r"\1 PM"),
        (r"^(20\d\d)([01]\d)([0-3]\d)(?=[ T_-]?[0-2]\d:?[0-5]\d:?[0-5]\d)[ T_-]?", r"\1-\2-\3 "),
        (r"(?<=\d)[ T_-]([0-2]\d)([-._]?)([0-5]\d)\2([0-5]\d)(?=$|[.Z])", r" \1:\3:\4"),
        (r" ?(GMT|UTC)(?=[-+]\d)", " "),
    )
]
_ZONE_NAME = re.compile(r" ([A-Z]{2,4}T|ME[SZ]Z?|MSK)$")
_SUMMER_ZONE = re.compile(r"A?[A-Z]{1,2}DT|[CEW]EST|BST|MESZ")
_WRAPPING = " \t'=\""  # What keeps a spreadsheet from converting a time: ="0:00:01.0"
_STRIDE = 2**19  # Seconds kept for each day, with room on both sides for a time zone.


def is_clock(cell: str) -> bool:
    text = cell.strip(_WRAPPING)
    return bool(
        _CLOCK.fullmatch(text) or (re.search(r"[dhm] ?\d", text) and _SPELT.fullmatch(text))
    )


def is_date(cell: str) -> bool:
    return bool(_date_match(cell))


def has_time_of_day(date: str) -> bool:
    return bool((match := _date_match(date)) and match[3])


def _date_match(cell: str) -> re.Match[str] | None:
    """A zone's name may stand for several offsets, so it only serves to undo summer time."""
    text = cell.strip(_WRAPPING)
    if (match := _DATE.fullmatch(text)) and (not match[3] or _CLOCK.fullmatch(match[3])):
        return match
    if not 12 <= len(text) <= 80:
        return match
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    if zone := _ZONE_NAME.search(text):
        text = text[: zone.start()] + ("+01" if _SUMMER_ZONE.fullmatch(zone[1]) else "")
    return _DATE.fullmatch(text.strip())


def is_short_clock(cell: str) -> bool:
    """`12:30` may be hours and minutes, or minutes and seconds."""
    return bool(re.fullmatch(r"\d+:\d\d", cell.strip()))


def clock_seconds(cell: str, short_unit_s: float = 60) -> float:
    """`26:00:05.5`, `1d 02:00:05`, `2:00:05:500`, `1:02:00:05`, `2:05 PM`, `1h 5m 3s` and their
    like. `short_unit_s` is what the last part of `12:30` counts."""
    text = cell.strip(_WRAPPING)
    if not (match := _CLOCK.fullmatch(text)):
        if not text or not (match := _SPELT.fullmatch(text)):
            raise ValueError(cell)
        return sum(
            float(n) * s for n, s in zip(match.groups("0"), (DAY_S, 3600, 60, 1), strict=True)
        )
    days, other_days, first, second, third, fourth, fraction, half = match.groups()
    if fourth and len(fourth) == 3:
        fraction = "." + fourth
    elif fourth:
        days, first, second, third = first, second, third, fourth
    elif not third and not half and (fraction or short_unit_s == 1):
        first, second, third = "0", first, second
    hours = int(first) % 12 + 12 * (half in "pP") if half else int(first)
    whole = ((int(days or other_days or 0) * 24 + hours) * 60 + int(second)) * 60 + int(third or 0)
    return float(f"{whole}.{fraction[1:]}") if fraction else float(whole)


def packed_seconds(cell: str) -> float:
    """`90020.5` is 09:00:20.5. A month and day, or a year too, may lead: `314090020`."""
    rest, seconds = divmod(float(cell), 100)
    if not 0 <= rest < 1e10:
        raise ValueError(cell)
    year, month, day, hours, minutes = (int(rest) // 100**place % 100 for place in range(4, -1, -1))
    days = (date(2000 + year, month, day) - date(2000, 1, 1)).days if month else day
    return round(days * DAY_S + hours * 3600 + minutes * 60 + seconds, 6)


@dataclass
class Calendar:
    """Reads one column of dates. Which part is the day may show only late in a file, so a cell
    first becomes a code for its day as written and its time, and `decode` comes afterwards."""

    days: dict[str, int] = field(default_factory=dict)

    def __call__(self, cell: str) -> float:
        if not (match := _date_match(cell)):
            raise ValueError(cell)
        day, _, clock, sign, zone_h, zone_min = match.groups()
        seconds = clock_seconds(clock) if clock else 0.0
        if seconds > DAY_S or (day not in self.days and not _readings(day)):
            raise ValueError(cell)
        if sign:
            seconds -= int(sign + "1") * (int(zone_h) % 24 * 3600 + int(zone_min or 0) * 60)
        return self.days.setdefault(day, len(self.days)) * _STRIDE + seconds

    def orders(self) -> dict[DateOrder, Array]:
        """Each order that fits every date seen, with the days since 1970 that it makes of them."""
        readings = [_readings(day) for day in self.days]
        every: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
        return {
            order: np.array([reading[order] for reading in readings], dtype=float)
            for order in every
            if all(order in reading for reading in readings)
        }

    def readings(self, codes: Array) -> dict[DateOrder, Array]:
        """Seconds since 1970, for each order that fits."""
        orders = self.orders().items() if self.days else ()
        return {order: days[0] * DAY_S + self.decode(codes, days) for order, days in orders}

    @staticmethod
    def decode(codes: Array, days: Array) -> Array:
        """Seconds since the first day began, given one of the results of `orders`."""
        index = np.rint(np.nan_to_num(codes) / _STRIDE).astype(int)
        return (days[index] - days[0]) * DAY_S + (codes - index * _STRIDE)


def _readings(day: str) -> dict[DateOrder, int]:
    a, b, c = re.findall(r"[^-/., ]+", day.lower())
    parts: dict[DateOrder, tuple[str, str, str]]
    if a.isalpha() or b.isalpha() or len(a) > 2:  # Only one way to read it, whatever the order.
        only = (c, a, b) if a.isalpha() else (c, b, a) if b.isalpha() else (a, b, c)
        parts = {"dmy": only, "mdy": only, "ymd": only}
    elif "." in day:
        parts = {"dmy": (c, b, a)}
    else:
        parts = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    readings = {}
    for order, (year, month, number) in parts.items():
        with suppress(ValueError):
            month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
            when = date(int(year) + 2000 * (len(year) <= 2), month_number, int(number))
            readings[order] = (when - date(1970, 1, 1)).days
    return readings
