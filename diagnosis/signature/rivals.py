"""The rival hypotheses: what a healthy pack or its log does that can pass for an abrupt fault."""

import math
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from diagnosis.signature import glr
from diagnosis.signature.fault_log import FaultLog
from diagnosis.signature.filter_bank import FilterBank, Indices
from diagnosis.signature.hypotheses import AMPLITUDE_DOUBT
from diagnosis.signature.limits import (
    BLOCK_ROWS,
    CROWD,
    DAY_S,
    DISTINCT,
    EMPTY_V,
    FANNED_V,
    GLITCH_ROWS,
    KNEE_V,
    LARGE_MOVE_V,
    LARGEST_BLEED_V,
    MARGIN,
    SMALLEST_STEPS,
    SMALLEST_V,
    UNEQUAL,
    WANDER_V,
)
from diagnosis.signature.model import FAST_S, WINDOW_ROWS
from diagnosis.signature.moves import Move, Onset
from diagnosis.verdicts import Observation
from recordings.model import Array

SKEW_LEFT = 0.2
"""The share of recent scan skew that may survive its removal."""
STEP_MARGIN = 2.0
"""The log likelihood ratio by which a step must beat a ramp."""
LEAST_EXPLAINED = 0.93
"""A shape fits if it leaves under twice the noise, or explains this share of the move."""
BORNE_OUT = 1 - AMPLITUDE_DOUBT
"""The share of a move that the readings must show without any filter."""
LARGEST_BLEED_A, BALANCED_ABOVE_V = 0.3, 3.35
"""Balancers draw no more than the first, and work above the plateau of LFP."""


