"""What slow changes say about the sign of the current: charging raises the state of charge, the
counter of charge put in and, over hours, the voltage."""

import numpy as np

from recordings.importers.spool import Spool
from recordings.model import Array

_WINDOWS, _FEWEST_WINDOWS = 20, 5
_LONGEST_WINDOW_S = 1800
_MAJORITY = 0.7
_GAP_STEPS = 10
_SHORTEST_TREND_S = 3600
_LEAST_TREND, _LEAST_MEAN_A = 0.02, 0.1
"""A voltage must move by this share of itself, under a mean current of at least this."""


def sign_by_state_of_charge(spool: Spool, current: str, state_of_charge: str) -> int:
    """1 if it rises with a positive current, -1 if it falls, 0 if it does not tell."""
    _, charge_as, level = _windows(spool, current, state_of_charge)
    return _majority(charge_as, np.diff(level))


def sign_by_voltage_trend(spool: Spool, current: str, voltage: str) -> int:
    span_s, charge_as, volts = _windows(spool, current, voltage)
    if span_s < _SHORTEST_TREND_S or np.nansum(np.abs(charge_as)) < _LEAST_MEAN_A * span_s:
        return 0
    sign = _majority(charge_as, np.diff(volts))
    along_v = np.nansum(np.diff(volts) * np.sign(charge_as)) * sign
    return sign if along_v > _LEAST_TREND * np.nanmedian(volts) else 0


def sign_by_counters(spool: Spool, current: str, counters: str) -> int:
    """A pair counts charge in and out, and so tells either way. One counter may have no sign, so
    only its falling under a positive current says anything."""
    balance = weight = 0.0
    for amps, counts in spool.overlapping(current, counters):
        way = np.sign(np.nan_to_num(amps[1:]))
        if counts.ndim == 2:
            gains = np.nan_to_num(np.diff(np.abs(counts), axis=0)).clip(0)
            votes = way * (gains[:, 0] - gains[:, 1])
        else:
            votes = np.sign(np.nan_to_num(np.diff(counts)))[way > 0]
        balance, weight = balance + votes.sum(), weight + np.abs(votes).sum()
    if counts.ndim == 1 and (balance > 0 or weight < _FEWEST_WINDOWS):
        return 0
    return int(np.sign(balance)) if abs(balance) > _MAJORITY * weight else 0


def _majority(charge_as: Array, changes: Array) -> int:
    votes = np.nan_to_num(charge_as * np.sign(changes))
    is_clear = abs(votes.sum()) > _MAJORITY * np.abs(votes).sum()
    return (
        int(np.sign(votes.sum())) if is_clear and np.count_nonzero(votes) >= _FEWEST_WINDOWS else 0
    )


def _windows(spool: Spool, current: str, level: str) -> tuple[float, Array, Array]:
    """The run's length, the charge in each window of it, and the level at the windows' edges.
    A window with a gap has NaN, since the pack may have been charged unseen."""
    span_s = spool.last("time_s") - next(spool.read("time_s"))[0]
    window_s = np.clip(span_s / _WINDOWS, 1e-3, _LONGEST_WINDOW_S)
    edges: list[Array] = []
    carried = np.zeros((2, 1))
    for time_s, amps, values in spool.overlapping("time_s", current, level):
        steps_s = np.diff(time_s)
        is_gap = (steps_s < 0) | (steps_s > max(_GAP_STEPS * np.median(steps_s), window_s / 2))
        totals = carried + np.cumsum([np.nan_to_num(amps[1:] * steps_s), is_gap], axis=1)
        is_edge = np.diff(time_s // window_s) != 0
        is_edge[0] |= not edges
        edges.append(np.vstack([totals, values[1:]])[:, is_edge])
        carried = totals[:, -1:]
    charge_as, gaps, levels = np.hstack(edges)
    return float(span_s), np.where(np.diff(gaps) > 0, np.nan, np.diff(charge_as)), levels
