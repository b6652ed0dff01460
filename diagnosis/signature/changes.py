"""The changes that a pack can undergo: which readings each moves, and how likely it is."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diagnosis.verdicts import Candidate
from recordings import Layout
from recordings.model import Array

SMALLEST_V = 6e-4
"""Healthy cells and good instruments move this much by themselves."""
SMALLEST_CONNECTION = 0.025
"""As a share of a module's resistance, which warming alone changes by as much."""
SMALLEST_UNEXPECTED = 0.15

# Log prior odds against a plain fault.
UNEXPECTED = -4.0
"""A signature that the layout, as given, should not show. Layouts of plain tables are guesses."""
UNNAMED = -6.0
SENSOR_READING_LOW = -1.5
"""With nothing else to go by, a sudden drop of one module is more likely a short."""
ENDING = 3.0


@dataclass(frozen=True)
class Change:
    """A step in some readings, either constant or in proportion to the current."""

    kind: str
    """A kind of fault, or `pack_sensor`, which is none."""
    location: int
    """From 1. It is 0 for a wire that only the pack sensor spans."""
    moves: tuple[tuple[int, float], ...]
    """Each channel that it moves, and by how much of its amplitude."""

    @classmethod
    def across_wire(cls, wire: int, modules: int) -> "Change":
        """Cross-over sensors on both sides span the wire, so their sum counts it twice."""
        return cls("connection", wire, ((wire - 1, 1.0), (wire, 1.0), (modules, -1.0)))

    @property
    def resistive(self) -> bool:
        return self.kind in ("connection", "open_cell")

    @property
    def internal(self) -> bool:
        """It changes the current through cells, which then polarise and drift apart."""
        return self.kind in ("short", "open_cell")

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.kind, self.location)

    def pattern(self, modules: int) -> Array:
        pattern = np.zeros(modules + 1)
        for channel, share in self.moves:
            pattern[channel] = share
        return pattern


def changes_at(channel: int, modules: int) -> Iterator[Change]:
    """Every change that moves this channel. The last channel is the pack less the sum."""
    pack = modules
    if channel == pack:
        yield Change("connection", 0, ((pack, 1.0),))
        yield Change("pack_sensor", 0, ((pack, 1.0),))
        return
    yield Change("short", channel + 1, ((channel, 1.0),))
    yield Change("open_cell", channel + 1, ((channel, 1.0),))
    yield Change("voltage_sensor", channel + 1, ((channel, 1.0), (pack, -1.0)))
    for wire in (channel, channel + 1):
        if 0 < wire < modules:
            yield Change.across_wire(wire, modules)


class Scales(NamedTuple):
    """What an amplitude is judged against."""

    layout: Layout
    ohm: float | None
    """A module's resistance, in the unit of a resistive amplitude."""
    smallest_v: float


def prior(change: Change, amplitude: float, scales: Scales) -> float | None:
    """The log prior odds that a new fault has this amplitude. None if no fault could."""
    if change.kind == "voltage_sensor":
        return SENSOR_READING_LOW if amplitude < 0 else 0.0
    if change.kind == "short":
        return 0.0 if amplitude < 0 else None
    if change.kind == "pack_sensor" or amplitude < SMALLEST_CONNECTION * (scales.ohm or 0.0):
        return None
    if change.kind == "connection":
        if scales.layout.sensing == "crossover":
            return 0.0 if change.location else None
        return _unexpected_prior(amplitude, scales) if change.location else 0.0
    return _open_cell_prior(amplitude, scales)


def _unexpected_prior(amplitude: float, scales: Scales) -> float | None:
    return UNEXPECTED if amplitude > SMALLEST_UNEXPECTED * (scales.ohm or 0.0) else None


def _open_cell_prior(amplitude: float, scales: Scales) -> float | None:
    """Losing one of m cells raises a module's resistance by 1 / (m - 1) of itself."""
    parallel = scales.layout.parallel
    if parallel == 1:
        return _unexpected_prior(amplitude, scales)
    if scales.ohm is None:
        return -1.0
    ratio = amplitude * (parallel - 1) / scales.ohm
    if ratio < 0.3:
        return None
    return max(2.0 - (math.log(ratio) / 0.25) ** 2 / 2, UNNAMED)
