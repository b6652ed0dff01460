"""Least squares of every change, and every pair of changes, to a window's errors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diagnosis.signature.changes import ENDING, UNNAMED, Change, Scales, prior
from diagnosis.signature.response import Response
from diagnosis.signature.window import Window
from recordings.model import Array

SECOND_CHANGE = -10.0
"""Log prior odds of two changes at once, against one."""
PAIRS_KEPT = 40
GONE = 0.6
"""A change is over if the latest row, where it should be plain, lacks this share of it."""


class Step(NamedTuple):
    """A change as fitted."""

    change: Change
    onset: int
    """A row of the window."""
    amplitude: float
    """In volts, or ohms for a resistive change."""
    height_v: float
    """How far it has moved a reading, at most."""
    named: bool
    """False if it is the start or end of no fault."""
    polarises: bool
    """Whether it fits better with the polarisation that should follow it."""
    evidence: float = 0.0
    """The log likelihood ratio for it, without its best row."""
    rows: int = 0
    """How many rows show it, unless the latest says otherwise."""


class Explanation(NamedTuple):
    steps: tuple[Step, ...]
    odds: float
    terms: tuple[int, ...]
    """Which of the fit's signatures it is made of."""

    @property
    def changes(self) -> set[Change]:
        return {step.change for step in self.steps}


class _Term(NamedTuple):
    change: Change
    onset: int
    polarises: bool
    reach: float
    """The largest move that an amplitude of 1 makes."""


class _Solution(NamedTuple):
    terms: tuple[int, ...]
    amplitudes: tuple[float, ...]
    gain: float
    """The log likelihood ratio over no change."""


class Fit:
    def __init__(
        self,
        window: Window,
        changes: Iterable[Change],
        onsets: Sequence[int],
        response: Response,
        active: Mapping[Change, float],
    ) -> None:
        self._window, self._active = window, active
        self._terms, self._signatures = _signatures(window, changes, onsets, response)
        self._changes = [term.change for term in self._terms]
        self._errors = window.errors
        self._solve()
        # Where even the closest fit leaves more than noise, all evidence is discounted by as much.
        closest = max(self._solutions, key=lambda s: s.gain + SECOND_CHANGE * len(s.terms))
        discount = self._misfit(closest)[:, None] ** -0.5
        self._signatures, self._errors = self._signatures * discount, self._errors * discount
        self._solve()

    def explanations(self, scales: Scales) -> list[Explanation]:
        """The likeliest first."""
        found = (self._explain(solution, scales) for solution in self._solutions)
        return sorted(found, key=lambda explanation: -explanation.odds)

    def supported(self, explanation: Explanation) -> list[Step]:
        """Its steps, with the evidence for each."""
        parts = [
            self._signatures[term] * step.amplitude
            for term, step in zip(explanation.terms, explanation.steps, strict=True)
        ]
        left, past, steps = self._errors - sum(parts), self._window.past, []
        for step, part in zip(explanation.steps, parts, strict=True):
            by_row = (part * (left + part / 2)).sum(axis=0)
            # In a skewed scan only a reading that stands well apart speaks for a fault.
            moved = [channel for channel, _ in step.change.moves]
            hazy = (past.rows["distrust_v"] > 0) & ~past.outliers[:, moved].any(axis=1)
            by_row[hazy] = np.minimum(by_row[hazy], 0.0)
            evidence, rows = by_row.sum() - by_row.max(), int((by_row > 0.5).sum())
            # A nimble filter takes in a whole step at its first row. The rows after it then say
            # only that it stayed, which their errors before any filtering show more plainly.
            column = self._window.channels.index(moved[0])
            usable = np.isfinite(self._window.variances[step.onset :, column])
            if past.outliers[step.onset :, moved[0]][usable].all():
                evidence, rows = max(evidence, by_row.sum() / 4), max(rows, int(usable.sum()))
            expected = part[:, -1] @ part[:, -1]
            if expected > 4 and part[:, -1] @ left[:, -1] < -GONE * expected:
                rows = 0
            steps.append(step._replace(evidence=float(evidence), rows=rows))
        return steps

    def separation(self, best: Explanation, rival: Explanation) -> float:
        """The log odds that the rival would lose in each row, were the best one true."""
        own, other = self._signatures[list(best.terms)], self._signatures[list(rival.terms)]
        amplitudes = np.array([step.amplitude for step in best.steps])
        fitted = np.tensordot(amplitudes, own, axes=1)
        cross = self._gram[np.ix_(rival.terms, best.terms)] @ amplitudes
        matched = np.linalg.solve(self._gram[np.ix_(rival.terms, rival.terms)], cross)
        lost = np.square(fitted - np.tensordot(matched, other, axes=1)).sum(axis=1) / 2
        if not any(change.resistive for change in best.changes | rival.changes):
            # Only the pack sensor tells a short from a bias: polarisation is too slow and unsure.
            lost = lost[-1:]
        rows = len(self._window) - min(step.onset for step in best.steps)
        return float(lost.sum() / rows)

    def _solve(self) -> None:
        flat = self._signatures.reshape(len(self._changes), -1)
        self._gram = flat @ flat.T + 1e-12 * np.eye(len(flat))
        self._cross = flat @ self._errors.ravel()
        self._solutions = [*self._singles(), *self._pairs()]

    def _singles(self) -> list[_Solution]:
        amplitudes = self._cross / self._gram.diagonal()
        gains = amplitudes * self._cross / 2
        return [_Solution((i,), (amplitudes[i],), gains[i]) for i in range(len(gains))]

    def _pairs(self) -> list[_Solution]:
        i, j = np.triu_indices(len(self._changes), 1)
        # Two changes to one module would only stand in for a better fit of one, unless an open
        # cell rejoins it: that moves both its resistance and its voltage at rest.
        place = np.array(
            [c.location * (-1 if c.kind == "connection" else 1) for c in self._changes]
        )
        real = np.array([change.kind != "pack_sensor" for change in self._changes])
        rejoins = np.array([self._rejoins(change) for change in self._changes])
        a, b, c = self._gram[i, i], self._gram[i, j], self._gram[j, j]
        determinant = a * c - b * b
        distinct = (determinant > 1e-3 * a * c) & ((place[i] != place[j]) | rejoins[i] | rejoins[j])
        distinct &= real[i] & real[j]
        i, j, a, b, c, determinant = (each[distinct] for each in (i, j, a, b, c, determinant))
        u, v = self._cross[i], self._cross[j]
        x, y = (c * u - b * v) / determinant, (a * v - b * u) / determinant
        gains = (x * u + y * v) / 2
        kept = np.argsort(-gains, kind="stable")[:PAIRS_KEPT]
        return [_Solution((i[k], j[k]), (x[k], y[k]), gains[k]) for k in kept]

    def _rejoins(self, change: Change) -> bool:
        return change.kind == "open_cell" and change in self._active

    def _explain(self, solution: _Solution, scales: Scales) -> Explanation:
        changes = [self._changes[term] for term in solution.terms]
        odds, steps = solution.gain, []
        rejoined = {change.location for change in changes if self._rejoins(change)}
        for term, change, amplitude in zip(
            solution.terms, changes, solution.amplitudes, strict=True
        ):
            belief = prior(change, amplitude, scales)
            if change in self._active and (
                belief is not None or amplitude * self._active[change] < 0
            ):
                belief = ENDING
            if change.location in rejoined and not change.resistive:
                belief, odds = None, odds - UNNAMED - SECOND_CHANGE - 1.0
            odds += UNNAMED if belief is None else belief
            _, onset, polarises, reach = self._terms[term]
            height_v, named = abs(amplitude) * reach, belief is not None
            steps.append(Step(change, onset, amplitude, height_v, named, polarises))
        return Explanation(tuple(steps), odds + SECOND_CHANGE * (len(steps) - 1), solution.terms)

    def _misfit(self, solution: _Solution) -> Array:
        """The variance left over since the onset: one for the modules, one for the pack sensor."""
        fitted = np.tensordot(solution.amplitudes, self._signatures[list(solution.terms)], axes=1)
        onset = min(self._terms[term].onset for term in solution.terms)
        left = np.square(self._errors - fitted)[:, onset:]
        energy = np.square(fitted[:-1]).sum(axis=1)
        modules, pack = (
            max(1.0, part.sum() / max(np.count_nonzero(part) - 1, 1))
            for part in (left[:-1][energy >= 0.2 * energy.max()], left[-1])
        )
        return np.append(np.full(len(energy), modules), pack)


