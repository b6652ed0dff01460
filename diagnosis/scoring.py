"""Verdicts against the truth: each verdict answers for at most one fault episode."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from diagnosis.verdicts import Candidate, Verdict
from diagnosis.windows import FaultWindow, windows
from recordings import FAULT_KINDS, Fault, Signals
from recordings.faults import SENSING_FAULTS, STUCK_SWITCHES

Result = Literal["found", "missed", "wrong_kind", "wrong_place"]
_COUNTS = ("faults", "found", "isolated", "missed", "wrong_kind", "wrong_place", "false_alarms")


@dataclass(frozen=True)
class Outcome:
    """What became of one fault episode. Delays and the size error are of found faults only."""

    fault: Fault
    result: Result
    verdict: Verdict | None = None
    isolated: bool = False
    """Found, with no other candidate."""
    delay_s: float | None = None
    """From the fault's start."""
    visible_delay_s: float | None = None
    """From the moment it could show: a resistance needs current, and a leak an open switch."""
    size_error: float | None = None
    """A magnitude, as a fraction of the true size."""

    def to_json(self) -> dict[str, Any]:
        """Return it as plain data."""
        fault = ("kind", "location", "size", "start_s", "end_s")
        own = ("result", "isolated", "delay_s", "visible_delay_s", "size_error")
        return {key: getattr(self.fault, key) for key in fault} | {
            key: getattr(self, key) for key in own
        }


@dataclass(frozen=True)
class Score:
    """Verdicts counted against the faults that were injected.

    `faults` is the sum of `found`, `missed`, `wrong_kind` and `wrong_place`.
    """

    outcomes: tuple[Outcome, ...]
    unmatched: tuple[Verdict, ...]
    """The false alarms."""

    @property
    def faults(self) -> int:
        """The number of episodes that could be found."""
        return len(self.outcomes)

    @property
    def found(self) -> int:
        """Those named rightly in kind and place."""
        return self._count("found")

    @property
    def isolated(self) -> int:
        """Those found with no other candidate."""
        return sum(outcome.isolated for outcome in self.outcomes)

    @property
    def missed(self) -> int:
        """Those that no verdict answers for."""
        return self._count("missed")

    @property
    def wrong_kind(self) -> int:
        """Those whose verdict has only the place right."""
        return self._count("wrong_kind")

    @property
    def wrong_place(self) -> int:
        """Those whose verdict has only the kind right."""
        return self._count("wrong_place")

    @property
    def false_alarms(self) -> int:
        """The number of verdicts that answer for no fault."""
        return len(self.unmatched)

    def __str__(self) -> str:
        return (
            f"Found {self.found} of {self.faults} ({self.isolated} isolated); "
            f"missed {self.missed}, wrong kind {self.wrong_kind}, "
            f"wrong place {self.wrong_place}, false alarms {self.false_alarms}."
        )

    def to_json(self) -> dict[str, Any]:
        """Return the counts as plain data."""
        outcomes = [outcome.to_json() for outcome in self.outcomes]
        return {key: getattr(self, key) for key in _COUNTS} | {"outcomes": outcomes}

    def _count(self, result: Result) -> int:
        return sum(outcome.result == result for outcome in self.outcomes)


def score(verdicts: Iterable[Verdict], faults: Iterable[Fault], signals: Signals) -> Score:
    """Match verdicts to the faults that were injected.

    Faults that were not injected, or that lie outside the rows, are left out.
    """
    episodes = windows(faults, signals)
    said = sorted(verdicts, key=lambda verdict: verdict.time_s)
    matching = _Matching(episodes, said)
    matching.pair("found", _names)
    matching.pair("wrong_kind", _same_place)
    matching.pair("wrong_place", _same_kind)
    outcomes = [Outcome(window.fault, "missed") for window in episodes]
    for episode, (result, index) in matching.pairs.items():
        outcomes[episode] = _outcome(episodes[episode], result, said[index])
    spare = (said[index] for index in matching.spare())
    pairs = [
        (w, o) for w, o in zip(episodes, outcomes, strict=True) if w.fault.kind in SENSING_FAULTS
    ]
    alarms = (v for v in spare if not any(_other_half(v, *pair) for pair in pairs))
    return Score(tuple(outcomes), tuple(alarms))


