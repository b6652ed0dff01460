"""The diagnoser itself: feeds rows to the compiled filter, and steps in when it calls."""

from collections.abc import Mapping, Sequence

import numpy as np

from diagnosis.signature.abrupt import AbruptFaults
from diagnosis.signature.absorbing import OPEN_CELL_AGILITY
from diagnosis.signature.changes import SMALLEST_V
from diagnosis.signature.drift import SURE
from diagnosis.signature.episodes import Episodes
from diagnosis.signature.gradual import SURVEY_S, GradualFaults
from diagnosis.signature.observing import Observer
from diagnosis.signature.response import Response
from diagnosis.signature.state import CHECKPOINT_ROWS
from diagnosis.signature.survey import Survey, take_survey
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.tracking import ALARM
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import InputError, Signals
from recordings.model import Array

FEWEST_MODULES = 3
REVIEW_ROWS = CHECKPOINT_ROWS // 2


class SignatureDiagnoser:
    """Finds shorts, bad connections, open cells and sensor faults in a series pack."""

    def __init__(self, pack: Pack) -> None:
        layout = self._layout = pack.layout
        if layout.topology != "series-parallel":
            raise InputError(
                f"the signature diagnoser is for series-parallel packs, and this is a "
                f"{layout.topology}. Use --diagnoser residual."
            )
        if layout.series < FEWEST_MODULES:
            raise InputError(
                f"the signature diagnoser compares modules with one another, so it needs the "
                f"voltages of at least {FEWEST_MODULES}, and there are {layout.series}."
            )
        self._tracker = Tracker(layout.series)
        self._response = Response(self._tracker)
        self._episodes = Episodes(layout)
        self._abrupt = AbruptFaults(layout, self._tracker, self._response, self._episodes)
        self._gradual = GradualFaults(layout, self._response, self._episodes)
        self._observer = Observer(self._tracker, self._response)
        self._gaps, self._distrusting = 0, False
        self._surveyed_s = -np.inf
        self._review_row = self._tracker.now["due_row"] = REVIEW_ROWS
        self._scores = np.zeros((0, 3))

    def update(self, block: Signals) -> Sequence[Verdict]:
        tracker, columns = self._tracker, self._columns(block)
        if not tracker.rows:
            tracker.expect_current(block.current_a is not None)
        self._scores = np.zeros((len(block), 3))
        row = 0
        while row < len(block):
            start, row = row, tracker.track(row, columns, self._scores)
            self._scores[start:row, 2] = self._gradual.score
            if tracker.now["alarm"] or tracker.rows >= tracker.now["due_row"]:
                self._step_in()
        return self._episodes.news()

    def observations(self) -> Sequence[Observation]:
        faulty = {channel + 1 for change in self._episodes.active for channel, _ in change.moves}
        observed = self._observer.observations(self._survey())
        return [o for o in observed if not (o.kind == "weak_cell" and o.location in faulty)]

    def evidence(self) -> Mapping[str, Evidence]:
        threshold = np.full(len(self._scores), ALARM)
        return {
            "step in a voltage": Evidence(self._scores[:, 0], threshold),
            "step in a resistance": Evidence(self._scores[:, 1], threshold),
            "slow drift": Evidence(self._scores[:, 2], np.full(len(self._scores), SURE)),
        }

    def _columns(self, block: Signals) -> tuple[Array, Array, Array, Array]:
        if block.voltage_v.shape[1:] != (self._layout.series,):
            raise InputError(
                f"the pack has {self._layout.series} modules, but the rows hold "
                f"{block.voltage_v.shape[-1]} voltages. Give one voltage a module."
            )
        absent = np.full(len(block), np.nan)
        time_s, voltage_v, current_a, pack_v = (
            absent if column is None else np.require(column, np.float64, ["C", "W"])
            for column in (block.time_s, block.voltage_v, block.current_a, block.pack_voltage_v)
        )
        return time_s, voltage_v, current_a, pack_v

    def _step_in(self) -> None:
        tracker = self._tracker
        if tracker.rows == self._abrupt.due_row:
            self._abrupt.refine()
        if tracker.now["alarm"]:
            for step in self._abrupt.on_alarm():
                self._gradual.disturb(step.change, tracker.time_s)
        if tracker.rows >= self._review_row:
            self._review()
        if self._episodes.active or tracker.filters.unsettled.any() or self._distrusting:
            self._distrust_faulty()
        tracker.now["due_row"] = min(self._review_row, self._abrupt.due_row or self._review_row)

    def _review(self) -> None:
        tracker = self._tracker
        self._review_row += REVIEW_ROWS
        self._response.keep_up()
        if tracker.rows - tracker.newer.row >= REVIEW_ROWS:
            tracker.checkpoint()
        tracker.pool_noise()
        if tracker.now["gaps"] > self._gaps:
            self._gaps = int(tracker.now["gaps"])
            self._gradual.restart()
        self._observer.count_glitches(REVIEW_ROWS)
        if abs(tracker.time_s - self._surveyed_s) >= SURVEY_S:
            self._surveyed_s, survey = tracker.time_s, self._survey()
            self._observer.review(survey)
            self._gradual.review(survey, self._response.per_load)

    def _survey(self) -> Survey:
        return take_survey(self._tracker, self._response.per_load or 0.0)

    def _distrust_faulty(self) -> None:
        """Keep faulty modules out of the common voltage, while enough others are left."""
        filters, modules = self._tracker.filters, self._layout.series
        trusted = np.append(np.ones(modules), 0.0)
        doubtful = np.flatnonzero(filters.unsettled > SMALLEST_V**2).tolist()
        for change in self._episodes.active:
            doubtful += [channel for channel, _ in change.moves]
            if change.kind == "open_cell":
                channel = change.location - 1
                filters.agility[channel] = max(filters.agility[channel], OPEN_CELL_AGILITY)
        for channel in doubtful:
            if trusted.sum() > max(FEWEST_MODULES - 1, modules / 3):
                trusted[channel] = 0.0
        filters.trusted[:], self._distrusting = trusted, bool(doubtful)
