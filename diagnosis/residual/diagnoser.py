"""The `residual` diagnoser."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from diagnosis.residual.bank import FAMILIES
from diagnosis.residual.findings import Findings
from diagnosis.residual.inputs import Screen, bank_of, check_pack
from diagnosis.residual.monitor import Monitor
from diagnosis.residual.watch import Watch
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import InputError, Signals
from recordings.layout import SwitchState
from recordings.model import Array

_STATISTICS = ("best signature", *(f"{family} residuals" for family in FAMILIES))


class ResidualDiagnoser:
    """Residuals generated from the pack's structural model, for any topology.

    `threshold` is in standard deviations of the healthy residuals. No verdict is given in the
    first `calibration_rows`, while the noise is first measured.
    """

    def __init__(self, pack: Pack, *, threshold: float = 7.0, calibration_rows: int = 10) -> None:
        if not 4 <= threshold <= 15:
            raise InputError(f"residual: threshold should be from 4 to 15, not {threshold}.")
        self._cell, self._layout = check_pack(pack), pack.layout
        self._threshold, self._calibration_rows = threshold, calibration_rows
        self._screen: Screen | None = None
        self._findings = Findings()
        self._watch: Watch | None = None
        self._levels = np.zeros((0, len(_STATISTICS)))

    def update(self, block: Signals) -> Sequence[Verdict]:
        if self._screen is None:
            self._screen = Screen(bank_of(self._layout, block), self._cell)
        self._levels = np.full((len(block), len(_STATISTICS)), math.nan)
        with np.errstate(over="raise", invalid="raise"):
            for index, time_s, state, readings in self._screen.rows(block):
                self._levels[index] = self._take(self._screen, time_s, state, readings)
        return self._findings.news()

    def observations(self) -> Sequence[Observation]:
        of_data = self._screen.observations.values() if self._screen else ()
        return [*of_data, *self._findings.observations()]

    def evidence(self) -> Mapping[str, Evidence]:
        threshold = np.full(len(self._levels), self._threshold)
        present = self._screen.bank.families if self._screen else ()
        return {
            f"{_STATISTICS[column]}, in standard deviations": Evidence(
                self._levels[:, column], threshold
            )
            for column in (0, *(family + 1 for family in present))
        }

    def _take(
        self, screen: Screen, time_s: float, state: SwitchState, readings: Array
    ) -> list[float]:
        """Return the row's value of each statistic."""
        bank, findings = screen.bank, self._findings
        if self._watch is None:
            if not screen.fill_first(readings):
                return [math.nan] * len(_STATISTICS)
            monitor = Monitor(bank, self._cell, time_s, readings)
            self._watch = Watch(bank, monitor, findings, self._threshold, self._calibration_rows)
        try:
            level = self._watch.judge(self._watch.monitor.measure(time_s, state, readings))
        except (ArithmeticError, np.linalg.LinAlgError):  # Readings that no pack could give.
            findings.close(None)
            findings.unexplained(time_s)
            self._watch = None
            return [math.nan] * len(_STATISTICS)
        return [level, *self._watch.monitor.largest_scores()]
