"""Set the correlation method's thresholds from healthy runs, as its authors did for their bench."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from diagnosis.calibration.capacity import module_capacities_ah
from diagnosis.calibration.tuning import Tuning, rounded
from diagnosis.pcc import kernel, patterns
from diagnosis.pcc.alignment import StepAlignment
from diagnosis.pcc.diagnoser import TracingPccDiagnoser
from diagnosis.pcc.isolation import open_range_ohm
from diagnosis.pcc.options import NEVER_A, Options
from diagnosis.readings import Lag
from diagnosis.verdicts import Pack
from recordings import Signals
from recordings.model import Array

Flags = NDArray[np.bool_]

_DEFAULTS = Options()
_CURRENT_STEP_SHARES = (0.1, 0.2, 0.35)
"""Of the peak current: the values of TI that are tried."""
_ROWS_PER_REFRESH = 300
_LEAST_LOAD_STEP_V, _FEWEST_LOAD_STEPS = 3e-3, 10
_LEAST_STEP_V, _LEAST_FALL = 2e-3, 1e-8
"""Floors for TV and for 1 - Th, since no run shows all that a healthy pack does."""
_LAG_ROWS, _LAGGING_SHARE = 0.5, 0.05
_NOISE_IN_LIMIT, _NOISE_IN_LARGEST = 3.2, 2.0
"""In standard deviations of a step: the least TV, and what noise adds to the largest step."""
_SPLIT_MEDIANS = 5.0
"""A row is searched for a split if its largest step is this many times the usual one."""
_WAVE_SWINGS, _CONFIRM_ROWS, _REFRESH_MEMORY = 2.0, 4, 0.9
_BINS, _SPREAD_REACH = 40, 1.5


def tune_pcc(pack: Pack, runs: Sequence[Signals], margin: float) -> Tuning:
    """Put each threshold `margin` times as far out as the healthy rows went."""
    warnings: list[str] = []
    found: dict[str, Any] = {"warn": True, "scan_skew": "watch", "confirm_rows": _CONFIRM_ROWS}
    found["refresh_memory"] = _REFRESH_MEMORY
    _trace(pack, [run[:1] for run in runs], found)  # Refuses what the method cannot take.
    if (ohms := _resistances_ohm(runs)) is None:
        warnings.append("the load hardly steps, so no resistance was measured. Use a drive cycle.")
    else:
        found["resistance_ohm"] = rounded(ohms)
        # A wave that outweighs the load makes a coefficient fall alike at rest and under load.
        swing_v = np.median(ohms) * np.nanmax(abs(_current_a(runs)))
        found |= {"wave_v": rounded([_WAVE_SWINGS * swing_v])[0], "wave_decay": 0.0}
        if pack.layout.parallel > 1:
            bounds_ohm = open_range_ohm(float(np.median(ohms)), pack.layout.parallel)
            found["open_min_ohm"], found["open_max_ohm"] = rounded(bounds_ohm)
    if capacities_ah := pack.cell and module_capacities_ah(pack.cell, pack.layout.parallel, runs):
        found |= {"capacity_ah": rounded(capacities_ah), "module": np.argmin(capacities_ah) + 1}
    else:
        warnings.append(
            "no capacities were measured: that takes the cell, and a run over 20 % of its charge."
        )

    step_v, split = _tune_current_step(pack, runs, found, margin)
    found["step_v"] = found["far_step_v"] = rounded([step_v])[0]
    envelope = _tune_coefficients(pack, runs, found, split, margin)
    return Tuning(Options.model_validate(found), margin, warnings, envelope)


def _current_a(runs: Sequence[Signals]) -> Array:
    return np.concatenate([run.current_a for run in runs if run.current_a is not None])


def _trace(pack: Pack, runs: Sequence[Signals], options: dict[str, Any]) -> tuple[Array, Flags]:
    """The runs' traces, end to end, and the rows to which the usual thresholds apply."""
    traces, usual = [], []
    for run in runs:
        trace, soc = TracingPccDiagnoser(pack, **options).trace(run)
        traces.append(trace)
        usual.append(~(soc < _DEFAULTS.low_soc) & (np.arange(len(run)) >= _DEFAULTS.window))
    joined = np.concatenate(traces)
    judged = np.isfinite(joined[:, kernel.COEFFICIENT, 0])
    return joined, _unless_too_few(np.concatenate(usual) & judged, judged)


