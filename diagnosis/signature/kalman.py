"""The Kalman filter of the channels: over one row live, and over past rows for an inquiry."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.state import OFFSET, SLOPE, SWING, TERMS, TREND, History
from recordings.model import Array

# How far the weights of a healthy channel wander in a second. Each channel's agility scales these.
OFFSET_WANDER_V = 3e-6
TREND_WANDER_V_S = 3e-8
TREND_WANDER_PER_FALL = 1e-3
"""Unequal cells part faster while the common voltage falls fast, as at the knee."""
SLOPE_WANDER_V = 0.4
"""Not in a second but over a whole discharge: bends in the open-circuit voltage reach unequal
cells at different times."""
DISCHARGE_V_S = 300.0
"""Resistance times capacity, which is within a factor of two of this for most cells."""
RESISTANCE_WANDER = 1e-4
"""As a share of a module's resistance."""

# After a jump, as shares of it.
RELAXING_OFFSET = 0.02
RELAXING_TREND = 0.002
RELAXING_S = 40.0

GAP_OFFSET_V = 0.05
"""How far a module may have moved from the others, unseen, during a gap."""


@inner
def advance(
    weights: Array, covariance: Array, agility: Array, unsettled: Array, row: np.void
) -> None:
    """Let the time up to `row` pass."""
    channels = len(agility)
    step_s, charge = row["step_s"], row["charge"]
    for j in range(channels):
        weights[OFFSET, j] += step_s * weights[TREND, j] + charge * weights[SLOPE, j]
    for j in range(channels):
        crossed = step_s * covariance[TREND, OFFSET, j] + charge * covariance[SLOPE, OFFSET, j]
        covariance[OFFSET, OFFSET, j] += crossed
    for a in range(OFFSET + 1, len(weights)):
        with_slope = covariance[max(a, SLOPE), min(a, SLOPE)]
        with_trend, with_offset = covariance[a, TREND], covariance[a, OFFSET]
        for j in range(channels):
            with_offset[j] += step_s * with_trend[j] + charge * with_slope[j]
    for j in range(channels):
        crossed = step_s * covariance[TREND, OFFSET, j] + charge * covariance[SLOPE, OFFSET, j]
        covariance[OFFSET, OFFSET, j] += crossed
    per_charge = row["ohm"] / DISCHARGE_V_S
    for a in range(len(weights)):
        usual, relaxing = step_s * (RESISTANCE_WANDER * (row["ohm"] if a < SWING else 1)) ** 2, 0.0
        if a == OFFSET:
            usual, relaxing = step_s * OFFSET_WANDER_V**2, step_s * RELAXING_OFFSET**2
        elif a == TREND:
            usual = step_s * (TREND_WANDER_V_S**2 + (TREND_WANDER_PER_FALL * row["fall"]) ** 2)
            relaxing = step_s * RELAXING_TREND**2
        elif a == SLOPE:
            usual = abs(charge) * per_charge * (SLOPE_WANDER_V * per_charge) ** 2
        unseen = GAP_OFFSET_V**2 if row["after_gap"] and a == OFFSET else 0.0
        for j in range(channels):
            covariance[a, a, j] += agility[j] * usual + unsettled[j] * relaxing + unseen
    fading = math.exp(-step_s / RELAXING_S)
    for j in range(channels):
        unsettled[j] = unsettled[j] * fading if unsettled[j] > 1e-20 else 0.0


@inner
def project(covariance: Array, terms: Array, leverage: Array, doubt: Array) -> None:
    """Fill `leverage` with covariance times terms, and `doubt` with the prediction's variance."""
    channels = len(doubt)
    for j in range(channels):
        doubt[j] = 0.0
    for a in range(len(terms)):
        for j in range(channels):
            total = 0.0
            for b in range(TERMS):
                total += covariance[max(a, b), min(a, b), j] * terms[b]
            leverage[a, j] = total
        for j in range(channels):
            doubt[j] += leverage[a, j] * terms[a]
    for j in range(channels):
        doubt[j] = max(doubt[j], 0.0)


@inner
def narrow(covariance: Array, leverage: Array, precision: Array) -> None:
    """Take in a row whose errors have these inverse variances (0 to ignore one)."""
    for a in range(len(leverage)):
        for b in range(a + 1):
            entry, left, right = covariance[a, b], leverage[a], leverage[b]
            for j in range(len(precision)):
                entry[j] -= left[j] * right[j] * precision[j]


@compiled
def _run(
    covariance: Array,
    agility: Array,
    unsettled: Array,
    rows: NDArray[Any],
    terms: Array,
    variances: Array,
    leverage: Array,
    precision: Array,
) -> None:
    for k in range(len(rows)):
        # No weights are followed here, so the leverage, yet to be filled, stands in for them.
        advance(leverage[k], covariance, agility, unsettled, rows[k])
        project(covariance, terms[k], leverage[k], precision[k])
        for j in range(len(agility)):
            precision[k, j] = 1.0 / (precision[k, j] + variances[k, j])
        narrow(covariance, leverage[k], precision[k])


def gains(
    covariance: Array, agility: Array, unsettled: Array, past: History, variances: Array
) -> tuple[Array, Array]:
    """Run the covariances over past rows, in place. Return each row's leverage and precision."""
    leverage, precision = np.zeros((len(variances), TERMS, len(agility))), np.zeros(variances.shape)
    _run(covariance, agility, unsettled, past.rows, past.terms, variances, leverage, precision)
    return leverage, precision


@compiled
def follow(weights: Array, rows: NDArray[Any], terms: Array, gain: Array, series: Array) -> None:
    """Run one channel's filter over each column of `series`, which become its errors.

    `weights` has a column for each, and is brought up to date.
    """
    columns = series.shape[1]
    for k in range(len(rows)):
        step_s, charge = rows[k]["step_s"], rows[k]["charge"]
        for c in range(columns):
            weights[OFFSET, c] += step_s * weights[TREND, c] + charge * weights[SLOPE, c]
        for a in range(len(weights)):
            for c in range(columns):
                series[k, c] -= terms[k, a] * weights[a, c]
        for a in range(len(weights)):
            for c in range(columns):
                weights[a, c] += gain[k, a] * series[k, c]
