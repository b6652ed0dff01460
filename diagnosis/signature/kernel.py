"""The work done on every fresh row: predict each channel, learn from it, and raise an alarm."""

import math
from typing import Any

from numpy.typing import NDArray

from diagnosis.signature import common_mode, kalman, response
from diagnosis.signature.compiling import called_often, inner
from diagnosis.signature.limits import (
    GLITCH_ROWS,
    LARGE_MOVE_V,
    LASTING_ROWS,
    MISSING_ROWS,
    OUTLIER,
    PATIENCE_ROWS,
    ROUNDING,
    SMALLEST_STEPS,
    SMALLEST_V,
    SURE,
)
from diagnosis.signature.model import (
    FAST_LOAD,
    FAST_S,
    LOAD,
    OFFSET,
    PRIOR,
    SLOW_LOAD,
    SLOW_S,
    STEP,
    SWING,
    TERMS,
    WINDOW_ROWS,
    Filters,
    MarkedRows,
    RecentRows,
    Scratch,
    lowpass,
)
from recordings.model import Array

ALARM_MEMORIES = (0.5, 0.9)
NOISE_RATE = 0.005
"""The share by which one row can change the measurement noise, after the first few hundred."""
PROCESS_NOISE_RATE, LARGEST_SCALE = 0.03, 1e4
USUAL_CORRELATION = 0.1
"""Innovations that follow one another more closely than this mean that the filter lags."""
GAP_V = 0.05
"""How far a module may move from the others, unseen, during a gap."""
JUMP_V = 2 * LARGE_MOVE_V
"""A reading has jumped if it leaves its neighbours by this much, and then stays half as far."""
NEW_RANGE = 3.0
"""Resistances are learned afresh when the current's range has grown by this factor."""


@called_often
def run(
    block: MarkedRows,
    start: int,
    stop: int,
    until_rows: int,
    states: NDArray[Any],
    filters: Filters,
    window: RecentRows,
    scratch: Scratch,
    moments: Array,
    statistics: Array,
) -> int:
    """Take rows until there is an alarm or a limit is reached. Return the next row to take."""
    state = states[0]
    state.alarm = state.jump = -1
    for k in range(start, stop):
        if not block.fresh[k]:
            continue
        at = state.rows % WINDOW_ROWS
        row, regressors = window.rows[at], window.regressors[at]
        _set_row(state, block, k, window, at)
        ohm = response.accumulate(moments, filters.step_products, window, at, state)
        state.ohm = ohm if state.has_current else 1.0
        _widen(state, filters, regressors[LOAD], block.after_gap[k])
        fall_v_s = (row.median_v - state.slow_v) / SLOW_S
        kalman.predict(filters, row.step_s, row.charge_as, state.ohm, fall_v_s)
        _correct_common(state, block, k, filters, scratch, regressors)
        kalman.project(
            filters.weights,
            filters.covariance,
            regressors,
            scratch.predicted,
            scratch.p_h,
            scratch.prediction_variance,
        )
        _find_residuals(state, block, k, filters, scratch, window, at)
        common_mode.remove_skew(state, scratch, window, at)
        row.common_v, row.skew_v = state.common_v, state.skew_v
        _learn(state, filters, scratch, window, at)
        _adapt_noise(state, _activity(regressors), filters, window, at)
        state.rows += 1
        _raise_alarm(state, filters, window, at, scratch.spare, statistics[k])
        # In a log with scan skew, a jump is not left to the filters for long.
        for rows in (PATIENCE_ROWS, LASTING_ROWS):
            if rows == PATIENCE_ROWS or state.skewed_rows:
                _find_jump(state, window, at, rows, scratch.spare)
        if state.alarm >= 0 or state.jump >= 0 or state.rows >= until_rows:
            return k + 1
    return stop


@inner
def _smallest_v(state: Any) -> float:
    return max(SMALLEST_V, SMALLEST_STEPS * state.resolution_v)


@inner
def _clipped(value: float, most: float) -> float:
    return max(-most, min(value, most))


@inner
def _noise_rate(rows: int) -> float:
    return max(4.0 / (rows + 8), NOISE_RATE)


@inner
def _activity(regressors: Array) -> float:
    """The square of how far the common voltage has just moved."""
    return regressors[STEP] ** 2 + regressors[SWING] ** 2 / 4


