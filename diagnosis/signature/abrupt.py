"""When to believe an inquiry into an abrupt change, and how its verdict is then refined."""

from dataclasses import dataclass, replace

import numpy as np
from diagnosis.signature import absorbing, sizing
from diagnosis.signature.changes import SMALLEST_V, Change, Scales
from diagnosis.signature.comparing import LAG_DISTRUST
from diagnosis.signature.doubts import Doubts
from diagnosis.signature.episodes import Episode, Episodes
from diagnosis.signature.fitting import Step
from diagnosis.signature.inquiry import DETECTION, Finding, contenders, inquire, is_abrupt
from diagnosis.signature.kalman import DISCHARGE_V_S
from diagnosis.signature.response import Response
from diagnosis.signature.state import CHECKPOINT_ROWS, HISTORY_ROWS
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.window import Window
from recordings import Layout

PAUSE_ROWS, IDLE_ROWS = 3, 10
"""Rows until the next inquiry, bar a sudden alarm, after one that saw too little, or nothing."""
GLITCH_ROWS, GLITCH_S = 2, 1.5
"""A change must outlast both."""
LEAST_SKEW_V = 0.01
DEAD_BAND_STEPS = 3.5
"""An instrument with less noise than its resolution may stick, then jump a few steps."""
SKEW_LEFT, SKEW_ROWS = 0.3, 48
"""The share of the typical skew, over so many rows, that may be left in a reading."""
FAINT = 2.5
"""Log odds a row. A step that shows less in each is more like drift, and needs more in all."""
STEEPEST_DRIFT_V = 1.2
"""Per whole discharge. A faint step must outrun what a bend in the voltage curve could do."""
STALE_S = 8.0
"""Loggers may write one scan several times over, for up to this long."""
SLIGHT_V, SLIGHT_ROWS, SLIGHT_S = 1.8e-3, 10, 8.0
"""A smaller step must last longer, to be told from a kink in the open-circuit voltage."""
PATIENCE_S, PATIENCE_ROWS = 30.0, 6
"""How long to wait for the rows that would tell two faults apart, before naming both."""
STUCK_ROWS, STUCK_S = 16, 10.0
"""After so many unexplained outliers running, a channel is let follow them."""
LONGEST_WAIT_ROWS = CHECKPOINT_ROWS // 2 - 4
"""An onset any older may have left the window."""
SIZING_ROWS = (8, 32, 96, 224)
"""Rows after a verdict at which its size is fitted again."""


@dataclass
class _Case:
    """Faults just found, whose rows are still in the history."""

    window: Window
    steps: list[Step]
    episodes: list[tuple[Episode, float] | None]
    """For each step, the episode that it sizes and that episode's amplitude before it."""
    due: list[int]
    rivals: list[Change]
    """The faults that could still stand in the place of a lone step."""


