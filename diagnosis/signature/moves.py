"""Measure how a channel has moved from its prediction since an onset, for the rivals to judge."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from diagnosis.signature import glr
from diagnosis.signature.common_mode import running_median
from diagnosis.signature.compiling import compiled
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.limits import (
    BLOCK_ROWS,
    DISTINCT,
    LARGE_MOVE_V,
    LASTING_ROWS,
    MARGIN,
    OUTLIER,
    SURE,
    UNEQUAL,
)
from diagnosis.signature.model import FAST_LOAD, LOAD, WINDOW_ROWS
from recordings.model import Array


class Move(NamedTuple):
    """One channel since an onset. Log likelihood ratios are against no change at all."""

    channel: int
    height_v: float
    """Signed: of the best shape of a fault, at the usual load."""
    varying: bool
    """That shape is resistive, and the load has varied."""
    ratio: float
    """Of that shape."""
    ramp_ratio: float
    """Of the best ramp, from any onset."""
    following_ratio: float
    following_share: float
    """Of the common voltage's move."""
    energy: float
    misfit: float
    """The mean square of the normalised innovations that the shape leaves, or 1 if less."""
    level_v: float
    """Where the channel stood from the median just before."""

    @property
    def follows_load(self) -> bool:
        """Whether a healthy share of the common voltage's move fits it as well."""
        fits = self.ratio - self.following_ratio < DISTINCT * self.misfit
        return fits and abs(self.following_share) < UNEQUAL

    @property
    def is_step(self) -> bool:
        """Whether it beats every ramp by a wide margin."""
        return self.ratio - self.ramp_ratio > DISTINCT * self.misfit


