"""The generalised likelihood ratio (GLR) test: which faults fit an alarm, and at what size.

Every fault, at each of a few onsets, is a hypothesis with a size of its own. It predicts the
residuals by its signature, less what calibration has absorbed of it since (after Willsky and
Jones). Those that predict clearly worse than the best are dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.residual.hypotheses import OF_THE_CIRCUIT, Form, Hypotheses
from diagnosis.residual.kalman import Innovations
from diagnosis.residual.statistics import dots
from diagnosis.verdicts import Candidate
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
_NEW_FAULT, _SETTLED_ROWS = 0.5, 10
"""A jump that adds this share to a size that has held for so many rows is a further fault."""

_HYPOTHESIS = np.dtype(
    [("fault", np.intp), ("steady_rows", np.intp)]
    + [
        (name, float)
        for name in (
            *("onset_s", "size", "variance", "cost", "lag", "largest", "size_drift", "sign"),
            *("peak", "best_size", "best_relative_error"),
        )
    ]
)


class Estimate(NamedTuple):
    onset_s: float
    size: float
    """In the bank's terms: a leak is a conductance, and a stuck switch is 1."""
    form: Form


class Prediction(NamedTuple):
    """How each hypothesis would take a row."""

    costs: Array
    jumps: NDArray[np.bool_]
    unexplained: Array
    """What the best of them leaves of the residuals."""


def is_new_fault(size: float, change: float) -> bool:
    """Whether a change adds much to a fault, or turns it into a large one of the other sign."""
    return not -_NEW_FAULT < 1 + change / size < 1 + _NEW_FAULT


