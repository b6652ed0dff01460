"""How far signals are out of step with a reference, such as cell voltages with the current."""

import numpy as np

from diagnosis.compiling import kernel
from recordings.model import Array

EXPLAINED = 0.5
"""A lag is given only where the reference explains this share of a signal's changes."""


class Lag:
    """Regresses each signal's change on the reference's previous, present and next change.

    The lag is the share of the response that comes a row late, less the share that comes a row
    early. It is 0 in step, 1 for a signal read before the reference's step and so a row behind,
    and -1 for one a row ahead. A row counts once the next is in.
    """

    def __init__(self, signals: int, memory_rows: float = 20.0) -> None:
        self._kept = 1.0 - 1.0 / memory_rows
        self._recent = np.full((3, signals + 1), np.nan)
        self._gram = np.zeros((3, 3))
        self._sums = np.zeros((4, signals))

    def update(self, values: Array, reference: Array) -> Array:
        """The lag in rows, for each row and signal of `values`. NaN where it cannot be told."""
        table = np.vstack([self._recent, np.column_stack([values, reference])])
        self._recent = table[-3:]
        lag = np.empty((len(reference), self._sums.shape[1]))
        _regress(np.diff(table, axis=0), self._kept, self._gram, self._sums, lag)
        return lag


@kernel(error_model="numpy")
def _regress(changes: Array, kept: float, gram: Array, sums: Array, lag: Array) -> None:
    """The reference is the last column. `sums` holds three cross products and a sum of squares."""
    for k in range(len(lag)):
        steps = changes[k, -1], changes[k + 1, -1], changes[k + 2, -1]
        # A steady reference teaches nothing, so nothing is forgotten under it.
        if 0 < steps[0] ** 2 + steps[1] ** 2 + steps[2] ** 2 < np.inf:
            for a in range(3):
                for b in range(3):
                    gram[a, b] = kept * gram[a, b] + steps[a] * steps[b]
            for j in range(lag.shape[1]):
                change = changes[k + 1, j] if abs(changes[k + 1, j]) < np.inf else 0.0
                for a in range(3):
                    sums[a, j] = kept * sums[a, j] + steps[a] * change
                sums[3, j] = kept * sums[3, j] + change**2
        # Eliminate the present change, and solve for the late and early weights.
        by_late, by_early = gram[0, 1] / gram[1, 1], gram[2, 1] / gram[1, 1]
        late_late = gram[0, 0] - by_late * gram[0, 1]
        early_early = gram[2, 2] - by_early * gram[2, 1]
        late_early = gram[0, 2] - by_late * gram[2, 1]
        determinant = late_late * early_early - late_early**2
        for j in range(lag.shape[1]):
            with_late = sums[0, j] - by_late * sums[1, j]
            with_early = sums[2, j] - by_early * sums[1, j]
            late = (early_early * with_late - late_early * with_early) / determinant
            early = (late_late * with_early - late_early * with_late) / determinant
            present = sums[1, j] / gram[1, 1] - by_late * late - by_early * early
            explained = late * sums[0, j] + present * sums[1, j] + early * sums[2, j]
            known = explained > EXPLAINED * sums[3, j]
            lag[k, j] = (late - early) / (late + present + early) if known else np.nan