class Onset:
    """The likeliest onset of a change on a channel in alarm, and every channel's move since."""

    def __init__(self, bank: FilterBank, channel: int, first: int) -> None:
        self._bank, self._first, self.load = bank, first, bank.load()
        self._scans: dict[int, Array] = {}
        self.row = first + glr.likeliest_onset(self._scan(channel))
        self.slots, self.rows = bank.slots(self.row), bank.rows - self.row
        self._earliest = min(max(bank.rows - WINDOW_ROWS, bank["gap_row"]), self.row - 1)
        self.time_s = bank.time_of(self.row)
        self.lasted_s = bank.time_s - self.time_s
        self.usual_load = math.hypot(*self.load[self.slots].tolist()) / math.sqrt(self.rows)

    def move(self, channel: int) -> Move:
        """One channel's."""
        window, scan = self._bank.window, self._scan(channel)
        amplitudes, ratios = scan[:, self.row - self._first].tolist()
        shape = max(glr.SCANNED_FAULTS, key=ratios.__getitem__)
        precisions = window.precisions[self.slots, channel]
        energy = float((precisions * window.innovations[self.slots, channel] ** 2).sum())
        misfit = (energy - 2 * ratios[shape]) / max(np.count_nonzero(precisions) - 1, 1)
        resistive = shape in (glr.RESISTIVE, glr.RESISTIVE_POLARISING)
        return Move(
            channel,
            amplitudes[shape] * (self.usual_load if resistive else 1.0),
            resistive
            and abs(self.load[self.slots] - self.load[self.slots[0]]).max() > self.usual_load / 4,
            ratios[shape],
            scan[1, :, glr.RAMP].max(),
            ratios[glr.FOLLOWING],
            amplitudes[glr.FOLLOWING],
            energy,
            max(misfit, 1.0),
            self.levels_v[channel],
        )

    @cached_property
    def levels_v(self) -> Array:
        """Each channel's difference from the median, in the three rows before."""
        before = self._bank.window.levels[self._bank.slots(self.row - LASTING_ROWS, self.row)]
        return np.sort(before, axis=0)[1]

    def borne_out(self, channel: int) -> float:
        """The share of a channel's innovations that its readings show without any filter."""
        window, (before_v, after_v) = self._bank.window, self._unloaded_v
        innovations = window.innovations[self.slots, channel]
        weighted = innovations * window.precisions[self.slots, channel]
        moved_v = after_v[:, channel] - median(before_v[-BLOCK_ROWS:, channel])
        return float(weighted @ moved_v / (weighted @ innovations + 1e-30))

    def ranged_v(self, channel: int) -> float:
        """How far a channel has ranged since just before the onset, whatever the load."""
        values = self._bank.window.values[self._bank.slots(self.row - LASTING_ROWS), channel]
        return float(values.max() - values.min())

    def is_sharp(self, channel: int) -> bool:
        """Whether a reading jumped in one row, from calm and under a steady load, unlike a knee."""
        before_v, after_v = self._unloaded_v
        if len(before_v) < BLOCK_ROWS or len(after_v) < 2:
            return False
        *calm_v, jump_v, next_v = abs(
            np.diff(np.append(before_v[-BLOCK_ROWS:, channel], after_v[:2, channel]))
        )
        loads = self.load[self._bank.slots(self.row - BLOCK_ROWS, self.row + 2)]
        steady = np.ptp(loads) * self._bank.ohm < min(jump_v, LARGE_MOVE_V) / SURE
        # At a bend in its curve, a cell may all at once fall faster than the rest.
        fall_v = np.ptp(self._medians_v(self.row - 2, self.row))
        usual_v, largest_v = sorted(calm_v)[len(calm_v) // 2], max(*calm_v, fall_v)
        least_v = max(SURE * usual_v, MARGIN * largest_v, next_v)
        return bool(steady and jump_v > least_v)

    def wandered_v(self, channel: int) -> float:
        """How far a reading ranged in the window before the onset, glitches and load apart."""
        medians_v = self._block_medians_v[:-1, channel]
        return float(medians_v.max() - medians_v.min()) if len(medians_v) else 0.0

    def is_held(self, channel: int) -> bool:
        """Whether a reading has stayed the same since the onset, although the load has not."""
        bank, window = self._bank, self._bank.window
        volts = window.levels[self.slots, channel] + window.rows["median_v"][self.slots]
        loads = window.regressors[self.slots, LOAD]
        range_a = max(bank["highest_a"], 0.0) - min(bank["lowest_a"], 0.0)
        stepped = loads.max() - loads.min() > range_a / 5
        return bank["has_current"] and stepped and volts.max() - volts.min() < 1e-7

    @cached_property
    def load_is_new(self) -> bool:
        """Whether the common voltage has moved much further since the onset than it had lately."""
        steps_v = abs(np.diff(self._medians_v(self._earliest, self._bank.rows), prepend=np.nan))
        return steps_v[-self.rows :].max() > 2 * steps_v[1 : -self.rows].max(initial=0.0)

    @property
    def load_swung(self) -> bool:
        """Whether the load stepped at the onset by over half of all that it has ever ranged."""
        bank = self._bank
        loads = bank.window.regressors[bank.slots(self.row - 2, self.row + 1), LOAD]
        return bool(2 * np.ptp(loads) > bank["highest_a"] - bank["lowest_a"])

    @cached_property
    def unrest_v(self) -> Array:
        """How far each module's reading has wandered in the window, glitches and load apart."""
        return (self._block_medians_v.max(axis=0) - self._block_medians_v.min(axis=0))[:-1]

    @property
    def jumps_v(self) -> Array:
        """Each module's largest move in one row of the window, the load's share apart."""
        return abs(np.diff(np.vstack(self._unloaded_v), axis=0)).max(axis=0)[:-1]

    @cached_property
    def _block_medians_v(self) -> Array:
        """Of each block of rows before the onset, and then of all the rows since."""
        before_v, after_v = self._unloaded_v
        blocks = before_v[len(before_v) % BLOCK_ROWS :].reshape(-1, BLOCK_ROWS, before_v.shape[1])
        return np.vstack([np.sort(blocks, axis=1)[:, BLOCK_ROWS // 2], median(after_v.T)])

    @cached_property
    def _unloaded_v(self) -> tuple[Array, Array]:
        """The window's levels before and after the onset, less the load's share as seen before."""
        bank = self._bank
        slots, before = bank.slots(self._earliest), self.row - self._earliest
        drops_v = bank.ohm * np.array([self.load[slots], bank.window.regressors[slots, FAST_LOAD]])
        drops_v -= drops_v[:, :before].sum(axis=1, keepdims=True) / before
        levels_v, seen_v = bank.window.levels[slots], drops_v[:, :before]
        # A fault in the middle of a short string moves the median level, but not the median move.
        levels_v -= self.levels_v
        if bank.window.rows["skew_v"][slots[:before]].any() or bank.often_skewed:
            levels_v[:, :-1] = less_neighbours(levels_v[:, :-1])
        quiet = np.flatnonzero(self.heights_v <= np.sort(self.heights_v)[(bank.modules - 1) // 2])
        levels_v[:, :-1] -= median(levels_v[:, quiet])[:, None]
        gram = np.einsum("ak,bk->ab", seen_v, seen_v) + LARGE_MOVE_V**2 * np.eye(2)
        shares = np.einsum("ak,kj->aj", np.linalg.solve(gram, seen_v), levels_v[:before])
        levels_v -= np.einsum("ak,aj->kj", drops_v, shares)
        return levels_v[:before], levels_v[before:]

    @cached_property
    def load_step_v(self) -> float:
        """How far the common voltage moved around the onset."""
        stop = min(self.row + 2, self._bank.rows)
        return float(np.ptp(self._medians_v(self.row - LASTING_ROWS, stop)))

    @cached_property
    def fits(self) -> glr.ShapeFits:
        """Every shape on every channel."""
        bank = self._bank
        fits = glr.fit_onset(bank.window, self.row, bank.rows, self.load)
        # A small fault leaks into the common voltage, and so moves all the others a little.
        information = fits.information[:, :-1]
        leaked = median(fits.correlation[:, :-1] / information)
        limit = np.sqrt(self.rows / median(information)) * OUTLIER / bank.modules
        fits.correlation[:, :-1] -= leaked.clip(-limit, limit)[:, None] * information
        return fits

    @cached_property
    def by_shape(self) -> tuple[Array, Array]:
        """Amplitudes and log likelihood ratios, by shape and channel."""
        amplitudes = self.fits.correlation / self.fits.information
        return amplitudes, amplitudes * self.fits.correlation / 2

    @cached_property
    def ratios(self) -> Array:
        """Each channel's log likelihood ratio, for its best shape of a fault."""
        return self.by_shape[1][: glr.FAULT_SHAPES].max(axis=0)

    @cached_property
    def heights_v(self) -> Array:
        """How far each module has moved, as a magnitude. 0 if it has not clearly."""
        amplitudes, ratios = (each[: glr.FAULT_SHAPES, :-1] for each in self.by_shape)
        shapes = ratios.argmax(axis=0)
        heights = abs(amplitudes[shapes, np.arange(len(shapes))])
        return heights * np.where(shapes % 2, self.usual_load, 1.0) * (self.ratios[:-1] > DISTINCT)

    def _medians_v(self, first: int, stop: int) -> Array:
        return self._bank.window.rows["median_v"][self._bank.slots(first, stop)]

    def _scan(self, channel: int) -> Array:
        if channel not in self._scans:
            bank = self._bank
            scan = glr.scan_onsets(bank.window, self._first, bank.rows, self.load, channel)
            self._scans[channel] = scan
        return self._scans[channel]


def less_neighbours(moves_v: Array) -> Array:
    """Each row of the modules' moves, less what runs of neighbours share, as under scan skew."""
    moves_v, smooth_v = np.ascontiguousarray(moves_v), np.empty(moves_v.shape)
    _smooth(moves_v, smooth_v)
    return moves_v - smooth_v


@compiled
def _smooth(table: Array, smooth: Array) -> None:
    for k in range(len(table)):
        running_median(table[k], smooth[k])


def median(values: Array) -> Any:
    """Along the last axis. numpy's own takes several times as long on a small array."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
