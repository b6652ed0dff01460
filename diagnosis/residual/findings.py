"""Episodes, put as verdicts and observations."""

from dataclasses import replace

import numpy as np

from diagnosis.residual.bank import Bank
from diagnosis.residual.cells import Cells
from diagnosis.residual.episode import Episode, Suspects
from diagnosis.verdicts import Candidate, Observation, Verdict
from recordings import FAULT_KINDS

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
        self._base = 0.0
        """The open verdict's size before this episode."""
        self._standing: dict[int | None, Verdict] = {}
        self._news: dict[int | None, Verdict] = {}
        self._ambiguities: dict[int | None, Observation] = {}
        self._unexplained: list[Observation] = []

    def suspects(self) -> Suspects:
        """Leaks come first, since they win a tie, and are the more urgent."""
        sites = self._bank.sites
        faults = sorted(self._bank.faults, key=lambda i: not FAULT_KINDS[sites[i].kind].across)
        standing = {site for verdict in self._standing.values() for site in _sites(verdict)}
        rows = [
            (
                self._largest(site.kind),
                _WANDER_THROUGH_A_STATE if site.kind in _THROUGH_A_STATE else _WANDER,
                not FAULT_KINDS[site.kind].signed and site not in standing,
            )
            for site in (sites[i] for i in faults)
        ]
        return Suspects(np.array(faults), *np.array(rows, dtype=float).T)

    @property
    def changed_cells(self) -> list[int]:
        """From 0, those whose circuit is no longer the model's."""
        verdicts = [self._open, *self._standing.values()]
        return [v.location - 1 for v in verdicts if v and v.kind in _OF_THE_CIRCUIT]

    @property
    def rows_to_clear(self) -> int:
        """A rough signature can make a fault seem gone for a while."""
        rough = self._open and self._open.kind in _OF_THE_CIRCUIT
        return _GONE_ROWS_OF_THE_CIRCUIT if rough else _GONE_ROWS

    def report(self, episode: Episode, time_s: float) -> None:
        best, sites = episode.likeliest, [self._bank.sites[i] for i in episode.faults]
        site = self._bank.sites[best["fault"]]
        if self._open is None:
            if site.kind in _IN_THE_CELL and site.location - 1 in self.changed_cells:
                return
            self._open = self._resume(sites) or self._begin(site, time_s)
        verdict = self._open
        if self._base:
            site = Candidate(verdict.kind, verdict.location)
            sites = [each for each in _sites(verdict) if each in sites] or [site]
        else:
            verdict = replace(verdict, onset_s=float(best["onset_s"]))
        size = self._base + float(best["best_size"])
        if self._base and size / self._base < _UNDONE:
            self._say(replace(verdict, cleared_s=float(best["onset_s"])))
            return
        self._say(
            replace(
                verdict,
                kind=site.kind,
                location=site.location,
                size=float(f"{_inverted_if_across(site.kind, size):.3g}"),
                candidates=(site, *(s for s in sites if s != site)) if len(sites) > 1 else (),
                cleared_s=None,
            )
        )

    def close(self, gone_s: float | None) -> None:
        """The episode is over: its fault has gone, or another has come on top of it."""
        if self._open and gone_s is not None:
            self._say(replace(self._open, cleared_s=None if self._base else gone_s))
        if self._open and self._open.cleared_s is None:
            self._standing[self._open.episode] = self._open
        self._open, self._base = None, 0.0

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

    def _begin(self, site: Candidate, time_s: float) -> Verdict:
        self._count += 1
        return Verdict(*site, time_s, episode=self._count)

    def _resume(self, sites: list[Candidate]) -> Verdict | None:
        for number, verdict in self._standing.items():
            if verdict.size and not set(sites).isdisjoint(_sites(verdict)):
                self._base = _inverted_if_across(verdict.kind, verdict.size)
                return self._standing.pop(number)
        return None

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
        if FAULT_KINDS[kind].across:
            return cells.capacity_ah
        return {"V": 3.0, "A": 4 * cells.capacity_ah, "K": 100.0, "F": cells.cp_f.max()}.get(
            str(FAULT_KINDS[kind].unit), 0.1 + 10 * cells.r0_ohm.max()
        )


def _sites(verdict: Verdict) -> tuple[Candidate, ...]:
    return verdict.candidates or (Candidate(verdict.kind, verdict.location),)


def _inverted_if_across(kind: str, size: float) -> float:
    """A leak is estimated as a conductance, and reported as a resistance."""
    return 1 / size if FAULT_KINDS[kind].across else size
