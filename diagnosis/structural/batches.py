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
Mask = NDArray[np.bool_]

_PRIME = 2**31 - 1
_TRIALS = 2
_CHUNK = 1 << 17
"""Residues worked on at once: few enough to stay in the processor's cache."""
_RESIDUES_A_STEP = 1000
"""Take about as long as one equation does in a matching, which is the budget's unit."""


def msos_of(rows: Rows, kept: int, budget: Budget) -> Iterator[Mask]:
    """Blocks of sets by equations: every MSO set that holds the first `kept` equations.

    The rows must be overdetermined throughout, with a redundancy of two or more.
    """
    random = np.random.default_rng(0)
    root = np.stack([_cancelling(rows, random) for _ in range(_TRIALS)], axis=1)
    return _descend(root[None], np.arange(len(rows))[None] >= kept, budget)


def _descend(matrices: Residues, removable: Mask, budget: Budget) -> Iterator[Mask]:
    """From nodes of the search (node, row, trial, equation), remove each class in turn."""
    redundancy = matrices.shape[1]
    present = _present(matrices)
    waiting: list[tuple[Residues, Mask]] = []
    residues = 0
    while (busy := removable.sum(axis=1) >= redundancy - 1).any():
        if not busy.all():
            matrices, present, removable = matrices[busy], present[busy], removable[busy]
        budget.spend(1 + matrices.size / _RESIDUES_A_STEP)
        removed = removable.argmax(axis=1)
        pivots = matrices[np.arange(len(removed)), :, :, removed][..., None]
        children = _reduced(matrices[:, 1:] * pivots[:, :1] - matrices[:, :1] * pivots[:, 1:])
        left = _present(children)
        # A class with an earlier equation in it has had its turn, or must be kept.
        fresh = (present & ~left).argmax(axis=1) == removed
        removable = removable & left
        if redundancy == 2:
            yield left[fresh]
            continue
        waiting.append((children[fresh], removable[fresh]))
        residues += waiting[-1][0].size
        if residues > _CHUNK:
            yield from _descend(*_joined(waiting), budget)
            waiting, residues = [], 0
    if waiting:
        yield from _descend(*_joined(waiting), budget)


def _joined(pieces: list[tuple[Residues, Mask]]) -> tuple[Residues, Mask]:
    matrices, masks = zip(*pieces, strict=True)
    return np.concatenate(matrices), np.concatenate(masks)


def _present(matrices: Residues) -> Mask:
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
