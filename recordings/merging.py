"""Join a tester's file and a logger's file of one run."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from packbench.errors import InputError
from packbench.text import PathName
from recordings.locations import NOTE_START, channel_numbers, locations_note
from recordings.model import Array, Recording, Signals, split_signals
from recordings.reading import as_recording

_MOST_GRID_POINTS = 1_000_000
_CONVINCING = 0.5
"""The correlation above which two files' load steps are taken to be the same ones."""
_HELD = ("current_a", "switches", "step", "cycle")
_SIDE_BY_SIDE = ("voltage_v", "temperature_c")


def merge(
    first: Recording | PathName, second: Recording | PathName, offset_s: float | None = None
) -> Recording:
    """Join two recordings of one run, such as a logger's and a tester's.

    The rows are those of the file with more cell voltages, and the other's signals are sampled at
    their times. `offset_s` is the time in `first` at which `second`'s clock reads 0; without it the
    files are aligned by their dates or their load steps, and a note says which.
    """
    first, second = as_recording(first), as_recording(second)
    for recording in (first, second):
        if len(recording.signals) < 2 or (np.diff(recording.signals.time_s) < 0).any():
            raise InputError(f"{recording.path} cannot be merged: its time must run forward.")
    offset_s, how = (offset_s, "as given") if offset_s is not None else _align(first, second)
    if not _overlap(first.signals, second.signals, offset_s):
        raise InputError(
            f"{first.path} and {second.path} do not overlap in time, aligned {how}. Check that "
            "they were logged side by side, or give the second's start in the first's time with "
            "--offset-s. Files that follow one another are joined by --append."
        )
    moved = replace(
        second, signals=replace(second.signals, time_s=second.signals.time_s + offset_s)
    )
    base, other = (moved, first) if _rank(second) > _rank(first) else (first, moved)
    arrays = _joined(base, other, other_first=other is first)
    names = _put_in_order(arrays, first, second)
    signals, extras = split_signals(arrays)
    notes = [
        *_notes_of_parts(first, second, signals.voltage_v.shape[1], names.get("voltage_v")),
        f"Time 0 of {second.path} is {offset_s:g} s in {first.path}, aligned {how}.",
        f"The rows are those of {base.path}, and the time is that of {first.path}.",
    ]
    if outside := (~_covers(other.signals.time_s, signals.time_s)).sum():
        notes.append(f"{outside} rows lie outside {other.path}, whose signals are missing there.")
    layout = base.layout
    if not layout.circuit.switched:
        layout = replace(layout, series=signals.voltage_v.shape[1])
    metadata = {
        "source_format": "merged",
        "source_file": [first.path, second.path],
        "sensor_names": names,
    }
    if "time_zero" in first.metadata:
        metadata["time_zero"] = first.metadata["time_zero"]
    joined = replace(first, signals=signals, extras=extras, layout=layout, metadata=metadata)
    return replace(joined, format="merged", notes=tuple(notes))


def _cells(recording: Recording) -> int:
    return int(recording.signals.voltage_v.shape[1])


def _is_tester(recording: Recording) -> bool:
    return recording.signals.current_a is not None and recording.format != "merged"


def _rank(recording: Recording) -> tuple[int, bool]:
    return _cells(recording), not _is_tester(recording)


def _overlap(first: Signals, second: Signals, offset_s: float) -> bool:
    start_s, end_s = second.time_s[[0, -1]] + offset_s
    return bool(start_s < first.time_s[-1] and end_s > first.time_s[0])


def _joined(base: Recording, other: Recording, other_first: bool) -> dict[str, Array]:
    arrays = {**base.signals.arrays(), **base.extras}
    theirs = {**other.signals.arrays(), **other.extras}
    their_time_s = theirs.pop("time_s")
    if _cells(other) and (_is_tester(base) or _is_tester(other)):
        # Two loggers share out the cells; a tester and a logger see the same ones.
        volts = theirs.pop("voltage_v")
        if _is_tester(other) and _cells(other) == 1 and "pack_voltage_v" not in theirs:
            theirs["pack_voltage_v"] = volts[:, 0]
        else:
            theirs["other_voltage_v"] = volts
    for name, values in theirs.items():
        sampled = _sampled(their_time_s, values, arrays["time_s"], held=name in _HELD)
        if name not in arrays:
            arrays[name] = sampled
        elif name in _SIDE_BY_SIDE:
            arrays[name] = np.hstack([sampled, arrays[name]][:: 1 if other_first else -1])
        else:  # Both have it: the file named first wins.
            pair = [sampled, arrays[name]][:: 1 if other_first else -1]
            arrays[name], arrays[f"other_{name}"] = pair
    return arrays


def _sensor_names(recording: Recording, signal: str) -> list[str]:
    """The headings that a signal's columns were read from, where those are known."""
    if names := recording.metadata.get("sensor_names", {}).get(signal):
        return list(names)
    columns = recording.metadata.get("columns", ())
    used = [c for c in columns if (c["use"] or "").partition(" ")[0] == signal]
    return [c["name"] for c in sorted(used, key=lambda c: int(c["use"].partition(" ")[2] or 0))]


