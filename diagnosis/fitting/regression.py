"""Fit the OCV curve and every resistance together, by least squares with none negative.

Each round solves for the tables exactly at several time constants and keeps the best, trusts
outliers less, and corrects where each trace starts unless a slow sweep has settled that.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from diagnosis.fitting import design
from diagnosis.fitting.alignment import Alignment
from diagnosis.fitting.design import OCV_SOC
from diagnosis.fitting.evidence import DrawnRows
from recordings.model import Array

_ROUNDS = 8
_COARSE_TAUS = 10
_NARROWING = 0.6
_LEAST_WEIGHT = 100.0
_OUTLIER_V = 0.1
_LARGEST_SHIFT_SOC, _SHIFT_DAMPING = 0.03, 0.1


class Solution(NamedTuple):
    capacity_ah: float
    start_soc: list[float]
    ocv_v: Array
    soc: Array
    r0_ohm: Array
    pair_ohm: Array
    """Pairs by `soc`."""
    tau_s: Array


class _Trial(NamedTuple):
    cost: float
    taus_s: Array
    unknowns: np.ndarray
    values: Array


def regress(
    samples: Sequence[DrawnRows], alignment: Alignment, pairs: int, tau_range_s: tuple[float, float]
) -> Solution:
    charges_ah = alignment.charges_ah
    weight = np.concatenate([sample.weight for sample in samples])
    weight = trusted = weight * max(1, _LEAST_WEIGHT / weight.sum())
    taus_s = np.geomspace(*tau_range_s, _COARSE_TAUS)
    spacing = taus_s[1] / taus_s[0]
    choices: list[tuple[int, ...]] = list(combinations(range(_COARSE_TAUS), pairs))
    for number in range(_ROUNDS):
        problem = _Problem(samples, charges_ah, taus_s, trusted)
        best = min(map(problem.solve, choices), key=lambda trial: trial.cost)
        solution, error_v = problem.solution(best), problem.error_v(best)
        trusted = weight / np.maximum(1, np.abs(error_v) / _OUTLIER_V)
        if not alignment.settled:
            shifts_ah = solution.capacity_ah * problem.shifts(best)
            charges_ah = [q + shift for q, shift in zip(charges_ah, shifts_ah, strict=True)]
        # The whole range stays open until the starts have had one correction.
        if number > 0:
            spacing **= _NARROWING
            taus_s = np.outer(solution.tau_s, [1 / spacing, 1, spacing]).ravel().clip(*tau_range_s)
            choices = list(product(*np.arange(3 * pairs).reshape(pairs, 3)))
    return solution


class _Problem:
    """The linear problem for one alignment, with columns for every time constant on trial."""

    def __init__(
        self,
        samples: Sequence[DrawnRows],
        charges_ah: Sequence[Array],
        taus_s: Array,
        weight: Array,
    ) -> None:
        empty_ah = min(charge_ah.min() for charge_ah in charges_ah)
        self._capacity_ah = float(max(charge_ah.max() for charge_ah in charges_ah) - empty_ah)
        socs = [(charge_ah - empty_ah) / self._capacity_ah for charge_ah in charges_ah]
        placed = list(zip(samples, socs, strict=True))
        self._start_soc = [float(soc[0]) for soc in socs]
        self._taus_s, self._weight = taus_s, weight
        self._soc = np.concatenate([soc[sample.rows] for sample, soc in placed])
        self._first_rows = np.cumsum([0, *(len(sample.rows) for sample in samples[:-1])])
        self._measured_v = np.concatenate([s.trace.voltage_v[s.rows] for s in samples])
        self._knots = design.circuit_knots(placed)
        self._design = np.vstack(
            [design.columns(sample, soc, self._knots, taus_s) for sample, soc in placed]
        )

        weighted = self._design * np.sqrt(weight)[:, None]
        self._normal = weighted.T @ weighted + design.penalties(
            len(self._knots), taus_s, self._capacity_ah
        )
        self._normal += np.diag(1e-12 * np.diag(self._normal))
        self._moment = self._design.T @ (weight * self._measured_v)

    def solve(self, choice: Sequence[int]) -> _Trial:
        """The best values with these time constants, and their cost less a constant."""
        knots = len(self._knots)
        common = knots + len(OCV_SOC) + knots
        unknowns = np.r_[:common, *(common + knots * n + np.arange(knots) for n in choice)]
        root = cholesky(self._normal[np.ix_(unknowns, unknowns)])
        target = solve_triangular(root, self._moment[unknowns], trans="T")
        # The offsets have either sign. They come first, so the triangle sets them aside.
        free, bounded = slice(knots), slice(knots, None)
        tables, misfit = nnls(root[bounded, bounded], target[bounded], maxiter=100 * len(unknowns))
        offsets = solve_triangular(root[free, free], target[free] - root[free, bounded] @ tables)
        cost = misfit**2 - target @ target
        return _Trial(cost, self._taus_s[list(choice)], unknowns, np.r_[offsets, tables])

    def error_v(self, trial: _Trial) -> Array:
        return self._measured_v - self._design[:, trial.unknowns] @ trial.values

    def solution(self, trial: _Trial) -> Solution:
        rises_v, resistances = np.split(trial.values[len(self._knots) :], [len(OCV_SOC)])
        r_ohm = resistances.reshape(-1, len(self._knots))
        order = np.argsort(trial.taus_s)
        return Solution(
            self._capacity_ah,
            self._start_soc,
            np.cumsum(rises_v),
            self._knots,
            r_ohm[0],
            r_ohm[1:][order],
            trial.taus_s[order],
        )

    def shifts(self, trial: _Trial) -> Array:
        """A Gauss-Newton step in each trace's state of charge, with the tables free to follow."""
        slope_v = np.interp(self._soc, OCV_SOC, np.gradient(self.solution(trial).ocv_v, OCV_SOC))
        pull = self._weight * slope_v

        def by_trace(rows: Array) -> Array:
            return np.add.reduceat(rows, self._first_rows)[1:]

        coupling = by_trace(self._design[:, trial.unknowns] * pull[:, None])
        normal = self._normal[np.ix_(trial.unknowns, trial.unknowns)]
        stiffness = np.diag(by_trace(pull * slope_v) + _SHIFT_DAMPING)
        stiffness -= coupling @ np.linalg.solve(normal, coupling.T)
        shifts = np.linalg.solve(stiffness, by_trace(pull * self.error_v(trial)))
        return np.r_[0, shifts].clip(-_LARGEST_SHIFT_SOC, _LARGEST_SHIFT_SOC)
