"""Measure each module's capacity from how far its voltage falls for the charge drawn."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from diagnosis.cell import Cell
from recordings import Signals
from recordings.model import Array

LEAST_SPAN = 0.2
"""Of the nominal capacity."""
_PLAUSIBLE = 0.3, 2.0
_LAGS_S = 10.0, 100.0
_MOST_ROWS, _LONGEST_STEP_S = 2000, 600.0


def module_capacities_ah(cell: Cell, parallel: int, runs: Sequence[Signals]) -> list[float]:
    """From the run that spans the most charge. Empty if that is too little, or fits no capacity.

    Each module's voltage is fitted by the cell's open-circuit curve, at a starting charge and a
    capacity of its own, plus any multiples of the current and of two lags of it.
    """
    nominal_ah = cell.capacity_ah * parallel
    run = max(runs, key=lambda run: np.ptp(_charge_ah(run)))
    moved, steps_s = _charge_ah(run) / nominal_ah, np.diff(run.time_s)
    if np.ptp(moved) < LEAST_SPAN or not (abs(steps_s) < _LONGEST_STEP_S).all():
        return []
    current_a = _current_a(run)
    kept = np.exp(-np.median(abs(steps_s)) / np.array(_LAGS_S))
    loads_a = np.column_stack([current_a, *(lfilter([1 - k], [1, -k], current_a) for k in kept)])
    shares = []
    for voltage_v in run.voltage_v.T:
        rows = np.flatnonzero((voltage_v > cell.min_v / 2) & (voltage_v < 1.5 * cell.max_v))
        if len(rows) < len(voltage_v) / 2:
            return []
        rows = rows[:: len(rows) // _MOST_ROWS + 1]
        shares.append(_capacity_share(cell, moved[rows], loads_a[rows], voltage_v[rows]))
    plausible = _PLAUSIBLE[0] < min(shares) and max(shares) < _PLAUSIBLE[1]
    return [share * nominal_ah for share in shares] if plausible else []


def _current_a(run: Signals) -> Array:
    assert run.current_a is not None
    return np.nan_to_num(run.current_a)


def _charge_ah(run: Signals) -> Array:
    steps_s = np.nan_to_num(np.diff(run.time_s, prepend=run.time_s[0]))
    return np.cumsum(_current_a(run) * steps_s) / 3600


def _capacity_share(cell: Cell, moved: Array, loads_a: Array, voltage_v: Array) -> float:
    basis, _ = np.linalg.qr(loads_a)

    def errors_v(guess: Array) -> Array:
        left_v = voltage_v - cell.ocv(guess[0] + moved * guess[1])
        return left_v - basis @ (left_v @ basis)

    first_soc = np.median(cell.soc_at(voltage_v) - moved)
    return float(1 / max(least_squares(errors_v, [first_soc, 1.0], diff_step=1e-3).x[1], 1e-9))