def _put_in_order(arrays: dict[str, Array], *parts: Recording) -> dict[str, list[str]]:
    """Sort channels that are numbered on from one file to the other. Returns their headings."""
    ordered = {}
    for signal in filter(arrays.__contains__, _SIDE_BY_SIDE):
        width = arrays[signal].shape[1]
        each = [_sensor_names(part, signal) for part in parts]
        names = [name for names in each for name in names]
        if len(names) != width and len(kept := [own for own in each if len(own) == width]) == 1:
            ordered[signal] = kept[0]  # A tester's voltages were set aside.
        elif len(names) == width and (numbers := channel_numbers(names)):
            order = np.argsort(numbers)
            arrays[signal], ordered[signal] = arrays[signal][:, order], [names[i] for i in order]
    return ordered


def _notes_of_parts(
    first: Recording, second: Recording, cells: int, names: list[str] | None
) -> list[str]:
    """The files' own notes; and where both gave cells, which went to which locations."""
    is_shared = cells > max(_cells(first), _cells(second))
    notes = [
        f"{part.path}: {note}"
        for part in (first, second)
        for note in part.notes
        if not (is_shared and names and NOTE_START in note)
    ]
    if is_shared:
        by_file = f"{NOTE_START} {cells} are the cells of {first.path}, then of {second.path}."
        notes.append(locations_note(names) if names else by_file)
    return notes


def _covers(time_s: Array, at_s: Array) -> NDArray[np.bool]:
    return (at_s >= time_s[0] - 1e-6) & (at_s <= time_s[-1] + 1e-6)


def _sampled(time_s: Array, values: Array, at_s: Array, held: bool) -> Array:
    """A current steps, so it takes the nearest row's value rather than one in between."""
    if held:
        sampled = values[np.searchsorted((time_s[1:] + time_s[:-1]) / 2, at_s)]
    elif values.ndim == 1:
        sampled = np.interp(at_s, time_s, values)
    else:
        sampled = np.empty((len(at_s), values.shape[1]))
        for column, sensor in enumerate(values.T):
            sampled[:, column] = np.interp(at_s, time_s, sensor)
    sampled[~_covers(time_s, at_s)] = np.nan
    return sampled


class _Match(NamedTuple):
    """How alike the files' load steps are, at each offset."""

    offsets_s: Array
    correlations: Array

    def near(self, offset_s: float) -> float:
        return float(np.interp(offset_s, self.offsets_s, self.correlations))


def _align(first: Recording, second: Recording) -> tuple[float, str]:
    dated = _offsets_by_date(first, second)
    by_clock = min(dated, key=abs, default=0.0)
    how = "by their dates" if dated else "on the assumption that both clocks started together"
    match = _match(first.signals, second.signals)
    if match and (best := match.correlations.max()) > _CONVINCING:
        found_s = round(float(match.offsets_s[match.correlations.argmax()]), 6)
        if match.near(by_clock) > 0.9 * best:
            return by_clock, f"{how}, which their load steps confirm"
        disputed = f"; their dates say {by_clock:g} s" if dated else ""
        return found_s, f"by their load steps (correlation {best:.2f}{disputed})"
    return by_clock, f"{how}; --offset-s sets it"


def _offsets_by_date(first: Recording, second: Recording) -> list[float]:
    starts = [
        [datetime.fromisoformat(date) for date in part.metadata.get("time_zero", ())]
        for part in (first, second)
    ]
    return [(theirs - ours).total_seconds() for ours in starts[0] for theirs in starts[1]]


def _match(first: Signals, second: Signals) -> _Match | None:
    from scipy.signal import correlate, correlation_lags

    spans = [np.ptp(signals.time_s) for signals in (first, second)]
    periods = [np.median(np.diff(signals.time_s)) for signals in (first, second)]
    slowest_s = max(*periods, max(spans) / _MOST_GRID_POINTS, 1e-6)
    step_s = max(slowest_s / 4, max(spans) / _MOST_GRID_POINTS)
    ours, theirs = (_changes(s, step_s, round(slowest_s / step_s)) for s in (first, second))
    if not ours.any() or not theirs.any():
        return None
    lags = correlation_lags(len(ours), len(theirs))
    # Each offset is judged on the part that overlaps, which must be most of the shorter file.
    energy = correlate(ours**2, np.ones_like(theirs)) * correlate(np.ones_like(ours), theirs**2)
    shorter = min((ours, theirs), key=len)
    overlap = np.minimum(len(ours), lags + len(theirs)) - np.maximum(0, lags)
    floor = 0.01 * (ours @ ours) * (theirs @ theirs) * len(shorter) / max(len(ours), len(theirs))
    correlations = correlate(ours, theirs) / np.sqrt(np.maximum(energy, floor))
    weights = np.where(overlap > len(shorter) / 2, (overlap / len(shorter)) ** 0.25, 0)
    return _Match(first.time_s[0] - second.time_s[0] + lags * step_s, correlations * weights)


def _changes(signals: Signals, step_s: float, span: int) -> Array:
    """The voltage's changes on an even grid, or failing that the current's: they go together."""
    cells = signals.voltage_v.sum(axis=1) if signals.voltage_v.shape[1] else None
    grid = np.arange(signals.time_s[0], signals.time_s[-1], step_s)
    for values in (signals.pack_voltage_v, cells, signals.current_a):
        if values is not None and (valid := np.isfinite(values)).sum() > 2:
            even = np.interp(grid, signals.time_s[valid], values[valid])
            return np.asarray(even[span:] - even[:-span])
    return np.zeros(0)
