"""A run whose rows come in blocks, so that one of any length takes little memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from recordings.model import Array, Recording, split_signals

T = TypeVar("T")
Block = dict[str, Array]
"""Some rows of every signal and extra, by name."""


class Stream(NamedTuple):
    recording: Recording
    """Holds all but the rows, of which it may have only the first."""
    blocks: Iterable[Block]
    """They can be gone through more than once."""


@dataclass(frozen=True)
class Rereadable(Generic[T]):
    """Blocks that are read afresh on each pass."""

    read: Callable[[], Iterator[T]]

    def __iter__(self) -> Iterator[T]:
        return self.read()


def as_stream(recording: Recording) -> Stream:
    return Stream(recording, [{**recording.signals.arrays(), **recording.extras}])


def with_rows(recording: Recording, rows: Block) -> Recording:
    signals, extras = split_signals(rows)
    return replace(recording, signals=signals, extras=extras)


def collect(stream: Stream) -> Recording:
    """The recording with all its rows in memory."""
    blocks = list(stream.blocks)
    if len(blocks) == 1:
        return with_rows(stream.recording, blocks[0])
    rows = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return with_rows(stream.recording, rows)
