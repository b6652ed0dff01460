"""Arrange the channels of a lab format, each with its own length and clock, as sheets."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recordings.model import Array
from recordings.tables.columnar import ArraySheet
from recordings.tables.sheets import Sheet

_TIME_NAME = re.compile(r"\W*(t|.*time(stamps?)?|zeit)([\W_].*)?", re.IGNORECASE)
_SAYS_NOTHING = re.compile(r"(values?|data|untitled)?[\W_\d]*", re.IGNORECASE)
_HELD_PERIODS = 1.5
"""A channel has no reading for a row that lies more than this many of its periods from any."""


@dataclass(frozen=True, eq=False)
class LabChannel:
    group: str
    name: str
    values: NDArray[Any]
    """Numbers, dates or text."""
    unit: str = ""
    time_s: Array | None = None
    """None where the file has the time as a channel like any other."""


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def split_array(channel: LabChannel) -> list[LabChannel]:
    """A channel of rows by sensors, as one for each sensor."""
    if channel.values.ndim == 1:
        return [channel]
    columns = channel.values.reshape(len(channel.values), -1).T
    return [
        replace(channel, name=f"{channel.name} {number}", values=values)
        for number, values in enumerate(columns, 1)
    ]


def as_sheets(format: str, channels: Sequence[LabChannel], started: datetime | None) -> list[Sheet]:
    """One sheet of all the channels that have clocks, and one for each length of the others."""
    sheets: list[Sheet] = []
    if timed := [channel for channel in channels if channel.time_s is not None]:
        sheets.append(_on_one_clock(format, timed, started))
    for table in _tables([channel for channel in channels if channel.time_s is None]):
        name = table[0].group or table[0].name
        sheets.append(ArraySheet(format, _headings(table), [c.values for c in table], name))
    return sheets


def _headings(channels: Sequence[LabChannel]) -> list[str]:
    """A name takes that of its group where it would not tell the channel alone."""
    uses = Counter(channel.name for channel in channels)
    headings = []
    for channel in channels:
        needs_group = uses[channel.name] > 1 or _SAYS_NOTHING.fullmatch(channel.name)
        name = f"{channel.group} {channel.name}".strip() if needs_group else channel.name
        headings.append(f"{name} [{channel.unit}]" if channel.unit else name)
    return headings


def _tables(channels: Sequence[LabChannel]) -> list[list[LabChannel]]:
    """Groups of one length stand side by side, unless one repeats another with a time of its
    own, and so is another run."""
    groups = defaultdict(list)
    for channel in channels:
        groups[channel.group, len(channel.values)].append(channel)
    tables: list[list[LabChannel]] = []
    first_of_length: dict[int, list[LabChannel]] = {}
    for (_, length), group in groups.items():
        table, names = first_of_length.setdefault(length, group), {c.name for c in group}
        shared = names & {channel.name for channel in table}
        if table is group or (shared == names and any(map(is_time_name, names))):
            tables.append(group)
        else:
            table += group
    return tables


def _on_one_clock(format: str, channels: Sequence[LabChannel], started: datetime | None) -> Sheet:
    """The rows are those of the group with the most cell voltages. The other channels give
    their readings that are nearest in time."""
    cells = Counter(channel.group for channel in channels if may_be_a_cell(channel))
    lead = max(channels, key=lambda c: (cells[c.group], may_be_a_cell(c), len(c.values)))
    time_s = lead.time_s
    assert time_s is not None
    arrays, resampled = [time_s], 0
    for channel in channels:
        assert channel.time_s is not None
        is_aligned = np.array_equal(channel.time_s, time_s)
        arrays.append(channel.values if is_aligned else nearest_readings(channel, time_s))
        resampled += not is_aligned
    note = (
        f"The rows are at the times of {lead.name!r}; {resampled} of the channels have other "
        "times, and give their nearest readings."
    )
    headings = ["Elapsed time [s]", *_headings(channels)]
    return ArraySheet(format, headings, arrays, "timed channels", started, [note] * bool(resampled))


def may_be_a_cell(channel: LabChannel) -> bool:
    if channel.values.dtype.kind != "f" or channel.unit.lower() not in ("", "v", "mv", "volts"):
        return False
    level = np.median(np.nan_to_num(channel.values[:: 1 + len(channel.values) // 1000]))
    return bool(1 < level < 5 or 1000 < level < 5000)


def nearest_readings(channel: LabChannel, at_s: Array) -> NDArray[Any]:
    assert channel.time_s is not None
    order = np.argsort(channel.time_s, kind="stable")
    time_s = channel.time_s[order]
    rows = np.searchsorted((time_s[1:] + time_s[:-1]) / 2, at_s)
    period_s = np.median(np.diff(time_s)) if len(time_s) > 1 else 0.0
    values = channel.values[order[rows]]
    if values.dtype.kind == "f":
        values[np.abs(time_s[rows] - at_s) > _HELD_PERIODS * period_s] = np.nan
    return values
