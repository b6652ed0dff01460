"""Take out of one row's residuals what no single fault could have put there.

That is the error common to all modules, and scan skew: when the load changes during a scan, runs
of neighbouring channels move together. A fault moves one or two, apart from both their neighbours.
"""

import math
from typing import Any

from diagnosis.signature.compiling import inner
from diagnosis.signature.limits import MOST_MOVED, OUTLIER
from diagnosis.signature.model import WINDOW_ROWS, RecentRows, Scratch, faded
from recordings.model import Array

LONG_STRING = 10
"""With fewer modules, three that move together may be faults, unless the scan is seen to lag."""
LAGGING = 2.2
"""The scan lags while a count of the rows that showed it, fading over a window, is over this."""
LAGGING_DOUBT = 10.0
"""Times its skew: next to nothing is learned from a scan that is known to lag."""
FADING = 0.7
"""The share of a skewed or scattered row's variance that is kept for the next row."""


@inner
def remove_skew(state: Any, scratch: Scratch, window: RecentRows, at: int) -> None:
    """Fill in the innovations, and the variance that skew or scatter adds to them."""
    innovations, levels, last_levels = (
        window.innovations[at],
        window.levels[at],
        window.levels[at - 1],
    )
    modules = len(innovations) - 1
    residuals, variance, added = scratch.residuals, scratch.variance, scratch.added_variance
    apart = 0
    for j in range(modules):
        innovations[j] = residuals[j] = scratch.present[j] * residuals[j]
        apart += residuals[j] ** 2 > OUTLIER**2 * variance[j]
        added[j] = 0.0
    innovations[modules] = residuals[modules]

    _watch_ends(state, residuals, variance)
    lagging = state.lag_count > LAGGING
    lag_variance = state.lag_variance * lagging
    skew_v = 0.0
    shortest_run = 2 if lagging else 3
    if apart >= shortest_run and (lagging or modules >= LONG_STRING):
        skew_v = _unskew(scratch, innovations[:modules], shortest_run)
        state.skewed_rows += skew_v > 0
    added[0] += lag_variance
    added[modules - 1] += lag_variance
    added[modules] = modules**2 * (skew_v**2 + lag_variance)

    scatter = faded(state.scatter_variance, FADING)
    if apart > MOST_MOVED and modules >= LONG_STRING:
        for j in range(modules):
            scratch.spare[j] = innovations[j] ** 2
        scatter = max(scatter, ranked(scratch.spare, modules, modules - 1 - MOST_MOVED))
    for j in range(modules + 1):
        added[j] += scatter
    state.scatter_variance, state.skew_v = scatter, skew_v
    moved_v = 0.0
    for j in range(modules * (skew_v > 0)):
        moved_v = max(moved_v, abs(levels[j] - last_levels[j]))
    # Skew comes and goes. A pattern that stands still is the filters' own error, to be learned.
    unsure_v = max(min(skew_v, moved_v), lag_variance**0.5 * (apart > 0))
    state.unsure_v = unsure_v * (LAGGING_DOUBT if lagging else 1.0)