def _unless_too_few(chosen: Flags, otherwise: Flags) -> Flags:
    return chosen if chosen.sum() >= _DEFAULTS.window else otherwise


def _resistances_ohm(runs: Sequence[Signals]) -> Array | None:
    """Each module's step against the common one, which holds even if the current is out of step."""
    steps_v = np.concatenate([np.diff(run.voltage_v, axis=0) for run in runs])
    steps_a = np.concatenate([np.diff(run.current_a) for run in runs if run.current_a is not None])
    whole = np.isfinite(steps_a) & (abs(steps_v) < 1).all(axis=1)
    steps_v, steps_a = steps_v[whole], steps_a[whole]
    common_v = np.median(steps_v, axis=1)
    if (abs(common_v) > _LEAST_LOAD_STEP_V).sum() < _FEWEST_LOAD_STEPS or not steps_a.any():
        return None
    largest = np.sort(abs(common_v))[-max(len(common_v) // 10, _FEWEST_LOAD_STEPS)]
    large = abs(common_v) >= max(largest, _LEAST_LOAD_STEP_V)
    shares = np.median(steps_v[large] / common_v[large, None], axis=0)
    largest_a = np.sort(abs(steps_a))[-large.sum() :]
    ohms = shares * np.linalg.norm(common_v[large]) / np.linalg.norm(largest_a)
    return ohms if (ohms > 0).all() else None


def _tune_current_step(
    pack: Pack, runs: Sequence[Signals], found: dict[str, Any], margin: float
) -> tuple[float, Flags]:
    """Set TI. Return the TV that goes with it, and the rows whose scan was split."""
    current_a = _current_a(runs)

    def steps_v(current_step_a: float) -> tuple[Array, Flags]:
        options = found | {"current_step_a": current_step_a, "step_v": 1e9, "far_step_v": 1e9}
        trace, usual = _trace(pack, runs, options | {"start_step_v": 1e9, "low_step_v": 1e9})
        return np.nan_to_num(trace[:, kernel.TRACED_STEP, :-1]), usual

    unrefreshed_v, usual = steps_v(NEVER_A)
    if "resistance_ohm" in found:
        ohms = np.array(found["resistance_ohm"])
        _, split = _aligned(pack, unrefreshed_v, current_a, ohms, expected=False)
        if split.any() or any(map(_lags, runs)):  # A refresh would then measure the lag.
            found |= {"scan_skew": "expect", "current_step_a": NEVER_A}
            aligned_v, split = _aligned(pack, unrefreshed_v, current_a, ohms, expected=True)
            return _step_limit_v(aligned_v[usual], margin), split

    changes_a, peak_a = abs(np.diff(current_a)), np.nanmax(abs(current_a))
    tried_a = [
        max(step_a, _DEFAULTS.min_current_step_a)
        for step_a in rounded(peak_a * np.array(_CURRENT_STEP_SHARES))
        if (changes_a > step_a).sum() * _ROWS_PER_REFRESH > len(changes_a)
    ]
    limits_v = {
        step_a: _step_limit_v(steps_v(step_a)[0][usual], margin)
        for step_a in tried_a or [_DEFAULTS.min_current_step_a]
    }
    found["current_step_a"] = min(limits_v, key=limits_v.__getitem__)
    return limits_v[found["current_step_a"]], np.zeros_like(usual)


def _lags(run: Signals) -> bool:
    assert run.current_a is not None
    lag = Lag(1).update(np.median(run.voltage_v, axis=1), run.current_a)
    return bool((abs(lag) > _LAG_ROWS).mean() > _LAGGING_SHARE)


def _aligned(
    pack: Pack, steps_v: Array, current_a: Array, ohms: Array, *, expected: bool
) -> tuple[Array, Flags]:
    """The steps less any splits, and the rows that had one, unless there are too few to believe."""
    crossover = pack.layout.sensing == "crossover"
    alignment = StepAlignment(len(ohms), crossover=crossover, expected=expected)
    apart_v = abs(_own_steps_v(steps_v)).max(axis=1)
    limit_v = max(_SPLIT_MEDIANS * np.median(apart_v), _LEAST_STEP_V)
    aligned_v, split = steps_v.copy(), np.zeros(len(steps_v), bool)
    for row in np.flatnonzero(apart_v > limit_v).tolist():
        alignment.note_loads(row + 2, current_a[max(row - 2, 0) : row + 2].tolist())
        aligned_v[row] = alignment.aligned(steps_v[row], ohms, limit_v, row)
        split[row] = abs(_own_steps_v(aligned_v[row])).max() < apart_v[row] / 2
    return aligned_v, split


def _own_steps_v(steps_v: Array) -> Array:
    return steps_v - np.median(steps_v, axis=-1, keepdims=True)


def _step_limit_v(steps_v: Array, margin: float) -> float:
    """TV, from each sensor's healthy steps against the others. Glitches are left out.

    Noise may pass it now and then: such a step does not last, nor lower a coefficient.
    """
    own_v = _own_steps_v(steps_v)
    undone = abs(own_v[:-1] + own_v[1:]) < patterns.UNDONE * abs(own_v[:-1])
    undoing = np.roll(undone, 1, axis=0)
    largest_v, noise_v = abs(own_v[:-1])[~undone & ~undoing].max(initial=0.0), own_v.std()
    beyond_noise_v = margin * (largest_v - _NOISE_IN_LARGEST * noise_v)
    return float(max(beyond_noise_v, _NOISE_IN_LIMIT * noise_v, _LEAST_STEP_V))


def _tune_coefficients(
    pack: Pack, runs: Sequence[Signals], found: dict[str, Any], split: Flags, margin: float
) -> Array:
    """Set Th and Thp. Return the healthy envelope with Th beside it."""
    trace, usual = _trace(pack, runs, found)
    in_window = np.convolve(split, np.ones(_DEFAULTS.window))[: len(split)] > 0
    trace = trace[_unless_too_few(usual & ~in_window, usual)]
    falls = np.maximum(1 - trace[:, kernel.COEFFICIENT], _LEAST_FALL)
    spread_v = trace[:, kernel.SPREAD, :-1].ravel()
    widest_v = max(spread_v.max(), 1e-6)

    bins = np.minimum(spread_v / widest_v * _BINS, _BINS - 1).astype(int)
    deepest = np.zeros(_BINS)
    np.maximum.at(deepest, bins, falls[:, :-1].ravel())
    z, deepest = np.flatnonzero(deepest) / _BINS, deepest[deepest > 0]
    # The lowest cubic over the envelope that never falls as the spread grows.
    powers = np.vander(z, 4)
    weights = np.bincount(bins)[np.unique(bins)]
    scale = margin * deepest.max()
    fall = scale * linprog(weights @ powers, -powers, -deepest / deepest.max()).x
    cube, square, linear = rounded(-fall[:3] / widest_v ** np.arange(3, 0, -1) + 0.0)
    found |= {
        "threshold": _threshold(float(np.polyval(fall, z[0]))),
        "threshold_cubic": (cube, square, linear, _threshold(fall[3])),
        "max_spread_v": rounded([_SPREAD_REACH * widest_v])[0],
        "equal_soc": 0.0,
    }
    if all(run.pack_voltage_v is not None for run in runs):
        found["pack_threshold"] = _threshold(margin * falls[:, -1].max())
    return np.column_stack([z * widest_v, 1 - deepest, 1 - np.polyval(fall, z)])


def _threshold(fall: float) -> float:
    return round(max(1 - rounded([fall])[0], 0.0), 12)
