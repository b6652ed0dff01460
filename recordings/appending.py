"""Join logs that follow one another in time into one history."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from packbench.errors import InputError
from recordings.faults import Fault
from recordings.model import Event, Recording
from recordings.streams import Block, Rereadable, Stream, with_rows

_UNKNOWN_PAUSE_S, _UNKNOWN_PAUSE_ROWS = 60.0, 10
"""The longer of these parts files that do not say when they began, so that diagnosers see a gap."""
_MOST_OVERLAP = 0.1
"""The share of a file that may repeat the end of the one before."""
_SIGNED = ("current_a", "cell_current_a", "charge_ah")
_EPOCH = datetime(1970, 1, 1)

_Timed = TypeVar("_Timed", Fault, Event)


@dataclass
class _Part:
    """One file, and where its clock lies in the history."""

    stream: Stream
    first_s: float
    last_s: float
    rows: int
    offset_s: float = 0.0

    @classmethod
    def of(cls, stream: Stream) -> "_Part":
        spans = [(t.min(), t.max(), len(t)) for b in stream.blocks if len(t := b["time_s"])]
        if not spans:
            raise InputError(f"{stream.recording.path} has no rows to append. Leave it out.")
        firsts, lasts, counts = zip(*spans, strict=True)
        return cls(stream, float(min(firsts)), float(max(lasts)), sum(counts))

    @property
    def recording(self) -> Recording:
        return self.stream.recording

    @property
    def start_s(self) -> float:
        return self.first_s + self.offset_s

    @property
    def end_s(self) -> float:
        return self.last_s + self.offset_s


def are_consecutive(streams: Sequence[Stream]) -> bool:
    """Whether the files hold the same signals and, by their dates or clocks, follow one another."""
    if any(_shapes(s.recording) != _shapes(streams[0].recording) for s in streams):
        return False
    if len({_cell_columns(stream.recording) for stream in streams} - {()}) > 1:
        return False
    parts = [_Part.of(stream) for stream in streams]
    _place_by_dates(parts)
    return _first_overlap(sorted(parts, key=lambda part: part.start_s)) is None


def append(streams: Sequence[Stream]) -> Stream:
    """The files in the order of their dates, else of their clocks, else as given. The time is that
    of the earliest."""
    for stream in streams[1:]:
        _check_same_pack(streams[0].recording, stream.recording)
    parts, notes = _in_order([_Part.of(stream) for stream in streams])
    shapes = [_shapes(part.recording, with_extras=True) for part in parts]
    names = [name for name in shapes[0] if all(s.get(name) == shapes[0][name] for s in shapes)]
    if lacking := sorted({name for shape in shapes for name in shape} - set(names)):
        notes.append(f"Left out, since not every file has them alike: {', '.join(lacking)}.")
    to_reverse = _with_unsettled_sign(parts)
    notes += [
        f"{part.recording.path}: its sign was reversed, like that of the other files."
        for part in to_reverse
    ]
    blocks = Rereadable(partial(_blocks, parts, names, to_reverse))
    return Stream(with_rows(_described(parts, notes), next(iter(blocks))), blocks)


def _shapes(recording: Recording, with_extras: bool = False) -> dict[str, tuple[int, ...]]:
    arrays = recording.signals.arrays() | (dict(recording.extras) if with_extras else {})
    return {name: values.shape[1:] for name, values in arrays.items()}


def _cell_columns(recording: Recording) -> tuple[str, ...]:
    columns = recording.metadata.get("columns", ())
    return tuple(sorted(c["name"] for c in columns if (c["use"] or "").startswith("voltage_v")))


def _check_same_pack(first: Recording, other: Recording) -> None:
    def pack(recording: Recording) -> str:
        current = "no" if recording.signals.current_a is None else "a"
        return f"{recording.layout.voltage_sensors} cell voltages and {current} current"

    if pack(first) != pack(other):
        raise InputError(
            f"{other.path} has {pack(other)}, and {first.path} has {pack(first)}, so they cannot "
            "be appended. Name the same columns for both in a --mapping file."
        )
    if first.layout != other.layout:
        raise InputError(
            f"{first.path} and {other.path} cannot be appended: their layouts differ. "
            "Give files of one pack."
        )


def _in_order(given: list[_Part]) -> tuple[list[_Part], list[str]]:
    """Set each part's offset. Returns the parts by time, and notes."""
    is_dated = _place_by_dates(given)
    parts = sorted(given, key=lambda part: part.start_s)
    how = "by their dates" if is_dated else "by their clocks"
    if (overlap := _first_overlap(parts)) and is_dated:
        before, after = overlap
        raise InputError(
            f"{after.recording.path} starts {before.end_s - after.start_s:g} s before "
            f"{before.recording.path} ends, so they cannot be appended. Files that were logged "
            "side by side are merged by `packbench import`, without --append."
        )
    if overlap:
        parts = given
        pause_s = _place_end_to_end(parts)
        how = f"as given, {pause_s:g} s apart, since nothing says when each began"
    origin_s = parts[0].offset_s
    for part in parts:
        part.offset_s = round(part.offset_s - origin_s, 6)
    starts = ", ".join(f"{part.recording.path} from {part.start_s:.10g} s" for part in parts)
    return parts, [f"Appended {how}: {starts}."] + [
        f"{after.recording.path}: its rows up to {before.end_s:.10g} s were left out, since "
        "the file before it covers them."
        for before, after in pairwise(parts)
        if after.start_s <= before.end_s
    ]