@inner
def _set_row(state: Any, block: MarkedRows, k: int, window: RecentRows, at: int) -> None:
    """Fill in the window's row and its regressors. A missing current keeps its last value."""
    row, regressors, before = window.rows[at], window.regressors[at], window.regressors[at - 1]
    median_v, current_a, step_s = block.median_v[k], block.current_a[k], block.step_s[k]
    anew = block.after_gap[k] or not state.rows
    step_v = median_v - window.rows[at - 1].median_v
    before_v, state.common_v = state.common_v, state.common_v + step_v
    if anew:
        state.fast_v = before_v = state.common_v
        state.slow_v, state.gap_row = median_v, state.rows
    row.time_s, row.median_v = block.time_s[k], median_v
    row.step_s = 0.0 if anew else step_s
    state.fast_v = lowpass(state.fast_v, before_v, row.step_s, FAST_S)
    state.slow_v = lowpass(state.slow_v, median_v, row.step_s, SLOW_S)
    state.resolution_v = block.resolution_v[k]
    state.missing_rows = state.missing_rows + 1 if math.isnan(current_a) else 0
    has_current = state.missing_rows < (MISSING_ROWS if state.has_current else 1)
    if has_current != state.has_current or not state.rows:
        state.has_current, state.learned_range_a = has_current, -1.0
        state.lowest_a, state.highest_a = math.inf, -math.inf
    load_a = before[LOAD] if state.missing_rows else current_a
    if not has_current:
        load_a = median_v - state.slow_v
    row.charge_as = row.step_s * load_a
    regressors[OFFSET], regressors[LOAD] = 1.0, load_a
    regressors[FAST_LOAD] = lowpass(before[FAST_LOAD], load_a, step_s, FAST_S)
    regressors[SLOW_LOAD] = lowpass(before[SLOW_LOAD], load_a, step_s, SLOW_S)
    regressors[STEP] = 0.0 if anew else step_v
    regressors[SWING] = state.common_v - state.fast_v


@inner
def _widen(state: Any, filters: Filters, load_a: float, after_gap: bool) -> None:
    """Forget the offsets after a gap, and the resistances under a load far beyond any so far."""
    state.lowest_a, state.highest_a = min(state.lowest_a, load_a), max(state.highest_a, load_a)
    covariance, range_a = filters.covariance, state.highest_a - state.lowest_a
    channels = len(filters.noise)
    if range_a > NEW_RANGE * state.learned_range_a:
        state.learned_range_a = range_a
        for j in range(channels):
            for a in range(LOAD, STEP):
                covariance[a, a, j] += PRIOR[LOAD] ** 2 / max(range_a**2, 1.0)
    if after_gap:
        for j in range(channels):
            covariance[OFFSET, OFFSET, j] += GAP_V**2


@inner
def _correct_common(
    state: Any, block: MarkedRows, k: int, filters: Filters, scratch: Scratch, regressors: Array
) -> None:
    """Move the common voltage from the median's guess to where most predictions hold."""
    volts, present, weights = block.voltage_v[k], block.present[k], filters.weights
    for j in range(len(volts)):
        predicted = state.common_v + weights[OFFSET, j]
        for a in range(LOAD, TERMS):
            predicted += weights[a, j] * regressors[a]
        scratch.present[j] = present[j]
        scratch.residuals[j] = volts[j] - predicted if present[j] else 0.0
    activity, rounding = _activity(regressors), ROUNDING * state.resolution_v**2
    for j in range(len(volts)):
        noise = max(filters.noise[j], rounding) + filters.load_noise_gain[j] * activity
        doubt = scratch.prediction_variance[j] + filters.disturbance[j]
        scratch.variance[j] = noise + doubt + (SMALLEST_V / SURE) ** 2
    spare, charging = scratch.spare[: len(volts)], regressors[LOAD] > 0
    error_v = common_mode.centre(
        scratch.residuals, scratch.variance, scratch.present, spare, charging
    )
    state.common_v += error_v
    for a in range(STEP, len(regressors)):
        regressors[a] += error_v


