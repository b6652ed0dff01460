"""How a pack's cells are joined and sensed, and which switch states are legal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from recordings.topology import (
    ACTIVE,
    BYPASSED,
    OPEN,
    TOPOLOGIES,
    ReconfigurableModule,
    SwitchState,
    Topology,
    TopologyName,
)

__all__ = [
    "ACTIVE",
    "BYPASSED",
    "OPEN",
    "Layout",
    "Sensing",
    "SwitchState",
    "Topology",
    "TopologyName",
    "broken_rule",
    "format_state",
    "legal_states",
]

Sensing = Literal["cell", "crossover"]


@dataclass(frozen=True)
class Layout:
    """A pack of `series` modules (or rows, or submodules) of `parallel` cells each."""

    series: int
    parallel: int = 1
    sensing: Sensing = "cell"
    topology: TopologyName = "series-parallel"

    @property
    def circuit(self) -> Topology:
        """The object that knows what follows from `topology`."""
        return TOPOLOGIES[self.topology](self.series, self.parallel)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self.series * self.parallel

    @property
    def voltage_sensors(self) -> int:
        """The number of voltage sensors: one a module, or in a switched pack one a cell."""
        return self.circuit.voltage_sensors

    def rows(self, state: Sequence[int]) -> list[Sequence[int]]:
        """Split a switch state into its parallel groups."""
        return self.circuit.rows(state)


def format_state(state: Sequence[int], layout: Layout) -> str:
    """Write a reconfigurable module's state row by row, as in `AOA-BBB`."""
    return ReconfigurableModule(layout.series, layout.parallel).format_state(state)


def broken_rule(state: Sequence[int], layout: Layout) -> str | None:
    """Say which switch rule of the reconfigurable module `state` breaks, if any."""
    return ReconfigurableModule(layout.series, layout.parallel).broken_rule(state)


def legal_states(layout: Layout) -> Iterator[SwitchState]:
    """Yield every legal state of a reconfigurable module, all cells active first."""
    row_states = [
        row
        for closed in (ACTIVE, BYPASSED)
        for row in product((closed, OPEN), repeat=layout.parallel)
        if closed in row
    ]
    for rows in product(row_states, repeat=layout.series):
        state = sum(rows, ())
        if ACTIVE in state:
            yield state