class GlrTest:
    """One test, from an alarm until its fault has gone or another has come."""

    def __init__(self, hypotheses: Hypotheses, rows: Sequence[Innovations]) -> None:
        ages = np.array([age for age in ONSETS if age <= len(rows)])
        self._each = np.zeros(len(hypotheses.faults) * len(ages), _HYPOTHESIS)
        self._names, self._best = hypotheses.names, 0
        self._each["fault"] = np.tile(hypotheses.faults, len(ages))
        for name in ("largest", "size_drift", "sign"):
            self._each[name] = np.tile(getattr(hypotheses, name), len(ages))
        self._each["onset_s"] = np.repeat(
            [rows[-age].time_s for age in ages], len(hypotheses.faults)
        )
        # The calibration's error under each hypothesis, and its slope against the size.
        self._errors, self._slopes = np.zeros((2, rows[0].signatures.shape[1], len(self._each)))
        for row in rows[-ages[-1] :]:
            prediction = self.predict(row)
            self.take(row, prediction)
        self.unexplained = prediction.unexplained

    def predict(self, row: Innovations) -> Prediction:
        """Call this once for each row, and then `take` unless the row is set aside."""
        count, each = len(row.transition), self._each
        self._errors[:count] += row.transition @ self._errors
        self._slopes[:count] += row.transition @ self._slopes
        drifted = (each["size_drift"] * each["size"]) ** 2
        each["variance"] += drifted
        fresh = drifted / (each["variance"] + 1e-300)  # Calibration has absorbed none of this.
        self._slopes *= 1 - fresh
        self._slopes[each["fault"], np.arange(len(each))] += fresh
        misses = row.residuals[:, None] - row.signatures @ self._errors
        direct = row.signatures[:, each["fault"]]
        staying, left, _ = _fit(misses, row.signatures @ self._slopes, each["variance"])
        jumping, left_by_jump, jump = _fit(misses, direct, each["largest"] ** 2)
        starts, started = each["onset_s"] == row.time_s, each["onset_s"] < row.time_s
        jumping[started] += _JUMP_COST
        jumps = starts | (started & (jumping < staying))
        costs = np.where(jumps, jumping, staying)
        best = int(np.argmin(each["cost"] + costs))
        if jumps[best] and self._is_settled(best) and is_new_fault(each["size"][best], jump[best]):
            return Prediction(costs, jumps, misses[:, best])
        return Prediction(costs, jumps, (left_by_jump if jumps[best] else left)[:, best])

    def expected(self, row: Innovations) -> Array:
        """What the likeliest fault adds to a row that has not been given to `predict`."""
        return row.signatures @ self._errors[:, self._best]

    def _is_settled(self, index: int) -> bool:
        each = self._each[index]
        rough = self._names[each["fault"]][0].kind in OF_THE_CIRCUIT
        present = abs(each["size"]) > _GONE * abs(each["peak"]) > 0
        return bool(each["steady_rows"] >= _SETTLED_ROWS and present and not rough)

    def take(self, row: Innovations, prediction: Prediction) -> None:
        each, jumps = self._each, np.flatnonzero(prediction.jumps)
        self._slopes[:, jumps] = 0
        self._slopes[each["fault"][jumps], jumps] = 1
        each["variance"][jumps], each["best_relative_error"][jumps] = (
            each["largest"][jumps] ** 2,
            np.inf,
        )
        each["steady_rows"] = np.where(prediction.jumps, 0, each["steady_rows"] + 1)
        present = prediction.jumps & (abs(each["size"]) > _GONE * abs(each["peak"]))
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
            prediction.costs + _RULED_OUT / 2 * (each["sign"] * each["best_size"] < 0), row.time_s
        )

    def _note_sizes(self) -> None:
        each = self._each
        size, uncertainty = each["size"], np.sqrt(each["variance"])
        sure = abs(size) > _SURE * uncertainty
        each["peak"] = np.where(sure & (abs(size) > abs(each["peak"])), size, each["peak"])
        # As calibration absorbs a fault its size grows vague, so the sharpest estimate is kept.
        relative = uncertainty / (abs(size) + 1e-300)
        sharp = (
            sure
            & (abs(size) > _GONE * abs(each["peak"]))
            & (relative < 1.5 * each["best_relative_error"])
        )
        each["best_size"][sharp] = size[sharp]
        each["best_relative_error"][sharp] = np.minimum(relative, each["best_relative_error"])[
            sharp
        ]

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

    def estimates(self) -> dict[Candidate, Estimate]:
        """Each fault that still fits, with its best hypothesis. The likeliest is first."""
        each, estimates = self._each, {}
        faults = each["fault"].tolist()
        for index in [self._best, *each["cost"].argsort().tolist()]:
            site, form = self._names[faults[index]]
            if site not in estimates:
                onset_s, size = float(each["onset_s"][index]), float(each["best_size"][index])
                estimates[site] = Estimate(onset_s, size, form)
        return estimates

    @property
    def is_steady(self) -> bool:
        """The likeliest fault is clearly there, and foresaw the latest row."""
        best = self._each[self._best]
        possible = best["sign"] * best["best_size"] >= 0
        return bool(best["best_size"] and possible and best["steady_rows"] and not self.is_gone)

    @property
    def is_gone(self) -> bool:
        best = self._each[self._best]
        return bool(abs(best["size"]) + np.sqrt(best["variance"]) < _GONE * abs(best["peak"]))

    def remains(self) -> tuple[Array, Array]:
        """What it leaves for calibration to take over: errors, and columns of deviations."""
        each, best = self._each, self._best
        errors, slopes = self._errors[:, best], self._slopes[:, best]
        deviations = np.zeros((len(errors), len(each)))
        deviations[each["fault"], np.arange(len(each))] = abs(each["size"]) + 0.05 * abs(
            each["peak"]
        )
        return errors, np.column_stack([deviations, slopes * np.sqrt(each["variance"][best])])


def _fit(misses: Array, signatures: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Let each size move by its variance. Return the cost, what is still missed, and the move."""
    along = dots(signatures, misses)
    change = variance * along / (1 + variance * dots(signatures, signatures))
    return dots(misses, misses) - change * along, misses - signatures * change, change
