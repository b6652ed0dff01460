"""After an alarm: which faults fit the residuals, and at what size.

Every fault, at each of a few onsets, is a hypothesis with a size of its own. It predicts the
residuals by its signature, less what calibration has absorbed of it since (the generalised
likelihood ratio of Willsky and Jones). Those that predict clearly worse than the best are dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.residual.alarms import dots
from diagnosis.residual.monitor import Row
from diagnosis.residual.suspects import Suspects, reported_as
from diagnosis.verdicts import Candidate
from recordings.faults import STUCK_SWITCHES
from recordings.model import Array

ONSETS = (1, 2, 3, 5, 8, 13, 21, 34, 55)
"""Rows ago, the latest counting as 1."""

# Costs are in squared standard deviations.
_JUMP_COST = 34.0
"""Enough to rule out a fault that must change its size to keep up with one that need not."""
_WITHIN_NOISE = 2.0
"""A row's difference up to this is no evidence, however many rows there are."""
_RULED_OUT = 30.0
_SURE = 4.0
_GONE = 0.25

_HYPOTHESIS = np.dtype(
    [("fault", np.intp), ("jumped", bool)]
    + [
        (name, float)
        for name in (
            *("onset_s", "size", "variance", "cost", "lag", "largest", "wander", "sign"),
            *("peak", "best_size", "best_doubt"),
        )
    ]
)


class Fit(NamedTuple):
    onset_s: float
    size: float
    """In the bank's terms: a leak is a conductance, and a stuck switch is 1."""
    stuck: bool


class Trial(NamedTuple):
    """How each hypothesis would take a row."""

    costs: Array
    jumps: NDArray[np.bool_]
    unexplained: Array
    """What the best of them leaves of the residuals."""