def _signatures(
    window: Window, changes: Iterable[Change], onsets: Sequence[int], response: Response
) -> tuple[list[_Term], Array]:
    """Each change at its likeliest onsets, and its errors as terms by channels by rows."""
    shapes = step_shapes(window, onsets, response)
    whitened = window.whitened(shapes.reshape(-1, len(window)))
    whitened = whitened.reshape(*shapes.shape[:3], *window.errors.shape)
    # A change inside a module is tried with and without the polarisation that should follow.
    tried = [(change, tail) for change in changes for tail in range(1 + change.internal)]
    forms = np.array([(int(change.resistive), tail) for change, tail in tried]).T
    seen = window.seen(np.array([change.pattern(window.modules) for change, _ in tried]))
    energy = (np.square(whitened).sum(axis=-1)[*forms] @ np.square(seen)[:, :, None])[:, :, 0]
    # A large fault sways the onset of any other, so choose them again with it taken out.
    errors, chosen = window.errors, set[tuple[int, int]]()
    for _ in range(2):
        cross = ((whitened * errors).sum(axis=-1)[*forms] @ seen[:, :, None])[:, :, 0]
        gains = cross**2 / (energy + 1e-12)
        chosen.update(enumerate(gains.argmax(axis=1).tolist()))
        i, k = np.unravel_index(gains.argmax(), gains.shape)
        amplitude = cross[i, k] / (energy[i, k] + 1e-12)
        errors = errors - amplitude * whitened[*forms[:, i], k] * seen[i, :, None]
    which, when = np.array(sorted(chosen)).T
    reaches = abs(shapes[*forms[:, which], when]).max(axis=1)
    terms = [
        _Term(tried[i][0], onsets[k], bool(tried[i][1]), reach)
        for i, k, reach in zip(which, when, reaches, strict=True)
    ]
    return terms, whitened[*forms[:, which], when] * seen[which, :, None]


def step_shapes(window: Window, onsets: Sequence[int], response: Response) -> Array:
    """By constant or resistive, bare or polarising, onset and row."""
    begun = np.arange(len(window)) >= np.array(onsets)[:, None]
    bare = np.array([begun, begun * response.load(window.past.terms)])
    step_s = window.past.rows["step_s"]
    tails = np.array([[response.polarisation(shape, step_s) for shape in form] for form in bare])
    return np.stack([bare, bare + tails], axis=1)
