"""How the typical module's voltage answers a current, fitted to the pack's median."""

import math
from typing import Any, NamedTuple

import numpy as np

from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.model import DISCHARGE_V_S, LOAD, SLOW_S, RecentRows, lowpass
from recordings.model import Array

LAGS_S = (8.0, 40.0, SLOW_S)
USUAL_LAG_SHARE = 0.25
"""The resistance of each lag, as a share of the instant one, until the data say otherwise."""
MEMORY_S = 600.0
"""Counted while the load steps, so that a long rest forgets nothing."""
LOAD_STEP_SHARE = 0.03
"""Of the current's range. A smaller step is mostly the sensor's noise."""
KNOWN_WITHIN = 0.15
"""The resistance counts as known once its standard error is under this share of it."""

# The regression's columns: steps of the current in this row, the next and the last; steps of its
# lags and of the charge; the step of the voltage; and 1.
_NOW, _EARLY, _LATE, _FIRST_LAG, _CHARGE, _VOLTAGE, _COUNT, _SIZE = 0, 1, 2, 3, 6, 7, 8, 9
# Beneath the matrix of moments: the latest row of the regression, and what is carried over.
_LATEST, _CARRIED, _UNFORGOTTEN_S = _SIZE, _SIZE + 1, 0

# How far each weight but the first is from its usual share of the instant resistance.
_USUAL = np.array([0.0, 0.0, *[USUAL_LAG_SHARE] * 3, SLOW_S / DISCHARGE_V_S])
_DEPARTURES = np.c_[-np.outer(_USUAL, np.ones(3)), np.zeros((6, 4))] + np.eye(6, 7, 1)
_DEPARTURES /= np.maximum(_USUAL, 0.1)[:, None]
_PRIOR_PRECISION = _DEPARTURES.T @ _DEPARTURES


class TypicalModule(NamedTuple):
    """The equivalent circuit of the median module."""

    ohm: float
    """What a sensor sees at once."""
    lag_ohm: Array
    volts_per_as: float
    """The slope of the open-circuit voltage."""
    in_step: bool
    """The current is sampled with the voltages."""

    def polarisation(self, current_a: Array, step_s: Array) -> Array:
        """The voltage that a current builds up through the lags and through charge, per ohm."""
        volts = np.zeros(len(step_s))
        _polarise(current_a, step_s, np.append(self.lag_ohm, self.volts_per_as), volts)
        return volts / self.ohm


USUAL_MODULE = TypicalModule(1.0, np.full(len(LAGS_S), USUAL_LAG_SHARE), 1 / DISCHARGE_V_S, True)


def new_moments() -> Array:
    """The regression before any row."""
    return np.zeros((_SIZE + 2, _SIZE))


@inner
def accumulate(moments: Array, window: RecentRows, at: int, state: Any) -> float:
    """Add the row before `at` to the regression. Return a rough resistance, or 0."""
    latest, carried, regressors = moments[_LATEST], moments[_CARRIED], window.regressors
    row = window.rows[at - 1]
    for column, back in ((_EARLY, 0), (_NOW, 1), (_LATE, 2)):
        latest[column] = regressors[at - back, LOAD] - regressors[at - back - 1, LOAD]
    for i in range(len(LAGS_S)):
        lagged = carried[_FIRST_LAG + i]
        moved = lowpass(lagged, regressors[at - 1, LOAD], row.step_s or math.inf, LAGS_S[i])
        latest[_FIRST_LAG + i], carried[_FIRST_LAG + i] = moved - lagged, moved
    latest[_CHARGE], latest[_COUNT] = row.charge_as / SLOW_S, 1.0
    latest[_VOLTAGE] = row.median_v - window.rows[at - 2].median_v
    carried[_UNFORGOTTEN_S] += row.step_s
    steps = latest[_EARLY] ** 2 + latest[_NOW] ** 2 + latest[_LATE] ** 2
    stepped = steps > (LOAD_STEP_SHARE * (state.highest_a - state.lowest_a)) ** 2
    if stepped and state.rows > 2 and row.step_s > 0 and not state.missing_rows:
        kept = math.exp(-min(carried[_UNFORGOTTEN_S] / MEMORY_S, 0.1))
        carried[_UNFORGOTTEN_S] = 0.0
        for a in range(len(latest)):
            for b in range(len(latest)):
                moments[a, b] = kept * moments[a, b] + latest[a] * latest[b]
    return _rough_ohm(moments)


@compiled
def _rough_ohm(moments: Array) -> float:
    """The ratio of the voltage's steps to the current's, in step or not. 0 under 5 mV of steps."""
    if moments[_VOLTAGE, _VOLTAGE] < 0.005**2:
        return 0.0
    return min(math.sqrt(moments[_VOLTAGE, _VOLTAGE] / (moments[_NOW, _NOW] + 1e-12)), 0.3)


def fit(moments: Array, noise: float, step_s: float) -> TypicalModule | None:
    """Least squares of voltage steps on current steps. None until the load has moved enough."""
    gram, cross = moments[:_VOLTAGE, :_VOLTAGE], moments[:_VOLTAGE, _VOLTAGE]
    rough, energy = _rough_ohm(moments), moments[_VOLTAGE, _VOLTAGE]
    if not rough or not gram[_NOW, _NOW]:
        return None
    # At slow rows the terms are nearly alike, so the usual proportions are the prior.
    variance = energy / 100
    for _ in range(2):
        weights = np.linalg.solve(gram + _PRIOR_PRECISION * variance / rough**2, cross)
        left = energy - 2 * weights @ cross + weights @ gram @ weights
        variance = max(left / moments[_COUNT, _COUNT], noise)
    ohm = weights[:_FIRST_LAG].sum()
    if not variance / gram[_NOW, _NOW] < (KNOWN_WITHIN * ohm) ** 2 or ohm <= 0:
        return None
    in_step = bool(abs(weights[_EARLY]) + abs(weights[_LATE]) < 2 * KNOWN_WITHIN * ohm)
    if in_step and step_s > LAGS_S[0] / 2:
        # At slow rows, what seems early or late is polarisation.
        tied = np.diag([0.0, 1e6, 1e6, 0.0, 0.0, 0.0, 0.0]) * gram[_NOW, _NOW]
        weights = np.linalg.solve(gram + _PRIOR_PRECISION * variance / rough**2 + tied, cross)
        ohm = weights[_NOW]
    return TypicalModule(ohm, weights[_FIRST_LAG:_CHARGE], weights[_CHARGE] / SLOW_S, in_step)


@compiled
def _polarise(current_a: Array, step_s: Array, gains: Array, volts: Array) -> None:
    for i in range(len(gains)):
        level = 0.0
        for k in range(1, len(step_s)):
            if i < len(LAGS_S):
                level = lowpass(level, current_a[k], step_s[k], LAGS_S[i])
            else:
                level += current_a[k] * step_s[k]
            volts[k] += gains[i] * level
