"""What the modules of one scan have in common, whether or not they were read at one instant.

When the load steps during a scan, runs of neighbouring channels move together. A fault moves one
channel or two, apart from those on both sides.
"""

import math

import numpy as np

from diagnosis.signature.compiling import inner
from recordings.model import Array

APART = 3.5
"""Standard deviations from the rest at which a channel is left out of the common voltage."""
LONG_STRING = 10
"""From this many modules, three neighbours that move together are never taken for faults.
In a shorter string they may be, unless the scan is seen to lag."""
SKEW_MEMORY_S, LAGGING, MOST_SKEW = 60.0, 2.2, 6.0
"""Lagging scans are counted, and forgotten over this time. A fault looks like one or two."""
MOST_MOVED = 4
"""Two faults at once move no more channels than this."""


@inner
def ranked(values: Array, count: int, rank: int) -> float:
    """The value with `rank` below it, of the first `count`, which are reordered.

    This compiles far faster than numpy's median.
    """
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
def centre(moves: Array, variances: Array, trusted: Array, mean: float, spare: Array) -> float:
    """The mean move of the trusted channels that agree, given the mean of them all."""
    modules = len(moves)
    apart = 0
    for j in range(modules):
        apart += trusted[j] * (moves[j] - mean) ** 2 > APART**2 * variances[j]
    if apart == 0:
        return mean
    kept = 0
    for j in range(modules):
        spare[kept] = moves[j]
        kept += trusted[j] > 0
    # If half of the channels have jumped, believe those that have not.
    lower, upper = ranked(spare, kept, (kept - 1) // 2), ranked(spare, kept, kept // 2)
    middle = lower if abs(lower) < abs(upper) else upper
    total = count = 0.0
    for j in range(modules):
        agrees = trusted[j] * ((moves[j] - middle) ** 2 <= APART**2 * variances[j])
        total += agrees * moves[j]
        count += agrees
    return total / count


@inner
def running_median(moves: Array, smooth: Array) -> None:
    """Over five neighbours, or the three at either end: keeps a step, drops one or two strays."""
    last = len(moves) - 1
    for j in range(2, last - 1):
        a, b, c, d = moves[j - 2], moves[j - 1], moves[j + 1], moves[j + 2]
        low, high = max(min(a, b), min(c, d)), min(max(a, b), max(c, d))
        smooth[j] = max(min(low, high), min(max(low, high), moves[j]))
    for end, inward in ((0, 1), (last, -1)):
        a, b, c = moves[end], moves[end + inward], moves[end + 2 * inward]
        smooth[end] = smooth[end + inward] = max(min(a, b), min(max(a, b), c))


@inner
def watch_lag(now: np.void, first_v: float, last_v: float, variance: float) -> bool:
    """Does one end of the scan read what the other end read a scan ago?"""
    split = abs(first_v - last_v)
    lag = min(abs(first_v - now["last_v"]), abs(last_v - now["first_v"]))
    now["first_v"], now["last_v"] = first_v, last_v
    return lag < 0.25 * split and split**2 > 2 * APART**2 * variance


@inner
def unskew(moves: Array, variances: Array, smooth: Array, shared: Array, doubt: Array) -> float:
    """If runs of channels stand apart from their `shared` move, take it from their neighbours
    instead, and fill in the variance that this adds. Return how far apart they stand, or 0."""
    modules = len(moves)
    running_median(moves, smooth)
    apart, lowest, highest = 0, smooth[0], smooth[0]
    for j in range(modules):
        apart += (smooth[j] - shared[j]) ** 2 > APART**2 * variances[j]
        lowest, highest = min(lowest, smooth[j]), max(highest, smooth[j])
    if apart < 3:
        return 0.0
    for j in range(modules):
        before, after = smooth[max(j - 1, 0)], smooth[min(j + 1, modules - 1)]
        shared[j] = (before + after) / 2
        doubt[j] = (before - after) ** 2 / 2 + (0.02 * (highest - lowest)) ** 2
    return highest - lowest


@inner
def scatter(errors: Array, spare: Array) -> float:
    """The largest error that is left once as many are set aside as faults could account for."""
    modules = len(errors)
    for j in range(modules):
        spare[j] = abs(errors[j])
    return ranked(spare, modules, modules - 1 - MOST_MOVED)


@inner
def lowpass(level: float, value: float, step_s: float, lag_s: float) -> float:
    return value + (level - value) * math.exp(-step_s / lag_s)
