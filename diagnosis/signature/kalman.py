"""The Kalman filter's predict and update steps, for all channels at once."""

import math

from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.model import (
    DISCHARGE_V_S,
    FAST_S,
    LOAD,
    OFFSET,
    SLOPE,
    STEP,
    TERMS,
    TREND,
    Filters,
    faded,
)
from recordings.model import Array

# Process noise of a healthy channel, as standard deviations over one second.
OFFSET_NOISE_V = 3e-6
TREND_NOISE_V_S = 3e-8
TREND_NOISE_PER_FALL = 1e-3
"""Times the rate of the median: unequal cells part faster while it falls fast."""
RESISTANCE_NOISE = 1e-4
"""As a share of a module's resistance."""
SLOPE_NOISE_V = 0.4
"""Over a whole discharge: bends in the open-circuit voltage reach unequal cells in turn."""
RELAXATION = 0.02
"""Of the offset after a jump, as a share of the jump."""


@inner
def predict(filters: Filters, step_s: float, charge_as: float, ohm: float, fall_v_s: float) -> None:
    """x = F x and P = F P F' + Q, where F moves the offset by the trend and the slope."""
    weights, covariance = filters.weights, filters.covariance
    scale, disturbance = filters.process_noise_scale, filters.disturbance
    channels = len(scale)
    for j in range(channels):
        weights[OFFSET, j] += step_s * weights[TREND, j] + charge_as * weights[SLOPE, j]
    _move_offset_variance(covariance, step_s, charge_as)
    for a in range(OFFSET + 1, len(weights)):
        with_slope = covariance[max(a, SLOPE), min(a, SLOPE)]
        with_trend, with_offset = covariance[a, TREND], covariance[a, OFFSET]
        for j in range(channels):
            with_offset[j] += step_s * with_trend[j] + charge_as * with_slope[j]
    _move_offset_variance(covariance, step_s, charge_as)

    discharge_per_as = ohm / DISCHARGE_V_S
    for a in range(len(weights)):
        usual, relaxing = step_s * (RESISTANCE_NOISE * (ohm if a < STEP else 1.0)) ** 2, 0.0
        if a == OFFSET:
            usual, relaxing = step_s * OFFSET_NOISE_V**2, step_s * RELAXATION**2
        elif a == TREND:
            usual = step_s * (TREND_NOISE_V_S**2 + (TREND_NOISE_PER_FALL * fall_v_s) ** 2)
            relaxing = step_s * (RELAXATION / max(FAST_S, step_s)) ** 2
        elif a == SLOPE:
            usual = abs(charge_as) * discharge_per_as * (SLOPE_NOISE_V * discharge_per_as) ** 2
        variance = covariance[a, a]
        for j in range(channels):
            variance[j] += scale[j] * usual + disturbance[j] * relaxing
    fading = math.exp(-step_s / (2 * FAST_S))
    for j in range(channels):
        disturbance[j] = faded(disturbance[j], fading)


@inner
def _move_offset_variance(covariance: Array, step_s: float, charge_as: float) -> None:
    """Half of the offset's new variance: once before its covariances move, and once after."""
    variance = covariance[OFFSET, OFFSET]
    with_trend, with_slope = covariance[TREND, OFFSET], covariance[SLOPE, OFFSET]
    for j in range(len(variance)):
        variance[j] += step_s * with_trend[j] + charge_as * with_slope[j]


@compiled
def project(
    weights: Array,
    covariance: Array,
    regressors: Array,
    predicted: Array,
    p_h: Array,
    variance: Array,
) -> None:
    """Fill in the prediction h x, the product P h, and the prediction's variance h P h."""
    # The first regressor weighs the offset; the trend and the slope are never read.
    channels, first = len(predicted), regressors[OFFSET]
    for a in range(len(regressors)):
        for j in range(channels):
            total = covariance[a, OFFSET, j] * first
            for b in range(LOAD, TERMS):
                total += covariance[max(a, b), min(a, b), j] * regressors[b]
            p_h[a, j] = total
    for j in range(channels):
        mean, spread = weights[OFFSET, j] * first, p_h[OFFSET, j] * first
        for a in range(LOAD, TERMS):
            mean += weights[a, j] * regressors[a]
            spread += p_h[a, j] * regressors[a]
        predicted[j], variance[j] = mean, max(spread, 0.0)


@inner
def update(filters: Filters, p_h: Array, precision: Array, errors: Array, gains: Array) -> None:
    """K = P h / S, x += K e and P -= K h P. A precision of zero leaves a channel as it is."""
    for a in range(len(p_h)):
        gain, weight, column = gains[a], filters.weights[a], p_h[a]
        for j in range(len(errors)):
            gain[j] = column[j] * precision[j]
            weight[j] += gain[j] * errors[j]
        for b in range(a + 1):
            entry, other = filters.covariance[a, b], p_h[b]
            for j in range(len(errors)):
                entry[j] -= gain[j] * other[j]
