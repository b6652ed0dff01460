"""Read a long recording block by block."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from packbench.errors import InputError
from recordings import schema
from recordings.hdf5 import read_hdf5
from recordings.journal import named_journal
from recordings.streams import Block, Rereadable, Stream, as_stream

_BLOCK_VALUES = 1_000_000
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError)


def stream_hdf5(path: Path) -> Stream:
    """A short, unfinished or damaged recording is left to `read_hdf5`, to read or to refuse."""
    with suppress(*_DAMAGE):
        if stream := _stream_if_long(path):
            return stream
    return as_stream(read_hdf5(path))


def _stream_if_long(path: Path) -> Stream | None:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        root = schema.read_attributes(file)
        if root["format_version"] != schema.FORMAT_VERSION or named_journal(path, root):
            return None
        datasets = schema.signal_datasets(file)
        values, rows = sum(data.size for data in datasets.values()), len(datasets["time_s"])
        if values <= _BLOCK_VALUES:
            return None
        first_row = {name: np.asarray(data[:1], np.float64) for name, data in datasets.items()}
        recording = replace(schema.read_recording(file, root, first_row), path=str(path))
    return Stream(recording, Rereadable(partial(_blocks, path, 1 + _BLOCK_VALUES * rows // values)))


def _blocks(path: Path, block_rows: int) -> Iterator[Block]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            datasets = schema.signal_datasets(file)
            for start in range(0, len(datasets["time_s"]), block_rows):
                rows = slice(start, start + block_rows)
                yield {name: np.asarray(data[rows], np.float64) for name, data in datasets.items()}
    except _DAMAGE as error:
        raise InputError(
            f"{path}: is damaged or truncated ({error}). Copy it again from the original."
        ) from None
