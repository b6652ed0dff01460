"""The work done on every row: predict each channel, learn from the error, and raise an alarm."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature import comparing, kalman, screening
from diagnosis.signature.comparing import TRIFLE_V
from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.state import (
    HISTORY_ROWS,
    LOAD,
    MEMORIES,
    STEP,
    SWING,
    Filters,
    History,
    Work,
)
from recordings.model import Array

ALARM = 5.0
"""Standard deviations of a running mean at which an inquiry is opened."""
OUTLIER = 4.0
"""Standard deviations past which an error is not learned from. One such row raises no alarm."""

WARM_UP_ROWS = 20
"""The noise is not known before this."""

COARSEST_V, COARSEST_PACK_V = 0.01, 1.0
"""The largest steps in which instruments are taken to read."""
QUIETEST_V = 2e-5
SETTLED_V = 0.01
MOVING_V, STEPS_KNOWN_ROWS = 0.01, 40
LARGEST_OHM = 0.3

NOISE_RATE, AGILITY_RATE = 0.004, 0.02
"""The share by which one row can change these, once the first few hundred are past."""
USUAL_LAG = 0.1
"""Errors that follow one another less closely than this let the agility fall."""
MOST_AGILE = 1e4


@compiled
def track(
    start: int,
    time_s: Array,
    voltage_v: Array,
    current_a: Array,
    pack_v: Array,
    scalars: NDArray[Any],
    filters: Filters,
    history: History,
    work: Work,
    evidence: Array,
) -> int:
    """Take rows from `start` until an alarm or a review is due. Return the next row to take."""
    now = scalars[0]
    now["alarm"] = 0
    for k in range(start, len(time_s)):
        at = now["rows"] % HISTORY_ROWS
        row, terms = history.rows[at], history.terms[at]
        errors, variances = history.errors[at], history.variances[at]
        if not screening.screen(now, filters, voltage_v[k], work.present, work.spare):
            now["unusable"] += 1
            continue
        if not screening.keep_time(now, row, time_s[k]):
            continue
        screening.screen_pack(now, filters, pack_v[k], work.present)
        comparing.set_terms(now, row, terms, history.terms[at - 1], current_a[k])
        kalman.advance(filters.weights, filters.covariance, filters.agility, filters.unsettled, row)
        move = comparing.find_move(now, terms, filters, work)
        apart = comparing.find_skew(now, row, move, work, variances)
        comparing.find_errors(now, row, terms, move, filters, work, errors)
        comparing.add_scatter(now, apart, work, errors, variances)
        kalman.project(filters.covariance, terms, work.leverage, work.doubt)
        moved = comparing.activity(terms[STEP], terms[SWING])
        _weigh(now, row, moved, filters, work, errors, variances)
        _adapt(now, row, moved, filters, work)
        for j in range(len(errors)):
            history.values[at, j] = work.predicted[j] + errors[j]
        for j in range(len(errors)):
            history.outliers[at, j] = filters.held[j] > 0
        _learn(filters, work)
        kalman.narrow(filters.covariance, work.leverage, work.precision)
        sudden = _score(now, row, terms, filters, work, evidence[k])
        now["rows"] += 1
        loudest = max(evidence[k, 0], evidence[k, 1])
        listening = now["rows"] >= now["listen_from"] or sudden > ALARM
        now["alarm"] = loudest > ALARM and listening and now["rows"] >= WARM_UP_ROWS
        if now["alarm"] or now["rows"] >= now["due_row"]:
            return k + 1
    return len(time_s)


@inner
def _weigh(
    now: np.void,
    row: np.void,
    moved: float,
    filters: Filters,
    work: Work,
    errors: Array,
    variances: Array,
) -> None:
    """Judge each error against its variance, and decide how much to learn from it."""
    channels, noise, held = len(errors), filters.noise, filters.held
    # Readings that rest on one step of the instrument look quieter than they are.
    floor = QUIETEST_V**2 + (now["step_v"] ** 2 / 12 if now["step_v"] <= COARSEST_V else 0.0)
    pack_floor = now["pack_step_v"] ** 2 / 12 if now["pack_step_v"] <= COARSEST_PACK_V else 0.0
    # Until the load has moved for a while, the smallest change seen may be many steps.
    known = 1.0 if now["moving_rows"] > STEPS_KNOWN_ROWS else 0.0
    for j in range(channels):
        least = floor if j < channels - 1 else (channels - 1) * floor + pack_floor
        noise[j] = max(noise[j], known * least, QUIETEST_V**2)
        own = max(noise[j], least) + filters.roughness[j] * moved
        variances[j] += own
        filters.expected[j] = own + work.doubt[j]
    for j in range(channels):
        inverse = work.inverse[j] = 1.0 / (variances[j] + work.doubt[j])
        work.surprise[j] = max(-OUTLIER, min(errors[j] * math.sqrt(inverse), OUTLIER))
    for j in range(channels):
        concern = errors[j] / math.sqrt(variances[j] + work.doubt[j] + TRIFLE_V**2)
        held[j] = held[j] + 1.0 if abs(concern) > OUTLIER else 0.0
        work.concern[j] = max(-OUTLIER, min(concern, OUTLIER))
    skew, distrust = row["skew_v"] ** 2, row["distrust_v"] ** 2
    for j in range(channels):
        # A channel that is relaxing after a jump would run away if it stopped learning.
        wary = skew if filters.unsettled[j] > SETTLED_V**2 else distrust
        work.precision[j] = (held[j] == 0) / (variances[j] + work.doubt[j] + wary)


@inner
def _adapt(now: np.void, row: np.void, moved: float, filters: Filters, work: Work) -> None:
    """Move the noise, roughness and agility towards what the errors show."""
    noise, roughness, agility, held = (
        filters.noise,
        filters.roughness,
        filters.agility,
        filters.held,
    )
    now["moving_rows"] += moved > MOVING_V**2
    rate = max(4.0 / (now["rows"] + 8), NOISE_RATE)
    moving_rate = max(4.0 / (now["moving_rows"] + 8), 2 * NOISE_RATE) * moved
    # A run of outliers may be a fault, which must not pass for noise. Nor does a skewed scan,
    # whose variances are generous, show how quiet a channel is.
    fewest_held = 1.0 if row["skew_v"] > 0 else 0.0
    for j in range(len(noise)):
        counts = (held[j] >= fewest_held) & (held[j] < 2)
        excess = (work.surprise[j] ** 2 - 1.0) * work.inverse[j] * counts
        noise[j] *= 1.0 + rate * excess * noise[j]
        roughness[j] = max(roughness[j] * (1.0 + moving_rate * excess * roughness[j]), 1e-8)
    # Errors that keep their sign mean that the filter lags.
    believed = 1.0 if row["distrust_v"] == 0 else 0.0
    for j in range(len(noise)):
        lag = work.surprise[j] * filters.surprise[j] * believed * (held[j] == 0) - USUAL_LAG
        agility[j] = max(1.0, min(agility[j] * (1.0 + AGILITY_RATE * lag), MOST_AGILE))
        filters.surprise[j] = work.surprise[j]


@inner
def _learn(filters: Filters, work: Work) -> None:
    """Correct the weights, less what the modules' corrections have in common.

    A skewed scan is learned from as it was read: errors measured against neighbours would leave
    any smooth pattern across the channels uncorrected.
    """
    channels, weights, pull = len(work.precision), filters.weights, work.raw_errors
    voters = 0.0
    for j in range(channels):
        voters += filters.trusted[j]
        pull[j] *= work.precision[j]
    for a in range(len(weights)):
        common = 0.0
        for j in range(channels):
            common += filters.trusted[j] * work.leverage[a, j] * pull[j]
        common /= voters
        for j in range(channels):
            weights[a, j] += work.leverage[a, j] * pull[j] - common
        weights[a, channels - 1] += common


@inner
def _score(
    now: np.void, row: np.void, terms: Array, filters: Filters, work: Work, loudest: Array
) -> float:
    """Update the running means, each of unit variance when healthy, and note the largest.

    Return the largest of those with the shortest memory.
    """
    load = terms[LOAD]
    if now["has_current"] and now["rows"] and not row["after_gap"]:
        # A rough resistance, which holds even if the current is out of step.
        now["moved_v"] = 0.999 * now["moved_v"] + terms[STEP] ** 2
        now["moved_a"] = 0.999 * now["moved_a"] + (load - now["load"]) ** 2
        now["ohm"] = min(math.sqrt(now["moved_v"] / (now["moved_a"] + 1e-9)), LARGEST_OHM)
    now["load"] = load
    now["load_power"] += 0.1 * (load**2 + 1e-12 - now["load_power"])
    relative_load = max(-1.5, min(load / math.sqrt(now["load_power"]), 1.5))
    loudest[0] = loudest[1] = sudden = 0.0
    for i in range(len(filters.scores)):
        scores, shape, memory = filters.scores[i], i // len(MEMORIES), MEMORIES[i % len(MEMORIES)]
        share = math.sqrt(1.0 - memory**2) * (relative_load if shape else 1.0)
        for j in range(len(scores)):
            scores[j] = memory * scores[j] + share * work.concern[j]
        largest = 0.0
        for j in range(len(scores)):
            largest = max(largest, abs(scores[j]))
        loudest[shape] = max(loudest[shape], largest)
        sudden = max(sudden, largest * (memory == MEMORIES[0]))
    return sudden
