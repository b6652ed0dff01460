"""Which change, or pair of changes, best explains the errors that raised an alarm?"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from diagnosis.signature.changes import ENDING, UNNAMED, Change, Scales, changes_at, prior
from diagnosis.signature.response import Response
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.tracking import ALARM
from diagnosis.signature.window import Window
from recordings.model import Array

DETECTION = 20.0
"""Log likelihood ratio over "healthy" that a change must reach, without its best row."""
MARGIN = 7.0
"""Log odds by which an explanation must lead another to rule it out."""
SECOND_CHANGE = -10.0
"""Log prior odds of two changes at once, against one."""
SMALL_PACK = 8
"""Up to this many modules every channel is fitted; beyond, the suspects and their neighbours."""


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


class Explanation(NamedTuple):
    steps: tuple[Step, ...]
    odds: float

    @property
    def changes(self) -> set[Change]:
        return {step.change for step in self.steps}


@dataclass(frozen=True)
class Finding:
    window: Window
    best: Explanation
    rivals: list[Explanation]
    """Those that are not ruled out."""
    evidence: float
    """For the weakest step of the best explanation."""
    rows: int
    """How many rows show that step."""
    separable: bool
    """Whether waiting is likely to rule out a rival."""


def inquire(
    tracker: Tracker, response: Response, scales: Scales, active: Mapping[Change, float]
) -> Finding | None:
    """`active` holds the amplitudes of the faults now present. None if nothing is in sight."""
    suspects = _suspects(tracker)
    channels = _neighbourhood(suspects, tracker)
    window = Window(tracker, tracker.older, channels, tracker.filters.agility.copy())
    load = response.load(window.past.terms)
    onsets: dict[Change, int] = {}
    strongest = 0.0
    for suspect in suspects:
        found, strength = _onsets(window, suspect, load)
        strongest = max(strongest, strength)
        for change in changes_at(suspect, tracker.modules):
            onsets.setdefault(change, found[change.resistive])
    if strongest < DETECTION / 2:
        return None
    return _Fit(window, onsets, load).judge(scales, active)


def _suspects(tracker: Tracker) -> list[int]:
    loudness = abs(tracker.filters.scores).max(axis=0)
    # Scores saturate, so the size of the latest error breaks ties.
    latest = tracker.history.errors[tracker.slots(tracker.rows - 1, tracker.rows)[0]]
    loudness += np.log1p(abs(latest) / np.sqrt(tracker.filters.expected)) / 2
    ranked = np.argsort(-loudness[:-1], kind="stable")[:4].tolist()
    suspects = [ranked[0], *(channel for channel in ranked[1:] if loudness[channel] > 0.8 * ALARM)]
    return [*suspects, tracker.modules] if loudness[-1] > 0.8 * ALARM else suspects


def _neighbourhood(suspects: list[int], tracker: Tracker) -> list[int]:
    modules = tracker.modules
    near = {suspect + offset for suspect in suspects for offset in (-1, 0, 1)}
    channels = [j for j in range(modules) if modules <= SMALL_PACK or j in near]
    return [*channels, modules]


def _onsets(window: Window, channel: int, load: Array) -> tuple[tuple[int, int], float]:
    """The likeliest onsets of a constant and of a resistive step, and the better's log odds."""
    column, rows = window.channels.index(channel), len(window)
    begun = np.tri(rows)
    shapes = window.whiten(column, np.hstack([begun, begun * load[:, None]]))
    gains = (window.errors[column] @ shapes) ** 2 / (np.square(shapes).sum(axis=0) + 1e-12)
    # A resistance cannot show before current flows: of equal onsets, take the last.
    gains = gains.reshape(2, rows)
    constant, resistive = (int(np.flatnonzero(g >= g.max() - 0.5)[-1]) for g in gains)
    return (constant, resistive), float(gains.max() / 2)


