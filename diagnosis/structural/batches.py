"""Thousands of steps of the MSO search at once, as array arithmetic.

Give the equations random coefficients modulo a prime. The combinations of them in which every
unknown cancels form a matrix, with a row for each degree of redundancy and a column for each
equation. Removing an equation is then one step of Gaussian elimination, and the columns that
turn to zero are its class. A true zero always comes out as zero. A false one is as likely as
guessing the residue, so all is done twice and a zero must show both times: about 1 in 10^17.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from diagnosis.structural.graph import Rows
from diagnosis.structural.limits import Budget

Residues = NDArray[np.int64]

_PRIME = 2**31 - 1
_TRIALS = 2
_CHUNK = 1 << 16
"""Residues worked on at once: few enough to stay in the processor's cache."""
_RESIDUES_A_STEP = 1000
"""Take about as long as one equation does in a matching, which is the budget's unit."""


def msos_of(rows: Rows, kept: int, budget: Budget) -> Iterator[NDArray[np.bool_]]:
    """Blocks of sets by equations: every MSO set that holds the first `kept` equations.

    The rows must be overdetermined throughout, with a redundancy of two or more.
    """
    random = np.random.default_rng(0)
    root = np.stack([_cancelling(rows, random) for _ in range(_TRIALS)], axis=1)
    columns = np.arange(len(rows))
    # The matrices of some nodes (node, row, trial, column), and the removals to try in each.
    pending = [(root[None], np.zeros_like(columns[kept:]), columns[kept:])]
    while pending:
        matrices, nodes, removed = pending.pop()
        chunk = max(1, _CHUNK // matrices[0].size)
        if len(nodes) > chunk:
            pending.append((matrices, nodes[chunk:], removed[chunk:]))
        parents, removed = matrices[nodes[:chunk]], removed[:chunk]
        budget.spend(parents.size / _RESIDUES_A_STEP)
        pivots = parents[np.arange(len(removed)), :, :, removed][..., None]
        children = _reduced(parents[:, 1:] * pivots[:, :1] - parents[:, :1] * pivots[:, 1:])
        left = _present(children)
        # A set is reached once only if a class is removed by way of its first equation.
        first = (_present(parents) & ~left).argmax(axis=1) == removed
        redundancy = children.shape[1]
        if redundancy == 1:
            yield left[first]
            continue
        removable = left & first[:, None] & (columns > removed[:, None])
        removable &= removable[:, ::-1].cumsum(axis=1)[:, ::-1] >= redundancy - 1
        nodes, removed = removable.nonzero()
        if len(nodes):
            pending.append((children, nodes, removed))


def _present(matrices: Residues) -> NDArray[np.bool_]:
    """The rows are random mixtures, so the first tells whether a whole column is zero."""
    return (matrices[:, 0, 0] | matrices[:, 0, 1]) != 0


def _reduced(values: Residues) -> Residues:
    values -= values // _PRIME * _PRIME  # numpy divides by a scalar far faster than it takes `%`
    return values


def _cancelling(rows: Rows, random: np.random.Generator) -> Residues:
    """Independent random combinations of the equations in which no unknown is left."""
    numbers = {x: number for number, x in enumerate({x for row in rows for x in row})}
    unknowns = len(numbers)
    table = np.eye(len(rows), unknowns + len(rows), unknowns, dtype=np.int64)
    places = [(equation, numbers[x]) for equation, row in enumerate(rows) for x in row]
    table[tuple(zip(*places, strict=True))] = random.integers(1, _PRIME, len(places))
    for column in range(unknowns):
        holding = column + table[column:, column].nonzero()[0]
        table[[column, holding[0]]] = table[[holding[0], column]]
        pivot, others = table[column], table[holding[1:]]
        table[holding[1:]] = _reduced(others * pivot[column] - others[:, [column]] * pivot)
    basis = table[unknowns:, unknowns:]
    mixture = random.integers(1, _PRIME, (len(basis), len(basis), 1))
    return _reduced(_reduced(mixture * basis).sum(axis=1))
