"""The work done on every row: predict each channel, learn from the error, and raise an alarm."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature import kalman, scan
from diagnosis.signature.compiling import compiled
from diagnosis.signature.state import (
    FAST,
    HISTORY_ROWS,
    LAGS_S,
    LOAD,
    MEMORIES,
    OFFSET,
    STEP,
    SWING,
    TERMS,
    Filters,
    History,
)
from recordings.model import Array

ALARM = 5.0
"""Standard deviations of a running mean at which an inquiry is opened."""
OUTLIER = 4.0
"""Standard deviations past which an error is not learned from. One such row raises no alarm."""

GAP_STEPS, GAP_S = 8.0, 20.0
"""A gap is longer than both this many usual steps and this many seconds."""
LOWEST_V, HIGHEST_V = 0.3, 1e4
PLAUSIBLE = 0.6
"""A reading further than this share from the scan's median is a drop-out or an overload."""
COARSEST_V, COARSEST_PACK_V = 0.01, 1.0
"""The largest steps in which instruments are taken to read."""
QUIETEST_V = 2e-5
TRIFLE_V = 1.2e-4
"""However quiet the instruments, errors are judged against at least this."""

LAG_DISTRUST = 10.0
"""A lagging scan errs the same way for minutes, so its errors do not average out."""
SCATTER_MEMORY = 0.7
NOISE_RATE = 0.005
AGILITY_RATE = 0.02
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
    evidence: Array,
) -> int:
    """Take rows from `start` until an alarm or a review is due. Return the next row to take."""
    now = scalars[0]
    channels = voltage_v.shape[1] + 1
    work = np.zeros((8, channels))
    present, predicted, doubt, precision = work[0], work[1], work[2], work[3]
    leverage = np.zeros((TERMS, channels))
    spare = np.zeros(2 * channels)
    now["alarm"] = 0
    for k in range(start, len(time_s)):
        if not _screen(now, filters, voltage_v[k], pack_v[k], present, spare):
            now["unusable"] += 1
            continue
        at = now["rows"] % HISTORY_ROWS
        row, terms = history.rows[at], history.terms[at]
        if not _keep_time(now, row, time_s[k]):
            continue
        _set_terms(now, row, terms, history.terms[at - 1], current_a[k])
        kalman.advance(filters.weights, filters.covariance, filters.agility, filters.unsettled, row)
        errors, variances = history.errors[at], history.variances[at]
        _compare(now, row, terms, filters, work, spare, errors, variances)
        kalman.project(filters.covariance, terms, leverage, doubt)
        for j in range(channels):
            history.values[at, j] = predicted[j] + errors[j]
        _weigh(now, row, terms, filters, errors, variances, work, history.outliers[at])
        _learn(filters, leverage, work[7], precision)
        kalman.narrow(filters.covariance, leverage, precision)
        _score(now, terms[LOAD], filters, evidence[k])
        now["rows"] += 1
        loudest = max(evidence[k, 0], evidence[k, 1])
        now["alarm"] = loudest > ALARM and now["rows"] >= now["listen_from"]
        if now["alarm"] or now["rows"] >= now["due_row"]:
            return k + 1
    return len(time_s)