class _Fit:
    """Least squares of every single change, and every pair, to a window's errors."""

    def __init__(self, window: Window, onsets: Mapping[Change, int], load: Array) -> None:
        self.window, self.changes, self.onsets = window, list(onsets), list(onsets.values())
        rows = np.arange(len(window))
        shapes = np.array(
            [(rows >= onset) * (load if c.resistive else 1.0) for c, onset in onsets.items()]
        )
        self.reach = abs(shapes).max(axis=1)
        patterns = np.array([change.pattern(window.modules) for change in self.changes])
        self.signatures = window.signatures(patterns, shapes.T)
        flat = self.signatures.reshape(len(onsets), -1)
        self.gram = flat @ flat.T + 1e-12 * np.eye(len(onsets))
        self.cross = flat @ window.errors.ravel()

    def judge(self, scales: Scales, active: Mapping[Change, float]) -> Finding:
        count = len(self.changes)
        groups = [*combinations(range(count), 1), *combinations(range(count), 2)]
        fits = [(group, *fit) for group in groups if (fit := self._solve(group))]
        closest = max(fits, key=lambda fit: fit[2] + SECOND_CHANGE * len(fit[0]))
        misfit = self._misfit(closest[0], closest[1])
        ranked = sorted(
            ((self._explain(g, a, gain / misfit, scales, active), g) for g, a, gain in fits),
            key=lambda pair: -pair[0].odds,
        )
        best, group = ranked[0]
        rivals = [
            (rival, other)
            for rival, other in ranked[1:]
            if rival.odds > best.odds - MARGIN and not rival.changes >= best.changes
        ]
        evidence, rows = min(self._support(group, best, i) for i in range(len(group)))
        separable = any(self._separable(group, best, other, misfit) for _, other in rivals)
        return Finding(
            self.window, best, [rival for rival, _ in rivals], evidence / misfit, rows, separable
        )

    def _solve(self, group: tuple[int, ...]) -> tuple[tuple[float, ...], float] | None:
        """The amplitudes and the log likelihood ratio. None for two that cannot be told apart."""
        i, j = group[0], group[-1]
        a, b, c, u, v = (*self.gram[(i, i, j), (i, j, j)].tolist(), self.cross[i], self.cross[j])
        if i == j:
            return (u / a,), u * u / a / 2
        determinant = a * c - b * b
        if determinant < 1e-3 * a * c:
            return None
        x, y = (c * u - b * v) / determinant, (a * v - b * u) / determinant
        return (x, y), (x * u + y * v) / 2

    def _explain(
        self,
        group: tuple[int, ...],
        amplitudes: tuple[float, ...],
        gain: float,
        scales: Scales,
        active: Mapping[Change, float],
    ) -> Explanation:
        odds, steps = gain + SECOND_CHANGE * (len(group) - 1), []
        for i, amplitude in zip(group, amplitudes, strict=True):
            change = self.changes[i]
            belief = prior(change, amplitude, scales)
            if change in active and (belief is not None or amplitude * active[change] < 0):
                belief = ENDING
            odds += UNNAMED if belief is None else belief
            height_v = abs(amplitude) * self.reach[i]
            steps.append(Step(change, self.onsets[i], amplitude, height_v, belief is not None))
        return Explanation(tuple(steps), odds)

    def _fitted(self, group: tuple[int, ...], amplitudes: tuple[float, ...]) -> Array:
        return np.tensordot(amplitudes, self.signatures[list(group)], axes=1)

    def _misfit(self, group: tuple[int, ...], amplitudes: tuple[float, ...]) -> float:
        """The variance left over where the change shows. Above 1, it discounts all evidence."""
        fitted = self._fitted(group, amplitudes)
        left = np.square(self.window.errors - fitted)
        energy = np.square(fitted).sum(axis=1)
        moved = energy >= 0.2 * energy.max()
        since = left[moved, min(self.onsets[i] for i in group) :]
        return max(1.0, since.sum() / max(np.count_nonzero(since) - len(group), 1))

    def _support(self, group: tuple[int, ...], best: Explanation, which: int) -> tuple[float, int]:
        """The log likelihood ratio of one step without its best row, and the rows that show it."""
        others = tuple(0.0 if i == which else s.amplitude for i, s in enumerate(best.steps))
        errors = self.window.errors - self._fitted(group, others)
        fitted = self.signatures[group[which]] * best.steps[which].amplitude
        by_row = (fitted * (errors - fitted / 2)).sum(axis=0)
        return float(by_row.sum() - by_row.max()), int(np.count_nonzero(by_row > 0.5))

    def _separable(
        self, group: tuple[int, ...], best: Explanation, rival: tuple[int, ...], misfit: float
    ) -> bool:
        """Would the rival, fitted to the best explanation itself, fall behind as rows come in?"""
        amplitudes = np.array([step.amplitude for step in best.steps])
        cross = self.gram[np.ix_(rival, group)] @ amplitudes
        whole = amplitudes @ self.gram[np.ix_(group, group)] @ amplitudes
        lost = (whole - cross @ np.linalg.solve(self.gram[np.ix_(rival, rival)], cross)) / 2
        rows = len(self.window) - min(self.onsets[i] for i in group)
        return bool(lost / misfit / rows > 0.05)
