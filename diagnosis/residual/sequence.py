"""The order in which equations give their unknowns, and which are left over as residuals."""

from collections.abc import Mapping, Set
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

Incidence = Mapping[str, Set[str]]
"""The unknowns of each equation."""


class Block(NamedTuple):
    """Equations that are solved together, each matched to the unknown in the same place."""

    equations: tuple[str, ...]
    unknowns: tuple[str, ...]


class Sequence(NamedTuple):
    blocks: list[Block]
    spare: list[str]
    """Each closes one MSO set, and together they hold all the redundancy."""
    unsolved: set[str]


def order(incidence: Incidence) -> Sequence:
    """Work outward from the sensors, so that each spare equation closes a short loop.
    Where several equations could give an unknown, the one listed first does."""
    blocks: list[Block] = []
    spare: list[str] = []
    waiting = {name: set(unknowns) for name, unknowns in incidence.items()}
    while ready := [name for name, unknowns in waiting.items() if len(unknowns) <= 1]:
        solved: set[str] = set()
        for name in ready:
            if fresh := waiting.pop(name) - solved:
                blocks.append(Block((name,), tuple(fresh)))
                solved |= fresh
            else:
                spare.append(name)
        for unknowns in waiting.values():
            unknowns -= solved
    if not waiting:
        return Sequence(blocks, spare, set())
    loops = _order_loops(waiting, {name: rank for rank, name in enumerate(waiting, 1)})
    return Sequence(blocks + loops.blocks, spare + loops.spare, loops.unsolved)


def _order_loops(incidence: Incidence, cost: Mapping[str, int]) -> Sequence:
    """What is left when no equation has a single unknown: match it, then sort it into blocks."""
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse.csgraph import connected_components

    names, unknowns = list(incidence), sorted(set().union(*incidence.values()))
    holds = np.array([[unknown in incidence[name] for unknown in unknowns] for name in names])
    costs = np.where(holds, [[cost[name]] for name in names], sum(cost.values()) + 1)
    rows, columns = linear_sum_assignment(costs)
    rows, columns = rows[holds[rows, columns]], columns[holds[rows, columns]]

    needs = holds[np.ix_(rows, columns)]
    count, labels = connected_components(needs, connection="strong")
    before = {
        label: set(labels[needs[labels == label].any(axis=0)]) - {label} for label in range(count)
    }
    blocks = [
        Block(
            tuple(names[row] for row in rows[labels == label]),
            tuple(unknowns[column] for column in columns[labels == label]),
        )
        for label in TopologicalSorter(before).static_order()
    ]
    spare = [name for row, name in enumerate(names) if row not in rows]
    return Sequence(blocks, spare, set(unknowns) - {unknowns[column] for column in columns})
