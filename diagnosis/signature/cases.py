"""Faults just found, whose names and sizes are refined while their rows are in the history."""

from typing import NamedTuple

from diagnosis.signature import absorbing, sizing
from diagnosis.signature.changes import Change, Scales
from diagnosis.signature.episodes import Episode, Episodes
from diagnosis.signature.fitting import Step
from diagnosis.signature.inquiry import contenders
from diagnosis.signature.response import Response
from diagnosis.signature.state import HISTORY_ROWS
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.window import Window
from recordings import Layout

SIZING_ROWS = (8, 32, 96, 224)
"""Rows after a verdict at which it is fitted again."""


class Context(NamedTuple):
    layout: Layout
    tracker: Tracker
    response: Response
    episodes: Episodes


class Sized(NamedTuple):
    """The episode that a step begins or adds to."""

    episode: Episode
    before: float
    """Its amplitude before the step."""


class Case:
    def __init__(
        self,
        context: Context,
        window: Window,
        steps: list[Step],
        sized: list[Sized | None],
        rivals: list[Change],
    ) -> None:
        """`rivals` could still stand in the place of a lone step."""
        self._layout, self._tracker, self._response, self._episodes = context
        self._first, self._steps, self._sized, self.rivals = window, list(steps), sized, rivals
        self.opened = self._tracker.rows
        last = window.origin.row + HISTORY_ROWS
        self.due = sorted({min(self.opened + rows, last) for rows in SIZING_ROWS})

    def refit(self, stop: int) -> bool:
        """Use the rows before `stop`. Return whether they gave the fault another name."""
        if not any(self._sized):
            return False
        self._response.catch_up()
        first, onset = self._first, min(step.onset for step in self._steps)
        window = Window(
            self._tracker,
            first.origin,
            first.channels,
            first.agility,
            stop=stop,
            suspect_from=onset,
        )
        renamed = self._reconsider(window)
        fitted = sizing.amplitudes(window, self._steps, self._response)
        for step, sized, amplitude in zip(self._steps, self._sized, fitted, strict=True):
            if sized:
                sized.episode.scale = self._scale(step, window)
                kept = amplitude if 0.5 < amplitude / step.amplitude < 2 else step.amplitude
                self._episodes.resize(sized.episode, sized.before + kept)
        if renamed and stop == self._tracker.rows:
            absorbing.absorb(self._tracker, window, self._steps, self._response.in_step)
        return renamed

    def _reconsider(self, window: Window) -> bool:
        """Strike out the rivals that no longer fit, or adopt the one that does."""
        step, sized, active = self._steps[0], self._sized[0], self._episodes.active
        if (
            not self.rivals
            or not sized
            or step.change not in active
            or len(window) == len(self._first)
        ):
            return False
        scales = Scales(self._layout, self._response.per_load, 0.0)
        left = [
            each
            for each in contenders(window, step, self.rivals, self._response, scales)
            if each.change == step.change or each.change not in active
        ]
        if not left:
            return False
        best = self._steps[0] = next((s for s in left if s.change == step.change), left[0])
        self.rivals = [each.change for each in left if each.change != best.change]
        self._episodes.rename(sized.episode, best.change, self.rivals, self._tracker.time_s)
        return best.change != step.change

    def _scale(self, step: Step, window: Window) -> float | None:
        if step.change.kind == "voltage_sensor":
            return 1.0
        if step.change.resistive:
            return 1.0 if self._tracker.has_current else None
        if (typical_ohm := self._response.ohm) is None:
            return None
        module = step.change.location - 1
        ohm = sizing.module_ohm(self._tracker.filters.weights, module, typical_ohm, self._layout)
        return ohm * float(sizing.module_voltage(window, step)[step.onset]) if ohm > 0 else None