def _place_by_dates(parts: list[_Part]) -> bool:
    """False unless every file has a date. Where day and month can be swapped, the reading that
    keeps the files closest together is taken."""
    zeros = [
        [(datetime.fromisoformat(date) - _EPOCH).total_seconds() for date in dates]
        for dates in (part.recording.metadata.get("time_zero", ()) for part in parts)
    ]
    if not all(zeros):
        return False
    readings = [
        [min(choices, key=lambda zero_s: abs(zero_s - anchor_s)) for choices in zeros]
        for anchor_s in zeros[0]
    ]
    for part, zero_s in zip(parts, min(readings, key=lambda r: max(r) - min(r)), strict=True):
        part.offset_s = zero_s
    return True


def _place_end_to_end(parts: list[_Part]) -> float:
    period_s = max((part.last_s - part.first_s) / max(part.rows - 1, 1) for part in parts)
    pause_s = max(_UNKNOWN_PAUSE_S, round(_UNKNOWN_PAUSE_ROWS * period_s))
    for before, after in pairwise(parts):
        after.offset_s = before.end_s + pause_s - after.first_s
    return pause_s


def _first_overlap(parts: list[_Part]) -> tuple[_Part, _Part] | None:
    for before, after in pairwise(parts):
        shorter_s = min(part.last_s - part.first_s for part in (before, after))
        if before.end_s - after.start_s >= _MOST_OVERLAP * shorter_s:
            return before, after
    return None


def _with_unsettled_sign(parts: list[_Part]) -> list[_Part]:
    """A day at rest does not show that the logger counts discharge as positive; the others do."""
    signs = [part.recording.metadata.get("current_sign") for part in parts]
    if "discharge-positive" not in signs or "charge-positive" in signs:
        return []
    return [part for part, sign in zip(parts, signs, strict=True) if sign == "unconfirmed"]


def _blocks(parts: list[_Part], names: list[str], to_reverse: list[_Part]) -> Iterator[Block]:
    covered_s, counted_ah = -np.inf, None
    for part in parts:
        carried_ah = None
        for whole in part.stream.blocks:
            time_s = np.round(whole["time_s"] + part.offset_s, 9)
            is_new = time_s > covered_s
            if not is_new.any():
                continue
            block = {name: whole[name][is_new] for name in names} | {"time_s": time_s[is_new]}
            if any(part is other for other in to_reverse):
                block |= {name: 0 - block[name] for name in _SIGNED if name in block}
            if "charge_ah" in block:  # Each file's counter goes on from the last one's.
                if carried_ah is None:
                    carried_ah = 0 if counted_ah is None else counted_ah - block["charge_ah"][0]
                block["charge_ah"] += np.nan_to_num(carried_ah)
                counted_ah = block["charge_ah"][-1]
            yield block
        covered_s = round(part.end_s, 9)


def _described(parts: list[_Part], notes: list[str]) -> Recording:
    first, recordings = parts[0].recording, [part.recording for part in parts]
    metadata: dict[str, Any] = {
        key: first.metadata[key] for key in ("source_format", "columns") if key in first.metadata
    }
    metadata["source_file"] = [recording.path for recording in recordings]
    if "time_zero" in first.metadata:
        metadata["time_zero"] = first.metadata["time_zero"]
    faults = [_moved(fault, part) for part in parts for fault in part.recording.faults or ()]
    unfinished = next((r for r in recordings if r.status not in (None, "complete")), first)
    return replace(
        first,
        faults=None if any(r.faults is None for r in recordings) else tuple(faults),
        events=tuple(_moved(event, part) for part in parts for event in part.recording.events),
        metadata=metadata,
        status=unfinished.status,
        reason=unfinished.reason,
        notes=(*_notes_once(recordings), *notes),
        path=f"{first.path} to {recordings[-1].path}",
    )


def _moved(record: _Timed, part: _Part) -> _Timed:
    """At its time in the history. A fault with no end lasts to the end of its own file."""
    times = {k: v for k, v in vars(record).items() if k.endswith("_s") and k != "ramp_s"}
    if times.get("end_s", 0) is None:
        times["end_s"] = part.last_s
    return replace(record, **{k: v + part.offset_s for k, v in times.items() if v is not None})


def _notes_once(recordings: list[Recording]) -> Iterator[str]:
    paths = defaultdict(list)
    for recording in recordings:
        for note in recording.notes:
            paths[note].append(str(recording.path))
    for note, having in paths.items():
        yield note if len(having) == len(recordings) else f"{', '.join(having)}: {note}"
