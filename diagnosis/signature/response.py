"""How the typical module's voltage answers a current, fitted to the pack's median."""

import math
from typing import Any, NamedTuple

import numpy as np

from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.limits import CURRENT_ERROR, LARGE_MOVE_V
from diagnosis.signature.model import (
    DISCHARGE_V_S,
    FAST_LOAD,
    FAST_S,
    LOAD,
    SLOW_LOAD,
    SLOW_S,
    RecentRows,
    lowpass,
)
from recordings.model import Array

POLARISATION = 0.5
"""The resistance of each lag, as a share of the instant one, until the data say otherwise."""
MEMORY_S = 2000.0
KNOWN_WITHIN = 0.15
"""The resistance counts as known once its standard error is under this share of it."""

# The regression's columns: steps of the current in this row, the next and the last; steps of its
# lags and of the charge; the step of the voltage; and 1.
_NOW, _EARLY, _LATE, _FAST, _SLOW, _CHARGE, _VOLTAGE, _COUNT, _SIZE = range(9)
# Beneath the matrix of moments: the latest row of the regression, and the time since it learned.
_LATEST, _IDLE_S = _SIZE, (_SIZE + 1, 0)

# How far each weight but the first is from its usual share of the instant resistance.
_USUAL = np.array([0.0, 0.0, POLARISATION, POLARISATION, SLOW_S / DISCHARGE_V_S])
_DEPARTURES = np.eye(_VOLTAGE)[1:] - np.outer(_USUAL, np.arange(_VOLTAGE) < _FAST)
_DEPARTURES /= np.maximum(_USUAL, KNOWN_WITHIN)[:, None]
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


USUAL_MODULE = TypicalModule(1.0, np.full(2, POLARISATION), 1 / DISCHARGE_V_S, True)


def new_moments() -> Array:
    """The regression before any row."""
    return np.zeros((_SIZE + 2, _SIZE))


def stepped(moments: Array) -> float:
    """The sum of the squares of the median's recent steps."""
    return moments[_VOLTAGE, _VOLTAGE]


@inner
def accumulate(moments: Array, products: Array, window: RecentRows, at: int, state: Any) -> float:
    """Add the row before `at` to the regression. Return a rough resistance, or 0.

    `products` are the filters' `step_products`, which fade with it. Skewed scans add nothing there.
    """
    latest, regressors = moments[_LATEST], window.regressors
    row = window.rows[at - 1]
    for column, back in ((_EARLY, 0), (_NOW, 1), (_LATE, 2)):
        latest[column] = regressors[at - back, LOAD] - regressors[at - back - 1, LOAD]
    for column, lag in ((_FAST, FAST_LOAD), (_SLOW, SLOW_LOAD)):
        latest[column] = regressors[at - 1, lag] - regressors[at - 2, lag]
    latest[_CHARGE], latest[_COUNT] = row.charge_as / SLOW_S, 1.0
    latest[_VOLTAGE] = row.median_v - window.rows[at - 2].median_v
    moments[_IDLE_S] += row.step_s
    steps = latest[_EARLY] ** 2 + latest[_NOW] ** 2 + latest[_LATE] ** 2
    range_a = max(state.highest_a, 0.0) - min(state.lowest_a, 0.0)
    clear = steps > (CURRENT_ERROR * range_a) ** 2
    if clear and state.rows > 2 and row.step_s > 0 and not state.missing_rows:
        # Old steps fade with time, but little faster than new ones replace them.
        known = moments[_NOW, _NOW]
        kept = max(math.exp(-moments[_IDLE_S] / MEMORY_S), known / (known + 3 * steps))
        levels, before = window.levels[at - 1], window.levels[at - 2]
        step_v = latest[_VOLTAGE] * (row.skew_v + window.rows[at - 2].skew_v == 0)
        for j in range(len(products)):
            products[j] = kept * products[j] + (levels[j] - before[j]) * step_v
        moments[_IDLE_S] = 0.0
        for a in range(len(latest)):
            for b in range(len(latest)):
                moments[a, b] = kept * moments[a, b] + latest[a] * latest[b]
    return _rough_ohm(moments)


@inner
def _rough_ohm(moments: Array) -> float:
    """The ratio of the voltage's steps to the current's, in step or not. 0 under 5 mV of steps."""
    if moments[_VOLTAGE, _VOLTAGE] < (LARGE_MOVE_V / 2) ** 2:
        return 0.0
    return min(math.sqrt(moments[_VOLTAGE, _VOLTAGE] / (moments[_NOW, _NOW] + 1e-12)), 0.3)


def fit(moments: Array, noise: float, step_s: float) -> TypicalModule | None:
    """Least squares of voltage steps on current steps. None until the load has moved enough."""
    table = np.empty((_VOLTAGE, _VOLTAGE + 1))
    ohm, in_step = _fit(moments, noise, step_s, _PRIOR_PRECISION, table)
    lag_ohm, volts_per_as = table[_FAST:_CHARGE, -1], table[_CHARGE, -1] / SLOW_S
    return TypicalModule(ohm, lag_ohm, volts_per_as, in_step) if ohm > 0 else None


@compiled
def _fit(
    moments: Array, noise: float, step_s: float, prior: Array, table: Array
) -> tuple[float, bool]:
    """Leave the weights in the table's last column. Return the resistance, or 0, and `in_step`."""
    rough, energy = _rough_ohm(moments), moments[_VOLTAGE, _VOLTAGE]
    if not rough or not moments[_NOW, _NOW]:
        return 0.0, False
    # At slow rows the terms are nearly alike, so the usual proportions are the prior.
    variance, weights, tie = energy / 100, table[:, -1], 0.0
    for turn in range(3):
        for a in range(len(table)):
            for b in range(len(table)):
                table[a, b] = moments[a, b] + prior[a, b] * variance / rough**2
            table[a, a] += tie * (a in (_EARLY, _LATE))
            weights[a] = moments[a, _VOLTAGE]
        _solve(table)
        ohm, left = weights[_NOW] + weights[_EARLY] + weights[_LATE], energy
        for a in range(len(table)):
            left -= 2 * weights[a] * moments[a, _VOLTAGE]
            for b in range(len(table)):
                left += weights[a] * moments[a, b] * weights[b]
        variance = max(left / moments[_COUNT, _COUNT], noise)
        in_step = abs(weights[_EARLY]) + abs(weights[_LATE]) < 2 * KNOWN_WITHIN * ohm
        # At slow rows, what seems a little early or late is polarisation.
        tie = 1e6 * moments[_NOW, _NOW] * (turn == 1 and in_step and step_s > FAST_S / 5)
    return ohm * (variance / moments[_NOW, _NOW] < (KNOWN_WITHIN * ohm) ** 2), in_step


@inner
def _solve(table: Array) -> None:
    """Gauss-Jordan elimination of a positive definite system, quicker than a call to LAPACK."""
    for pivot in range(len(table)):
        for a in range(len(table)):
            share = table[a, pivot] / table[pivot, pivot] * (a != pivot)
            for b in range(pivot, len(table) + 1):
                table[a, b] -= share * table[pivot, b]
    for a in range(len(table)):
        table[a, -1] /= table[a, a]


@compiled
def _polarise(current_a: Array, step_s: Array, gains: Array, volts: Array) -> None:
    fast = slow = charge = 0.0
    for k in range(1, len(step_s)):
        fast = lowpass(fast, current_a[k], step_s[k], FAST_S)
        slow = lowpass(slow, current_a[k], step_s[k], SLOW_S)
        charge += current_a[k] * step_s[k]
        volts[k] = gains[0] * fast + gains[1] * slow + gains[2] * charge
