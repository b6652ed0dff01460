"""Leaks over cycles and days: each module against itself at the same common voltage and current.

A small cell repeats itself, and a leaking one falls further behind the longer ago one looks.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from diagnosis.signature import hypotheses
from diagnosis.signature.averages import (
    BATCH,
    CHARGE_AS,
    CURRENT_A,
    ELAPSED_S,
    MEDIAN_V,
    PERIOD_S,
    SLOW_CURRENT_A,
    TIME_S,
    Averages,
)
from diagnosis.signature.compiling import compiled
from diagnosis.signature.drift import LEVEL_NOISE_V
from diagnosis.signature.fault_log import ActiveFault, FaultLog
from diagnosis.signature.filter_bank import FilterBank, Indices
from diagnosis.signature.limits import CURRENT_ERROR, DAY_S, DRIFT_V, FANNED_V, UNEQUAL
from recordings.model import Array

HOUR_S = 3600.0
SHORTEST_LAG_S, BANDS = 8100.0, 7
"""An earlier period is sought in bands that double from here. A day lies inside one."""
MATCH_V = 0.015
"""Two periods match if their common voltages and their loads' drops differ by less."""
LEAST_V_DAY = 1.5e-3
"""Healthy cells discharge themselves unequally, by about 5 % a month."""
GROWTH = 1.3
"""The fall over the longer lag is at least so many times that over the shorter."""
ALONE = 6.0
"""And so many times the change of three modules in four."""
VOTES = 2
"""So many batches within two days must agree."""


class _Band(NamedTuple):
    """The latest periods against their best matches at about one lag."""

    matched: Array
    lag_s: Array
    changes_v: Array
    """By period and module."""
    weights: Array


@dataclass
class _Suspicion:
    last_s: float
    onset_s: float
    votes: int = 0
    fall: float = 0.0
    """This over `fall_per_a` is the leak's current, by weighted least squares."""
    fall_per_a: float = 0.0
    fault: ActiveFault | None = None


