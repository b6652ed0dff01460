"""One CAN frame, and blocks of them as bytes."""

import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

EXTENDED, FD, REMOTE, ERROR, SENT = 1, 2, 4, 8, 16
_COUNT, _HEAD = struct.Struct("<I"), struct.Struct("<dIBB")
HEAD_COLUMNS = [("time_s", "<f8"), ("id", "<u4"), ("flags", "u1"), ("length", "u1")]


class CanFrame(NamedTuple):
    """A frame as it was on the bus."""

    time_s: float
    id: int
    flags: int
    """The sum of 1 (29-bit identifier), 2 (FD), 4 (remote), 8 (error) and 16 (sent by us)."""
    data: bytes

    @classmethod
    def of(cls, message: Any, time_s: float, sent: bool = False) -> Self:
        """Convert a python-can message."""
        flags = (
            EXTENDED * message.is_extended_id
            + FD * message.is_fd
            + REMOTE * message.is_remote_frame
            + ERROR * message.is_error_frame
            + SENT * sent
        )
        return cls(time_s, message.arbitration_id, flags, bytes(message.data))


class FrameBuffer:
    """Packs frames as they come."""

    def __init__(self) -> None:
        self._heads, self._data = bytearray(), bytearray()

    @property
    def size(self) -> int:
        """The number of bytes that wait."""
        return len(self._heads) + len(self._data)

    def add(self, frame: CanFrame, zero_s: float) -> None:
        """Add a frame, with its time counted from `zero_s`."""
        self._heads += _HEAD.pack(frame.time_s - zero_s, frame.id, frame.flags, len(frame.data))
        self._data += frame.data

    def take(self) -> bytes | None:
        """Return the frames so far as a block, and forget them. None if there are none."""
        heads, data = bytes(self._heads), bytes(self._data)
        self._heads, self._data = bytearray(), bytearray()
        return joined_block(heads, data) if heads else None


def joined_block(heads: bytes, data: bytes) -> bytes:
    """Make a block: the count, each frame's `HEAD_COLUMNS`, and then all their data."""
    return _COUNT.pack(len(heads) // _HEAD.size) + heads + data


def block_parts(block: bytes) -> tuple[bytes, bytes]:
    """Split a block into its heads and its data."""
    end = _COUNT.size + _HEAD.size * _COUNT.unpack_from(block)[0]
    return block[_COUNT.size : end], block[end:]


def unpack_frames(blocks: Iterable[bytes]) -> Iterator[CanFrame]:
    """Yield the frames of these blocks."""
    for heads, data in map(block_parts, blocks):
        start = 0
        for time_s, identifier, flags, length in _HEAD.iter_unpack(heads):
            yield CanFrame(time_s, identifier, flags, data[start : start + length])
            start += length
