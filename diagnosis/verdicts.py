"""What a diagnoser is given, and what it says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from recordings import Layout, Signals
from recordings.model import Array

if TYPE_CHECKING:
    from diagnosis.cell import Cell


@dataclass(frozen=True)
class Pack:
    """All that a diagnoser may know beforehand: the wiring, and the data-sheet cell if known."""

    layout: Layout
    cell: Cell | None = None
    parallel_known: bool = False
    """`layout.parallel` was stated, and is not just the default of 1."""


class Candidate(NamedTuple):
    """A kind of fault at a location, which would explain a verdict."""

    kind: str
    location: int


@dataclass(frozen=True)
class Verdict:
    """A diagnoser's claim of one episode of a fault."""

    kind: str
    location: int
    time_s: float
    """When this could first be said, from the samples up to then."""
    onset_s: float | None = None
    size: float | None = None
    cleared_s: float | None = None
    candidates: tuple[Candidate, ...] = ()
    """Every fault that fits, this one included, where the sensors cannot tell. Else empty."""
    episode: int | None = None
    """A later verdict with the same number replaces this one. Without a number, a later one
    with the same kind, location and time does."""


@dataclass(frozen=True)
class Observation:
    """A standing difference or bad data: worth knowing, and not a fault."""

    kind: str
    message: str
    location: int | None = None
    time_s: float | None = None


class Evidence(NamedTuple):
    """A statistic and its threshold, one value of each per row."""

    values: Array
    threshold: Array
    alarm_below: bool = False


class Diagnoser(Protocol):
    """Reads blocks of signals in order of time, and returns verdicts.

    Made by calling its class with a `Pack` and any options as keywords.

    It is causal and streaming: its memory is constant, and its verdicts do not depend on how the
    rows are cut into blocks. It raises `InputError` if a signal that it needs is missing.
    """

    def update(self, block: Signals) -> Sequence[Verdict]:
        """Take the next rows; return the verdicts that are new or revised."""


@runtime_checkable
class Observing(Protocol):
    """A diagnoser may also have this."""

    def observations(self) -> Sequence[Observation]:
        """All so far."""


@runtime_checkable
class Explaining(Protocol):
    """A diagnoser may also have this, for the report to plot."""

    def evidence(self) -> Mapping[str, Evidence]:
        """A few named statistics, for the rows of the latest block."""
