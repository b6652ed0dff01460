"""Where a recording's CAN frames stand in its HDF5 file: `/can/frames` and `/can/data`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from packbench.errors import InputError
from recordings.can.frames import HEAD_COLUMNS, block_parts, joined_block
from recordings.streams import Rereadable

if TYPE_CHECKING:
    import h5py

_BLOCK_FRAMES, _BLOCK_BYTES = 65_536, 1 << 20


def write_frames(file: h5py.File, blocks: Iterable[bytes]) -> None:
    """Store the frames in flat memory. With none, the group is left out."""
    heads, data = bytearray(), bytearray()

    def flush() -> None:
        _append(file, "can/frames", np.frombuffer(bytes(heads), HEAD_COLUMNS))
        _append(file, "can/data", np.frombuffer(bytes(data), np.uint8))
        heads.clear()
        data.clear()

    for more_heads, more_data in map(block_parts, blocks):
        heads += more_heads
        data += more_data
        if len(heads) >= _BLOCK_BYTES:
            flush()
    if heads:
        flush()


def _append(file: h5py.File, name: str, values: Any) -> None:
    if name not in file:
        file.create_dataset(name, data=values, maxshape=(None,), chunks=(8192,), fletcher32=True)
    elif len(values):
        file[name].resize(len(file[name]) + len(values), axis=0)
        file[name][-len(values) :] = values


def frames_in(path: str | Path) -> Iterable[bytes]:
    """Refer to a file's frames. They are read only if wanted, as they can far outweigh the rows."""
    return Rereadable(partial(_blocks, Path(path).absolute()))


def _blocks(path: Path) -> Iterator[bytes]:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            frames, data, start = file["can/frames"], file["can/data"], 0
            for first in range(0, len(frames), _BLOCK_FRAMES):
                heads = frames[first : first + _BLOCK_FRAMES]
                end = start + int(heads["length"].sum())
                yield joined_block(heads.tobytes(), data[start:end].tobytes())
                start = end
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: its CAN frames cannot be read ({error}). Copy it again."
        ) from None