class Rivals:
    """Names the healthy cause that explains a move, and remembers those that it has seen."""

    def __init__(self, bank: FilterBank, log: FaultLog) -> None:
        self._bank, self._log = bank, log
        self._unexplained_v, self._unexplained_row = np.zeros((2, bank.modules + 1))
        self._bleed_v = self._bleed_s = 0.0
        self._counts: Counter[str] = Counter()
        self._first_s: dict[str, float] = {}

    def floor_v(self, channel: int) -> float:
        """The smallest move that the instruments can be believed on."""
        bank = self._bank
        recent = bank.slots_since_gap(WINDOW_ROWS // 2)
        skew_v = bank.window.rows["skew_v"][recent].sum() / len(recent)
        floor_v = max(SMALLEST_V, SMALLEST_STEPS * bank["resolution_v"], SKEW_LEFT * skew_v)
        if channel < bank.modules:
            return floor_v
        return max(floor_v * math.sqrt(bank.modules), SMALLEST_STEPS * bank["pack_resolution_v"])

    def of_shape(self, move: Move, onset: Onset) -> str | None:
        """The rival to a move being a step at all, if there is one."""
        # A load that varies spreads the rounding out, so that a smaller move shows.
        if abs(move.height_v) < self.floor_v(move.channel) * (2 / 3 if move.varying else 1.0):
            return "noise"
        if move.misfit > MARGIN**2 and 2 * move.ratio < LEAST_EXPLAINED * move.energy:
            return "erratic"
        # Away from the knees, no healthy cell drifts far in a few seconds.
        brief = onset.lasted_s < FAST_S and onset.rows >= BLOCK_ROWS
        sudden = brief and self._bank["slow_v"] > KNEE_V
        if move.ratio - move.ramp_ratio < (-DISTINCT if sudden else STEP_MARGIN) * move.misfit:
            return "drift"
        return None

    def of_channel(self, move: Move, onset: Onset) -> str | None:
        """The rival to a step being a new fault, from its channel's own state and past."""
        bank, height_v = self._bank, abs(move.height_v)
        if height_v < MARGIN * self._recent_v(move.channel):
            return "erratic"
        if onset.ranged_v(move.channel) < height_v / 2 or onset.borne_out(move.channel) < BORNE_OUT:
            return "filter"
        if move.channel == bank.modules:
            return None
        # A module that has just become faulty is not yet foreseen as well as the rest.
        if self._log.on(move.channel) and height_v < UNEQUAL * onset.unrest_v[move.channel]:
            return "covered"
        if onset.is_held(move.channel):
            return "held"
        if move.channel in (0, bank.modules - 1) and onset.rows <= BLOCK_ROWS:
            # The end of a scan has only one neighbour, and may be a whole step of the load away.
            recent = bank.window.rows[bank.slots(max(bank.rows - WINDOW_ROWS // 2, 0))]
            step_v = abs(np.diff(recent["median_v"])).max() * recent["skew_v"].any()
            if bank["skewed_rows"] and height_v < max(step_v, onset.load_step_v):
                return "skew"
        # A few rows give no level to start from, least of all skewed ones.
        needed = BLOCK_ROWS if bank.often_skewed else GLITCH_ROWS
        if onset.row - bank["gap_row"] <= needed or onset.row < BLOCK_ROWS:
            return "gap"
        if bank["slow_v"] < KNEE_V and not onset.is_sharp(move.channel):
            # A cell at a knee may come all the way back to the rest, or go half as far again.
            returning = move.level_v * bank.window.innovations[onset.slots, move.channel].sum() < 0
            room_v = (abs(move.level_v) - FANNED_V) * (1.5 if returning else 0.5)
            # Nearer empty, any difference grows under a heavy load.
            room_v = max(room_v, abs(move.level_v) / 3 * (bank["slow_v"] < EMPTY_V))
            if height_v < max(room_v, onset.wandered_v(move.channel)):
                return "knee"
        return "load" if _follows_load(move, onset) else None

    def of_pack(self, move: Move, moved: Collection[int], onset: Onset) -> str | None:
        """The rival to a step being a fault of the `moved` channels, from the other modules."""
        height_v, others = abs(move.height_v), np.ones(self._bank.modules + 1, bool)
        others[list(moved)] = False
        second, first = _two_largest(onset.heights_v * others[:-1])
        if first > CROWD[0] * height_v or second > CROWD[1] * height_v:
            return "crowd"
        others[self._log.changed_s > self._bank.time_of(self._bank.rows)] = False
        others[[j for fault in self._log.active for j in fault.change.channels]] = False
        # A balancer's steps are sharp too, but no larger than those that came before.
        sharp = onset.is_sharp(move.channel)
        unrest_v = np.minimum(onset.unrest_v, onset.jumps_v) if sharp else onset.unrest_v
        second, first = _two_largest(unrest_v * others[:-1])
        least_v = (1.0 if sharp else MARGIN) * (max(second, CROWD[1] * first) - WANDER_V)
        return "unrest" if height_v < least_v else None

    def could_be_bleed(self, step_v: float, level_v: float) -> bool:
        """Whether a balancer could step a module that stands so far from the median."""
        bank = self._bank
        if abs(step_v) < MARGIN * self.bleed_v:
            return True
        # The first pulse is electrically a short, but of a high cell and of a small current.
        most_v = LARGEST_BLEED_A * bank.ohm if bank.typical() else LARGE_MOVE_V / 2
        high = level_v + max(step_v, 0.0) > -bank["resolution_v"]
        balancing = bank.from_bms and bank["slow_v"] > BALANCED_ABOVE_V
        return balancing and high and abs(step_v) < min(most_v, LARGEST_BLEED_V)

    @property
    def bleed_v(self) -> float:
        """The size of the balancing steps seen lately."""
        return self._bleed_v * math.exp(-abs(self._bank.time_s - self._bleed_s) / DAY_S)

    def open_wire(self, move: Move, onset: Onset) -> int | None:
        """The module beneath an open sense wire, if a neighbour alone has mirrored this move."""
        bank, j = self._bank, move.channel
        latest_v = bank.window.innovations[onset.slots[-1], max(j - 1, 0) : j + 2].tolist()
        if not min(latest_v) < -max(latest_v) / 2 < min(latest_v) / 4:
            return None
        amplitudes, ratios = onset.by_shape
        shape = max((glr.CONSTANT, glr.RAMP), key=lambda shape: ratios[shape, j])
        volts = amplitudes[glr.CONSTANT]
        least_v = max(2 * self.floor_v(j), LARGE_MOVE_V, MARGIN * self.bleed_v)
        others = (glr.RESISTIVE, glr.RESISTIVE_POLARISING, glr.FOLLOWING)
        for k in (j - 1, j + 1):
            if 0 <= k < bank.modules and mirrored(volts, j, k, onset.levels_v, bank["slow_v"]):
                with_load = ratios[others, :][:, (j, k)].sum(axis=1).max()
                timed = ratios[shape, j] + ratios[shape, k] > with_load
                biased = ratios[glr.CONSTANT, -1] > DISTINCT and 2 * abs(volts[-1]) > abs(volts[j])
                shown = min(onset.borne_out(j), onset.borne_out(k)) > BORNE_OUT
                if abs(volts[j]) > least_v and timed and shown and not biased:
                    return min(j, k)
        return None

    def note(self, rival: str, move: Move, onset: Onset) -> None:
        """Remember a move that was put down to a rival."""
        height_v, time_s = abs(move.height_v), self._bank.time_s
        # Several sharp little steps under a steady load are balancing too, or a chip's shift.
        if (
            rival == "crowd"
            and move.is_step
            and onset.load_step_v < height_v < MARGIN * LARGEST_BLEED_V
        ):
            rival = "balancing"
        if rival == "balancing" and height_v > self.bleed_v:
            self._bleed_v, self._bleed_s = min(height_v, LARGEST_BLEED_V), time_s
        elif rival == "balancing":
            self._bleed_v, self._bleed_s = self.bleed_v, time_s
        self._counts[rival] += 1
        self._first_s.setdefault(rival, onset.time_s)

    def note_unexplained(self, channels: Indices, heights_v: Array) -> None:
        """Raise these channels' thresholds for a while."""
        self._unexplained_v[channels] = np.maximum(self._recent_v(channels), heights_v)
        self._unexplained_row[channels] = self._bank.rows

    def observations(self) -> Iterator[Observation]:
        """What was put down to healthy causes, and so could hide a fault."""
        for kind, rivals, what in (
            (
                "balancing",
                ["balancing", "bleed-sized"],
                "small steps that look like balancing or a chip's shift",
            ),
            (
                "not_judged",
                ["knee", "crowd", "unrest"],
                "moves of several cells at once, or of one at a knee",
            ),
        ):
            if count := sum(self._counts[rival] for rival in rivals):
                first_s = min(self._first_s.get(rival, math.inf) for rival in rivals)
                message = f"{what}, which would hide a fault of their size: {count}"
                yield Observation(kind, f"{message}, from {first_s:.0f} s", time_s=first_s)

    def _recent_v(self, channels: int | Indices) -> Array:
        age = self._bank.rows - self._unexplained_row[channels]
        return self._unexplained_v[channels] * np.exp(-age / WINDOW_ROWS)


def _follows_load(move: Move, onset: Onset) -> bool:
    """Whether a move is the filter's error in foreseeing a new or a very wide step of the load."""
    if move.follows_load:
        return onset.load_is_new or onset.load_swung
    most_v = min(UNEQUAL / 3 * onset.load_step_v, LARGE_MOVE_V / 2)
    return abs(move.height_v) < most_v and onset.load_swung


def _two_largest(values: Array) -> list[float]:
    return np.sort(values)[-2:].tolist()


def mirrored(moves_v: Array, j: int, k: int, levels_v: Array, common_v: float) -> bool:
    """Whether modules j and k alone have moved, equally and oppositely, and not at a knee."""
    size_v = abs(moves_v[j] - moves_v[k]) / 2
    if abs(moves_v[j] + moves_v[k]) >= CROWD[1] * size_v:
        return False
    others_v = abs(np.delete(moves_v[:-1], (j, k))).max()
    fanned = common_v < KNEE_V and abs(levels_v[[j, k]]).max() > FANNED_V
    return others_v < CROWD[1] * size_v and not fanned
