"""Choose among hypotheses: the one change, or the two at once, that best explain some channels."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature.glr import ShapeFits
from diagnosis.signature.hypotheses import AMPLITUDE_DOUBT, NEVER, Change, Prior, changes_at
from diagnosis.signature.limits import DISTINCT
from recordings.model import Array

DETECTION = 24.0
"""The log likelihood ratio that a change must add."""
SHAPE_ERROR = 0.03
"""No shape is truer than this share of its amplitude, however little noise there is."""


class ChangeFit(NamedTuple):
    """A hypothesis, fitted to the innovations."""

    change: Change
    amplitude: float
    log_odds: float
    """Against health, given the other change if there are two."""


def log_prior(priors: Sequence[Prior], amplitudes: Array) -> Array:
    """The log prior odds of amplitudes whose last axis runs over the priors."""
    down, up, least, expected = np.array(priors).T
    odds = np.where(amplitudes < 0, down, np.where(amplitudes > least, up, NEVER))
    if expected.any():
        ratios = np.where(expected > 0, abs(amplitudes) / (expected + 1e-30) + 1e-30, 1.0)
        # Beyond three deviations it is some other fault, however well the shape fits.
        deviations = abs(np.log(ratios)) / AMPLITUDE_DOUBT
        odds = np.where(deviations < 3, odds - deviations**2 / 2, NEVER)
    return odds


class Isolation:
    """The hypotheses that move some channels, with what is needed to fit them by least squares."""

    def __init__(self, tested: tuple[int, ...], modules: int) -> None:
        self._tested = list(tested)
        self.changes = list(dict.fromkeys(c for j in tested for c in changes_at(j, modules)))
        self._channels = sorted({j for change in self.changes for j in change.channels})
        self._patterns = np.array(
            [[dict(c.moves).get(j, 0.0) for j in self._channels] for c in self.changes]
        )
        self._shapes = np.array([change.shape for change in self.changes])
        self._clashes = _clashes(self.changes)
        moved = self._patterns[:, :-1] != 0
        self._alike = (moved[:, None] == moved).all(axis=2)
        """Which pairs move the same modules."""

    def explain(
        self, fits: ShapeFits, priors: Sequence[Prior], rows: int, patient: bool
    ) -> list[list[ChangeFit]] | None:
        """For each change found, its candidates, the likeliest first.

        None if two pairs fit alike, or if it is `patient` and a second change may be emerging.
        """
        patterns, shapes, channels = self._patterns, self._shapes, self._channels
        cross = (patterns * fits.correlation[:, channels][shapes]).sum(axis=1)
        gram = fits.gram[:, :, channels][shapes][:, shapes]
        normal = np.einsum("hj,gj,hgj->hg", patterns, patterns, gram)
        information = normal.diagonal() + 1e-30
        energy, count = fits.energy[self._tested].sum(), fits.readings[self._tested].sum()

        def misfit(explained: float) -> float:
            """By what factor the variances were too small."""
            left = (energy - explained) / max(count - 2, 1)
            return max(1.0, left, explained * SHAPE_ERROR**2 / rows)

        alone = cross / information
        alone_energy, alone_prior = alone * cross, log_prior(priors, alone)
        singles = alone_energy / 2 + alone_prior
        best = int(singles.argmax())

        # Row g, column h: change h, fitted beside change g.
        share = normal / information[:, None]
        left_information = np.maximum(information - share * normal, 1e-3 * information)
        beside = (cross - share * cross[:, None]) / left_information
        beside_energy, beside_prior = beside**2 * left_information, log_prior(priors, beside)
        beside_prior[self._clashes | (beside_prior.T == NEVER)] = NEVER
        pairs = (alone_energy[:, None] + beside_energy) / 2 + beside_prior + beside_prior.T
        g, h = divmod(int(pairs.argmax()), len(pairs))
        scale = misfit(alone_energy[g] + beside_energy[g, h])
        if singles[best] == NEVER:
            return []
        gain = (pairs[g, h] - singles[best]) / scale
        if patient and DETECTION / 3 < gain <= DETECTION:
            return None
        if gain <= DETECTION:
            odds = alone_energy / 2 / misfit(alone_energy[best]) + alone_prior
            return [self._candidates(alone, odds)]
        # While it may wait, any other pair is a doubt; after that, only one in other places.
        others = ~np.eye(len(pairs), dtype=bool)[[g, h]].any(axis=0)
        rivals = np.outer(others, others)
        if not patient:
            elsewhere = ~self._alike[[g, h]].any(axis=0)
            rivals &= elsewhere | elsewhere[:, None]
        if pairs[g, h] - pairs.max(where=rivals, initial=NEVER) < DISTINCT * scale:
            return None
        return [
            self._candidates(beside[given], beside_energy[given] / 2 / scale + beside_prior[given])
            for given in (h, g)
        ]

    def _candidates(self, amplitudes: Array, odds: Array) -> list[ChangeFit]:
        close = np.flatnonzero(odds >= odds.max() - DISTINCT)
        found = [ChangeFit(self.changes[h], float(amplitudes[h]), float(odds[h])) for h in close]
        return sorted(found, key=lambda fit: -fit.log_odds)


isolation_of = lru_cache(maxsize=256)(Isolation)


def _clashes(changes: Sequence[Change]) -> NDArray[np.bool_]:
    """Which pairs cannot come together: two of one module, or a healthy change and another."""
    healthy, bleeds, first, moves = np.array(
        [(c.healthy, c.kind == "balancing", c.channels[0], len(c.moves)) for c in changes]
    ).T
    same_place = (first[:, None] == first) & (moves[:, None] + moves < 5)
    clash = (same_place | (healthy[:, None] + healthy > 0)) & (bleeds[:, None] + bleeds < 2)
    return clash | np.eye(len(changes), dtype=bool)
