"""Which change, or pair of changes, best explains the errors that raised an alarm?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from diagnosis.signature.changes import Change, Scales, changes_at
from diagnosis.signature.fitting import Explanation, Fit, Step, step_shapes
from diagnosis.signature.response import Response
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.tracking import ALARM
from diagnosis.signature.window import Window
from recordings.model import Array

DETECTION = 20.0
"""Log likelihood ratio over "healthy" that a change must reach, without its best row."""
MARGIN = 7.0
"""Log odds by which an explanation must lead another to rule it out."""
SEPARABLE = 0.05
"""Log odds a row. Two explanations that part more slowly are not worth waiting for."""
NIMBLE, STILL_SHOWING = 20.0, 14.0
"""A step must still show to filters this many times as agile, which follow any healthy drift,
with these log odds."""
SMALL_PACK = 8
"""Up to this many modules every channel is fitted; beyond, the suspects and their neighbours."""


@dataclass(frozen=True)
class Finding:
    window: Window
    steps: list[Step]
    """Those of the best explanation."""
    rivals: list[Explanation]
    """The other explanations that are not ruled out."""
    separable: bool
    """Whether waiting is likely to rule out a rival."""

    def rivals_of(self, step: Step) -> list[Change]:
        """The faults that could stand in this step's place."""
        own = {each.change for each in self.steps}
        return [
            other.change
            for rival in self.rivals
            if step.change not in rival.changes and len(rival.steps) == len(self.steps)
            for other in rival.steps
            if other.named and other.change not in own
        ]


def inquire(
    tracker: Tracker, response: Response, scales: Scales, active: Mapping[Change, float]
) -> Finding | None:
    """`active` holds the amplitudes of the faults now present. None if nothing is in sight."""
    suspects = _suspects(tracker)
    channels = _neighbourhood(suspects, tracker.modules)
    window = Window(tracker, tracker.older, channels, tracker.filters.agility.copy())
    load = response.load(window.past.terms)
    searches = [_onsets(window, suspect, load) for suspect in suspects]
    if sum(strength for _, strength in searches) < 0.7 * DETECTION:
        return None
    onsets = sorted({onset for found, _ in searches for onset in found})
    moved = channels if tracker.modules <= SMALL_PACK else sorted({*suspects, tracker.modules})
    changes = dict.fromkeys(c for channel in moved for c in changes_at(channel, tracker.modules))
    fit = Fit(window, changes, onsets, response, active)
    best, *others = fit.explanations(scales)
    rivals = [
        other
        for other in others
        if other.odds > best.odds - MARGIN and not other.changes >= best.changes
    ]
    separable = any(fit.separation(best, rival) > SEPARABLE for rival in rivals[:4])
    return Finding(window, fit.supported(best), rivals, separable)


def contenders(
    window: Window, step: Step, rivals: list[Change], response: Response, scales: Scales
) -> list[Step]:
    """Of a lone step and its rivals, those that a longer window leaves, the likeliest first."""
    fit = Fit(window, [step.change, *rivals], [step.onset], response, {})
    alone = [each for each in fit.explanations(scales) if len(each.steps) == 1]
    left: dict[Change, Step] = {}
    for each in alone:
        if each.odds > alone[0].odds - MARGIN and each.steps[0].named:
            left.setdefault(each.steps[0].change, each.steps[0])
    return list(left.values())


def is_abrupt(tracker: Tracker, response: Response, finding: Finding, step: Step) -> bool:
    """Is it a step, rather than a bend that the filters were too stiff to follow, or the way
    back from a glitch?"""
    stiff, onset = finding.window, min(each.onset for each in finding.steps)
    agility = NIMBLE * stiff.agility
    window = Window(tracker, stiff.origin, stiff.channels, agility, suspect_from=onset)
    forms = step_shapes(window, [each.onset for each in finding.steps], response)
    shapes = [
        forms[int(s.change.resistive), int(s.polarises), i] for i, s in enumerate(finding.steps)
    ]
    seen = window.seen(np.array([s.change.pattern(window.modules) for s in finding.steps]))
    flat = (window.whitened(np.array(shapes)) * seen[:, :, None]).reshape(len(shapes), -1)
    inverse = np.linalg.pinv(flat @ flat.T)
    which = finding.steps.index(step)
    amplitude = (inverse @ flat @ window.errors.ravel())[which]
    return bool(
        amplitude / step.amplitude > 0.6
        and amplitude**2 / 2 > STILL_SHOWING * inverse[which, which]
    )


def _suspects(tracker: Tracker) -> list[int]:
    loudness = abs(tracker.filters.scores).max(axis=0)
    # Scores saturate, so the size of the latest error breaks ties.
    latest = tracker.history.errors[tracker.slots(tracker.rows - 1, tracker.rows)[0]]
    loudness += np.log1p(abs(latest) / np.sqrt(tracker.filters.expected)) / 2
    loudest, *others = np.argsort(-loudness, kind="stable")[:5].tolist()
    return [loudest, *(channel for channel in others if loudness[channel] > 0.8 * ALARM)]


def _neighbourhood(suspects: list[int], modules: int) -> list[int]:
    near = {suspect + offset for suspect in suspects for offset in (-1, 0, 1)}
    return [*(j for j in range(modules) if modules <= SMALL_PACK or j in near), modules]


def _onsets(window: Window, channel: int, load: Array) -> tuple[list[int], float]:
    """The likeliest onsets of a constant and of a resistive step, and the better's log odds."""
    column, rows = window.channels.index(channel), np.arange(len(window))
    errors = window.errors[column]
    # Try the latest rows, a sprinkling of earlier ones, and wherever the errors jump.
    tried = (rows >= len(rows) - 12) | (rows % 8 == 0)
    tried[np.argsort(abs(np.diff(errors, prepend=0.0)))[-12:]] = True
    tried[1:] |= np.diff(window.past.outliers[:, channel])
    onsets = rows[tried]
    begun = rows[:, None] >= onsets
    shapes = window.whiten(column, np.hstack([begun, begun * load[:, None]]))
    gains = (errors @ shapes) ** 2 / (np.square(shapes).sum(axis=0) + 1e-12) / 2
    # A resistance cannot show before current flows: of equal onsets, take the last.
    found = [int(onsets[form >= form.max() - 0.25][-1]) for form in gains.reshape(2, -1)]
    return found, float(gains.max())
