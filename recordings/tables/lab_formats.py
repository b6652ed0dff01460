"""NI TDMS, ASAM MDF and MATLAB files, each read whole by its own library."""

import gc
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from packbench.errors import InputError
from packbench.text import open_bytes
from recordings.tables.channels import LabChannel, as_sheets, is_time_name, split_array
from recordings.tables.sheets import MOST_COLUMNS, Sheet

_MOST_VALUES = 250_000_000
_NO_DATE = np.datetime64("1971-01-01")
"""A start before this is only the format's epoch."""
_MATLAB_NUMBERS = {b"double", b"single", b"logical"} | {
    f"{sign}int{bits}".encode() for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Contents(NamedTuple):
    channels: list[LabChannel]
    started: datetime | None = None


class LabFormat(NamedTuple):
    name: str
    """Also that of the extra which installs its library, if it needs one."""
    marks: tuple[bytes, ...]
    read: Callable[[IO[bytes]], _Contents]
    remedy: str
    """For a file in which no channel can be read."""


class _TooLarge(Exception):
    pass


def lab_format_of(start: bytes) -> LabFormat | None:
    return next((format for format in _FORMATS if start.startswith(format.marks)), None)


def lab_sheets(path: Path, format: LabFormat) -> list[Sheet]:
    with _quietly():
        found, started = _read(path, format)
    readable = [c for c in map(_with_plain_values, found) if c and len(c.values) > 1]
    narrow = [c for c in readable if c.values.size <= MOST_COLUMNS * len(c.values)]
    if not narrow:
        raise InputError(f"{path} has no channel of numbers that can be read. {format.remedy}")
    return as_sheets(format.name, [part for c in narrow for part in split_array(c)], started)


def _read(path: Path, format: LabFormat) -> _Contents:
    try:
        with open_bytes(path) as file:
            _check_count(path.stat().st_size // 8)
            return format.read(file)
    except ImportError as error:
        problem = (
            f"is a {format.name.upper()} file, which needs {error.name}. "
            f'Install it with: pip install "packbench[{format.name}]"'
        )
    except _TooLarge:
        problem = "holds over 2 GB of numbers, the limit. Split it."
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise whatever a damaged file leads them to.
        problem = f"is a damaged {format.name.upper()} file ({str(error)[:100]}). Copy it again."
    gc.collect()  # A half-opened file's finaliser fails too, and should do so while it is quiet.
    raise InputError(f"{path} {problem}")


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep the libraries' logs and warnings from standing before our one message."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)
        sys.unraisablehook = hook


def _check_count(values: int) -> None:
    if values > _MOST_VALUES:
        raise _TooLarge


def _with_plain_values(channel: LabChannel) -> LabChannel | None:
    """As floats, dates or text. None for anything else."""
    values = channel.values
    if values.dtype.kind in "biuf":
        values = values.astype(np.float64, copy=False)
    elif values.dtype.kind == "M":
        values = values.astype("datetime64[us]")
    elif values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "replace")
    elif values.dtype.kind in "OU" and all(isinstance(value, str) for value in values.flat):
        values = values.astype(str)
    else:
        return None
    return replace(channel, values=values) if values.ndim and values.size else None


def _read_tdms(file: IO[bytes]) -> _Contents:
    """A waveform carries its own clock. That is not used in a group with a channel of times,
    since LabVIEW writes a step of 1 s where none was given."""
    from nptdms import TdmsFile

    channels, starts = [], {}
    for group in TdmsFile.read(file).groups():
        has_times = any(is_time_name(channel.name) for channel in group.channels())
        longest = max(map(len, group.channels()), default=0)
        for source in group.channels():
            stated = source.properties
            channel = LabChannel(group.name, source.name, source[:], stated.get("unit_string", ""))
            if "wf_increment" in stated and not has_times:
                steps_s = np.arange(len(source)) * stated["wf_increment"]
                channel = replace(channel, time_s=stated.get("wf_start_offset", 0.0) + steps_s)
                if stated.get("wf_start_time", _NO_DATE) > _NO_DATE:
                    starts[channel] = stated["wf_start_time"].astype("datetime64[us]").item()
            elif longest / 2 < len(source) < longest:  # The logger stopped within a write.
                channel = replace(channel, values=_padded(channel.values, longest))
            channels.append(channel)
    started = min(starts.values(), default=None)
    for place, channel in enumerate(channels):
        if channel in starts and channel.time_s is not None:
            delay_s = (starts[channel] - started).total_seconds()
            channels[place] = replace(channel, time_s=channel.time_s + delay_s)
    return _Contents(channels, started)


def _padded(values: NDArray[Any], length: int) -> NDArray[Any]:
    filler = {"M": np.datetime64("NaT"), "O": ""}.get(values.dtype.kind, np.nan)
    return np.concatenate([values, np.full(length - len(values), filler)])


def _read_mdf(file: IO[bytes]) -> _Contents:
    from asammdf import MDF

    channels = []
    with MDF(cast(Any, file)) as mdf:
        _check_count(sum(g.channel_group.cycles_nr * len(g.channels) for g in mdf.groups))
        for signal in mdf.iter_channels():
            values = signal.samples
            if values.dtype.names:  # An array, led by its values; or an undecoded bus frame.
                if signal.name not in values.dtype.names:
                    continue
                values = values[signal.name]
            if signal.invalidation_bits is not None and values.dtype.kind in "biuf":
                values = values.astype(np.float64)
                values[np.asarray(signal.invalidation_bits, bool)] = np.nan
            if "_DataFrame." not in signal.name:
                group = f"group {signal.group_index + 1}"
                channels.append(
                    LabChannel(group, signal.name, values, signal.unit, signal.timestamps)
                )
        started = mdf.header.start_time.replace(tzinfo=None)
    return _Contents(channels, started if np.datetime64(started) > _NO_DATE else None)


def _read_mat(file: IO[bytes]) -> _Contents:
    from scipy.io import loadmat, whosmat

    _check_count(sum(int(np.prod(shape)) for _, shape, _ in whosmat(file)))
    return _Contents(_along_time(list(_variables("", loadmat(file, simplify_cells=True)))))


def _variables(group: str, members: Mapping[str, Any]) -> Iterator[LabChannel]:
    """The arrays in a structure and in those within it."""
    for name, value in members.items():
        inner = f"{group}.{name}" if group else name
        if isinstance(value, Mapping):
            yield from _variables(inner, value)
        elif isinstance(value, list):
            for number, item in enumerate(value, 1):
                if isinstance(item, Mapping):
                    yield from _variables(f"{inner}({number})", item)
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield LabChannel(group, name, value)


def _read_mat_hdf5(file: IO[bytes]) -> _Contents:
    import h5py

    datasets = {}

    def visit(path: str, node: Any) -> None:
        is_array = isinstance(node, h5py.Dataset) and not path.startswith("#")
        if is_array and np.bytes_(node.attrs.get("MATLAB_class", "")) in _MATLAB_NUMBERS:
            datasets[path] = node

    with h5py.File(file, "r") as hdf5:
        hdf5.visititems(visit)
        _check_count(sum(data.size for data in datasets.values()))
        channels = [
            LabChannel(group.replace("/", "."), name, np.squeeze(data[()]).T)
            for path, data in datasets.items()
            for group, _, name in [path.rpartition("/")]
        ]
    return _Contents(_along_time(channels))


def _along_time(channels: list[LabChannel]) -> list[LabChannel]:
    """A matrix runs in time along the side that is as long as a time vector, else its longer."""
    lengths = {len(c.values) for c in channels if c.values.ndim == 1 and is_time_name(c.name)}

    def turned(channel: LabChannel) -> LabChannel:
        shape = channel.values.shape
        if len(shape) < 2:
            return channel
        axis = max(range(len(shape)), key=lambda axis: (shape[axis] in lengths, shape[axis]))
        return replace(channel, values=np.moveaxis(channel.values, axis, 0))

    return list(map(turned, channels))


_SAVE_AS_ARRAYS = 'Save arrays rather than objects: for a table, table2struct(T, "ToScalar", true).'
_FORMATS = (
    LabFormat("tdms", (b"TDSm",), _read_tdms, "Check that the logger wrote any."),
    LabFormat(
        "mdf",
        (b"MDF     ", b"UnFinMF "),
        _read_mdf,
        "If it is a log of bus frames, decode it first, as with asammdf's extract_bus_logging.",
    ),
    LabFormat("mat", (b"MATLAB 5.0 MAT-file",), _read_mat, _SAVE_AS_ARRAYS),
    LabFormat("mat", (b"MATLAB 7.3 MAT-file",), _read_mat_hdf5, _SAVE_AS_ARRAYS),
)
