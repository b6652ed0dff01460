"""The generalised likelihood ratio test of Willsky and Jones, over the rows of the window.

A change of some shape s(k) and amplitude a adds a * g(k) to a channel's innovations, where g is
what is left of s once the filter has learned from it. Its estimate is sum(g e / S) / sum(g g / S).
"""

from typing import NamedTuple

import numpy as np

from diagnosis.signature.compiling import called_often, compiled, inner
from diagnosis.signature.limits import DISTINCT
from diagnosis.signature.model import (
    DISCHARGE_V_S,
    FAST_S,
    OFFSET,
    SLOPE,
    TERMS,
    TREND,
    WINDOW_ROWS,
    RecentRows,
    lowpass,
)
from diagnosis.signature.response import POLARISATION
from recordings.model import Array

CONSTANT, RESISTIVE, POLARISING, RESISTIVE_POLARISING, RAMP, FOLLOWING = range(6)
FAULT_SHAPES, SHAPES = RAMP, FOLLOWING + 1
"""A fault is a step, a step times the load, or either with the polarisation that follows it inside
a cell. A healthy cell may drift with time, or follow the common voltage more or less than most."""
SCANNED_FAULTS = (*range(FAULT_SHAPES), SHAPES)
"""The shapes of faults among those that `scan_onsets` tries."""


class ShapeFits(NamedTuple):
    """Sufficient statistics for changes that begin at one onset."""

    correlation: Array
    """By shape and channel: sum(g e / S)."""
    gram: Array
    """By shape, shape and channel: sum(g g' / S)."""
    energy: Array
    """By channel: sum(e e / S)."""
    readings: Array
    """By channel: the readings that were tested."""
    learned: Array
    """By shape, term and channel: what the weights have taken in of a change of amplitude 1."""

    @property
    def information(self) -> Array:
        """By shape and channel: sum(g g / S), never quite zero."""
        return self.gram.diagonal().T + 1e-30


def scan_onsets(window: RecentRows, first: int, stop: int, load: Array, channel: int) -> Array:
    """For one channel, by onset from row `first`: each shape's amplitude and log likelihood ratio.

    The result is indexed by those two, by onset and by shape. One more shape, the last, is a drop
    followed by a sag of any rate, as when a short drains a small cell.
    """
    found = np.zeros((2, stop - first, SHAPES + 1))
    _scan(window, first, stop, load, channel, _empty(1), np.zeros((SHAPES, 1)), found)
    return found


@compiled
def likeliest_onset(found: Array) -> int:
    """Of a fault, by `scan_onsets`. Of several that fit alike, as under no load, the latest."""
    likeliest, most = 0, 0.0
    for onset in range(found.shape[1]):
        for shape in SCANNED_FAULTS:
            most = max(most, found[1, onset, shape])
            if found[1, onset, shape] >= most - 0.5:
                likeliest = onset
    return likeliest


def fit_onset(window: RecentRows, onset: int, stop: int, load: Array) -> ShapeFits:
    """Every shape on every channel. `load` has a value for each slot of the window."""
    channels = window.values.shape[1]
    fits = _empty(channels)
    _fit(window, onset, stop, load, 0, fits, np.zeros((SHAPES, channels)))
    return fits


def _empty(channels: int) -> ShapeFits:
    shapes = (SHAPES,), (SHAPES, SHAPES), (), (), (SHAPES, TERMS)
    return ShapeFits(*(np.zeros((*shape, channels)) for shape in shapes))


@called_often
def _scan(
    window: RecentRows,
    first: int,
    stop: int,
    load: Array,
    channel: int,
    fits: ShapeFits,
    left: Array,
    found: Array,
) -> None:
    gram, correlation = fits.gram[:, :, 0], fits.correlation[:, 0]
    for onset in range(first, stop):
        for s in range(len(left)):
            correlation[s] = gram[s, s] = gram[POLARISING, s] = 0.0
            for a in range(TERMS):
                fits.learned[s, a, 0] = 0.0
        _fit(window, onset, stop, load, channel, fits, left)
        amplitudes, ratios = found[0, onset - first], found[1, onset - first]
        for s in range(len(left)):
            amplitudes[s] = correlation[s] / (gram[s, s] + 1e-30)
            ratios[s] = amplitudes[s] * correlation[s] / 2
        steps, mixed, ramps = gram[POLARISING, POLARISING], gram[POLARISING, RAMP], gram[RAMP, RAMP]
        determinant = steps * ramps - mixed**2
        if stop - onset > 2 and determinant > 1e-9 * steps * ramps:
            drop = (ramps * correlation[POLARISING] - mixed * correlation[RAMP]) / determinant
            rate = (steps * correlation[RAMP] - mixed * correlation[POLARISING]) / determinant
            # A ramp that began up to a row earlier has a first drop too, of up to half a row's.
            if drop < 0.7 * rate * window.rows[onset % WINDOW_ROWS].step_s < 0:
                explained = drop * correlation[POLARISING] + rate * correlation[RAMP]
                amplitudes[SHAPES], ratios[SHAPES] = drop, explained / 2 - DISTINCT


@compiled
def _fit(
    window: RecentRows,
    onset: int,
    stop: int,
    load: Array,
    first_channel: int,
    fits: ShapeFits,
    left: Array,
) -> None:
    """Pass each shape through the gains that the filter used, and add up the statistics."""
    channels, before_v = len(fits.energy), window.rows[(onset - 1) % WINDOW_ROWS].median_v
    lagged = lagged_load = elapsed_s = charge = 0.0
    for k in range(onset, stop):
        at = k % WINDOW_ROWS
        row = window.rows[at]
        # On average, a change comes half-way between two rows.
        step_s = row.step_s / 2 if k == onset else row.step_s
        lagged = lowpass(lagged, 1.0, step_s, FAST_S)
        lagged_load = lowpass(lagged_load, load[at], step_s, FAST_S)
        elapsed_s += step_s
        charge += step_s * load[at]
        shapes = (
            1.0,
            load[at],
            1.0 + POLARISATION * lagged + elapsed_s / DISCHARGE_V_S,
            load[at] + POLARISATION * lagged_load + charge / DISCHARGE_V_S,
            elapsed_s,
            row.median_v - before_v,
        )
        for s in range(len(left)):
            _filter(window, at, first_channel, shapes[s], fits.learned[s], left[s])
        for j in range(channels):
            precision = window.precisions[at, first_channel + j]
            innovation = window.innovations[at, first_channel + j]
            fits.energy[j] += precision * innovation**2
            fits.readings[j] += precision > 0
            for s in range(SHAPES):
                fits.correlation[s, j] += precision * left[s, j] * innovation
                for t in range(SHAPES):
                    fits.gram[s, t, j] += precision * left[s, j] * left[t, j]


@inner
def _filter(
    window: RecentRows, at: int, first_channel: int, value: float, learned: Array, left: Array
) -> None:
    """One row of the filter with its stored gains, on a signal of the given value."""
    row, regressors, gains = window.rows[at], window.regressors[at], window.gains[at]
    for j in range(len(left)):
        learned[OFFSET, j] += row.step_s * learned[TREND, j] + row.charge_as * learned[SLOPE, j]
        error = value
        for a in range(TERMS):
            error -= regressors[a] * learned[a, j]
        for a in range(TERMS):
            learned[a, j] += gains[a, first_channel + j] * error
        left[j] = error
