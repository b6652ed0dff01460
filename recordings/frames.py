"""The bytes of a journal: checksummed frames, so that a torn or damaged one is known."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

ROWS, ENTRY, ENDING, CAN = b"R", b"J", b"E", b"C"
_MARK = b"\xf5PB"
_HEAD = struct.Struct("<3scII")  # mark, kind, length, checksum of kind and payload
_SEARCH_BYTES = 1 << 16


def frame(kind: bytes, payload: bytes) -> bytes:
    return _HEAD.pack(_MARK, kind, len(payload), zlib.crc32(payload, kind[0])) + payload


def starts_with_frame(file: BinaryIO, kind: bytes) -> bool:
    return file.read(len(_MARK) + len(kind)) == _MARK + kind


class Frames:
    """The sound frames of a file, as far as it had been written when it was first looked at."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = file.seek(0, io.SEEK_END)
        self.damaged_bytes = 0
        """Skipped between sound frames. A torn end is not counted: it was never acknowledged."""

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        position = sound_until = self._file.seek(0)
        while (room := self._size - position - _HEAD.size) >= 0:
            mark, kind, length, checksum = _HEAD.unpack(self._file.read(_HEAD.size))
            if mark == _MARK and length <= room:
                payload = self._file.read(length)
                if zlib.crc32(payload, kind[0]) == checksum:
                    self.damaged_bytes += position - sound_until
                    position = sound_until = position + _HEAD.size + length
                    yield kind, payload
                    continue
            position = self._file.seek(self._next_mark(position + 1))

    def _next_mark(self, start: int) -> int:
        for position in range(start, self._size, _SEARCH_BYTES):
            self._file.seek(position)
            if (found := self._file.read(_SEARCH_BYTES + len(_MARK)).find(_MARK)) >= 0:
                return position + found
        return self._size
