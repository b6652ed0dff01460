"""Turn the estimates of the likelihood ratio tests into verdicts and observations."""

from collections.abc import Mapping
from dataclasses import replace

from diagnosis.residual.glr import Estimate, is_new_fault
from diagnosis.residual.hypotheses import OF_THE_CIRCUIT
from diagnosis.verdicts import Candidate, Observation, Verdict
from recordings import FAULT_KINDS

_UNDONE = 0.25
_IN_THE_CELL = (*OF_THE_CIRCUIT, "cell_resistance", "cell_ocv")
_GONE_ROWS, _GONE_ROWS_OF_THE_CIRCUIT = 2, 60
_MOST_UNEXPLAINED = 10


class Findings:
    """When a second fault comes, the filter takes the first as normal, and it is left standing.
    A later test that fits a standing fault is a change in that one, unless it adds much to it."""

    def __init__(self) -> None:
        self._count = 0
        self._open: Verdict | None = None
        self._estimates: dict[int | None, Estimate] = {}
        self._resumed: tuple[Verdict, Estimate] | None = None
        """The standing verdict that the open one revises, as it stood."""
        self._standing: dict[int | None, Verdict] = {}
        self._news: dict[int | None, Verdict] = {}
        self._remarks: dict[int | None, list[Observation]] = {}
        self._unexplained: list[Observation] = []

    @property
    def is_open(self) -> bool:
        """Whether the present test has given a verdict."""
        return self._open is not None

    @property
    def standing(self) -> set[Candidate]:
        return {site for v in self._standing.values() for site in (_site_of(v), *v.candidates)}

    @property
    def changed_cells(self) -> list[int]:
        """From 0, those whose circuit is no longer the model's."""
        verdicts = list(self._standing.values())
        if self._open and not self._open.candidates:
            verdicts.append(self._open)
        return [v.location - 1 for v in verdicts if v.kind in OF_THE_CIRCUIT]

    @property
    def rows_to_clear(self) -> int:
        """A rough signature can make a fault seem gone for a while."""
        rough = self._open and self._open.kind in OF_THE_CIRCUIT
        return _GONE_ROWS_OF_THE_CIRCUIT if rough else _GONE_ROWS

    def report(self, estimates: Mapping[Candidate, Estimate], time_s: float, gross: bool) -> None:
        """Open or revise a verdict. The likeliest estimate is first.

        A cell whose circuit has changed no longer follows its model, so a further fault in it is
        reported only if its alarm was `gross`.
        """
        site, *others = estimates
        if self._resumed and _site_of(self._resumed[0]) not in estimates:
            self._say(*self._resumed)
            self.close(None)
        if self._open is None:
            if site.kind in _IN_THE_CELL and site.location - 1 in self.changed_cells and not gross:
                return
            self._resume(estimates)
        if self._resumed:
            self._say(*_changed(*self._resumed, estimates[_site_of(self._resumed[0])]))
            return
        self._count += self._open is None
        verdict = Verdict(
            *site,
            time_s=self._open.time_s if self._open else time_s,
            onset_s=estimates[site].onset_s,
            size=_size(site.kind, estimates[site]),
            candidates=(site, *sorted(others)) if others else (),
            episode=self._open.episode if self._open else self._count,
        )
        self._say(verdict, estimates[site])

    def close(self, gone_s: float | None) -> None:
        """End the open episode: its fault has gone, or another has come on top of it."""
        if self._open and gone_s is not None:
            cleared = replace(self._open, cleared_s=gone_s), self._estimates[self._open.episode]
            self._say(*(self._resumed or cleared))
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
        return [each for remarks in self._remarks.values() for each in remarks] + self._unexplained

    def _resume(self, estimates: Mapping[Candidate, Estimate]) -> None:
        """Reopen the standing verdict that these estimates undo best, or merely adjust."""
        left = {}
        for episode, verdict in self._standing.items():
            before, change = self._estimates[episode], estimates.get(_site_of(verdict))
            if change and change.form == before.form and not is_new_fault(before.size, change.size):
                left[episode] = abs(1 + change.size / before.size)
        if left:
            self._open = self._standing.pop(min(left, key=left.__getitem__))
            self._resumed = self._open, self._estimates[self._open.episode]

    def _say(self, verdict: Verdict, estimate: Estimate) -> None:
        self._estimates[verdict.episode] = estimate
        if verdict != self._open:
            self._open = self._news[verdict.episode] = verdict
        remarks = {}
        if verdict.candidates:
            names = ", ".join(f"{kind} {location}" for kind, location in verdict.candidates)
            remarks["ambiguous"] = (
                f"{names} differ by less than the noise, in the states and loads seen."
            )
        if estimate.form == "gain":
            remarks["sensor_gain"] = (
                f"{verdict.kind} {verdict.location} is off by {estimate.size:+.1%} of its reading: "
                "a fault of gain, not of offset."
            )
        self._remarks[verdict.episode] = [
            Observation(*remark, verdict.location, verdict.time_s) for remark in remarks.items()
        ]


def _site_of(verdict: Verdict) -> Candidate:
    return Candidate(verdict.kind, verdict.location)


def _size(kind: str, estimate: Estimate) -> float | None:
    """A leak is estimated as a conductance, and reported as a resistance."""
    if estimate.form != "additive" or not estimate.size:
        return None
    return float(f"{1 / estimate.size if FAULT_KINDS[kind].across else estimate.size:.3g}")


def _changed(verdict: Verdict, before: Estimate, change: Estimate) -> tuple[Verdict, Estimate]:
    after = before._replace(size=before.size + change.size)
    if after.size / before.size < _UNDONE:
        return replace(verdict, cleared_s=change.onset_s), before
    return replace(verdict, size=_size(verdict.kind, after)), after
