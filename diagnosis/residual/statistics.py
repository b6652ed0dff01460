"""Test statistics: the innovations along each fault's signature, in standard deviations."""

import numpy as np

from diagnosis.residual.bank import Indices
from diagnosis.residual.kalman import Innovations
from recordings.model import Array

_KEPT = 0.92
"""Of the evidence, from one row to the next."""
_CAUTION = 1.3
"""Model errors last from row to row as noise does not, so a sum of rows counts for less."""


def dots(first: Array, second: Array) -> Array:
    """Column by column."""
    return np.vecdot(first.T, second.T)


def fault_scores(signatures: Array, residuals: Array) -> Array:
    """One row's innovations, projected on each signature."""
    return abs(residuals @ signatures) / np.sqrt(dots(signatures, signatures) + 1e-30)


class RecursiveGlr:
    """The largest score over the last dozen rows, for weak faults and those that build up."""

    def __init__(self, faults: Indices, quantities: int) -> None:
        self._own = faults, np.arange(len(faults))
        self._slopes = np.zeros((quantities, len(faults)))
        self._along, self._weight = np.zeros((2, len(faults)))

    def level(self, row: Innovations) -> float:
        self._slopes *= _KEPT
        self._slopes[self._own] += 1 - _KEPT
        self._slopes[: len(row.transition)] += row.transition @ self._slopes
        if row.gain is None:
            return 0.0
        signatures = row.signatures @ self._slopes
        self._slopes -= row.gain @ signatures
        self._along = _KEPT * self._along + row.residuals @ signatures
        self._weight = _KEPT**2 * self._weight + dots(signatures, signatures)
        return float((self._along**2 / (self._weight + 1e-30)).max() ** 0.5 / _CAUTION)

    def forget(self) -> None:
        self._along[:] = 0
