"""Faults that grow too slowly to raise an alarm: found by comparing surveys, and followed."""

from collections import deque
from typing import NamedTuple

import numpy as np

from diagnosis.signature.changes import Change
from diagnosis.signature.drift import Creep, Drift
from diagnosis.signature.episodes import Episode, Episodes
from diagnosis.signature.response import Response
from diagnosis.signature.survey import Survey
from recordings import Layout
from recordings.model import Array

SURVEY_S = 100.0
SETTLING_S = 240.0
"""For so long after the start or a gap, the filters cannot tell level from polarisation."""
SPANS = (3, 6, 9, 16)
"""How many surveys back to compare with. One is tried at a time, and all once drift shows."""
SHOWING = 3.0
STILL_SAGGING_V = 8e-4
FADED = 0.3
"""A fault has gone when it has shrunk to this share of its peak."""


class _Entry(NamedTuple):
    survey: Survey
    timed_v: Array
    """The running integral of the trends with time."""


class _Followed(NamedTuple):
    episode: Episode
    baseline: Survey
    before: float
    """The episode's amplitude at the baseline."""


class GradualFaults:
    def __init__(self, layout: Layout, response: Response, episodes: Episodes) -> None:
        self._layout, self._response, self._episodes = layout, response, episodes
        self._entries: deque[_Entry] = deque(maxlen=SPANS[-1] + 1)
        self._steady_from_s = np.full(layout.series + 1, -np.inf)
        self._settled_s: float | None = None
        self._followed: dict[Change, _Followed] = {}
        self._peaks: dict[Change, float] = {}
        self._suspected: set[Change] = set()
        self._turn = 0
        self.score = 0.0

    def restart(self) -> None:
        """Nothing is compared across a gap."""
        self._entries.clear()
        self._steady_from_s[:] = -np.inf
        self._settled_s, self.score = None, 0.0

    def disturb(self, change: Change, time_s: float) -> None:
        """An abrupt change has moved these channels."""
        channels = {channel for channel, _ in change.moves}
        self._steady_from_s[list(channels)] = time_s + SETTLING_S * change.internal
        for followed in list(self._followed):
            if not channels.isdisjoint(dict(followed.moves)):
                del self._followed[followed]

    def review(self, survey: Survey, ohm: float | None) -> None:
        entries = self._entries
        if self._settled_s is None:
            self._settled_s = survey.time_s + SETTLING_S
        step_s = survey.time_s - entries[-1].survey.time_s if entries else SURVEY_S
        if survey.time_s < self._settled_s:
            return
        timed_v = survey.trend_v_s * step_s + (entries[-1].timed_v if entries else 0.0)
        entries.append(_Entry(survey, timed_v))
        for change, followed in list(self._followed.items()):
            if self._episodes.active.get(change) is followed.episode:
                self._follow(followed, survey)
            else:
                self._followed.pop(change, None)
        if len(entries) > SPANS[0]:
            self._search(survey, ohm)

    def _search(self, survey: Survey, ohm: float | None) -> None:
        self._turn += 1
        watchful = self.score > SHOWING or self._suspected
        spans = SPANS if watchful else [SPANS[self._turn % len(SPANS)]]
        found: dict[Change, tuple[Creep, Survey]] = {}
        self.score = 0.0
        for span in sorted({min(span, len(self._entries) - 1) for span in spans}):
            then = self._entries[-1 - span]
            if drift := self._drift(then.survey, survey):
                self.score = max(self.score, drift.score)
                timed_v = self._entries[-1].timed_v - then.timed_v
                for creep in drift.creeps(self._layout, ohm, timed_v):
                    found[creep.change] = creep, then.survey
        # Two surveys running must agree.
        for change in [change for change in found if change in self._suspected]:
            if change not in self._followed and not self._has_stopped(change, survey):
                self._begin(*found[change], survey)
        self._suspected = set(found) - set(self._followed)

    def _has_stopped(self, change: Change, now: Survey) -> bool:
        """A leak goes on draining its module. A bend in the cells' curve is soon passed."""
        then = self._entries[-1 - SPANS[0]].survey
        return (
            change.kind == "short" and (self._growth(change, then, now) or 0.0) > -STILL_SAGGING_V
        )

    def _drift(self, then: Survey, now: Survey, sizing: Change | None = None) -> Drift | None:
        steady = (self._steady_from_s <= then.time_s).astype(float)
        for change in self._episodes.active:
            if change != sizing and (change.internal or change in self._followed):
                steady[[channel for channel, _ in change.moves]] = 0.0
        return Drift(then, now, steady) if steady[:-1].sum() >= 4 else None

    def _begin(self, creep: Creep, then: Survey, now: Survey) -> None:
        change, episodes = creep.change, self._episodes
        since_s = max(self._steady_from_s[channel] for channel, _ in change.moves)
        surveys = [entry.survey for entry in self._entries if entry.survey.time_s >= since_s]
        episode, baseline = episodes.active.get(change), surveys[0]
        if episode is None:
            onset_s = self._onset_s(change, [s for s in surveys if s.time_s >= then.time_s])
            episode = episodes.begin(change, creep.rivals, onset_s, now.time_s)
            # The earliest levels were taken before the filters had learned much.
            earlier = [survey for survey in surveys if survey.time_s <= onset_s]
            baseline = min(earlier, key=lambda survey: survey.level_variance[-1], default=baseline)
        episode.gradual, self._peaks[change] = True, 0.0
        self._followed[change] = _Followed(episode, baseline, episode.amplitude)
        self._follow(self._followed[change], now)

    def _onset_s(self, change: Change, surveys: list[Survey]) -> float:
        """The last survey at which under a tenth of the drift had come."""
        grown = np.array([self._growth(change, surveys[0], survey) or 0.0 for survey in surveys])
        early = np.flatnonzero(grown * grown[-1] <= 0.1 * grown[-1] ** 2)
        return surveys[early[-1]].time_s

    def _growth(self, change: Change, then: Survey, now: Survey) -> float | None:
        if not (drift := self._drift(then, now, change)):
            return None
        if change.resistive:
            return drift.rise(change)
        return drift.bias_v(change) if change.kind == "voltage_sensor" else drift.sag_v(change)

    def _follow(self, followed: _Followed, now: Survey) -> None:
        episode, change = followed.episode, followed.episode.change
        if change.kind == "short":
            self._follow_short(episode, now)
        elif (growth := self._growth(change, followed.baseline, now)) is not None:
            amplitude = followed.before + growth
            self._peaks[change] = max(self._peaks[change], abs(amplitude))
            if abs(amplitude) < FADED * self._peaks[change]:
                self._episodes.end(episode, now.time_s)
                self.disturb(change, now.time_s)
                return
            episode.scale = 1.0 if self._response.ohm or not change.resistive else None
            self._episodes.resize(episode, amplitude)

    def _follow_short(self, episode: Episode, now: Survey) -> None:
        """The rate at which the module now sags gives the current that it loses."""
        episode.amplitude = episode.amplitude or -1e-3
        if len(self._entries) <= SPANS[0]:
            return
        then, ohm = self._entries[-1 - SPANS[0]].survey, self._response.ohm
        sag_v, per_charge = self._growth(episode.change, then, now), self._response.volts_per_charge
        if ohm and sag_v and sag_v < 0 < per_charge:
            episode.scale = ohm * now.common_v
            self._episodes.resize(episode, ohm * sag_v / (now.time_s - then.time_s) / per_charge)