@inner
def ranked(values: Array, count: int, rank: int) -> float:
    """The value with `rank` below it among the first `count`, which are reordered (quickselect)."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


@inner
def centre(residuals: Array, variance: Array, present: Array, spare: Array, rising: bool) -> float:
    """The weighted mean of the largest group of modules that agree.

    Of two equal groups, the faulty one is the higher while the pack charges, and else the lower.
    """
    modules = len(spare)
    mean, _ = _mean_near(0.0, math.inf, residuals, variance, present, modules)
    count = apart = 0
    for j in range(modules):
        apart += present[j] * (residuals[j] - mean) ** 2 > OUTLIER**2 * variance[j]
    if not apart:
        return mean
    for j in range(modules):
        spare[count] = residuals[j]
        count += present[j] > 0
    # In a short string, faults may have moved the median too.
    reach, most = int(count < LONG_STRING), -1.0
    for rank in range(max((count - 1) // 2 - reach, 0), min(count // 2 + reach + 1, count)):
        guess = ranked(spare, count, rank)
        near, agreeing = _mean_near(guess, OUTLIER**2, residuals, variance, present, modules)
        agreeing -= abs(rank - (count - 1) / 2 + (rising - 0.5) / 2) / count
        if agreeing > most:
            mean, most = near, agreeing
    return mean


@inner
def _mean_near(
    guess: float, limit: float, residuals: Array, variance: Array, present: Array, modules: int
) -> tuple[float, float]:
    """The weighted mean and the number of the residuals within `limit` variances of a guess."""
    total = weight = count = 0.0
    typical = 2 * min(variance[0], variance[modules // 2])
    for j in range(modules):
        near = present[j] * ((residuals[j] - guess) ** 2 <= limit * variance[j])
        share = near / (variance[j] + typical)
        total += share * residuals[j]
        weight += share
        count += near
    return total / weight if weight > 0 else guess, count


@inner
def _watch_ends(state: Any, residuals: Array, variance: Array) -> None:
    """The scan lags if its ends were apart, and one now reads what the other read then."""
    last = len(variance) - 2
    first_v, last_v = state.common_v + residuals[0], state.common_v + residuals[last]
    split_v = state.first_v - state.last_v
    caught_up_v = min(abs(first_v - state.last_v), abs(last_v - state.first_v))
    state.lag_variance = faded(state.lag_variance, FADING)
    clear = split_v**2 > OUTLIER**2 * (variance[0] + variance[last])
    state.lag_count = faded(state.lag_count, 1.0 - 1.0 / WINDOW_ROWS)
    if clear and OUTLIER * caught_up_v < abs(split_v):
        state.lag_variance = max(state.lag_variance, split_v**2)
        state.lag_count = min(state.lag_count + 1, 3 * LAGGING)
    elif clear and 2 * caught_up_v > abs(split_v):
        state.lag_count = max(state.lag_count - 1.0, 0.0)
    state.first_v, state.last_v = first_v, last_v


@inner
def _unskew(scratch: Scratch, innovations: Array, shortest_run: int) -> float:
    """If runs of modules stand apart, judge each against its neighbours. Return how far apart."""
    modules, smooth = len(innovations), scratch.spare
    running_median(innovations, smooth)
    apart, lowest, highest = 0, smooth[0], smooth[0]
    for j in range(modules):
        apart += smooth[j] ** 2 > OUTLIER**2 * scratch.variance[j]
        lowest, highest = min(lowest, smooth[j]), max(highest, smooth[j])
    if apart < shortest_run:
        return 0.0
    for j in range(modules):
        before, after = smooth[max(j - 1, 0)], smooth[min(j + 1, modules - 1)]
        innovations[j] -= min(max(innovations[j], min(before, after)), max(before, after))
        scratch.added_variance[j] = (before - after) ** 2 / 16 + (0.02 * (highest - lowest)) ** 2
    for end, inward in ((0, 1), (modules - 1, -1)):
        slope_v = smooth[end] - smooth[end + inward * min(MOST_MOVED, modules - 1)]
        scratch.added_variance[end] += slope_v**2 / 2
    return highest - lowest


@inner
def running_median(values: Array, smooth: Array) -> None:
    """Over five neighbours, or the three at either end: keeps a step, drops one or two strays."""
    last = len(values) - 1
    for j in range(2, last - 1):
        a, b, c, d = values[j - 2], values[j - 1], values[j + 1], values[j + 2]
        low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
        smooth[j] = max(min(low, high), min(max(low, high), values[j]))
    for end, inward in ((0, 1), (last, -1)):
        a, b, c = values[end], values[end + inward], values[end + 2 * inward]
        smooth[end] = smooth[end + inward] = max(min(a, b), min(max(a, b), c))