class Episode:
    def __init__(self, suspects: Suspects, rows: Sequence[Row]) -> None:
        ages = np.array([age for age in ONSETS if age <= len(rows)])
        self._each = np.zeros(len(suspects.faults) * len(ages), _HYPOTHESIS)
        self._sites = suspects.sites
        self._each["fault"] = np.tile(suspects.faults, len(ages))
        for name in ("largest", "wander", "sign"):
            self._each[name] = np.tile(getattr(suspects, name), len(ages))
        self._each["onset_s"] = np.repeat([rows[-age].time_s for age in ages], len(suspects.faults))
        # The calibration's error under each hypothesis, and its slope against the size.
        self._errors, self._slopes = np.zeros((2, rows[0].signatures.shape[1], len(self._each)))
        for row in rows[-ages[-1] :]:
            trial = self.attempt(row)
            self.take(row, trial)
        self.unexplained = trial.unexplained

    def attempt(self, row: Row) -> Trial:
        """Call this once for each row, and then `take` unless the row is set aside."""
        count, each = len(row.transition), self._each
        self._errors[:count] += row.transition @ self._errors
        self._slopes[:count] += row.transition @ self._slopes
        wandered = (each["wander"] * each["size"]) ** 2
        each["variance"] += wandered
        fresh = wandered / (each["variance"] + 1e-300)  # Calibration has absorbed none of this.
        self._slopes *= 1 - fresh
        self._slopes[each["fault"], np.arange(len(each))] += fresh
        misses = row.residuals[:, None] - row.signatures @ self._errors
        direct = row.signatures[:, each["fault"]]
        staying, left = _fit(misses, row.signatures @ self._slopes, each["variance"])
        jumping, left_by_jump = _fit(misses, direct, each["largest"] ** 2)
        starts, started = each["onset_s"] == row.time_s, each["onset_s"] < row.time_s
        jumping[started] += _JUMP_COST
        jumps = starts | (started & (jumping < staying))
        costs = np.where(jumps, jumping, staying)
        best = np.argmin(each["cost"] + costs)
        return Trial(costs, jumps, (left_by_jump if jumps[best] else left)[:, best])

    def take(self, row: Row, trial: Trial) -> None:
        each, jumps = self._each, np.flatnonzero(trial.jumps)
        self._slopes[:, jumps] = 0
        self._slopes[each["fault"][jumps], jumps] = 1
        each["variance"][jumps], each["best_doubt"][jumps] = each["largest"][jumps] ** 2, np.inf
        each["jumped"] = trial.jumps
        present = trial.jumps & (abs(each["size"]) > _GONE * abs(each["peak"]))
        each["size"][present] = each["best_size"][present]

        signatures = row.signatures @ self._slopes
        misses = row.residuals[:, None] - row.signatures @ self._errors
        each["variance"] /= 1 + each["variance"] * dots(signatures, signatures)
        change = each["variance"] * dots(signatures, misses)
        each["size"] += change
        self._errors += self._slopes * change
        if row.gain is not None:
            self._errors -= row.gain @ (row.signatures @ self._errors)
            self._slopes -= row.gain @ signatures
        self._note_sizes()
        self._rule_out(
            trial.costs + _RULED_OUT / 2 * (each["sign"] * each["best_size"] < 0), row.time_s
        )

    def _note_sizes(self) -> None:
        each = self._each
        size, doubt = each["size"], np.sqrt(each["variance"])
        sure = abs(size) > _SURE * doubt
        each["peak"] = np.where(sure & (abs(size) > abs(each["peak"])), size, each["peak"])
        # As calibration absorbs a fault its size grows vague, so the sharpest estimate is kept.
        relative = doubt / (abs(size) + 1e-300)
        sharp = (
            sure & (abs(size) > _GONE * abs(each["peak"])) & (relative < 1.5 * each["best_doubt"])
        )
        each["best_size"][sharp] = size[sharp]
        each["best_doubt"][sharp] = np.minimum(relative, each["best_doubt"])[sharp]

    def _rule_out(self, costs: Array, time_s: float) -> None:
        each = self._each
        each["cost"] += costs
        best = np.argmin(each["cost"])
        behind = costs - costs[best]
        each["lag"] = np.maximum(0, each["lag"] + behind - behind.clip(0, _WITHIN_NOISE))
        kept = np.minimum(each["lag"], each["cost"] - each["cost"][best]) < _RULED_OUT
        if not kept.all() and time_s >= each["onset_s"].max():
            self._each = each[kept]
            self._errors, self._slopes = self._errors[:, kept], self._slopes[:, kept]

        # Of those that fit alike, the one with the latest onset, and then the first listed.
        costs = self._each["cost"]
        self._best = int((costs <= costs.min() + 0.5).argmax())

    def fits(self) -> dict[Candidate, Fit]:
        """Each fault that still fits, with its best hypothesis. The likeliest is first."""
        each, fits = self._each, {}
        faults = each["fault"].tolist()
        for index in [self._best, *each["cost"].argsort().tolist()]:
            site = self._sites[faults[index]]
            if (name := reported_as(site)) not in fits:
                onset_s, size = float(each["onset_s"][index]), float(each["best_size"][index])
                fits[name] = Fit(onset_s, size, site.kind in STUCK_SWITCHES)
        return fits

    @property
    def is_steady(self) -> bool:
        """The likeliest fault is clearly there, and foresaw the latest row."""
        best = self._each[self._best]
        possible = best["sign"] * best["best_size"] >= 0
        return bool(best["best_size"] and possible and not best["jumped"] and not self.is_gone)

    @property
    def is_gone(self) -> bool:
        best = self._each[self._best]
        return bool(abs(best["size"]) + np.sqrt(best["variance"]) < _GONE * abs(best["peak"]))

    def remains(self) -> tuple[Array, Array]:
        """What it leaves for calibration to take over: errors, and columns of doubts."""
        each, best = self._each, self._best
        errors, slopes = self._errors[:, best], self._slopes[:, best]
        doubts = np.zeros((len(errors), len(each)))
        doubts[each["fault"], np.arange(len(each))] = abs(each["size"]) + 0.05 * abs(each["peak"])
        return errors, np.column_stack([doubts, slopes * np.sqrt(each["variance"][best])])


def _fit(misses: Array, signatures: Array, variance: Array) -> tuple[Array, Array]:
    """Let each size move by its variance. Return the cost, and what is still missed."""
    along = dots(signatures, misses)
    change = variance * along / (1 + variance * dots(signatures, signatures))
    return dots(misses, misses) - change * along, misses - signatures * change
