"""One row against its prediction: the common voltage, and each channel's error."""

import math

import numpy as np

from diagnosis.signature import scan
from diagnosis.signature.compiling import inner
from diagnosis.signature.state import (
    FAST,
    LAGS_S,
    LOAD,
    OFFSET,
    STEP,
    SWING,
    TERMS,
    Filters,
    Work,
)
from recordings.model import Array

TRIFLE_V = 1.2e-4
"""However quiet the instruments, errors are judged against at least this."""
UNLEARNED = 0.03
"""The share of a move of the common voltage by which modules differ before the filters learn."""
LAG_DISTRUST = 10.0
"""A lagging scan errs the same way for minutes, so its errors do not average out."""
SCATTER_MEMORY = 0.7
LARGEST_A = 1e5


@inner
def activity(step_v: float, swing_v: float) -> float:
    """How much the common voltage has just moved, in squared volts."""
    return step_v**2 + swing_v**2 / 4


@inner
def set_terms(now: np.void, row: np.void, terms: Array, before: Array, current_a: float) -> None:
    """Fill in the terms as they would be had the common voltage stood still."""
    step_s, common_v = row["step_s"], now["common_v"]
    now["medium_v"] = scan.lowpass(now["medium_v"], common_v, step_s, LAGS_S[1])
    now["slow_v"] = scan.lowpass(now["slow_v"], common_v, step_s, LAGS_S[2])
    now["resting_v"] = scan.lowpass(now["resting_v"], common_v, step_s, 3 * LAGS_S[2])
    if not now["has_current"]:
        load = common_v - now["resting_v"]
    else:
        load = current_a if abs(current_a) < LARGEST_A else before[LOAD]
    terms[OFFSET], terms[LOAD] = 1.0, load
    for i in range(len(LAGS_S)):
        terms[FAST + i] = scan.lowpass(before[FAST + i], load, step_s, LAGS_S[i])
    terms[SWING], terms[STEP] = common_v - now["medium_v"], 0.0
    row["ohm"], row["repeated"] = now["ohm"], not now["changed"]
    row["charge"] = 0.0 if row["after_gap"] else step_s * (load + before[LOAD]) / 2
    row["fall"] = (now["medium_v"] - now["slow_v"]) / (LAGS_S[2] - LAGS_S[1])


@inner
def find_move(now: np.void, terms: Array, filters: Filters, work: Work) -> float:
    """How far the common voltage has moved. Each module gives its own estimate of that."""
    weights, predicted, moves, gain = filters.weights, work.predicted, work.moves, work.gain
    modules, common_v = len(moves), now["common_v"]
    for j in range(modules + 1):
        total = 0.0
        for a in range(TERMS):
            total += weights[a, j] * terms[a]
        predicted[j] = total
    for j in range(modules + 1):
        gain[j] = 1.0 + weights[SWING, j] + weights[STEP, j]
    for j in range(modules):
        moves[j] = (filters.reading[j] - common_v - predicted[j]) / max(gain[j], 0.3)
    total = voters = 0.0
    for j in range(modules):
        work.voting[j] = work.present[j] * filters.trusted[j]
        total += work.voting[j] * moves[j]
        voters += work.voting[j]
    mean = total / voters
    moved = activity(mean, terms[SWING] + mean)
    for j in range(modules):
        unsure = min(filters.expected[j], UNLEARNED**2 * moved + filters.noise[j])
        work.tolerance[j] = filters.noise[j] + TRIFLE_V**2 + filters.roughness[j] * moved + unsure
    return scan.centre(moves, work.tolerance, work.voting, mean, work.spare)


@inner
def find_skew(now: np.void, row: np.void, move: float, work: Work, added: Array) -> int:
    """Give each module the move that it should have seen, and the variance that this adds.

    Return how many stand apart from the common move.
    """
    moves, tolerance, modules = work.moves, work.tolerance, len(work.moves)
    apart = 0
    for j in range(modules):
        moves[j] = move + work.present[j] * (moves[j] - move)
        apart += (moves[j] - move) ** 2 > scan.APART**2 * tolerance[j]
    for j in range(modules):
        work.shared[j], added[j] = move, 0.0
    first_v, last_v = now["common_v"] + moves[0], now["common_v"] + moves[modules - 1]
    lagged = scan.watch_lag(now, first_v, last_v, tolerance[0] + tolerance[modules - 1])
    remembered = now["skew"] * math.exp(-row["step_s"] / scan.SKEW_MEMORY_S)
    now["skew"] = min(remembered + lagged, scan.MOST_SKEW)
    lagging, skew_v = now["skew"] > scan.LAGGING, 0.0
    if apart >= 3 and (lagging or modules >= scan.LONG_STRING):
        skew_v = scan.unskew(moves, tolerance, work.spare, work.shared, added)
    now["skewed"] += lagging and skew_v > 0
    row["skew_v"] = row["distrust_v"] = skew_v
    if lagged or (lagging and apart > 0):
        row["distrust_v"] = LAG_DISTRUST * max(skew_v, abs(first_v - last_v))
    added[modules] = (modules * max(skew_v, lagging * row["distrust_v"] / LAG_DISTRUST)) ** 2
    return apart


@inner
def find_errors(
    now: np.void,
    row: np.void,
    terms: Array,
    move: float,
    filters: Filters,
    work: Work,
    errors: Array,
) -> None:
    """Complete the terms and predictions with the move, and fill in each channel's error."""
    modules, present, raw = len(work.moves), work.present, work.raw_errors
    common_v = row["common_v"] = now["common_v"] = now["common_v"] + move
    terms[SWING] += move
    terms[STEP] = move
    for j in range(modules + 1):
        work.predicted[j] += (work.gain[j] - 1.0) * move
    for j in range(modules):
        raw[j] = present[j] * (filters.reading[j] - common_v - work.predicted[j])
    for j in range(modules):
        errors[j] = raw[j] - work.gain[j] * (work.shared[j] - move)
    errors[modules] = present[modules] * (filters.reading[modules] - work.predicted[modules])
    raw[modules] = errors[modules]


@inner
def add_scatter(now: np.void, apart: int, work: Work, errors: Array, added: Array) -> None:
    """A scan in which more channels err than faults could explain is doubted, as are the next."""
    modules, present = len(work.moves), work.present
    scatter = SCATTER_MEMORY * now["scatter"] * (now["scatter"] > 1e-20)
    if apart > scan.MOST_MOVED and modules >= scan.LONG_STRING:
        scatter = max(scatter, scan.scatter(errors[:modules], work.spare) ** 2)
    now["scatter"] = scatter
    for j in range(modules + 1):
        added[j] = added[j] + scatter if present[j] > 0 else np.inf