@inner
def _find_residuals(
    state: Any,
    block: MarkedRows,
    k: int,
    filters: Filters,
    scratch: Scratch,
    window: RecentRows,
    at: int,
) -> None:
    """Compare readings with predictions, and fill in the variances that are expected."""
    volts, present, pack_v = block.voltage_v[k], block.present[k], block.pack_v[k]
    modules, common_v, median_v = len(volts), state.common_v, block.median_v[k]
    noise, levels, last_levels = window.noise[at], window.levels[at], window.levels[at - 1]
    for j in range(modules):
        levels[j] = volts[j] - median_v if present[j] else last_levels[j]
    total_v = count = 0.0
    for j in range(modules):
        reading_v = volts[j] if present[j] else 0.0
        scratch.residuals[j] = reading_v - common_v - scratch.predicted[j]
        total_v += reading_v
        count += present[j]
    whole = count == modules and abs(pack_v - total_v) < total_v / modules
    scratch.present[modules] = whole
    levels[modules] = pack_v - total_v if whole else last_levels[modules]
    scratch.residuals[modules] = pack_v - total_v - scratch.predicted[modules] if whole else 0.0
    if whole and 1e-7 < abs(pack_v - state.pack_v) < state.pack_resolution_v:
        state.pack_resolution_v = abs(pack_v - state.pack_v)
    state.pack_v = pack_v
    # Readings that rest on one step of the instrument look quieter than they are.
    activity, rounding = _activity(window.regressors[at]), ROUNDING * state.resolution_v**2
    of_pack = modules * rounding + ROUNDING * state.pack_resolution_v**2
    for j in range(modules + 1):
        least = rounding if j < modules else of_pack
        noise[j] = max(filters.noise[j], least) + filters.load_noise_gain[j] * activity
        scratch.variance[j] = noise[j] + scratch.prediction_variance[j] + (SMALLEST_V / SURE) ** 2


@inner
def _learn(state: Any, filters: Filters, scratch: Scratch, window: RecentRows, at: int) -> None:
    """Store the row in the window, and update the weights from all but its outliers."""
    innovations, noise, precisions = window.innovations[at], window.noise[at], window.precisions[at]
    outlier_rows, gate = filters.outlier_rows, scratch.spare
    channels, ended = len(noise), 0
    for j in range(channels):
        noise[j] += scratch.added_variance[j]
        precisions[j] = scratch.present[j] / (noise[j] + scratch.prediction_variance[j])
    for j in range(channels):
        window.values[at, j] = scratch.predicted[j] + innovations[j]
    smallest, unsure = (_smallest_v(state) / 2) ** 2, state.unsure_v**2
    for j in range(channels):
        square = innovations[j] ** 2
        outlier = (square * precisions[j] > OUTLIER**2) & (square > smallest)
        # The count turns negative in the row that ends a run.
        outlier_rows[j] = max(outlier_rows[j], 0.0) + 1.0 if outlier else -max(outlier_rows[j], 0.0)
        ended += (outlier_rows[j] < 0) & (outlier_rows[j] >= -GLITCH_ROWS)
        # A skewed scan is learned from as it was read, or a smooth pattern would go uncorrected.
        gate[j] = precisions[j] / (1.0 + precisions[j] * unsure) * (not outlier)
    if ended:
        _drop_glitches(state, outlier_rows, window, at)
    kalman.update(filters, scratch.p_h, gate, scratch.residuals, window.gains[at])
    _recentre(filters, window.gains[at], scratch.residuals, scratch.variance)


@inner
def _recentre(filters: Filters, gains: Array, residuals: Array, shares: Array) -> None:
    """Take out of the modules' weights what they learned in common, which no reading can check."""
    modules, total = len(shares) - 1, 0.0
    for j in range(modules):
        shares[j] = 1.0 if filters.disturbance[j] < LARGE_MOVE_V**2 else 1e-6
        total += shares[j]
    for a in range(len(gains)):
        mean, weights = 0.0, filters.weights[a]
        # Faults shift these two weights, and that must not move the other modules'.
        shifted = a in (OFFSET, LOAD)
        for j in range(modules):
            mean += shares[j] * (gains[a, j] * residuals[j] if shifted else weights[j])
        for j in range(modules):
            weights[j] -= mean / total


@inner
def _adapt_noise(
    state: Any, activity: float, filters: Filters, window: RecentRows, at: int
) -> None:
    """Fit measurement noise to the innovations' size, and process noise to their correlation."""
    innovations, precisions = window.innovations[at], window.precisions[at]
    state.moving_rows += activity > LARGE_MOVE_V**2
    rate, moving_rate = _noise_rate(state.rows), _noise_rate(state.moving_rows) * activity
    own, gain, scale = filters.noise, filters.load_noise_gain, filters.process_noise_scale
    outlier_rows, in_step = filters.outlier_rows, state.unsure_v == 0
    for j in range(len(own)):
        normalised = _clipped(innovations[j] * math.sqrt(precisions[j]), OUTLIER)
        # A run of outliers may be a fault, and a skewed scan's generous variances show no noise.
        counts = (outlier_rows[j] < 2) & (in_step | (outlier_rows[j] > 0))
        excess = (normalised**2 - 1.0) * precisions[j] * counts
        own[j] = max(own[j] * (1.0 + rate * excess * own[j]), 1e-10)
        gain[j] = max(gain[j] * (1.0 + moving_rate * excess * gain[j]), 1e-8)
        correlation = normalised * filters.last_normalised[j] * (outlier_rows[j] == 0)
        growth = 1.0 + PROCESS_NOISE_RATE * (correlation - USUAL_CORRELATION)
        scale[j] = max(1.0, min(scale[j] * growth, LARGEST_SCALE))
        filters.last_normalised[j] = normalised


