"""A decoded CAN log as a sheet, with a row for each sweep of the cells."""

import re
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from packbench.errors import InputError
from recordings.can.logs import SignalReadings, decode_can
from recordings.model import Array
from recordings.tables.channels import LabChannel, may_be_a_cell, nearest_readings
from recordings.tables.columnar import ArraySheet
from recordings.tables.sheets import Sheet

_MOST_VALUES = 250_000_000
_IS_A_DATE_S = 1e8
_LONGEST_FILLED_PERIODS = 5


def can_sheet(path: Path, dbc: str | None) -> Sheet:
    if dbc is None:
        raise InputError(f"{path} is a log of CAN frames. Give the BMS's DBC file with --dbc.")
    log = decode_can(path, dbc)
    channels = {name: _channel(name, readings) for name, readings in log.readings.items()}
    cells = [n for n, c in channels.items() if re.search(r"\d", n) and may_be_a_cell(c)]
    if cells:
        time_s = _sweep_starts([log.readings[name].time_s for name in cells])
        rows = "sweep of the cells, with the other signals' nearest readings"
    else:
        lead = max(log.readings.values(), key=lambda r: (bool(r.signal.quantity), len(r.values)))
        time_s, rows = np.unique(lead.time_s), f"{lead.signal.message} frame"
    if len(time_s) * len(channels) > _MOST_VALUES:
        raise InputError(f"{path} holds over 2 GB of numbers, the limit. Split it.")
    arrays = [
        _in_sweeps(log.readings[name], time_s) if name in cells else _nearest(channel, time_s)
        for name, channel in channels.items()
    ]
    started = None
    if _IS_A_DATE_S < time_s[0] < 100 * _IS_A_DATE_S:
        started = datetime.fromtimestamp(time_s[0], UTC)
        time_s = (time_s - time_s[0]).round(6)
    headings = [f"{c.name} [{c.unit}]" if c.unit else c.name for c in channels.values()]
    notes = [*log.notes, f"There is a row for each {rows}."]
    columns = ["Elapsed time [s]", *headings], [time_s, *arrays]
    return ArraySheet(log.format, *columns, "", started, notes)


def _channel(name: str, readings: SignalReadings) -> LabChannel:
    signal = readings.signal
    return LabChannel(signal.message, name, readings.values, signal.unit, readings.time_s)


def _nearest(channel: LabChannel, time_s: Array) -> Array:
    """A signal that came once has no period to judge by, and is given to the nearest row."""
    assert channel.time_s is not None
    if len(channel.values) > 1:
        return nearest_readings(channel, time_s)
    values = np.full(len(time_s), np.nan)
    values[np.abs(time_s - channel.time_s[0]).argmin()] = channel.values[0]
    return values


def _sweep_starts(cells: list[Array]) -> Array:
    """A sweep starts with the first cell or, if frames come in bursts, after the pause."""
    every_s = np.unique(np.concatenate(cells))
    pauses_s = np.diff(every_s, prepend=every_s[0])
    usual_s = [np.median(pauses_s[every_s.searchsorted(time_s)]) for time_s in cells]
    in_bursts = max(usual_s) > 2 * np.median(usual_s) and len(cells[0]) > 3
    starts_s = np.unique(cells[int(np.argmax(usual_s)) if in_bursts else 0])
    if len(starts_s) > 1:
        # Where the leading frame was lost, its sweep starts with the next that came.
        period_s = float(np.median(np.diff(starts_s)))
        periods = np.round(np.diff(starts_s, append=every_s[-1] + period_s / 2) / period_s)
        lost_s = [
            starts_s[gap] + (n - 0.02) * period_s
            for gap in np.flatnonzero((periods > 1) & (periods <= _LONGEST_FILLED_PERIODS))
            for n in range(1, int(periods[gap]))
        ]
        next_came = np.minimum(every_s.searchsorted(lost_s), len(every_s) - 1)
        starts_s = np.r_[starts_s, every_s[next_came]]
    return np.unique(np.r_[every_s[0], starts_s])


def _in_sweeps(readings: SignalReadings, starts_s: Array) -> Array:
    """Each sweep's first reading. A cell that was not sent in a sweep has none there."""
    sweeps = starts_s.searchsorted(readings.time_s, side="right") - 1
    rows, first = np.unique(sweeps, return_index=True)
    values = np.full(len(starts_s), np.nan)
    values[rows] = readings.values[first]
    return values
