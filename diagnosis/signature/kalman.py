"""The Kalman filter of the channels: over one row live, and over past rows for an inquiry."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature.compiling import compiled
from diagnosis.signature.state import OFFSET, PRIOR, STEP, SWING, TERMS, TREND
from recordings.model import Array

# How far the weights of a healthy channel wander in a second. Each channel's agility scales these.
OFFSET_WANDER_V = 3e-6
TREND_WANDER_V_S = 1e-7
TREND_WANDER_PER_SLOPE = 2e-3
"""Unequal cells part faster while the common voltage moves fast, as at the knee."""
RESISTANCE_WANDER = 1e-4
"""As a share of a module's resistance."""

# After a jump, as shares of it.
RELAXING_OFFSET = 0.02
RELAXING_TREND = 0.002
RELAXING_S = 40.0

GAP_OFFSET_V = 0.05
"""How far a module may have moved from the others, unseen, during a gap."""


@compiled
def advance(
    weights: Array, covariance: Array, agility: Array, unsettled: Array, row: np.void
) -> None:
    """Let the time up to `row` pass."""
    channels = len(agility)
    step_s = row["step_s"]
    if row["after_gap"]:
        for j in range(channels):
            weights[TREND, j] = 0.0
            covariance[OFFSET, OFFSET, j] += GAP_OFFSET_V**2
            covariance[TREND, TREND, j] += PRIOR[TREND] ** 2
    trend = TREND_WANDER_V_S**2 + (TREND_WANDER_PER_SLOPE * row["slope"]) ** 2
    fading = math.exp(-step_s / RELAXING_S)
    for j in range(channels):
        weights[OFFSET, j] += step_s * weights[TREND, j]
        moved = step_s * covariance[TREND, TREND, j]
        wander = agility[j] * OFFSET_WANDER_V**2 + unsettled[j] * RELAXING_OFFSET**2
        covariance[OFFSET, OFFSET, j] += step_s * (
            2 * covariance[TREND, OFFSET, j] + moved + wander
        )
        covariance[TREND, OFFSET, j] += moved
        wander = agility[j] * trend + unsettled[j] * RELAXING_TREND**2
        covariance[TREND, TREND, j] += step_s * wander
        unsettled[j] = unsettled[j] * fading if unsettled[j] > 1e-20 else 0.0
    for a in range(TREND + 1, TERMS):
        unit = 1.0 if a == SWING or a == STEP else row["ohm"]  # noqa: SIM109
        wander = step_s * (RESISTANCE_WANDER * unit) ** 2
        for j in range(channels):
            covariance[a, OFFSET, j] += step_s * covariance[a, TREND, j]
            covariance[a, a, j] += agility[j] * wander


@compiled
def project(covariance: Array, terms: Array, leverage: Array, doubt: Array) -> None:
    """Fill `leverage` with covariance times terms, and `doubt` with the prediction's variance."""
    channels = len(doubt)
    for j in range(channels):
        doubt[j] = 0.0
    for a in range(TERMS):
        for j in range(channels):
            total = 0.0
            for b in range(TERMS):
                total += covariance[max(a, b), min(a, b), j] * terms[b]
            leverage[a, j] = total
        for j in range(channels):
            doubt[j] += leverage[a, j] * terms[a]


@compiled
def narrow(covariance: Array, leverage: Array, precision: Array) -> None:
    """Take in a row whose errors have these inverse variances (0 to ignore one)."""
    for a in range(TERMS):
        for b in range(a + 1):
            for j in range(len(precision)):
                covariance[a, b, j] -= leverage[a, j] * leverage[b, j] * precision[j]


@compiled
def gains(
    covariance: Array,
    agility: Array,
    unsettled: Array,
    rows: NDArray[Any],
    terms: Array,
    variances: Array,
) -> tuple[Array, Array]:
    """Run the covariances over past rows, in place. Return each row's leverage and precision."""
    channels = len(agility)
    leverage = np.zeros((len(rows), TERMS, channels))
    precision = np.zeros((len(rows), channels))
    unused = np.zeros((TERMS, channels))
    for k in range(len(rows)):
        advance(unused, covariance, agility, unsettled, rows[k])
        project(covariance, terms[k], leverage[k], precision[k])
        for j in range(channels):
            precision[k, j] = 1.0 / (precision[k, j] + variances[k, j])
        narrow(covariance, leverage[k], precision[k])
    return leverage, precision


@compiled
def follow(weights: Array, rows: NDArray[Any], terms: Array, gain: Array, series: Array) -> None:
    """Run one channel's filter over each column of `series`, which become its errors.

    `weights` has a column for each, and is brought up to date.
    """
    columns = series.shape[1]
    for k in range(len(rows)):
        kept = 0.0 if rows[k]["after_gap"] else 1.0
        step_s = rows[k]["step_s"]
        for c in range(columns):
            weights[TREND, c] *= kept
            weights[OFFSET, c] += step_s * weights[TREND, c]
        for a in range(TERMS):
            for c in range(columns):
                series[k, c] -= terms[k, a] * weights[a, c]
        for a in range(TERMS):
            for c in range(columns):
                weights[a, c] += gain[k, a] * series[k, c]