def _other_half(verdict: Verdict, window: FaultWindow, outcome: Outcome) -> bool:
    """An open sense wire spoils two readings, so it may get a verdict for each."""
    if outcome.result != "found" or len(SENSING_FAULTS.get(window.fault.kind, ())) < 2:
        return False
    assert outcome.verdict
    elsewhere = verdict.location != outcome.verdict.location
    return elsewhere and _names(verdict, _site(window.fault)) and window.admits(verdict)


def _site(fault: Fault | Verdict | Candidate) -> Candidate:
    return Candidate(STUCK_SWITCHES.get(fault.kind, fault.kind), fault.location)


def _claims(verdict: Verdict) -> set[Candidate]:
    return {_site(verdict), *map(_site, verdict.candidates)}


def _names(verdict: Verdict, truth: Candidate) -> bool:
    """A fault in the sensing is named by a verdict on any reading that it spoils."""
    offsets = SENSING_FAULTS.get(truth.kind, ())
    spoilt = (Candidate("voltage_sensor", truth.location + offset) for offset in offsets)
    return not _claims(verdict).isdisjoint({truth, *spoilt})


def _same_kind(verdict: Verdict, truth: Candidate) -> bool:
    return _site(verdict).kind == truth.kind


def _same_place(verdict: Verdict, truth: Candidate) -> bool:
    return not _touches(_site(verdict)).isdisjoint(_touches(truth))


def _touches(site: Candidate) -> set[int]:
    """The modules or cells at a fault. The pack's own sensors are at 0."""
    place = FAULT_KINDS[site.kind].place if site.kind in FAULT_KINDS else None
    if place == "wire":
        return {site.location, site.location + 1}
    return {0 if place == "pack" else site.location}


class _Matching:
    """One to one. Earlier verdicts come first, but move over if that lets more be paired."""

    def __init__(self, episodes: Sequence[FaultWindow], verdicts: Sequence[Verdict]) -> None:
        self._episodes = episodes
        self._verdicts = verdicts
        self._at_site: dict[Candidate, list[int]] = defaultdict(list)
        for index in sorted(range(len(episodes)), key=lambda i: episodes[i].opens_s):
            self._at_site[_site(episodes[index].fault)].append(index)
        self.pairs: dict[int, tuple[Result, int]] = {}
        """By episode: the result, and the verdict."""

    def spare(self) -> list[int]:
        used = {index for _, index in self.pairs.values()}
        return [index for index in range(len(self._verdicts)) if index not in used]

    def pair(self, result: Result, fits: Callable[[Verdict, Candidate], bool]) -> None:
        settled = set(self.pairs)
        choices: dict[int, list[int]] = {}

        def place(index: int, tried: set[int]) -> bool:
            for episode in sorted(choices[index], key=self.pairs.__contains__):
                if episode not in tried:
                    tried.add(episode)
                    if episode not in self.pairs or place(self.pairs[episode][1], tried):
                        self.pairs[episode] = result, index
                        return True
            return False

        for index in self.spare():
            verdict = self._verdicts[index]
            if result != "found" and self._episodes_for(verdict, _names):
                continue  # It repeats a right verdict, and is no attempt at another fault.
            choices[index] = [e for e in self._episodes_for(verdict, fits) if e not in settled]
            place(index, set())

    def _episodes_for(
        self, verdict: Verdict, fits: Callable[[Verdict, Candidate], bool]
    ) -> list[int]:
        """At each site that fits, the one episode that the verdict can be about."""
        found = []
        for site in sorted(self._at_site, key=_site(verdict).__ne__):
            if not fits(verdict, site):
                continue
            indices = self._at_site[site]
            begun = bisect_right(indices, verdict.time_s, key=lambda i: self._episodes[i].opens_s)
            # A late verdict is about the episode before the latest only if its onset says so.
            recent = indices[max(0, begun - (1 if verdict.onset_s is None else 2)) : begun]
            found += [i for i in recent if self._episodes[i].admits(verdict)][:1]
        return found


def _outcome(window: FaultWindow, result: Result, verdict: Verdict) -> Outcome:
    if result != "found":
        return Outcome(window.fault, result, verdict)
    size_error = None
    if window.size and verdict.size is not None and verdict.kind == window.fault.kind:
        size_error = abs(verdict.size / window.size - 1)
    return Outcome(
        window.fault,
        result,
        verdict,
        isolated=len(_claims(verdict)) == 1,
        delay_s=max(0.0, verdict.time_s - window.start_s),
        visible_delay_s=max(0.0, verdict.time_s - window.visible_s),
        size_error=size_error,
    )
