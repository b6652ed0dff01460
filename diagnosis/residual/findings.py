"""Episodes, put as verdicts and observations."""

from dataclasses import replace

import numpy as np

from diagnosis.residual.bank import Bank
from diagnosis.residual.cells import Cells
from diagnosis.residual.episode import Episode, Suspects
from diagnosis.verdicts import Candidate, Observation, Verdict
from recordings import FAULT_KINDS
from recordings.faults import STUCK_SWITCHES

_THROUGH_A_STATE = ("rc_resistance", "rc_capacitance")
"""Their signatures are linear approximations, and so only roughly right for a large fault."""
_WANDER, _WANDER_THROUGH_A_STATE = 0.002, 0.05
_UNDONE = 0.25
_OF_THE_CIRCUIT = (*_THROUGH_A_STATE, "open_cell")
_IN_THE_CELL = (*_OF_THE_CIRCUIT, "cell_resistance", "cell_ocv")
_GONE_ROWS, _GONE_ROWS_OF_THE_CIRCUIT = 2, 60


class Findings:
    """When a second fault comes, calibration takes the first as normal, and it is left standing.
    A later episode that fits a standing fault is a change in that one."""

    def __init__(self, bank: Bank, cells: Cells) -> None:
        self._bank, self._cells = bank, cells
        self._count = 0
        self._open: Verdict | None = None
        self._resumed: Verdict | None = None
        """The standing verdict that the open one revises, as it stood."""
        self._standing: dict[int | None, Verdict] = {}
        self._news: dict[int | None, Verdict] = {}
        self._ambiguities: dict[int | None, Observation] = {}
        self._unexplained: list[Observation] = []

    def suspects(self) -> Suspects:
        """Leaks come first, since they win a tie, and are the more urgent."""
        sites = self._bank.sites
        faults = sorted(self._bank.faults, key=lambda i: not FAULT_KINDS[sites[i].kind].across)
        faults += list(self._bank.stuck)
        standing = {site for v in self._standing.values() for site in (_site_of(v), *v.candidates)}
        rows = [
            (
                self._largest(kind),
                _WANDER_THROUGH_A_STATE if kind in _THROUGH_A_STATE else _WANDER,
                not FAULT_KINDS[kind].signed and self._site(fault) not in standing,
            )
            for fault in faults
            for kind in [sites[fault].kind]
        ]
        return Suspects(np.array(faults), *np.array(rows, dtype=float).T)

    @property
    def changed_cells(self) -> list[int]:
        """From 0, those whose circuit is no longer the model's."""
        verdicts = list(self._standing.values())
        if self._open and not self._open.candidates:
            verdicts.append(self._open)
        return [v.location - 1 for v in verdicts if v and v.kind in _OF_THE_CIRCUIT]

    @property
    def rows_to_clear(self) -> int:
        """A rough signature can make a fault seem gone for a while."""
        rough = self._open and self._open.kind in _OF_THE_CIRCUIT
        return _GONE_ROWS_OF_THE_CIRCUIT if rough else _GONE_ROWS

    def report(self, episode: Episode, time_s: float) -> None:
        """Each row may narrow the episode, and so revise its verdict."""
        fitting = {self._site(each["fault"]): each for each in episode.ranked[::-1]}
        site = self._site(episode.likeliest["fault"])
        if self._resumed and _site_of(self._resumed) not in fitting:
            self._say(self._resumed)
            self.close(None)
        if self._open is None:
            if site.kind in _IN_THE_CELL and site.location - 1 in self.changed_cells:
                return
            self._resumed = next(
                (v for v in self._standing.values() if _site_of(v) in fitting), None
            )
            self._open = self._standing.pop(self._resumed.episode) if self._resumed else None
        if self._resumed:
            self._say(self._changed(self._resumed, fitting[_site_of(self._resumed)]))
            return
        others = sorted(fitting.keys() - {site})
        self._count += self._open is None
        self._say(
            Verdict(
                *site,
                time_s=self._open.time_s if self._open else time_s,
                onset_s=float(episode.likeliest["onset_s"]),
                size=self._size(episode.likeliest),
                candidates=(site, *others) if others else (),
                episode=self._open.episode if self._open else self._count,
            )
        )

    def close(self, gone_s: float | None) -> None:
        """The episode is over: its fault has gone, or another has come on top of it."""
        if self._open and gone_s is not None:
            self._say(self._resumed or replace(self._open, cleared_s=gone_s))
        if self._open and self._open.cleared_s is None:
            self._standing[self._open.episode] = self._open
        self._open = self._resumed = None

    def unexplained(self, time_s: float) -> None:
        message = (
            "the residuals moved in a way that fits no single fault, and were calibrated afresh. "
            "Two faults may have come at once, or the data or the cell file may be wrong."
        )
        if len(self._unexplained) < 10:
            self._unexplained.append(Observation("unexplained", message, time_s=time_s))

    def news(self) -> list[Verdict]:
        news, self._news = self._news, {}
        return list(news.values())

    def observations(self) -> list[Observation]:
        return [*self._ambiguities.values(), *self._unexplained]

    def _site(self, fault: int) -> Candidate:
        kind, location = self._bank.sites[fault]
        return Candidate(STUCK_SWITCHES.get(kind, kind), location)

    def _size(self, hypothesis: np.void, before: float = 0.0) -> float | None:
        if hypothesis["fault"] in self._bank.stuck:
            return None
        kind = self._site(hypothesis["fault"]).kind
        return float(f"{_inverted_if_across(kind, before + hypothesis['best_size']):.3g}")

    def _changed(self, verdict: Verdict, change: np.void) -> Verdict:
        before = _inverted_if_across(verdict.kind, verdict.size or 1.0)
        if (before + change["best_size"]) / before < _UNDONE:
            return replace(verdict, cleared_s=float(change["onset_s"]))
        return replace(verdict, size=self._size(change, before))

    def _say(self, verdict: Verdict) -> None:
        if verdict == self._open:
            return
        self._open = self._news[verdict.episode] = verdict
        self._ambiguities.pop(verdict.episode, None)
        if verdict.candidates:
            names = ", ".join(f"{kind} {location}" for kind, location in verdict.candidates)
            message = f"{names} differ by less than the noise, in the states and loads seen."
            self._ambiguities[verdict.episode] = Observation(
                "ambiguous", message, verdict.location, verdict.time_s
            )

    def _largest(self, kind: str) -> float:
        cells = self._cells
        if kind in STUCK_SWITCHES:
            return 2.0
        if FAULT_KINDS[kind].across:
            return cells.capacity_ah
        return {"V": 3.0, "A": 4 * cells.capacity_ah, "K": 100.0, "F": cells.cp_f.max()}.get(
            str(FAULT_KINDS[kind].unit), 0.1 + 10 * cells.r0_ohm.max()
        )


def _site_of(verdict: Verdict) -> Candidate:
    return Candidate(verdict.kind, verdict.location)


def _inverted_if_across(kind: str, size: float) -> float:
    """A leak is estimated as a conductance, and reported as a resistance."""
    return 1 / size if FAULT_KINDS[kind].across else size
