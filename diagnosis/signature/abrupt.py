"""What follows an alarm: an inquiry, and then a verdict, a wait or nothing."""

from dataclasses import replace

import numpy as np

from diagnosis.signature import absorbing, belief
from diagnosis.signature.cases import Case, Context, Sized
from diagnosis.signature.changes import Scales
from diagnosis.signature.doubts import Doubts
from diagnosis.signature.episodes import Episodes
from diagnosis.signature.fitting import Step
from diagnosis.signature.inquiry import Finding, inquire, is_abrupt
from diagnosis.signature.response import Response
from diagnosis.signature.tracker import Tracker
from recordings import Layout

PAUSE_ROWS, IDLE_ROWS = 3, 10
"""Rows until the next inquiry, bar a sudden alarm, after one that saw too little, or nothing."""
STUCK_ROWS, STUCK_S = 16, 10.0
"""After so many unexplained outliers running, a channel is let follow them."""


class AbruptFaults:
    def __init__(
        self, layout: Layout, tracker: Tracker, response: Response, episodes: Episodes
    ) -> None:
        self._context = Context(layout, tracker, response, episodes)
        self._layout, self._tracker, self._response, self._episodes = self._context
        self._case: Case | None = None
        self._doubts = Doubts(layout.series)

    @property
    def due_row(self) -> int | None:
        return self._case.due[0] if self._case else None

    def on_alarm(self) -> list[Step]:
        """Return the steps that are accepted, if any."""
        tracker = self._tracker
        self._response.catch_up()
        # Errors that follow a verdict in doubt may only show that its rival was the fault.
        if self._case and self._case.rivals and self._case.refit(tracker.rows):
            return []
        scales = Scales(self._layout, self._response.per_load, belief.smallest_v(tracker))
        finding = inquire(tracker, self._response, scales, self._episodes.amplitudes())
        if finding and (
            steps := [s for s in finding.steps if belief.convincing(s, finding, scales)]
        ):
            if belief.worth_waiting(finding, steps):
                return []
            if steps := [step for step in steps if self._believable(step, finding)]:
                self._accept(finding, steps)
                return steps
        self._move_on(finding)
        return []

    def refine(self) -> None:
        if self._case:
            self._case.refit(self._tracker.rows)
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
            if step.rows > belief.GLITCH_ROWS and not step.change.resistive:
                self._doubts.glimpsed(step)
        if stuck := np.flatnonzero(tracker.filters.held >= self._stuck_rows()).tolist():
            self._close_case(tracker.rows - STUCK_ROWS)
            errors = tracker.past(tracker.rows - 1, tracker.rows).errors[0]
            for channel in stuck:
                self._doubts.misbehaved(channel, abs(errors[channel]), tracker.rows - STUCK_ROWS)
            absorbing.release(tracker, stuck, errors)
        elif not tracker.filters.held.any():
            tracker.now["listen_from"] = tracker.rows + (PAUSE_ROWS if finding else IDLE_ROWS)

    def _stuck_rows(self) -> float:
        """While the scan lags, a long run of outliers is to be expected."""
        rows = max(STUCK_ROWS, STUCK_S / self._tracker.now["usual_step_s"])
        return min(np.inf if self._tracker.lagging else rows, belief.LONGEST_WAIT_ROWS)

    def _accept(self, finding: Finding, steps: list[Step]) -> None:
        tracker, window = self._tracker, finding.window
        self._close_case(window.origin.row + min(step.onset for step in steps))
        lone_and_new = len(steps) == 1 and steps[0].change not in self._episodes.active
        rivals = finding.rivals_of(steps[0]) if lone_and_new else []
        sized = [self._record(step, finding, len(steps) == 1) for step in steps]
        self._case = Case(self._context, window, steps, sized, rivals)
        self._case.refit(tracker.rows)
        absorbing.absorb(tracker, window, steps, self._response.in_step)

    def _record(self, step: Step, finding: Finding, alone: bool) -> Sized | None:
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
                return Sized(episode, episode.amplitude)
            episodes.end(episode, onset_s)
            return None
        if self._doubts.undoes_a_glimpse(step):
            return None
        episode = episodes.begin(change, finding.rivals_of(step), onset_s, self._tracker.time_s)
        episode.amplitude = step.amplitude
        return Sized(episode, 0.0)

    def _close_case(self, stop: int) -> None:
        """Make the most of the rows before `stop`, after which something else has happened."""
        if self._case and stop > self._case.opened:
            self._case.refit(stop)
        self._case = None
