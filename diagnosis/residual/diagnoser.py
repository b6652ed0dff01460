"""The `residual` diagnoser."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from diagnosis.residual.bank import FAMILIES
from diagnosis.residual.detector import Detector
from diagnosis.residual.findings import Findings
from diagnosis.residual.inputs import Screen, UsableRow, bank_of, check_pack
from diagnosis.residual.options import ResidualOptions, RigValues
from diagnosis.residual.statistics import fault_scores
from diagnosis.verdicts import Candidate, Evidence, Observation, Pack, Verdict
from recordings import Signals
from recordings.layout import SwitchState
from recordings.model import Array

_STATISTICS = ("best signature", *(f"{family} residuals" for family in FAMILIES))
_UNIT = "in standard deviations"
ALARM_LEVEL = f"{_STATISTICS[0]}, {_UNIT}"
"""The name of the evidence that raises alarms."""
_MOST_NAMED, _MOST_PLACES = 8, 24


class ResidualDiagnoser:
    """Residuals generated from the pack's structural model, for any topology.

    `threshold` is in standard deviations of the healthy residuals. No verdict is given in the
    first `calibration_rows`, while the noise is first measured. `rig` comes from a calibration.
    """

    def __init__(
        self,
        pack: Pack,
        *,
        threshold: float = 7.0,
        calibration_rows: int = 10,
        rig: RigValues | None = None,
    ) -> None:
        given = {"threshold": threshold, "calibration_rows": calibration_rows, "rig": rig}
        self._options = ResidualOptions.checked(given, "residual")
        self._cell, self._layout = check_pack(pack), pack.layout
        self._screen: Screen | None = None
        self._findings = Findings()
        self._detector: Detector | None = None
        self._levels = np.zeros((0, len(_STATISTICS)))
        """For the latest block: the statistics, then the score of each fault."""
        self._named: dict[int | None, Candidate] = {}

    def update(self, block: Signals) -> Sequence[Verdict]:
        """Take the next rows; return the verdicts that are new or revised."""
        if self._screen is None:
            self._screen = Screen(bank_of(self._layout, block), self._cell)
        columns = len(_STATISTICS) + len(self._screen.bank.faults)
        self._levels = np.full((len(block), columns), math.nan)
        with np.errstate(over="raise", invalid="raise"):
            for index, sample in self._screen.rows(block):
                self._take(self._screen, sample, self._levels[index])
        news = self._findings.news()
        for verdict in news:
            if verdict.episode in self._named or len(self._named) < _MOST_NAMED:
                self._named[verdict.episode] = Candidate(verdict.kind, verdict.location)
        return news

    def observations(self) -> Sequence[Observation]:
        """Bad data, standing differences, and remarks on the verdicts."""
        of_data = self._screen.observations.values() if self._screen else ()
        of_pack = self._detector.observations() if self._detector else ()
        return [*of_data, *of_pack, *self._findings.observations()]

    def evidence(self) -> Mapping[str, Evidence]:
        """The largest residual of each family, and one for each fault of a kind that was named."""
        if self._screen is None:
            return {}
        bank, named = self._screen.bank, list(self._named.values())
        shown = (0, *(family + 1 for family in bank.families))
        columns = {f"{_STATISTICS[i]}, {_UNIT}": i for i in shown}
        for kind in dict.fromkeys(site.kind for site in named):
            for index in (places := bank.of(kind).tolist()):
                if len(places) <= _MOST_PLACES or bank.sites[index] in named:
                    name = f"residual for {kind}, {_UNIT}: {bank.sites[index].location}"
                    columns[name] = len(_STATISTICS) + index - bank.states
        threshold = np.full(len(self._levels), self._options.threshold)
        return {name: Evidence(self._levels[:, i], threshold) for name, i in columns.items()}

    def _take(self, screen: Screen, sample: UsableRow, levels: Array) -> None:
        """Diagnose one row, and fill in its `levels`."""
        bank, findings = screen.bank, self._findings
        if self._detector is None:
            if not screen.fill_first(sample.readings):
                return
            self._detector = Detector(bank, self._cell, sample, findings, self._options)
        try:
            self._detector.step(sample)
        except (ArithmeticError, np.linalg.LinAlgError):  # Readings that no pack could give.
            findings.close(None)
            findings.unexplained(sample.time_s)
            self._detector = None
            return
        if row := self._detector.judged:
            levels[0] = self._detector.level
            levels[1 : len(_STATISTICS)] = self._detector.parameters.largest_scores()
            levels[len(_STATISTICS) :] = fault_scores(row.signatures[:, bank.faults], row.residuals)


class LearningDiagnoser(ResidualDiagnoser):
    """Also gives up what it has learnt of the rig, for a calibration."""

    def __init__(self, pack: Pack, rig: RigValues | None) -> None:
        super().__init__(pack, rig=rig)
        self.loaded_rows: Counter[SwitchState] = Counter()
        """How many rows of each switch state had enough current to show a resistance."""

    def learnt(self) -> dict[str, Any] | None:
        """Fields of `RigValues`, all but the states. None if no row could be used."""
        if not (detector := self._detector):
            return None
        return detector.parameters.learnt() | {"out_of_step": detector.skew.was_seen}

    def _take(self, screen: Screen, sample: UsableRow, levels: Array) -> None:
        super()._take(screen, sample, levels)
        if self._detector and self._detector.parameters.is_loaded:
            self.loaded_rows[sample.state] += 1
