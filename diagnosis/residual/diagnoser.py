"""The `residual` diagnoser: from rows to alarms, and from alarms to verdicts."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np

from diagnosis.cell import Cell
from diagnosis.residual.alarms import Creep, sudden_level
from diagnosis.residual.bank import FAMILIES, Bank
from diagnosis.residual.episode import ONSETS, Episode
from diagnosis.residual.findings import Findings
from diagnosis.residual.inputs import Screen, bank_of, check_pack
from diagnosis.residual.monitor import Monitor, Row
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import InputError, Signals
from recordings.layout import SwitchState
from recordings.model import Array


class ResidualDiagnoser:
    """Residuals generated from the pack's structural model, for any topology.

    `threshold` is in standard deviations of the healthy residuals. No verdict is given in the
    first `calibration_rows`, while the noise is first measured.
    """

    def __init__(self, pack: Pack, *, threshold: float = 7.0, calibration_rows: int = 10) -> None:
        if not 3 <= threshold <= 15:
            raise InputError(f"residual: threshold should be from 3 to 15, not {threshold}.")
        self._cell, self._layout = check_pack(pack), pack.layout
        self._threshold, self._calibration_rows = threshold, calibration_rows
        self._screen: Screen | None = None
        self._watch: _Watch | None = None
        self._levels = np.zeros((0, 1 + len(FAMILIES)))

    def update(self, block: Signals) -> Sequence[Verdict]:
        self._screen = screen = self._screen or Screen(bank_of(self._layout, block), self._cell)
        self._levels = np.full((len(block), 1 + len(FAMILIES)), math.nan)
        for index, time_s, state, readings in screen.rows(block):
            self._watch = self._watch or _Watch(
                screen.bank, self._cell, time_s, readings, self._threshold, self._calibration_rows
            )
            self._levels[index] = self._watch.step(time_s, state, readings)
        return self._watch.findings.news() if self._watch else []

    def observations(self) -> Sequence[Observation]:
        return [
            *(self._screen.observations.values() if self._screen else ()),
            *(self._watch.findings.observations() if self._watch else ()),
        ]

    def evidence(self) -> Mapping[str, Evidence]:
        names = ["best signature", *(f"{family} residuals" for family in FAMILIES)]
        threshold = np.full(len(self._levels), self._threshold)
        present = self._watch.families if self._watch else set()
        return {
            f"{name}, in standard deviations": Evidence(self._levels[:, index], threshold)
            for index, name in enumerate(names)
            if index == 0 or index - 1 in present
        }


class _Watch:
    """One surprising row is set aside as a glitch. A second in succession opens an episode."""

    def __init__(
        self, bank: Bank, cell: Cell, time_s: float, readings: Array, threshold: float, wait: int
    ) -> None:
        self._monitor = Monitor(bank, cell, time_s, readings)
        self.findings = Findings(bank, self._monitor.cells)
        self.families: set[int] = set()
        self._faults, self._threshold, self._rows_to_wait = bank.faults, threshold, wait
        self._recent: deque[Row] = deque(maxlen=max(ONSETS))
        self._episode: Episode | None = None
        self._creep = Creep(bank.faults, bank.size)
        self._surprised = False
        self._gone: list[float] = []
        """The times of the rows in succession at which the episode's fault has seemed gone."""

    def step(self, time_s: float, state: SwitchState, readings: Array) -> list[float]:
        """Return the row's alarm level, then its largest residual of each family."""
        row = self._monitor.measure(time_s, state, readings)
        level = self._level(row, row.residuals)
        trial = self._episode.attempt(row) if self._episode else None
        unexplained = trial.unexplained if trial else row.residuals
        surprised = (self._level(row, unexplained) if trial else level) > self._threshold
        if surprised:
            row = row._replace(gain=None)
        elif self._episode and trial:
            self._episode.take(row, trial)
        if self._surprised and not surprised:  # It was a glitch, which no fault need explain.
            glitch = self._recent[-1]
            self._recent[-1] = glitch._replace(signatures=0 * glitch.signatures)
        self._recent.append(row._replace(residuals=unexplained))
        creep = 0.0 if self._episode else self._creep.level(row)
        if (surprised and self._surprised) or creep > self._threshold:
            unexplained = self._open_episode(row, unexplained)
            surprised = False
        self._surprised = surprised
        self._monitor.calibrate(row, unexplained)
        self._rows_to_wait -= 1
        if not self._episode:
            self._monitor.settle()
        elif not surprised:
            self._follow(self._episode, time_s)

        largest = [math.nan] * len(FAMILIES)
        for family, score in zip(
            self._monitor.families.tolist(), self._monitor.scores.tolist(), strict=True
        ):
            if not score <= largest[family]:
                largest[family] = score
                self.families.add(family)
        return [max(level, creep), *largest]

    def _level(self, row: Row, residuals: Array) -> float:
        return sudden_level(row.signatures[:, self._faults], residuals)

    def _open_episode(self, row: Row, unexplained: Array) -> Array:
        if self._episode:
            self._close(self._episode)
        suspects = self.findings.suspects()
        episode = Episode(suspects, list(self._recent))
        self._recent.clear()
        self._creep.forget()
        if self._level(row, episode.unexplained) <= self._threshold:
            self._episode = episode
            return episode.unexplained
        if self._rows_to_wait <= 0:
            self.findings.unexplained(row.time_s)
        self._monitor.start_again(row, suspects.faults, suspects.largest)
        return unexplained

    def _follow(self, episode: Episode, time_s: float) -> None:
        if episode.is_gone:
            self._gone.append(time_s)
            if len(self._gone) >= self.findings.rows_to_clear:
                self._close(episode, self._gone[0])
            return
        self._gone.clear()
        if episode.is_steady and self._rows_to_wait <= 0:
            self.findings.report(episode, time_s)
            self._monitor.faulty[self.findings.changed_cells] = True

    def _close(self, episode: Episode, gone_s: float | None = None) -> None:
        self.findings.close(gone_s)
        self._monitor.accept(*episode.remains())
        self._episode, self._gone = None, []
