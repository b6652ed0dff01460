"""Blocks of rows that can be gone through again without parsing the file again."""

import io
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from recordings.model import Array

_Stored = Array | tuple[int, tuple[int, ...]]
"""A block, or its place in the file and its shape."""


class Spool:
    """Named series of blocks, all cut at the same rows, kept in a file or in memory."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self._file = file
        self.is_reversed = False
        self._blocks: dict[str, list[_Stored]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._blocks

    def append(self, name: str, block: Array) -> None:
        self._blocks.setdefault(name, []).append(self._stored(block))

    def _stored(self, block: Array) -> _Stored:
        block = np.ascontiguousarray(block, dtype=np.float64)
        if not self._file:
            return block
        place = self._file.seek(0, io.SEEK_END)
        self._file.write(block.data)
        return place, block.shape

    def put(self, name: str, source: str | Iterable[Array]) -> None:
        """Set a whole series: its blocks, or the name of another that is the same."""
        if isinstance(source, str):
            self._blocks[name] = self._blocks[source]
        else:
            self._blocks[name] = [self._stored(block) for block in source]

    def reverse(self) -> None:
        for name in self._blocks:
            self._blocks[name] = [self._stored(block[::-1]) for block in self.read(name)][::-1]
        self.is_reversed = True

    def last(self, name: str) -> float:
        return float(deque(self.read(name), maxlen=1)[0][-1])

    def extremes(self, name: str) -> tuple[float, float]:
        pairs = [(np.fmin.reduce(block), np.fmax.reduce(block)) for block in self.read(name)]
        return np.fmin.reduce(pairs, axis=None), np.fmax.reduce(pairs, axis=None)

    def read(self, name: str) -> Iterator[Array]:
        for block in self._blocks[name]:
            if isinstance(block, tuple):
                assert self._file
                self._file.seek(block[0])
                block = np.empty(block[1])
                self._file.readinto(block.data)  # type: ignore[attr-defined]
            yield block

    def overlapping(self, *names: str) -> Iterator[list[Array]]:
        """Each block led by the row before it, so that differences come out one a row. A series
        that is absent reads as NaN; the first must be present."""
        present = [name for name in names if name in self]
        last: list[Array] | None = None
        for blocks in zip(*map(self.read, present), strict=True):
            leads = last or [block[:1] for block in blocks]
            joined = {
                n: np.concatenate(pair) for n, *pair in zip(present, leads, blocks, strict=True)
            }
            last = [block[-1:] for block in blocks]
            absent = np.broadcast_to(np.nan, len(blocks[0]) + 1)
            yield [joined.get(name, absent) for name in names]
