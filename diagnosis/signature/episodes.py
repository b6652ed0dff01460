"""The faults now present, and the verdicts that describe them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from diagnosis.signature.changes import Change
from diagnosis.verdicts import Candidate, Verdict
from recordings import Layout

ENDED_BELOW = 0.4
"""A fault has ended when a step leaves less than this share of its amplitude."""


@dataclass
class Episode:
    change: Change
    verdict: Verdict
    amplitude: float
    """In volts, or ohms for a resistive change."""
    scale: float | None = None
    """Turns the amplitude into a size. A short's size is this over its amplitude."""
    gradual: bool = False


class Episodes:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.active: dict[Change, Episode] = {}
        self._count = 0
        self._news: dict[int | None, Verdict] = {}

    def amplitudes(self) -> dict[Change, float]:
        return {change: episode.amplitude for change, episode in self.active.items()}

    def news(self) -> list[Verdict]:
        """The verdicts that are new or revised since the last call."""
        news, self._news = list(self._news.values()), {}
        return news

    def begin(
        self, change: Change, rivals: Sequence[Change], onset_s: float, time_s: float
    ) -> Episode:
        self._count += 1
        verdict = Verdict(change.kind, change.location, time_s, onset_s, episode=self._count)
        episode = self.active[change] = Episode(change, verdict, 0.0)
        self._publish(episode, **self._naming(change, rivals))
        return episode

    def rename(
        self, episode: Episode, change: Change, rivals: Sequence[Change], time_s: float
    ) -> None:
        """Narrow the candidates. If the likeliest is now another, it dates from now."""
        if change != episode.change:
            self.active[change] = self.active.pop(episode.change)
            episode.change = change
            self._publish(episode, time_s=time_s)
        self._publish(episode, **self._naming(change, rivals))

    def resize(self, episode: Episode, amplitude: float) -> None:
        episode.amplitude = amplitude
        size = None
        if episode.scale is not None and episode.change.kind != "short":
            size = float(amplitude * episode.scale)
        elif episode.scale is not None and amplitude < 0:
            size = float(episode.scale / -amplitude)
        self._publish(episode, size=size)

    def ends(self, episode: Episode, step: float) -> bool:
        left = (episode.amplitude + step) / episode.amplitude
        # The current that a cell takes on rejoining hides part of the step, and the amplitude of a
        # gradual short is only inferred.
        rough = episode.change.kind == "open_cell" or (episode.gradual and episode.change.internal)
        return left < (1.0 if rough else ENDED_BELOW)

    def end(self, episode: Episode, time_s: float) -> None:
        del self.active[episode.change]
        self._publish(episode, cleared_s=time_s)

    def _naming(self, change: Change, rivals: Sequence[Change]) -> dict[str, object]:
        places = (place for each in (change, *rivals) for place in self._places(each))
        candidates = tuple(dict.fromkeys(places))
        kind, location = candidates[0]
        return {
            "kind": kind,
            "location": location,
            "candidates": candidates if len(candidates) > 1 else (),
        }

    def _places(self, change: Change) -> list[Candidate]:
        wires = range(1, self._layout.series)
        if change.location == 0:
            return [Candidate("connection", wire) for wire in wires]
        if change.kind == "open_cell" and self._layout.parallel == 1:
            # Either the module has more cells than we were told, or its sensor spans a joint.
            beside = (change.location, change.location - 1)
            return [change.candidate, *(Candidate("connection", w) for w in beside if w in wires)]
        return [change.candidate]

    def _publish(self, episode: Episode, **fields: object) -> None:
        revised = replace(episode.verdict, **fields)  # type: ignore[arg-type]
        if revised != episode.verdict or "kind" in fields:
            episode.verdict = self._news[revised.episode] = revised
