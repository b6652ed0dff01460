"""Raise alarms on the filter's innovations, and follow each with a likelihood ratio test."""

from collections import deque
from collections.abc import Iterator

from diagnosis.cell import Cell
from diagnosis.residual.bank import Bank
from diagnosis.residual.findings import Findings
from diagnosis.residual.glr import ONSETS, GlrTest
from diagnosis.residual.hypotheses import hypotheses_of
from diagnosis.residual.inputs import UsableRow
from diagnosis.residual.kalman import Innovations, ParameterFilter
from diagnosis.residual.options import ResidualOptions
from diagnosis.residual.standing import StandingDifferences
from diagnosis.residual.statistics import RecursiveGlr, fault_scores
from diagnosis.residual.timing import Timing
from diagnosis.verdicts import Observation
from recordings.model import Array

_GROSS = 3.0
"""An alarm this many times the threshold is no error of a faulty cell's model."""


class Detector:
    """One row over the threshold is set aside as a glitch. A second in succession opens a test."""

    def __init__(
        self, bank: Bank, cell: Cell, first: UsableRow, findings: Findings, options: ResidualOptions
    ) -> None:
        self.parameters = parameters = ParameterFilter(bank, cell, first, options.rig)
        self._bank, self._findings = bank, findings
        self._threshold, self._quiet_rows = options.threshold, options.calibration_rows
        self._timing = Timing(bank, expected=bool(options.rig and options.rig.out_of_step))
        self.skew = self._timing.skew
        self._standing = StandingDifferences(bank, parameters.cells)
        self._recursive = RecursiveGlr(bank.faults, bank.size)
        self._recent: deque[Innovations] = deque(maxlen=max(ONSETS))
        self._held: Innovations | None = None
        self._last: tuple[Innovations, bool] | None = None
        """The row to review, and whether it raised an alarm."""
        self._test: GlrTest | None = None
        self._exceeded = self._gross = False
        self._gone_s: list[float] = []
        """The rows in succession at which the test's fault has seemed gone."""
        self.judged: Innovations | None = None
        """The row that the latest `step` judged, if any."""
        self.level = 0.0
        """Its alarm level, with no allowance for a fault already found."""

    def step(self, sample: UsableRow) -> None:
        """Judge this row; or, while the channels are out of step, the one before it."""
        timing, self.judged = self._timing, None
        timing.skew.note_load(sample.readings[self._bank.load_reading])
        if held := self._held:
            self._judge(timing.allow(held, self._unforeseen(held)), sample.time_s)
        row = self.parameters.measure(sample)
        if self._last:
            # A test that the reviewed row opened must not explain its offsets away.
            residuals = self._unforeseen(row) if self._recent else row.residuals
            timing.review(*self._last, row._replace(residuals=residuals))
            self._last = None
        self._held = row if timing.skew.out_of_step else None
        if not self._held:
            self._judge(row, sample.time_s)

    def observations(self) -> Iterator[Observation]:
        yield from self._standing.observations()
        yield from self.skew.observations()

    def _unforeseen(self, row: Innovations) -> Array:
        return row.residuals - (self._test.expected(row) if self._test else 0.0)

    def _judge(self, row: Innovations, now_s: float) -> None:
        level = self._level(row, row.residuals)
        prediction = self._test.predict(row) if self._test else None
        unexplained = prediction.unexplained if prediction else row.residuals
        exceeded = (self._level(row, unexplained) if prediction else level) > self._threshold
        if exceeded or self._timing.is_undecided:
            row = row._replace(gain=None)
        if self._test and prediction and not exceeded:
            self._test.take(row, prediction)
        self._remember(row._replace(residuals=unexplained), exceeded)
        self._standing.update(row, self.parameters.is_loaded)

        trend = 0.0 if self._test else self._recursive.level(row)
        self._last = row._replace(residuals=unexplained), exceeded or trend > self._threshold
        if (exceeded and self._exceeded) or trend > self._threshold:
            unexplained, exceeded = self._open_test(row, unexplained), False
        stays = bool(self._test and self._test.is_steady and not exceeded)
        if self._timing.is_split(row.time_s, fault_stays=stays) and not self._findings.is_open:
            self._test = None
        self._exceeded = exceeded
        self.parameters.update(row, unexplained)
        self._quiet_rows -= 1
        if not self._test:
            self.parameters.settle()
        elif not exceeded and trend <= self._threshold:  # A trend's alarm is reviewed first.
            self._follow(self._test, row.time_s, now_s)
        self.judged, self.level = row, max(level, trend)

    def _level(self, row: Innovations, residuals: Array) -> float:
        return float(fault_scores(row.signatures[:, self._bank.faults], residuals).max())

    def _remember(self, row: Innovations, exceeded: bool) -> None:
        if self._exceeded and not exceeded:  # The last was a glitch: no fault need explain it.
            glitch = self._recent[-1]
            self._recent[-1] = glitch._replace(signatures=0 * glitch.signatures)
        self._recent.append(row)

    def _open_test(self, row: Innovations, unexplained: Array) -> Array:
        if self._test:
            self._close(self._test)
        hypotheses = hypotheses_of(self._bank, self.parameters.cells, self._findings.standing)
        test = GlrTest(hypotheses, list(self._recent))
        self._recent.clear()
        self._recursive.forget()
        if self._level(row, test.unexplained) <= self._threshold:
            self._test = test
            self._gross = self._level(row, unexplained) > _GROSS * self._threshold
            return test.unexplained
        if self._quiet_rows <= 0:
            self._findings.unexplained(row.time_s)
        self.parameters.start_again(row, hypotheses.faults, hypotheses.largest)
        return unexplained

    def _follow(self, test: GlrTest, row_s: float, now_s: float) -> None:
        if test.is_gone:
            self._gone_s.append(row_s)
            if len(self._gone_s) >= self._findings.rows_to_clear:
                self._close(test, self._gone_s[0])
            return
        self._gone_s.clear()
        if test.is_steady and self._quiet_rows <= 0 and not self._timing.is_undecided:
            self._findings.report(estimates := test.estimates(), now_s, self._gross)
            for (kind, location), estimate in estimates.items():
                self._standing.end_before(estimate.onset_s)
                if kind == "short":
                    self.parameters.allow_for_short(location - 1, estimate.size)
            self.parameters.faulty[self._findings.changed_cells] = True

    def _close(self, test: GlrTest, gone_s: float | None = None) -> None:
        self._findings.close(gone_s)
        self.parameters.accept(*test.remains())
        self._test, self._gone_s = None, []
