"""Averages of the readings themselves, over ten minutes each and over the whole log."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature.compiling import compiled, inner
from diagnosis.signature.limits import GLITCH_ROWS, LARGE_MOVE_V
from diagnosis.signature.model import SLOW_S, MarkedRows, lowpass
from recordings.model import Array

PERIOD_S = 600.0
PERIODS = 1008
"""A week of them is kept, or more of a log with gaps."""
BATCH = 18
"""The leak test is run after so many."""

ELAPSED_S, TIME_S, MEDIAN_V, CURRENT_A, SLOW_CURRENT_A, CHARGE_AS = range(6)
_COMMON = CHARGE_AS + 1

_STATE = np.dtype(
    [(name, "f8") for name in ("elapsed_s", "begun_s", "slow_a", "charge_as", "median_v")]
    + [(name, "i8") for name in ("periods", "rows")]
)
EXTREME = np.dtype(
    [(name, "f8") for name in ("volts", "apart_v", "time_s", "last_apart_v")]
    + [(name, "i8") for name in ("module", "last_module")]
)


class Sums(NamedTuple):
    """A module's *level* is its reading less the median."""

    common: Array
    """A ring of periods, by ELAPSED_S and the rest. The open one holds sums, the others means."""
    levels_v: Array
    """The same, by module. NaN where a module was absent."""
    counts: Array
    total_v: Array
    total_counts: Array
    early_v: Array
    """The first period's levels."""
    last_v: Array
    step_products: Array
    """Over steps of the load: each level's step times the median's, and the median's squared."""
    extremes: NDArray[Any]
    """The lowest reading and the highest, of those that stood out for two rows."""


class Averages:
    """What the leak test and the standing differences are computed from."""

    def __init__(self, modules: int) -> None:
        self._states = np.zeros(1, _STATE)
        counts, total_v, total_counts = np.zeros((3, modules))
        early_v, last_v = np.full((2, modules), np.nan)
        self.sums = Sums(
            np.zeros((PERIODS, _COMMON)),
            np.zeros((PERIODS, modules)),
            *(counts, total_v, total_counts, early_v, last_v),
            np.zeros((2, modules)),
            np.zeros(2, EXTREME),
        )

    @property
    def periods(self) -> int:
        """How many are complete."""
        return int(self._states["periods"][0])

    def slots(self) -> NDArray[np.intp]:
        """Where the complete periods are, oldest first."""
        return np.arange(max(self.periods - PERIODS + 1, 0), self.periods) % PERIODS

    def add(self, block: MarkedRows, rows: range) -> int:
        """Take rows until a batch of periods is complete. Return the next row."""
        return _add(block, rows.start, rows.stop, self._states, self.sums)


@compiled
def _add(block: MarkedRows, start: int, stop: int, states: NDArray[Any], sums: Sums) -> int:
    state = states[0]
    for k in range(start, stop):
        if not block.fresh[k]:
            continue
        periods, step_s, median_v = state.periods, block.step_s[k], block.median_v[k]
        if block.after_gap[k] or (
            state.elapsed_s + step_s - state.begun_s >= PERIOD_S and state.rows > GLITCH_ROWS
        ):
            _close(state, sums)
        state.elapsed_s += step_s
        if not state.rows:
            state.begun_s = state.elapsed_s
        current_a = 0.0 if np.isnan(block.current_a[k]) else block.current_a[k]
        state.slow_a = lowpass(state.slow_a, current_a, step_s, SLOW_S)
        state.charge_as += 0.0 if block.after_gap[k] else step_s * current_a
        state.rows += 1
        at = state.periods % PERIODS
        common = (
            state.elapsed_s,
            block.time_s[k],
            median_v,
            current_a,
            state.slow_a,
            state.charge_as,
        )
        for i in range(len(common)):
            sums.common[at, i] += common[i]
        step_v = 0.0 if block.after_gap[k] else median_v - state.median_v
        state.median_v = median_v
        _add_levels(block, k, step_v * (abs(step_v) > LARGE_MOVE_V), sums.levels_v[at], sums)
        if state.periods > periods and state.periods % BATCH == 0:
            return k + 1
    return stop


@inner
def _add_levels(block: MarkedRows, k: int, step_v: float, levels_v: Array, sums: Sums) -> None:
    volts, present, median_v = block.voltage_v[k], block.present[k], block.median_v[k]
    last_v, lowest_v, highest_v = sums.last_v, 0.0, 0.0
    if step_v:
        for j in range(len(volts)):
            known = present[j] & (last_v[j] == last_v[j])
            sums.step_products[0, j] += (volts[j] - median_v - last_v[j]) * step_v if known else 0.0
            sums.step_products[1, j] += step_v**2 * known
    for j in range(len(volts)):
        last_v[j] = volts[j] - median_v if present[j] else np.nan
    for j in range(len(volts)):
        level_v = last_v[j] if present[j] else 0.0
        levels_v[j] += level_v
        sums.counts[j] += present[j]
        lowest_v, highest_v = min(lowest_v, level_v), max(highest_v, level_v)
    for side, apart_v in enumerate((lowest_v, highest_v)):
        extreme, module = sums.extremes[side], -1
        further = not extreme.volts or (median_v + apart_v - extreme.volts) * (side - 0.5) > 0
        # Each limit is met while the current runs towards it, if the current is known.
        if further and not block.current_a[k] * (side - 0.5) <= 0:
            for j in range(len(volts)):
                module = j if last_v[j] == apart_v else module
            if module == extreme.last_module and 2 * abs(extreme.last_apart_v) >= abs(apart_v):
                extreme.volts, extreme.apart_v = median_v + apart_v, apart_v
                extreme.module, extreme.time_s = module, block.time_s[k]
        extreme.last_module, extreme.last_apart_v = module, apart_v


@inner
def _close(state: Any, sums: Sums) -> None:
    """Turn the open period's sums into means, and open another. One cut very short is dropped."""
    at = state.periods % PERIODS
    common, levels_v = sums.common[at], sums.levels_v[at]
    for i in range(len(common)):
        common[i] /= state.rows
    for j in range(len(levels_v)):
        sums.total_v[j] += levels_v[j]
        sums.total_counts[j] += sums.counts[j]
        levels_v[j] = levels_v[j] / sums.counts[j] if 2 * sums.counts[j] > state.rows else np.nan
        sums.early_v[j] = sums.early_v[j] if state.periods else levels_v[j]
        sums.counts[j] = 0.0
    state.periods += state.rows > GLITCH_ROWS
    state.rows, at = 0, state.periods % PERIODS
    for i in range(len(common)):
        sums.common[at, i] = 0.0
    for j in range(len(levels_v)):
        sums.levels_v[at, j] = 0.0
