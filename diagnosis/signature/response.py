"""How a typical module's voltage answers a current, learned from the pack's common voltage."""

import numpy as np

from diagnosis.signature.compiling import compiled
from diagnosis.signature.scan import lowpass
from diagnosis.signature.state import FAST, HISTORY_ROWS, LAGS_S, LOAD, MEDIUM, SLOW, STEP, SWING
from diagnosis.signature.tracker import Tracker
from recordings.model import Array

MEMORY_ROWS = 400
"""Counted in rows at which the load moved, so that a long rest forgets nothing."""
KNOWN_WITHIN = 0.1
"""The resistance counts as known once its standard error is under this share of it."""
OUT_OF_STEP = 0.2
"""The share of the response that comes a row early or late, past which the current is not
taken to be sampled with the voltages."""

FEWEST_STEPS = 30
"""To judge that from."""

_NOW, _EARLY, _LATE, _CHARGE, _VOLTAGE = 0, 1, 2, 6, 7
_LAGS = slice(3, 6)


class Response:
    """A least-squares fit of voltage steps to current steps, their lags and the charge moved."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._next = 2
        self._moments = np.zeros((8, 8))
        self._rows = self._moved = 0.0
        self._fit: tuple[Array, bool] | None = None

    def keep_up(self) -> None:
        """Catch up before any row leaves the history, and eagerly while little is known."""
        if self._tracker.rows - self._next > 3 * HISTORY_ROWS // 4 or self.ohm is None:
            self.catch_up()

    def catch_up(self) -> None:
        tracker, stop = self._tracker, self._tracker.rows
        if not tracker.has_current or stop <= self._next + 1:
            return
        slots = tracker.slots(self._next - 2, stop)
        terms, rows = tracker.history.terms[slots], tracker.history.rows[slots]
        steps = terms[1:] - terms[:-1]
        table = np.empty((len(slots) - 3, 8))
        table[:, _NOW], table[:, _EARLY] = steps[1:-1, LOAD], steps[2:, LOAD]
        table[:, _LATE], table[:, _LAGS] = steps[:-2, LOAD], steps[1:-1, FAST : SLOW + 1]
        table[:, _CHARGE] = terms[2:-1, LOAD] * rows["step_s"][2:-1] / LAGS_S[-1]
        table[:, _VOLTAGE] = terms[2:-1, STEP]
        table[rows["after_gap"][2:-1]] = 0.0
        moved = np.count_nonzero(table[:, _VOLTAGE] ** 2 > 25 * tracker.filters.noise[:-1].min())
        kept = np.exp(-moved / MEMORY_ROWS)
        self._moments = kept * self._moments + table.T @ table
        self._rows = kept * self._rows + len(table)
        self._moved += moved
        self._next, self._fit = stop - 1, None

    @property
    def ohm(self) -> float | None:
        """The resistance that a sensor sees at once. None until the load has moved enough."""
        weights, known = self._solve()
        return float(weights[: _LAGS.start].sum()) if known else None

    @property
    def per_load(self) -> float | None:
        """The resistance in the load's own unit. Without a current, the load is in volts."""
        return self.ohm if self._tracker.has_current else 1.0

    @property
    def volts_per_charge(self) -> float:
        """The slope of the open-circuit voltage, per ampere second."""
        return float(self._solve()[0][_CHARGE] / LAGS_S[-1])

    @property
    def in_step(self) -> bool:
        weights, known = self._solve()
        if not known or self._moved < FEWEST_STEPS:
            return True
        return abs(weights[_EARLY]) + abs(weights[_LATE]) < OUT_OF_STEP * weights[_NOW]

    def load(self, terms: Array) -> Array:
        """The current at the instants when the voltages were read, or a stand-in for it."""
        if not self._tracker.has_current:
            return terms[:, LOAD] + terms[:, STEP]
        if self.in_step or not self.ohm:
            return terms[:, LOAD]
        return terms[:, MEDIUM] + terms[:, SWING] / self.ohm

    def polarisation(self, current_a: Array, step_s: Array) -> Array:
        """The voltage that this current builds up, per ohm of resistance. Zero if unknown."""
        if (ohm := self.ohm) is None:
            return np.zeros_like(current_a)
        weights, _ = self._solve()
        lagged = np.zeros((len(current_a), len(LAGS_S)))
        _lag(np.ascontiguousarray(current_a), np.ascontiguousarray(step_s), lagged)
        charge = np.cumsum(current_a * step_s) / LAGS_S[-1]
        return (lagged @ weights[_LAGS] + charge * weights[_CHARGE]) / ohm

    def _solve(self) -> tuple[Array, bool]:
        if self._fit is None:
            self._fit = self._least_squares()
        return self._fit

    def _least_squares(self) -> tuple[Array, bool]:
        gram, cross = self._moments[:-1, :-1], self._moments[:-1, -1]
        if gram[_NOW, _NOW] <= 0:
            return np.zeros(len(cross)), False
        inverse = np.linalg.inv(gram + 1e-6 * gram[_NOW, _NOW] * np.eye(len(cross)))
        weights = inverse @ cross
        variance = max(self._moments[-1, -1] - weights @ cross, 0.0) / max(self._rows - 7, 1.0)
        instant = slice(_LAGS.start)
        error = np.sqrt(variance * abs(inverse[instant, instant].sum()))
        return weights, bool(self._rows > 10 and error < KNOWN_WITHIN * weights[instant].sum())


@compiled
def _lag(current_a: Array, step_s: Array, lagged: Array) -> None:
    for i in range(len(LAGS_S)):
        for k in range(1, len(current_a)):
            lagged[k, i] = lowpass(lagged[k - 1, i], current_a[k], step_s[k], LAGS_S[i])
