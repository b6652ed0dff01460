"""When to believe an inquiry into an abrupt change, and how its verdict is then refined."""

from dataclasses import dataclass

import numpy as np

from diagnosis.signature import absorbing, sizing
from diagnosis.signature.changes import SMALLEST_V, Change, Scales
from diagnosis.signature.episodes import Episode, Episodes
from diagnosis.signature.inquiry import DETECTION, Finding, Step, inquire
from diagnosis.signature.response import Response
from diagnosis.signature.state import HISTORY_ROWS
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.window import Window
from recordings import Layout
from recordings.model import Array

WARM_UP_ROWS = 20
"""The noise is not known before this."""
GLITCH_ROWS, GLITCH_S = 2, 1.5
"""A change must outlast both."""
PATIENCE_S, PATIENCE_ROWS = 30.0, 6
"""How long to wait for the rows that would tell two faults apart, before naming both."""
STUCK_ROWS = 12
"""After so many unexplained outliers running, a channel is let follow them."""
SIZING_ROWS = (8, 32, 96, 224)
"""Rows after a verdict at which its size is fitted again."""


@dataclass
class _Case:
    """Faults just found, whose rows are still in the history."""

    window: Window
    agility: Array
    steps: list[Step]
    episodes: list[tuple[Episode, float] | None]
    """For each step, the episode that it sizes and that episode's amplitude before it."""
    due: list[int]


class AbruptFaults:
    def __init__(
        self, layout: Layout, tracker: Tracker, response: Response, episodes: Episodes
    ) -> None:
        self._layout, self._tracker = layout, tracker
        self._response, self._episodes = response, episodes
        self._case: _Case | None = None
        self.accepted: list[Step] = []
        """Steps that the search for gradual faults has yet to hear of."""
        tracker.now["listen_from"] = WARM_UP_ROWS

    @property
    def due_row(self) -> int | None:
        return self._case.due[0] if self._case else None

    def on_alarm(self) -> None:
        tracker = self._tracker
        self._response.catch_up()
        ohm = self._response.ohm if tracker.has_current else 1.0
        scales = Scales(self._layout, ohm, max(SMALLEST_V, 1.5 * tracker.step_v))
        finding = inquire(tracker, self._response, scales, self._episodes.amplitudes())
        if finding and self._convincing(finding, scales):
            if not self._worth_waiting(finding):
                self._accept(finding)
            return
        stuck = np.flatnonzero(tracker.filters.held >= STUCK_ROWS).tolist()
        if stuck:
            self._close_case(tracker.rows - STUCK_ROWS)
            absorbing.release(tracker, stuck)
        elif not tracker.filters.held.any():
            tracker.now["listen_from"] = tracker.rows + (2 if finding else 4)

    def refine(self) -> None:
        if self._case:
            self._size(self._case, self._tracker.rows)
            self._case.due.pop(0)
            if not self._case.due:
                self._case = None

    def _convincing(self, finding: Finding, scales: Scales) -> bool:
        steps, time_s = finding.best.steps, finding.window.time_s
        lasted_s = time_s[-1] - time_s[max(step.onset for step in steps)]
        return (
            finding.evidence >= DETECTION
            and finding.rows > GLITCH_ROWS
            and lasted_s > GLITCH_S
            and all(step.height_v >= scales.smallest_v for step in steps)
        )

    def _worth_waiting(self, finding: Finding) -> bool:
        window, onset = finding.window, min(step.onset for step in finding.best.steps)
        waited_s = window.time_s[-1] - window.time_s[onset]
        return finding.separable and (waited_s < PATIENCE_S or len(window) - onset < PATIENCE_ROWS)

    def _accept(self, finding: Finding) -> None:
        tracker, window, steps = self._tracker, finding.window, list(finding.best.steps)
        self._close_case(window.origin.row + min(step.onset for step in steps))
        last = window.origin.row + HISTORY_ROWS
        due = sorted({min(tracker.rows + rows, last) for rows in SIZING_ROWS})
        episodes = [self._record(step, finding) for step in steps]
        self._case = _Case(window, tracker.filters.agility.copy(), steps, episodes, due)
        self._size(self._case, tracker.rows)
        absorbing.absorb(tracker, window, steps, self._response.in_step)
        self.accepted += steps

    def _record(self, step: Step, finding: Finding) -> tuple[Episode, float] | None:
        """Begin, continue or end an episode. Return the one that the step sizes, if any."""
        episodes, window, change = self._episodes, finding.window, step.change
        onset_s = float(window.time_s[step.onset])
        if not step.named or self._is_side_effect(step, finding):
            return None
        if episode := episodes.active.get(change):
            if not episodes.ends(episode, step.amplitude):
                return episode, episode.amplitude
            episodes.end(episode, onset_s)
            return None
        episode = episodes.begin(change, _rivals(step, finding), onset_s, self._tracker.time_s)
        episode.amplitude = step.amplitude
        return episode, 0.0

    def _is_side_effect(self, step: Step, finding: Finding) -> bool:
        """A cell that leaves or rejoins its module moves the module's voltage at rest too."""
        return not step.change.resistive and any(
            other.change.kind == "open_cell" and other.change.location == step.change.location
            for other in finding.best.steps
        )

    def _close_case(self, stop: int) -> None:
        if self._case and stop > self._case.window.origin.row + len(self._case.window):
            self._size(self._case, stop)
        self._case = None

    def _size(self, case: _Case, stop: int) -> None:
        if not any(case.episodes):
            return
        self._response.catch_up()
        first, onset = case.window, min(step.onset for step in case.steps)
        window = Window(
            self._tracker, first.origin, first.channels, case.agility, stop=stop, suspect_from=onset
        )
        fitted = sizing.amplitudes(window, case.steps, self._response)
        for step, sized, amplitude in zip(case.steps, case.episodes, fitted, strict=True):
            if sized:
                episode, before = sized
                episode.scale = self._scale(step, window)
                plausible = 0.5 < amplitude / step.amplitude < 2
                self._episodes.resize(
                    episode, before + (amplitude if plausible else step.amplitude)
                )

    def _scale(self, step: Step, window: Window) -> float | None:
        if step.change.kind == "voltage_sensor":
            return 1.0
        if step.change.resistive:
            return 1.0 if self._tracker.has_current else None
        if (typical_ohm := self._response.ohm) is None:
            return None
        module = step.change.location - 1
        ohm = sizing.module_ohm(self._tracker.filters.weights, module, typical_ohm, self._layout)
        return ohm * float(sizing.module_voltage(window, step)[step.onset])


def _rivals(step: Step, finding: Finding) -> list[Change]:
    """The faults that could stand in this step's place."""
    return [
        other.change
        for rival in finding.rivals
        if step.change not in rival.changes and len(rival.steps) == len(finding.best.steps)
        for other in rival.steps
        if other.named and other.change not in finding.best.changes
    ]
