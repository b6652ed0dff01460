"""The changes that a pack can undergo: which channels each moves, and how likely it is."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from diagnosis.signature import glr
from diagnosis.verdicts import Candidate, Pack
from recordings import Layout

SMALLEST_CONNECTION = 0.025
"""As a share of a module's resistance, which warming alone changes by as much."""
SMALLEST_RISE = 0.3
"""The same for one module alone, as charge and warmth change it unequally."""
AMPLITUDE_DOUBT = 0.3
"""The share by which an amplitude may differ from a first estimate, or from the expected one."""
LESS_LIKELY, UNLIKELY = -1.5, -4.0
"""Log prior odds of a change with a commoner twin, and of one that the layout should not show."""
NEVER = -math.inf


class Change(NamedTuple):
    """A hypothesis: some channels move in proportion to one shape."""

    kind: str
    """A kind of fault; `open_wire`; or the healthy `balancing`, `recovery` or `pack_sensor`."""
    location: int
    """From 1. It is 0 for what only the pack sensor sees."""
    shape: int
    moves: tuple[tuple[int, float], ...]
    """Each channel that it moves, and by how much of its amplitude."""

    @property
    def channels(self) -> list[int]:
        """Those that it moves, the one at its location first."""
        return [channel for channel, _ in self.moves]

    @property
    def resistive(self) -> bool:
        """It is in proportion to the load."""
        return self.shape in (glr.RESISTIVE, glr.RESISTIVE_POLARISING)

    @property
    def evolving(self) -> bool:
        """Its channels go on moving afterwards: cells drain or polarise, and an open tap floats."""
        return self.kind in ("short", "open_cell", "open_wire")

    @property
    def healthy(self) -> bool:
        """It is no fault, and gets no verdict."""
        return self.kind in ("balancing", "pack_sensor", "recovery")

    def sites(self, layout: Layout) -> list[Candidate]:
        """The faults that could be behind it."""
        wires = range(1, layout.series)
        if self.kind == "open_wire":
            return [Candidate("voltage_sensor", self.location)]
        if self.location == 0:
            return [Candidate("connection", wire) for wire in wires]
        if self.kind == "connection" and len(self.moves) == 1:
            # One sensor spans the wire, which may lie on either side of its module.
            beside = self.location, self.location - 1
            return [Candidate("connection", wire) for wire in beside if wire in wires]
        return [Candidate(self.kind, self.location)]


def short(module: int) -> Change:
    """A resistance across a module. Here and below, modules count from 0."""
    return Change("short", module + 1, glr.POLARISING, ((module, 1.0),))


def sensor_bias(module: int, modules: int) -> Change:
    """One reading is off, so the sum parts from the pack sensor."""
    return Change("voltage_sensor", module + 1, glr.CONSTANT, ((module, 1.0), (modules, -1.0)))


def spanned_wire(module: int) -> Change:
    """A bad joint that one sensor spans."""
    return Change("connection", module + 1, glr.RESISTIVE, ((module, 1.0),))


def crossed_wire(module: int, modules: int) -> Change:
    """A bad joint above this module. Cross-over sensors on both sides count it twice in the sum."""
    moves = (module, 1.0), (module + 1, 1.0), (modules, -1.0)
    return Change("connection", module + 1, glr.RESISTIVE, moves)


def unseen_wire(modules: int) -> Change:
    """A bad joint that only the pack sensor spans."""
    return Change("connection", 0, glr.RESISTIVE, ((modules, 1.0),))


def open_wire(module: int) -> Change:
    """The sense wire above this module is open, so its tap floats."""
    return Change("open_wire", module + 1, glr.CONSTANT, ((module, 1.0), (module + 1, -1.0)))


def changes_at(channel: int, modules: int) -> Iterator[Change]:
    """Every abrupt change that moves this channel. The last channel is the pack less the sum."""
    if channel == modules:
        yield unseen_wire(modules)
        yield Change("pack_sensor", 0, glr.CONSTANT, ((modules, 1.0),))
        return
    yield short(channel)
    yield sensor_bias(channel, modules)
    yield spanned_wire(channel)
    yield short(channel)._replace(kind="recovery")
    yield Change("open_cell", channel + 1, glr.RESISTIVE_POLARISING, ((channel, 1.0),))
    for below in range(max(channel - 1, 0), min(channel + 1, modules - 1)):
        yield crossed_wire(below, modules)
    for bled in range(max(channel - 1, 0), min(channel + 2, modules)):
        # The bleed current drops a voltage in each lead, which the neighbours share.
        beside = [(j, -0.5) for j in (bled - 1, bled + 1) if 0 <= j < modules]
        yield Change("balancing", bled + 1, glr.CONSTANT, ((bled, 1.0), *beside))


class Prior(NamedTuple):
    """The log prior odds of a change, against a plain fault's, as they depend on its amplitude."""

    down: float
    up: float
    least: float = 0.0
    """A smaller amplitude is healthy."""
    expected: float = 0.0
    """If not zero, the amplitude is log-normal about this."""


def prior(change: Change, pack: Pack, ohm: float) -> Prior:
    """Of a new change. `ohm` is a module's resistance in a resistive amplitude's unit, or 0."""
    layout = pack.layout
    if not change.resistive:
        return {
            "short": Prior(0.0, NEVER),
            "voltage_sensor": Prior(LESS_LIKELY, 0.0),
            "recovery": Prior(NEVER, LESS_LIKELY),
        }.get(change.kind, Prior(LESS_LIKELY, LESS_LIKELY))
    if not ohm and pack.cell:
        ohm = float(pack.cell.r0(0.5)) / layout.parallel
    if change.kind == "open_cell":
        if layout.parallel == 1:
            return Prior(NEVER, NEVER if pack.parallel_known else LESS_LIKELY, SMALLEST_RISE * ohm)
        # Losing one of m cells raises a module's resistance by 1 / (m - 1) of itself.
        rise = ohm / (layout.parallel - 1)
        return Prior(NEVER, 1.0 if ohm else LESS_LIKELY, expected=rise)
    crossover = layout.sensing == "crossover"
    if change.location == 0:
        return Prior(NEVER, NEVER if crossover else 0.0, SMALLEST_RISE / 2 * ohm)
    if len(change.moves) == 1:
        return Prior(NEVER, 3 * UNLIKELY if crossover else LESS_LIKELY, SMALLEST_RISE * ohm)
    if crossover:
        return Prior(NEVER, 0.0, SMALLEST_CONNECTION * ohm)
    return Prior(NEVER, UNLIKELY, SMALLEST_RISE / 2 * ohm)