class Leaks:
    """Reviews each batch of averages."""

    def __init__(self, averages: Averages, bank: FilterBank, log: FaultLog) -> None:
        self._averages, self._bank, self._log = averages, bank, log
        self._reviewed = 0
        self._suspicions: dict[int, _Suspicion] = {}

    def review(self) -> None:
        """Test the latest batch, if it is complete and new."""
        averages = self._averages
        if averages.periods < self._reviewed + BATCH:
            return
        self._reviewed, slots = averages.periods, averages.slots()
        common = averages.sums.common[slots]
        bands = self._bands(common, slots)
        found: dict[int, tuple[_Band, Array]] = {}
        for near, far in pairwise(bands):
            both = near.matched * far.matched
            if both.any():
                for j in self._falling(near, far, both, slots[-BATCH:]):
                    # The shortest lag is the likeliest to lie wholly within the leak.
                    if j not in found or found[j][0].lag_s.max() < DAY_S / 2:
                        found[j] = near, both
        for j, (band, matched) in found.items():
            self._vote(j, band, matched, common, slots)

    def _bands(self, common: Array, slots: Indices) -> list[_Band]:
        """For each band with any match, shortest lag first."""
        distances, matches = np.full((BANDS, BATCH), np.inf), np.zeros((BANDS, BATCH), np.intp)
        _match(common, float(self._bank.ohm), abs(common[:, CURRENT_A]).max(), distances, matches)
        used = (distances < MATCH_V).any(axis=1)
        then, levels_v = matches[used], self._averages.sums.levels_v
        changes_v = levels_v[slots[-BATCH:]] - levels_v[slots[then]]
        # Nothing is compared across the start or the end of another fault.
        known = (changes_v == changes_v) & (common[then, TIME_S, None] > self._since_s())
        changes_v[~known] = 0.0
        scatter_v = np.sort(abs(changes_v))[:, :, 2 * self._bank.modules // 3, None]
        weights = known / (LEVEL_NOISE_V**2 + scatter_v**2)
        lags_s = common[-BATCH:, ELAPSED_S] - common[then, ELAPSED_S]
        return list(map(_Band, 1.0 * (distances[used] < MATCH_V), lags_s, changes_v, weights))

    def _since_s(self) -> Array:
        since_s = self._log.changed_s[:-1].copy()
        since_s[[j for j, each in self._suspicions.items() if each.fault]] = -np.inf
        return since_s

    def _falling(self, near: _Band, far: _Band, both: Array, latest: Indices) -> list[int]:
        """The modules that have fallen alone over both lags, and further over the longer."""
        weights = both[:, None] * np.minimum(near.weights, far.weights)
        weights /= weights.sum(axis=0) + 1e-30
        near_v, far_v = ((weights * band.changes_v).sum(axis=0) for band in (near, far))
        if far_v.min() > -DRIFT_V:
            return []
        far_s = (weights * far.lag_s[:, None]).sum(axis=0)
        usual = 3 * (len(far_v) - 1) // 4 - (len(far_v) < 5)
        near_usual_v, far_usual_v = (np.sort(abs(each))[usual] for each in (near_v, far_v))
        levels_v = (weights * np.nan_to_num(self._averages.sums.levels_v[latest])).sum(axis=0)
        falling = (
            (far_v < -np.maximum(max(DRIFT_V, ALONE * far_usual_v), LEAST_V_DAY * far_s / DAY_S))
            & (near_v < -max(DRIFT_V / 2, ALONE / 2 * near_usual_v))
            & (far_v < GROWTH * near_v)
            # A balancer could be what drains a high module.
            & (levels_v < DRIFT_V)
            # At a knee, a cell far behind the rest magnifies every small difference.
            & (far_v < UNEQUAL * (levels_v + 2 * FANNED_V))
        )
        return np.flatnonzero(falling).tolist()

    def _vote(self, j: int, band: _Band, matched: Array, common: Array, slots: Indices) -> None:
        now_s, log = float(common[-1, ELAPSED_S]), self._log
        each = self._suspicions.get(j)
        if each is None or (not each.fault and now_s - each.last_s > 2 * DAY_S):
            onset_s = max(common[-1, TIME_S] - 2 * band.lag_s[matched > 0].max(), common[0, TIME_S])
            each = self._suspicions[j] = _Suspicion(now_s, float(onset_s))
        each.last_s, each.votes = now_s, each.votes + 1
        volts = common[-BATCH:, MEDIAN_V] + np.nan_to_num(
            self._averages.sums.levels_v[slots[-BATCH:], j]
        )
        if self._bank.ohm and self._bank["has_current"]:
            per_a = _slopes(common, volts - band.changes_v[:, j] / 2, self._bank.ohm) * band.lag_s
            weights = matched * band.weights[:, j] * per_a
            each.fall -= float(weights @ band.changes_v[:, j])
            each.fall_per_a += float(weights @ per_a)
        if each.votes >= VOTES and not each.fault and not log.on(j):
            each.fault = log.begin([hypotheses.short(j)], "leak", None, self._bank.time_s)
        elif (sagging := log.find(hypotheses.short(j))) and sagging.layer == "drift":
            # Hours say more of its size than minutes did.
            each.fault, sagging.layer = sagging, "leak"
        if each.fault in log.active and each.fault and each.fall > 0:
            log.resize(each.fault, volts.mean() * each.fall_per_a / each.fall)


@compiled
def _match(common: Array, ohm: float, largest_a: float, distances: Array, matches: Indices) -> None:
    """For each band and each of the latest periods, find the most similar earlier one."""
    for i in range(BATCH):
        k, band = len(common) - BATCH + i, 0
        now, step_v = common[k], common[k, MEDIAN_V] - common[max(k - 1, 0), MEDIAN_V]
        for earlier in range(k - 1, -1, -1):
            then = common[earlier]
            lag_s = now[ELAPSED_S] - then[ELAPSED_S]
            while band < BANDS and lag_s > SHORTEST_LAG_S * (2 << band):
                band += 1
            # Within half a day, the charge must have come back too.
            moved_as = abs(now[CHARGE_AS] - then[CHARGE_AS]) * (lag_s < DAY_S / 2)
            returned = moved_as <= CURRENT_ERROR * largest_a * lag_s
            if lag_s > SHORTEST_LAG_S and band < BANDS and returned:
                distance = (
                    abs(now[MEDIAN_V] - then[MEDIAN_V])
                    + abs(step_v - then[MEDIAN_V] + common[max(earlier - 1, 0), MEDIAN_V]) / 2
                    + abs(now[CURRENT_A] - then[CURRENT_A]) * 2 * ohm
                )
                if distance <= distances[band, i]:
                    distances[band, i], matches[band, i] = distance, earlier


def _slopes(common: Array, volts: Array, ohm: float) -> Array:
    """The open-circuit voltage's slope, in volts per ampere-second, near each latest period.

    It regresses the median's steps from period to period on those of the charge and the current.
    """
    steps = np.diff(common, axis=0)
    rested_v = common[:, MEDIAN_V] - 2 * ohm * common[:, CURRENT_A]
    wanted_v = volts - 2 * ohm * common[-BATCH:, CURRENT_A]
    away = ((rested_v[1:] + rested_v[:-1]) / 2 - wanted_v[:, None]) / (2 * MATCH_V)
    weights = (steps[:, ELAPSED_S] < 2 * PERIOD_S) / (1.0 + away**4) ** 2
    columns = steps[:, [CHARGE_AS, CURRENT_A, SLOW_CURRENT_A]] / [HOUR_S, 1.0, 1.0]
    gram = np.einsum("pk,kab->pab", weights, columns[:, :, None] * columns[:, None, :])
    cross = np.einsum("pk,ka->pa", weights, columns * steps[:, MEDIAN_V, None])
    slopes = np.linalg.solve(gram + 1e-12 * np.eye(3), cross[:, :, None])[:, 0, 0]
    return np.maximum(slopes, 0.0) / HOUR_S
