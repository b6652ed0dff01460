"""How each channel stands at one moment, with the load's quick effects taken out."""

from typing import NamedTuple

import numpy as np

from diagnosis.signature.state import LOAD, OFFSET, SLOW, STEP, SWING, TERMS, TREND
from diagnosis.signature.tracker import Tracker
from recordings.model import Array

_INSTANT = [LOAD, SWING, STEP]


class Survey(NamedTuple):
    time_s: float
    common_v: float
    """Smoothed over minutes."""
    level_v: Array
    level_variance: Array
    trend_v_s: Array
    """How fast the level moves with time, as against with charge."""
    ohm: Array
    """Resistance, beyond the typical module's."""
    ohm_variance: Array


def resistances(weights: Array, typical_ohm: float) -> Array:
    return weights[LOAD] + typical_ohm * (weights[SWING] + weights[STEP])


def take_survey(tracker: Tracker, typical_ohm: float) -> Survey:
    filters = tracker.filters
    mixes = np.zeros((2, TERMS))
    mixes[0, OFFSET], mixes[0, SLOW] = 1.0, tracker.latest_terms[SLOW]
    mixes[1, _INSTANT] = 1.0, typical_ohm, typical_ohm
    level_v, ohm = mixes @ filters.weights
    # The covariance's upper triangle is zero, so the lower one counts twice.
    pairs = mixes[:, :, None] * mixes[:, None, :] * (2.0 - np.eye(TERMS))
    variances = abs(pairs.reshape(2, -1) @ filters.covariance.reshape(TERMS**2, -1))
    common_v, trend_v_s = float(tracker.now["slow_v"]), filters.weights[TREND].copy()
    return Survey(tracker.time_s, common_v, level_v, variances[0], trend_v_s, ohm, variances[1])
