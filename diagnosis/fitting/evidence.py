"""Which rows of a trace the regression uses, what each shows, and how much it counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diagnosis.fitting.traces import Trace
from recordings.model import Array

_MOST_ROWS, _FEWEST_ROWS_A_TRACE = 24_000, 50
_STEP_FRACTION = 0.2
_REST_C_RATE, _RESTED_S = 0.004, 600.0
_SWEEP_C_RATE, _SWEEP_S = 0.125, 3600.0
_UNIT_WEIGHT_S = 100.0
_WEIGHT_PER_CAPACITY = 100.0
_SWEEP_WEIGHT = 3.0


class DrawnRows(NamedTuple):
    """A trace, the rows drawn from it, and what holds at each of those."""

    trace: Trace
    rows: np.ndarray
    weight: Array
    loaded: np.ndarray
    """Whether current flows there, other than in a sweep."""
    sweep: Array
    """For every row: 1 on a slow charge, -1 on a slow discharge, and 0 elsewhere."""
    rested: np.ndarray
    """The rows at which a long rest ends."""


def draw_samples(traces: Sequence[Trace], span_ah: float) -> list[DrawnRows]:
    directions = [_sweep_direction(trace, span_ah) for trace in traces]
    # Loads mostly discharge, and side reactions stretch a slow charge: it is only a stand-in.
    unwanted = 1 if any((sweep < 0).any() for sweep in directions) else -1
    most_rows = max(_MOST_ROWS // len(traces), _FEWEST_ROWS_A_TRACE)
    samples = []
    for trace, sweep in zip(traces, directions, strict=True):
        weight = _weights(trace, span_ah) * np.where(sweep, _SWEEP_WEIGHT, 1.0)
        # The relaxation after a sweep is that of the steepest part of the curve, and not typical.
        swept_s = np.maximum.accumulate(np.where(sweep, trace.time_s, -np.inf))
        weight[(sweep == unwanted) | ((sweep == 0) & (trace.time_s < swept_s + _SWEEP_S))] = 0
        if weight.any():
            rows, weight = _thinned(weight, most_rows)
            loaded = (np.abs(trace.current_a[rows]) > _REST_C_RATE * span_ah) & (sweep[rows] == 0)
            rested = _ends_of_rests(trace, span_ah)
            samples.append(DrawnRows(trace, rows, weight, loaded, sweep, rested))
    return samples


def step_intervals_s(traces: Sequence[Trace], span_ah: float) -> Array:
    """How soon after each step in current the voltage was read, at the latest."""
    return np.concatenate([trace.interval_s[_steps(trace, span_ah)] for trace in traces])


def _steps(trace: Trace, span_ah: float) -> np.ndarray:
    """The rows at which the current has just changed."""
    larger_a = np.maximum(np.abs(trace.current_a[1:]), np.abs(trace.current_a[:-1]))
    least_a = np.maximum(_STEP_FRACTION * larger_a, 2 * _REST_C_RATE * span_ah)
    return np.flatnonzero(np.abs(np.diff(trace.current_a)) > least_a) + 1


class _Spells:
    """The stretches of steady current between steps."""

    def __init__(self, trace: Trace, span_ah: float) -> None:
        firsts = np.r_[0, _steps(trace, span_ah)]
        self.rows = np.diff(firsts, append=len(trace))
        self.last = firsts + self.rows - 1
        self.lasted_s = trace.time_s[self.last] - trace.time_s[np.maximum(firsts - 1, 0)]
        self.c_rate = np.add.reduceat(trace.current_a, firsts) / self.rows / span_ah


def _sweep_direction(trace: Trace, span_ah: float) -> Array:
    spells = _Spells(trace, span_ah)
    slow = (np.abs(spells.c_rate) > _REST_C_RATE) & (np.abs(spells.c_rate) < _SWEEP_C_RATE)
    return np.repeat(np.sign(spells.c_rate) * (slow & (spells.lasted_s > _SWEEP_S)), spells.rows)


def _ends_of_rests(trace: Trace, span_ah: float) -> np.ndarray:
    """A rest at the very start is taken to have been long."""
    spells = _Spells(trace, span_ah)
    long = (spells.lasted_s >= _RESTED_S) | (spells.last == spells.last[0])
    return spells.last[long & (np.abs(spells.c_rate) <= _REST_C_RATE)]


def _weights(trace: Trace, span_ah: float) -> Array:
    """Weigh rows by time and by charge, so that it does not matter how densely they were logged.

    A circuit's error grows with the current, so hard pulses count for less.
    """
    interval_s = trace.interval_s
    weight = np.minimum(interval_s / _UNIT_WEIGHT_S, 1.0)
    weight += _WEIGHT_PER_CAPACITY * np.abs(trace.held_a) * interval_s / 3600 / span_ah
    c_rate = np.abs(trace.current_a) / span_ah
    weight[0] = c_rate[0] <= _REST_C_RATE
    return weight / (1 + c_rate**2)


def _thinned(weight: Array, most_rows: int) -> tuple[np.ndarray, Array]:
    """Rows drawn evenly by weight, and the weight that each stands for."""
    rows = np.flatnonzero(weight)
    if len(rows) <= most_rows:
        return rows, weight[rows]
    total = np.cumsum(weight)
    share = total[-1] / most_rows
    drawn = np.searchsorted(total, share * (np.arange(most_rows) + 0.5))
    rows, counts = np.unique(drawn, return_counts=True)
    return rows, share * counts
