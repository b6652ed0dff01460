"""The regression's columns and penalties.

Given the state of charge and the time constants, the voltage is linear in these unknowns:

    offset of slow sweeps | rises of the OCV | r0 | a pair's resistances, for each time constant

A slow sweep gives the OCV curve its shape but not its level, which hysteresis falsifies. The smooth
offset lets rests set the level, and keeps the sweep from saying anything about resistances.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from diagnosis.fitting.evidence import DrawnRows
from diagnosis.fitting.response import between_knots, pair_voltages
from recordings.model import Array

_END = np.array([0, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03])
OCV_SOC = np.r_[_END, np.arange(4, 97, 2) / 100, 1 - _END[::-1]].round(3)
_GRID_SOC = np.array([0, 2.5, 5, 7.5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 95, 100]) / 100
_PULSE_SET_SOC, _BETWEEN_SETS_SOC = 0.05, 0.01

# Each penalty is on a voltage, and counts as much as a row of this weight.
_OCV_BENDING = 0.1
_R0_CHANGE, _R0_SIZE = 0.03, 1e-7
_PAIR_CHANGE, _PAIR_SIZE = 1e-3, 1e-5
# A pair much slower than this passes for part of the OCV curve, so the data must insist on it.
_SLOW_S = 40.0
_OFFSET_CHANGE, _OFFSET_SIZE = 0.3, 0.01


def circuit_knots(placed: Sequence[tuple[DrawnRows, Array]]) -> Array:
    """Knots only where there is data: one for each set of pulses, and a grid where a load runs."""
    reached, strides = [], [0.0]
    for sample, soc in placed:
        rows = sample.rows[sample.loaded]
        reached += soc[rows].tolist()
        strides.append(np.abs(soc[rows] - soc[np.maximum(rows - 1, 0)]).max(initial=0))
    soc = np.sort(reached)
    gaps = np.flatnonzero(np.diff(soc) > max(_BETWEEN_SETS_SOC, 1.5 * max(strides)))
    knots = []
    for run in np.split(soc, gaps + 1) if reached else []:
        if np.ptp(run) < _PULSE_SET_SOC:
            knots.append(run.mean())
        else:
            inside = (
                np.abs(_GRID_SOC - (run[0] + run[-1]) / 2) < np.ptp(run) / 2 - _BETWEEN_SETS_SOC
            )
            knots += [run[0], *_GRID_SOC[inside], run[-1]]
    return np.unique(np.round(knots, 3)) if len(knots) > 1 else np.array([0.0, 1.0])


def columns(sample: DrawnRows, soc: Array, knots: Array, taus_s: Array) -> Array:
    trace, rows, loaded = sample.trace, sample.rows, sample.sweep == 0
    return np.hstack(
        [
            hats(soc[rows], knots) * ~loaded[rows, None],
            hats(soc[rows], OCV_SOC)[:, ::-1].cumsum(axis=1)[:, ::-1],
            hats(soc[rows], knots) * (trace.current_a * loaded)[rows, None],
            *pair_voltages(replace(trace, held_a=trace.held_a * loaded), soc, knots, taus_s, rows),
        ]
    )


def hats(soc: Array, knots: Array) -> Array:
    """Rows by knots: the weights that interpolate a table."""
    left, along = between_knots(soc, knots)
    weights = np.zeros((len(soc), len(knots)))
    weights[np.arange(len(soc)), left] = 1 - along
    weights[np.arange(len(soc)), left + 1] = along
    return weights


def penalties(knots: int, taus_s: Array, capacity_ah: float) -> Array:
    """Where the data is silent, the OCV runs straight and resistances stay level."""
    spacing = np.diff(OCV_SOC)
    slopes = np.eye(len(OCV_SOC))[1:] / spacing[:, None]
    bends = np.diff(slopes, axis=0) * np.minimum(spacing[1:], spacing[:-1])[:, None]
    offset = _level(knots, _OFFSET_CHANGE, _OFFSET_SIZE)
    # A resistance is judged by the voltage that it drops at 1C.
    resistances = [
        _level(knots, _R0_CHANGE, _R0_SIZE),
        *(_level(knots, _PAIR_CHANGE, _PAIR_SIZE * (1 + (tau / _SLOW_S) ** 4)) for tau in taus_s),
    ]
    bending = _OCV_BENDING * bends.T @ bends
    return block_diag(offset, bending, *(capacity_ah**2 * block for block in resistances))


def _level(knots: int, change: float, size: float) -> Array:
    changes = np.diff(np.eye(knots), axis=0)
    return change * changes.T @ changes + size * np.eye(knots)
