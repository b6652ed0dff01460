"""Episodes, put as verdicts and observations."""

from collections.abc import Mapping
from dataclasses import replace

from diagnosis.residual.episode import Fit
from diagnosis.residual.suspects import THROUGH_A_STATE
from diagnosis.verdicts import Candidate, Observation, Verdict
from recordings import FAULT_KINDS

_UNDONE = 0.25
_OF_THE_CIRCUIT = (*THROUGH_A_STATE, "open_cell")
_IN_THE_CELL = (*_OF_THE_CIRCUIT, "cell_resistance", "cell_ocv")
_GONE_ROWS, _GONE_ROWS_OF_THE_CIRCUIT = 2, 60
_MOST_UNEXPLAINED = 10


class Findings:
    """When a second fault comes, calibration takes the first as normal, and it is left standing.
    A later episode that fits a standing fault is a change in that one."""

    def __init__(self) -> None:
        self._count = 0
        self._open: Verdict | None = None
        self._resumed: Verdict | None = None
        """The standing verdict that the open one revises, as it stood."""
        self._standing: dict[int | None, Verdict] = {}
        self._news: dict[int | None, Verdict] = {}
        self._ambiguities: dict[int | None, Observation] = {}
        self._unexplained: list[Observation] = []

    @property
    def standing(self) -> set[Candidate]:
        return {site for v in self._standing.values() for site in (_site_of(v), *v.candidates)}

    @property
    def changed_cells(self) -> list[int]:
        """From 0, those whose circuit is no longer the model's."""
        verdicts = list(self._standing.values())
        if self._open and not self._open.candidates:
            verdicts.append(self._open)
        return [v.location - 1 for v in verdicts if v.kind in _OF_THE_CIRCUIT]

    @property
    def rows_to_clear(self) -> int:
        """A rough signature can make a fault seem gone for a while."""
        rough = self._open and self._open.kind in _OF_THE_CIRCUIT
        return _GONE_ROWS_OF_THE_CIRCUIT if rough else _GONE_ROWS

    def report(self, fits: Mapping[Candidate, Fit], time_s: float) -> None:
        """`fits` has the likeliest first. Each row may narrow them, and so revise the verdict."""
        site, *others = fits
        if self._resumed and _site_of(self._resumed) not in fits:
            self._say(self._resumed)
            self.close(None)
        if self._open is None:
            if site.kind in _IN_THE_CELL and site.location - 1 in self.changed_cells:
                return
            self._resumed = next((v for v in self._standing.values() if _site_of(v) in fits), None)
            self._open = self._standing.pop(self._resumed.episode) if self._resumed else None
        if self._resumed:
            self._say(_changed(self._resumed, fits[_site_of(self._resumed)]))
            return
        self._count += self._open is None
        self._say(
            Verdict(
                *site,
                time_s=self._open.time_s if self._open else time_s,
                onset_s=fits[site].onset_s,
                size=_size(site.kind, fits[site]),
                candidates=(site, *sorted(others)) if others else (),
                episode=self._count,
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
        if len(self._unexplained) < _MOST_UNEXPLAINED:
            self._unexplained.append(Observation("unexplained", message, time_s=time_s))

    def news(self) -> list[Verdict]:
        news, self._news = self._news, {}
        return list(news.values())

    def observations(self) -> list[Observation]:
        return [*self._ambiguities.values(), *self._unexplained]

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


def _site_of(verdict: Verdict) -> Candidate:
    return Candidate(verdict.kind, verdict.location)


def _size(kind: str, fit: Fit, before: float = 0.0) -> float | None:
    return None if fit.stuck else float(f"{_inverted_if_across(kind, before + fit.size):.3g}")


def _changed(verdict: Verdict, change: Fit) -> Verdict:
    before = _inverted_if_across(verdict.kind, verdict.size or 1.0)
    if (before + change.size) / before < _UNDONE:
        return replace(verdict, cleared_s=change.onset_s)
    return replace(verdict, size=_size(verdict.kind, change, before))


def _inverted_if_across(kind: str, size: float) -> float:
    """A leak is estimated as a conductance, and reported as a resistance."""
    return 1 / size if FAULT_KINDS[kind].across else size
