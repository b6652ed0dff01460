"""How a typical module's voltage answers a current, learned from the pack's common voltage."""

import numpy as np

from diagnosis.signature.state import FAST, LAGS_S, LOAD, MEDIUM, SLOW, STEP, SWING
from diagnosis.signature.tracker import Tracker
from recordings.model import Array

MEMORY_ROWS = 400
"""Counted in rows at which the load moved, so that a long rest forgets nothing."""
KNOWN_WITHIN = 0.1
"""The resistance counts as known once its standard error is under this share of it."""
OUT_OF_STEP = 0.2
"""The share of the response that comes a row early or late, past which the current is not
taken to be sampled with the voltages."""

_NOW, _EARLY, _LATE, _CHARGE, _VOLTAGE = 0, 1, 2, 6, 7
_LAGS = slice(3, 6)


class Response:
    """A least-squares fit of voltage steps to current steps, their lags and the charge moved."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker
        self._next = 2
        self._moments = np.zeros((8, 8))
        self._rows = 0.0
        self._fit: tuple[Array, bool] | None = None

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
        self._next, self._fit = stop - 1, None

    @property
    def ohm(self) -> float | None:
        """The resistance that a sensor sees at once. None until the load has moved enough."""
        weights, known = self._solve()
        return float(weights[: _LAGS.start].sum()) if known else None

    @property
    def in_step(self) -> bool:
        weights, known = self._solve()
        return not known or abs(weights[_EARLY]) + abs(weights[_LATE]) < OUT_OF_STEP * weights[_NOW]

    def load(self, terms: Array) -> Array:
        """The current at the instants when the voltages were read, or a stand-in for it."""
        if not self._tracker.has_current:
            return terms[:, LOAD] + terms[:, STEP]
        if self.in_step or not self.ohm:
            return terms[:, LOAD]
        return terms[:, MEDIUM] + terms[:, SWING] / self.ohm

    def polarisation(self, current_a: Array, step_s: Array) -> Array:
        """The voltage that this current builds up, beyond that across the resistance."""
        weights, _ = self._solve()
        kept = np.exp(-step_s[:, None] / LAGS_S)
        lagged, levels = np.zeros_like(kept), np.zeros(len(LAGS_S))
        for k, amps in enumerate(current_a):
            lagged[k] = levels = amps + (levels - amps) * kept[k]
        charge = np.cumsum(current_a * step_s) / LAGS_S[-1]
        return lagged @ weights[_LAGS] + charge * weights[_CHARGE]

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