class AbruptFaults:
    def __init__(
        self, layout: Layout, tracker: Tracker, response: Response, episodes: Episodes
    ) -> None:
        self._layout, self._tracker = layout, tracker
        self._response, self._episodes = response, episodes
        self._case: _Case | None = None
        self._doubts = Doubts(layout.series)

    @property
    def due_row(self) -> int | None:
        return self._case.due[0] if self._case else None

    def on_alarm(self) -> list[Step]:
        """Return the steps that are accepted, if any."""
        tracker = self._tracker
        self._response.catch_up()
        if self._was_misnamed():
            return []
        scales = Scales(self._layout, self._response.per_load, self._smallest_v())
        finding = inquire(tracker, self._response, scales, self._episodes.amplitudes())
        if finding and (steps := [s for s in finding.steps if _convincing(s, finding, scales)]):
            if self._worth_waiting(finding, steps):
                return []
            if steps := [step for step in steps if self._believable(step, finding)]:
                self._accept(finding, steps)
                return steps
        self._move_on(finding)
        return []

    def refine(self) -> None:
        if self._case:
            self._size(self._case, self._tracker.rows)
            self._case.due.pop(0)
            if not self._case.due:
                self._case = None

    def _believable(self, step: Step, finding: Finding) -> bool:
        change, onset = step.change, finding.window.origin.row + step.onset
        new = change not in self._episodes.active
        if new and self._doubts.covers(change, step.height_v, onset):
            return False
        if is_abrupt(self._tracker, self._response, finding, step):
            return True
        self._doubts.misbehaved(change.moves[0][0], step.height_v, onset)
        return False

    def _move_on(self, finding: Finding | None) -> None:
        """After an inquiry that came to nothing."""
        tracker = self._tracker
        for step in finding.steps if finding else ():
            if step.rows > GLITCH_ROWS and not step.change.resistive:
                self._doubts.glimpsed(step)
        if stuck := np.flatnonzero(tracker.filters.held >= self._stuck_rows()).tolist():
            self._close_case(tracker.rows - STUCK_ROWS)
            errors = tracker.past(tracker.rows - 1, tracker.rows).errors[0]
            for channel in stuck:
                self._doubts.misbehaved(channel, abs(errors[channel]), tracker.rows - STUCK_ROWS)
            absorbing.release(tracker, stuck, errors)
        elif not tracker.filters.held.any():
            tracker.now["listen_from"] = tracker.rows + (PAUSE_ROWS if finding else IDLE_ROWS)

    def _was_misnamed(self) -> bool:
        """Errors that follow a verdict in doubt may only show that its rival was the fault."""
        case = self._case
        if not case or not case.rivals:
            return False
        named = case.steps[0].change
        self._size(case, self._tracker.rows)
        return case.steps[0].change != named

    def _smallest_v(self) -> float:
        """Below this a step is no fault: coarse readings and skewed scans both leave such."""
        tracker = self._tracker
        rows = tracker.history.rows[tracker.slots(max(tracker.rows - SKEW_ROWS, 0), tracker.rows)]
        skews_v = np.maximum(rows["skew_v"], rows["distrust_v"] / LAG_DISTRUST)
        skew_v = np.median(skews_v[skews_v > 0]) if np.count_nonzero(skews_v) > 2 else 0.0
        skew_v = max(skew_v, LEAST_SKEW_V * tracker.lagging)
        dithered = tracker.filters.noise[:-1].min() > tracker.step_v**2 / 4
        steps = 2.0 if dithered else DEAD_BAND_STEPS
        return float(max(SMALLEST_V, steps * tracker.step_v, SKEW_LEFT * skew_v))

    def _stuck_rows(self) -> float:
        """While the scan lags, a long run of outliers is to be expected."""
        rows = max(STUCK_ROWS, STUCK_S / self._tracker.now["usual_step_s"])
        return LONGEST_WAIT_ROWS if self._tracker.lagging else min(rows, LONGEST_WAIT_ROWS)

    def _worth_waiting(self, finding: Finding, convincing: list[Step]) -> bool:
        window, onset = finding.window, min(step.onset for step in convincing)
        waited_s, rows = window.time_s[-1] - window.time_s[onset], len(window) - onset
        doubtful = any(step.named != (step in convincing) for step in finding.steps)
        if doubtful and rows < 2 * PATIENCE_ROWS:
            return True
        patient = rows < PATIENCE_ROWS or (waited_s < PATIENCE_S and rows < LONGEST_WAIT_ROWS)
        return finding.separable and patient

    def _accept(self, finding: Finding, steps: list[Step]) -> None:
        tracker, window = self._tracker, finding.window
        self._close_case(window.origin.row + min(step.onset for step in steps))
        last = window.origin.row + HISTORY_ROWS
        due = sorted({min(tracker.rows + rows, last) for rows in SIZING_ROWS})
        lone_and_new = len(steps) == 1 and steps[0].change not in self._episodes.active
        rivals = finding.rivals_of(steps[0]) if lone_and_new else []
        episodes = [self._record(step, finding, len(steps) == 1) for step in steps]
        self._case = _Case(window, steps, episodes, due, rivals)
        self._size(self._case, tracker.rows)
        absorbing.absorb(tracker, window, steps, self._response.in_step)

    def _record(self, step: Step, finding: Finding, alone: bool) -> tuple[Episode, float] | None:
        """Begin, continue or end an episode. Return the one that the step sizes, if any."""
        episodes, window, change = self._episodes, finding.window, step.change
        onset_s = float(window.time_s[step.onset])
        if not step.named:
            # A cell that rejoins its module may show as a jump in voltage before anything else.
            opened = episodes.active.get(replace(change, kind="open_cell"))
            if opened and alone and change.kind == "short":
                episodes.end(opened, onset_s)
            return None
        if episode := episodes.active.get(change):
            if not episodes.ends(episode, step.amplitude):
                return episode, episode.amplitude
            episodes.end(episode, onset_s)
            return None
        if self._doubts.undoes_a_glimpse(step):
            return None
        episode = episodes.begin(change, finding.rivals_of(step), onset_s, self._tracker.time_s)
        episode.amplitude = step.amplitude
        return episode, 0.0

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
            self._tracker,
            first.origin,
            first.channels,
            first.agility,
            stop=stop,
            suspect_from=onset,
        )
        if case.rivals and case.episodes[0]:
            self._reconsider(case, case.episodes[0][0], window)
        fitted = sizing.amplitudes(window, case.steps, self._response)
        for step, sized, amplitude in zip(case.steps, case.episodes, fitted, strict=True):
            if sized:
                episode, before = sized
                episode.scale = self._scale(step, window)
                plausible = 0.5 < amplitude / step.amplitude < 2
                self._episodes.resize(
                    episode, before + (amplitude if plausible else step.amplitude)
                )

    def _reconsider(self, case: _Case, episode: Episode, window: Window) -> None:
        """With more rows, strike out the rivals that no longer fit, or adopt the one that does."""
        step = case.steps[0]
        scales = Scales(self._layout, self._response.per_load, 0.0)
        fitting = [
            each
            for each in contenders(window, step, case.rivals, self._response, scales)
            if each.change == step.change or each.change not in self._episodes.active
        ]
        if fitting:
            case.steps[0] = next((s for s in fitting if s.change == step.change), fitting[0])
            change = case.steps[0].change
            case.rivals = [each.change for each in fitting if each.change != change]
            self._episodes.rename(episode, change, case.rivals, self._tracker.time_s)
            if change != step.change and window.origin.row + len(window) == self._tracker.rows:
                absorbing.absorb(self._tracker, window, case.steps, self._response.in_step)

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


def _convincing(step: Step, finding: Finding, scales: Scales) -> bool:
    if step.evidence < DETECTION or step.rows <= GLITCH_ROWS or step.height_v < scales.smallest_v:
        return False
    since = finding.window.past.rows[step.onset :]
    if step.evidence < FAINT * step.rows:
        discharged = abs(since["charge"].sum()) * since["ohm"][-1] / DISCHARGE_V_S
        if step.evidence < 2.5 * DETECTION or step.height_v < STEEPEST_DRIFT_V * discharged:
            return False
    lasted_s = since["time_s"][-1] - since["time_s"][0]
    if step.height_v < max(SLIGHT_V, 1.3 * scales.smallest_v):
        return len(since) >= LONGEST_WAIT_ROWS - 4 or (
            len(since) > SLIGHT_ROWS and lasted_s > SLIGHT_S
        )
    fresh = np.count_nonzero(~since["repeated"])
    return bool(lasted_s > (GLITCH_S if fresh > GLITCH_ROWS else STALE_S))
