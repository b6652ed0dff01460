"""From rows to alarms, and from alarms to episodes."""

from collections import deque

from diagnosis.residual.alarms import Creep, sudden_level
from diagnosis.residual.bank import Bank
from diagnosis.residual.episode import ONSETS, Episode
from diagnosis.residual.findings import Findings
from diagnosis.residual.monitor import Monitor, Row
from diagnosis.residual.suspects import suspects_of
from recordings.model import Array


class Watch:
    """One surprising row is set aside as a glitch. A second in succession opens an episode."""

    def __init__(
        self, bank: Bank, monitor: Monitor, findings: Findings, threshold: float, quiet_rows: int
    ) -> None:
        self.monitor, self._findings = monitor, findings
        self._bank, self._threshold, self._quiet_rows = bank, threshold, quiet_rows
        self._creep = Creep(bank.faults, bank.size)
        self._recent: deque[Row] = deque(maxlen=max(ONSETS))
        self._episode: Episode | None = None
        self._surprised = False
        self._gone_s: list[float] = []
        """The rows in succession at which the episode's fault has seemed gone."""

    def judge(self, row: Row) -> float:
        """Return the row's alarm level, with no allowance for a fault already found."""
        level = self._level(row, row.residuals)
        trial = self._episode.attempt(row) if self._episode else None
        unexplained = trial.unexplained if trial else row.residuals
        surprised = (self._level(row, unexplained) if trial else level) > self._threshold
        if surprised:
            row = row._replace(gain=None)
        elif self._episode and trial:
            self._episode.take(row, trial)
        self._remember(row._replace(residuals=unexplained), surprised)

        creep = 0.0 if self._episode else self._creep.level(row)
        if (surprised and self._surprised) or creep > self._threshold:
            unexplained, surprised = self._open_episode(row, unexplained), False
        self._surprised = surprised
        self.monitor.calibrate(row, unexplained)
        self._quiet_rows -= 1
        if not self._episode:
            self.monitor.settle()
        elif not surprised:
            self._follow(self._episode, row.time_s)
        return max(level, creep)

    def _level(self, row: Row, residuals: Array) -> float:
        return sudden_level(row.signatures[:, self._bank.faults], residuals)

    def _remember(self, row: Row, surprised: bool) -> None:
        if self._surprised and not surprised:  # The last was a glitch: no fault need explain it.
            glitch = self._recent[-1]
            self._recent[-1] = glitch._replace(signatures=0 * glitch.signatures)
        self._recent.append(row)

    def _open_episode(self, row: Row, unexplained: Array) -> Array:
        if self._episode:
            self._close(self._episode)
        suspects = suspects_of(self._bank, self.monitor.cells, self._findings.standing)
        episode = Episode(suspects, list(self._recent))
        self._recent.clear()
        self._creep.forget()
        if self._level(row, episode.unexplained) <= self._threshold:
            self._episode = episode
            return episode.unexplained
        if self._quiet_rows <= 0:
            self._findings.unexplained(row.time_s)
        self.monitor.start_again(row, suspects.faults, suspects.largest)
        return unexplained

    def _follow(self, episode: Episode, time_s: float) -> None:
        if episode.is_gone:
            self._gone_s.append(time_s)
            if len(self._gone_s) >= self._findings.rows_to_clear:
                self._close(episode, self._gone_s[0])
            return
        self._gone_s.clear()
        if episode.is_steady and self._quiet_rows <= 0:
            self._findings.report(episode.fits(), time_s)
            for cell in self._findings.changed_cells:
                self.monitor.faulty[cell] = True

    def _close(self, episode: Episode, gone_s: float | None = None) -> None:
        self._findings.close(gone_s)
        self.monitor.accept(*episode.remains())
        self._episode, self._gone_s = None, []
