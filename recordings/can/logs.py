"""Read a log of CAN frames, and decode it into each signal's readings."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packbench.errors import InputError
from packbench.text import PathName, open_bytes, open_text, reading
from recordings.can.dbc import Dbc, DbcSignal, by_number, load_dbc, require_can, some_of
from recordings.can.frames import CanFrame, unpack_frames
from recordings.hdf5 import is_recording
from recordings.hdf5_blocks import stream_hdf5
from recordings.model import Array

_MOST_VALUES = 100_000_000
_BLF_MARK = b"LOGG"
_TEXT_MARKS = {
    "candump": re.compile(rb"\s*\(\d+\.\d+\)\s+\S+\s+[0-9A-Fa-f]+#"),
    "asc": re.compile(rb"\s*(date .*\n\s*)?base +(hex|dec) +timestamps"),
    "trc": re.compile(rb";\$FILEVERSION|;#{20}[\s\S]*PCAN"),
}
_READERS = {"candump": "CanutilsLogReader", "asc": "ASCReader", "trc": "TRCReader"}


class SignalReadings(NamedTuple):
    """Every reading of one signal, in the DBC's own unit."""

    signal: DbcSignal
    time_s: Array
    values: Array


@dataclass(frozen=True)
class DecodedLog:
    """A CAN log's signals, and what was amiss in it."""

    format: str
    readings: dict[str, SignalReadings] = field(default_factory=dict)
    """By the signal's name; or `Message.Name`, where two messages of the log have that name."""
    notes: list[str] = field(default_factory=list)


def can_format_of(start: bytes) -> str | None:
    """Tell a CAN log by its first bytes."""
    if start.startswith(_BLF_MARK) and b"\0" in start[:8]:
        return "blf"
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip(b"\xff\xfe").replace(b"\0", b"")
    return next((name for name, mark in _TEXT_MARKS.items() if mark.match(text)), None)


def decode_can(path: PathName, dbc: PathName) -> DecodedLog:
    """Decode a candump, ASC, BLF or TRC log, or a recording's own frames, with a DBC file."""
    path = Path(path)
    require_can(f"{path}: a CAN log")
    database = load_dbc(dbc)
    if is_recording(path):
        log, frames = DecodedLog("can"), unpack_frames(stream_hdf5(path).recording.can_blocks)
        _decode(path, frames, database, log)
        return log
    with reading(path):
        with open_bytes(path) as file:
            format = can_format_of(file.read(1024))
        if format is None:
            raise InputError(f"{path} is no candump, ASC, BLF or TRC log. Convert it to one.")
        log = DecodedLog(format)
        _decode(path, _frames(path, log), database, log)
    return log


def _frames(path: Path, log: DecodedLog) -> Iterator[CanFrame]:
    import can

    count, channels = 0, defaultdict[int, set[object]](set)
    opener: Any = open_bytes if log.format == "blf" else open_text
    with opener(path) as file:
        try:
            for message in getattr(can, _READERS.get(log.format, "BLFReader"))(file):
                count += 1
                if not message.is_error_frame:
                    channels[message.arbitration_id].add(message.channel)
                yield CanFrame.of(message, message.timestamp)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # The readers raise whatever a damaged file leads them to.
            if not count or file.read(100).strip():
                raise InputError(
                    f"{path}: frame {count + 1} is damaged ({str(error)[:100]}). Remove it, or "
                    "copy the file again."
                ) from None
            log.notes.append("The log is cut off in its last frame, which was left out.")
    if shared := [f"0x{each:X}" for each, seen in channels.items() if len(seen) > 1]:
        log.notes.append(
            f"The identifiers {some_of(shared)} come on more than one bus, and were read as one. "
            "If they differ, keep only the BMS's bus in the log."
        )


def _decode(path: Path, frames: Iterable[CanFrame], dbc: Dbc, log: DecodedLog) -> None:
    # Frames with the same signals share a table, whose first column is the time.
    tables = defaultdict[tuple[str, ...], "array[float]"](lambda: array("d"))
    unknown, misfits, count = Counter[int](), Counter[str](), 0
    for frame in frames:
        try:
            values = dbc.decode(frame)
        except ValueError as error:
            misfits[str(error).partition(":")[0]] += 1
            continue
        if values is None:
            unknown[frame.id] += 1
            continue
        tables[tuple(values)].extend([frame.time_s, *values.values()])
        if (count := count + len(values)) > _MOST_VALUES:
            raise InputError(f"{path} holds over {_MOST_VALUES:,} readings, the limit. Split it.")
    identifiers = some_of([f"0x{each:X}" for each, _ in unknown.most_common()])
    if not count:
        has = f"Its identifiers are {identifiers}" if unknown else "It has none that fits"
        raise InputError(f"{path}: {dbc.name} decodes none of its frames. {has}. Check both files.")
    log.readings.update(_by_signal(tables, dbc))
    if unknown:
        log.notes.append(f"Left out {unknown.total():,} frames not in {dbc.name}: {identifiers}.")
    if misfits:
        log.notes.append(
            f"Left out {misfits.total():,} frames that do not fit {dbc.name}, in length or "
            f"multiplexer: {some_of(list(misfits))}."
        )
    if implausible := list(filter(None, map(_implausibility, log.readings.values()))):
        log.notes.append(
            f"Implausible: {some_of(implausible, '; ')}. Unless those inputs are unused, "
            f"{dbc.name} is not of this BMS's release."
        )


def _by_signal(
    tables: dict[tuple[str, ...], "array[float]"], dbc: Dbc
) -> dict[str, SignalReadings]:
    parts = defaultdict(list)
    for keys, numbers in tables.items():
        time_s, *columns = np.frombuffer(numbers).reshape(-1, len(keys) + 1).T
        for key, values in zip(keys, columns, strict=True):
            parts[key].append((time_s, values))
    uses, readings = Counter(dbc.signals[key].name for key in parts), {}
    for key in sorted(parts, key=by_number):
        time_s, values = map(np.concatenate, zip(*parts.pop(key), strict=True))
        signal, order = dbc.signals[key], np.argsort(time_s, kind="stable")
        name = signal.name if uses[signal.name] == 1 else key
        readings[name] = SignalReadings(signal, time_s[order], values[order])
    return readings


def _implausibility(readings: SignalReadings) -> str | None:
    signal = readings.signal
    return signal.implausibility(float(np.median(readings.values)), signal.meaning)