@inner
def _drop_glitches(state: Any, outlier_rows: Array, window: RecentRows, at: int) -> None:
    """Leave out of the test a few outliers that have passed, unless the load passed with them."""
    load_a, before_a = window.regressors[at, LOAD], window.regressors[at - 1, LOAD]
    for j in range(len(outlier_rows)):
        if -GLITCH_ROWS <= outlier_rows[j] < 0 and 2 * abs(load_a) >= abs(before_a):
            square = window.innovations[at - 1, j] ** 2 * window.precisions[at - 1, j]
            state.glitches += square > (2 * SURE) ** 2
            for back in range(1, 1 - int(outlier_rows[j])):
                window.precisions[at - back, j] = 0.0


@inner
def _raise_alarm(
    state: Any, filters: Filters, window: RecentRows, at: int, clipped: Array, statistics: Array
) -> None:
    """Update the running means, each of unit variance when healthy, and pick a channel in alarm."""
    load_a, innovations = window.regressors[at, LOAD], window.innovations[at]
    state.load_power += (1.0 - ALARM_MEMORIES[1]) * (load_a**2 + 1e-12 - state.load_power)
    relative_load = _clipped(load_a / math.sqrt(state.load_power), 1.5)
    channels, sums = len(innovations), filters.alarm_sums
    floor = (_smallest_v(state) / SURE) ** 2
    for j in range(channels):
        precision = window.precisions[at, j]
        normalised = innovations[j] * math.sqrt(precision / (1.0 + precision * floor))
        clipped[j] = _clipped(normalised, OUTLIER)
    for i in range(len(sums)):
        running, memory = sums[i], ALARM_MEMORIES[i % 2]
        share = math.sqrt(1.0 - memory**2) * (relative_load if i // 2 else 1.0)
        # A maximum of integers vectorises, and one of floats does not.
        thousandths = 0
        for j in range(channels):
            running[j] = memory * running[j] + share * clipped[j]
            thousandths = max(thousandths, int(1000 * abs(running[j])))
        statistics[i // 2] = max(statistics[i // 2], thousandths / 1000)
    if max(statistics[0], statistics[1]) > SURE:
        largest = 0.0
        for j in range(channels):
            # The largest move comes first, and the modules before the pack sensor.
            size = abs(innovations[j]) if j < channels - 1 else 0.0
            if size >= largest and state.rows >= filters.muted_until[j]:
                for i in range(len(sums)):
                    if abs(sums[i, j]) > SURE:
                        state.alarm, largest = j, size


@inner
def _find_jump(state: Any, window: RecentRows, at: int, rows: int, moves: Array) -> None:
    """Pick a module that left its neighbours so many rows ago, and has not come back."""
    if state.rows - state.gap_row <= rows + GLITCH_ROWS:
        return
    levels, last = window.levels, window.levels.shape[1] - 2
    earlier, before, first = levels[at - rows - 1], levels[at - rows], levels[at + 1 - rows]
    large = 0
    for j in range(last + 1):
        moves[j] = first[j] - before[j]
        large += 2 * abs(moves[j]) > JUMP_V
    for j in range((last + 1) * (large > 0)):
        left, right, apart = j - 1 if j else 1, j + 1 if j < last else j - 1, 0
        if max(abs(moves[j] - moves[left]), abs(moves[j] - moves[right])) < JUMP_V:
            continue
        for row in range(at + 1 - rows, at + 1):
            own = levels[row, j] - before[j]
            one, other = levels[row, left] - before[left], levels[row, right] - before[right]
            apart += int(own > max(one, other) + LARGE_MOVE_V) - int(
                own < min(one, other) - LARGE_MOVE_V
            )
        stirred_v = before[j] - earlier[j] - before[left] + earlier[left]
        lasted = abs(apart) >= rows - (rows > LASTING_ROWS)
        if lasted and 2 * abs(stirred_v) < abs(moves[j] - moves[left]):
            state.jump, state.jump_rows = j, rows