@compiled
def _screen(
    now: np.void, filters: Filters, volts: Array, pack_v: float, present: Array, spare: Array
) -> bool:
    """Keep the possible readings and learn the instruments' steps. False if too few are left."""
    modules = len(volts)
    typical = now["common_v"]
    count = 0
    for j in range(modules):
        count += abs(volts[j] - typical) < PLAUSIBLE * typical
    if 2 * count <= modules:
        count = 0
        for j in range(modules):
            spare[count] = volts[j]
            count += LOWEST_V < volts[j] < HIGHEST_V
        if 2 * count <= modules or (now["rows"] > 0 and count < modules):
            return False
        typical = scan.ranked(spare, count, count // 2)
        if now["rows"] == 0:
            now["common_v"] = now["medium_v"] = now["slow_v"] = now["resting_v"] = typical
    total = voters = 0.0
    finest, changed = now["step_v"], False
    for j in range(modules):
        present[j] = abs(volts[j] - typical) < PLAUSIBLE * typical
        if present[j]:
            change = abs(volts[j] - filters.reading[j])
            changed |= change > 0
            if 1e-7 < change < finest:
                finest = change
            filters.reading[j] = volts[j]
        filters.missing[j] += 1.0 - present[j]
        voters += present[j] * filters.trusted[j]
        total += volts[j]
    now["step_v"], now["changed"] = finest, changed
    complete = True
    for j in range(modules):
        complete &= present[j] > 0
    present[modules] = complete and abs(pack_v - total) < 0.2 * total
    if present[modules]:
        change = abs(pack_v - now["pack_v"])
        if 1e-7 < change < now["pack_step_v"]:
            now["pack_step_v"] = change
        now["pack_v"] = pack_v
        filters.reading[modules] = pack_v - total
    elif complete:
        filters.missing[modules] += 1.0
    return voters >= 2


@compiled
def _keep_time(now: np.void, row: np.void, time_s: float) -> bool:
    """False for a row with no time of its own. A clock that was set back counts as a gap."""
    step_s = time_s - now["time_s"] if now["rows"] else 0.0
    longest_s = max(GAP_STEPS * now["usual_step_s"], GAP_S)
    if not abs(time_s) < np.inf or (now["rows"] and step_s <= 0):
        now["misordered"] += 1
        now["stale"] += 1
        if not abs(time_s) < np.inf or step_s == 0 or now["stale"] < 3:
            return False
    now["stale"] = 0
    row["after_gap"] = step_s < 0 or (now["rows"] > 1 and step_s > longest_s)
    if now["rows"] == 1:
        now["usual_step_s"] = abs(step_s)
    elif step_s > 0:
        now["usual_step_s"] += 0.1 * (min(step_s, 3 * now["usual_step_s"]) - now["usual_step_s"])
    now["gaps"] += row["after_gap"]
    row["step_s"] = min(abs(step_s), 3 * LAGS_S[-1])
    row["time_s"] = now["time_s"] = time_s
    return True


@compiled
def _set_terms(now: np.void, row: np.void, terms: Array, before: Array, current_a: float) -> None:
    """Fill in the terms as they would be had the common voltage stood still."""
    step_s, common_v = row["step_s"], now["common_v"]
    now["medium_v"] = scan.lowpass(now["medium_v"], common_v, step_s, LAGS_S[1])
    now["slow_v"] = scan.lowpass(now["slow_v"], common_v, step_s, LAGS_S[2])
    now["resting_v"] = scan.lowpass(now["resting_v"], common_v, step_s, 3 * LAGS_S[2])
    if not now["has_current"]:
        load = common_v - now["resting_v"]
    else:
        load = current_a if abs(current_a) < 1e5 else before[LOAD]
    terms[OFFSET], terms[LOAD] = 1.0, load
    for i in range(len(LAGS_S)):
        terms[FAST + i] = scan.lowpass(before[FAST + i], load, step_s, LAGS_S[i])
    terms[SWING], terms[STEP] = common_v - now["medium_v"], 0.0
    row["ohm"], row["repeated"] = now["ohm"], not now["changed"]
    row["charge"] = 0.0 if row["after_gap"] else step_s * (load + before[LOAD]) / 2
    row["fall"] = (now["medium_v"] - now["slow_v"]) / (LAGS_S[2] - LAGS_S[1])


@compiled
def _compare(
    now: np.void,
    row: np.void,
    terms: Array,
    filters: Filters,
    work: Array,
    spare: Array,
    errors: Array,
    added: Array,
) -> None:
    """Find the common voltage, and each channel's prediction, error and added variance."""
    present, predicted, moves, variances = work[0], work[1], work[4], work[5]
    voting, shared, raw = work[3], work[6], work[7]
    weights, modules = filters.weights, len(errors) - 1
    for j in range(modules + 1):
        predicted[j] = 0.0
        for a in range(TERMS):
            predicted[j] += weights[a, j] * terms[a]
    # Each module gives its own estimate of how far the common voltage has moved.
    total = voters = 0.0
    for j in range(modules):
        gain = max(1.0 + weights[SWING, j] + weights[STEP, j], 0.3)
        moves[j] = (filters.reading[j] - now["common_v"] - predicted[j]) / gain
        voting[j] = present[j] * filters.trusted[j]
        total += voting[j] * moves[j]
        voters += voting[j]
    activity = _activity(total / voters, terms[SWING] + total / voters)
    for j in range(modules):
        variances[j] = filters.noise[j] + TRIFLE_V**2 + filters.roughness[j] * activity
        variances[j] += min(filters.expected[j], 1e-3 * activity + filters.noise[j])
    move, apart = scan.centre(moves[:modules], variances, voting, spare), 0
    for j in range(modules):
        moves[j] = moves[j] if present[j] else move
        shared[j], added[j] = move, 0.0
        apart += (moves[j] - move) ** 2 > scan.APART**2 * variances[j]
    first_v, last_v = now["common_v"] + moves[0], now["common_v"] + moves[modules - 1]
    lagged = scan.watch_lag(now, first_v, last_v, variances[0] + variances[modules - 1])
    now["skew"] = min(now["skew"] * math.exp(-row["step_s"] / scan.SKEW_MEMORY_S) + lagged, 6.0)
    row["skew_v"] = 0.0
    if apart >= 3 and (modules >= scan.LONG_STRING or now["skew"] > 1.5):
        row["skew_v"] = scan.unskew(moves[:modules], variances, spare, shared, added)
    now["skewed"] += row["skew_v"] > 0 and now["skew"] > 1.5
    row["distrust_v"] = row["skew_v"]
    if lagged or (now["skew"] > 1.5 and apart > 0):
        row["distrust_v"] = LAG_DISTRUST * max(row["skew_v"], abs(first_v - last_v))
    for j in range(modules):
        gain = 1.0 + weights[SWING, j] + weights[STEP, j]
        raw[j] = filters.reading[j] - now["common_v"] - predicted[j] - gain * move
        raw[j] = raw[j] if present[j] else 0.0
        errors[j] = raw[j] - gain * (shared[j] - move)
    now["scatter"] *= SCATTER_MEMORY
    if apart > scan.MOST_MOVED and modules >= scan.LONG_STRING:
        now["scatter"] = max(now["scatter"], scan.scatter(errors[:modules], spare) ** 2)
    added[modules] = (modules * row["skew_v"]) ** 2
    for j in range(modules + 1):
        predicted[j] += (weights[SWING, j] + weights[STEP, j]) * move
        added[j] = added[j] + now["scatter"] if present[j] else np.inf
    raw[modules] = filters.reading[modules] - predicted[modules] if present[modules] else 0.0
    errors[modules] = raw[modules]
    terms[SWING] += move
    terms[STEP] = move
    row["common_v"] = now["common_v"] = now["common_v"] + move


@compiled
def _weigh(
    now: np.void,
    row: np.void,
    terms: Array,
    filters: Filters,
    errors: Array,
    variances: Array,
    work: Array,
    outliers: NDArray[np.bool_],
) -> None:
    """Judge each error against its variance, and adapt the noise and agility to it."""
    modules = len(errors) - 1
    doubt, precision = work[2], work[3]
    activity = _activity(terms[STEP], terms[SWING])
    now["moving_rows"] += activity > 0.01**2
    moving_rate = max(4.0 / (now["moving_rows"] + 8), 2 * NOISE_RATE)
    rate = max(4.0 / (now["rows"] + 8), NOISE_RATE)
    floor = QUIETEST_V**2 + min(now["step_v"], COARSEST_V) ** 2 / 12
    pack_floor = modules * floor + min(now["pack_step_v"], COARSEST_PACK_V) ** 2 / 12
    noise, roughness, agility = filters.noise, filters.roughness, filters.agility
    for j in range(modules + 1):
        steady = max(noise[j], floor if j < modules else pack_floor)
        moving = roughness[j] * activity
        noise[j] = steady if now["step_v"] < COARSEST_V else noise[j]
        filters.expected[j] = steady + moving + doubt[j]
        variances[j] += steady + moving
        inverse = 1.0 / (variances[j] + doubt[j])
        surprise = errors[j] * math.sqrt(inverse)
        filters.concern[j] = errors[j] / math.sqrt(variances[j] + doubt[j] + TRIFLE_V**2)
        outlier = abs(filters.concern[j]) > OUTLIER
        filters.concern[j] = max(-OUTLIER, min(filters.concern[j], OUTLIER))
        surprise = max(-OUTLIER, min(surprise, OUTLIER))
        outliers[j] = outlier
        # Learn from a skewed scan as it was read, but little: errors measured against neighbours
        # would leave any smooth pattern across the channels uncorrected.
        precision[j] = 0.0 if outlier else 1.0 / (variances[j] + doubt[j] + row["distrust_v"] ** 2)
        filters.held[j] = filters.held[j] + 1.0 if outlier else 0.0
        # A run of outliers may be a fault, which must not pass for noise.
        excess = (
            (surprise**2 - 1.0) * inverse * (filters.held[j] < 2) * (row["skew_v"] == 0 or outlier)
        )
        noise[j] = max(noise[j] * (1.0 + rate * excess * steady), QUIETEST_V**2)
        roughness[j] = max(roughness[j] * (1.0 + moving_rate * excess * moving), 1e-8)
        # Errors that keep their sign mean that the filter lags.
        lagging = surprise * filters.surprise[j] * (not outlier and row["distrust_v"] == 0) - 0.1
        agility[j] = max(1.0, min(agility[j] * (1.0 + AGILITY_RATE * lagging), MOST_AGILE))
        filters.surprise[j] = surprise
    if now["has_current"] and now["rows"] and not row["after_gap"]:
        now["moved_v"] = 0.999 * now["moved_v"] + terms[STEP] ** 2
        now["moved_a"] = 0.999 * now["moved_a"] + (terms[LOAD] - now["load"]) ** 2
        now["ohm"] = min(math.sqrt(now["moved_v"] / (now["moved_a"] + 1e-9)), 0.3)
    now["load"] = terms[LOAD]


@compiled
def _activity(step_v: float, swing_v: float) -> float:
    return step_v**2 + swing_v**2 / 4


@compiled
def _learn(filters: Filters, leverage: Array, errors: Array, precision: Array) -> None:
    """Correct the weights, less what the modules' corrections have in common."""
    modules = len(errors) - 1
    voters = 0.0
    for j in range(modules):
        voters += filters.trusted[j]
    for a in range(TERMS):
        common = 0.0
        for j in range(modules + 1):
            correction = leverage[a, j] * errors[j] * precision[j]
            filters.weights[a, j] += correction
            common += filters.trusted[j] * correction
        for j in range(modules):
            filters.weights[a, j] -= common / voters


@compiled
def _score(now: np.void, load: float, filters: Filters, loudest: Array) -> None:
    """Update the running means, each of unit variance when healthy, and note the largest."""
    now["load_power"] += 0.1 * (load**2 - now["load_power"])
    relative_load = max(-1.5, min(load / math.sqrt(now["load_power"] + 1e-12), 1.5))
    for shape in range(2):
        largest = 0.0
        for i in range(len(MEMORIES)):
            scores = filters.scores[shape * len(MEMORIES) + i]
            share = math.sqrt(1.0 - MEMORIES[i] ** 2) * (relative_load if shape else 1.0)
            for j in range(len(scores)):
                scores[j] = MEMORIES[i] * scores[j] + share * filters.concern[j]
            for j in range(len(scores)):
                largest = max(largest, abs(scores[j]))
        loudest[shape] = largest
