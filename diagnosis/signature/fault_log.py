"""The faults now present, and the verdicts that describe them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from diagnosis.signature.hypotheses import Change
from diagnosis.verdicts import Candidate, Verdict
from recordings import Layout

Layer = Literal["gross", "abrupt", "drift", "leak", "joint"]
ROUGHLY = 2.5
"""A fault's end is within this factor of its amplitude, though its module has drifted since."""


@dataclass(eq=False)
class ActiveFault:
    """A fault from its verdict until it clears."""

    changes: tuple[Change, ...]
    """Every change that fits, the likeliest first."""
    layer: Layer
    """What found it."""
    verdicts: list[Verdict]
    """One, but for an open sense wire, which spoils two readings."""
    amplitude: float = 0.0
    """In volts, or per unit of load for a resistive change. 0 if it has none."""
    level_v: float | None = None
    """Where its module stood from the median just before it, if it began with a step."""

    @property
    def change(self) -> Change:
        """The likeliest."""
        return self.changes[0]

    def is_undone_by(self, amplitude: float) -> bool:
        """Whether a change of this amplitude is about the fault's opposite."""
        return bool(self.amplitude and 1 / ROUGHLY < -amplitude / self.amplitude < ROUGHLY)


class FaultLog:
    """Shared by the layers, so that one fault gets one verdict."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.active: list[ActiveFault] = []
        self.changed_s = np.full(layout.series + 1, -np.inf)
        """When a fault last began or ended on each channel."""
        self._count = 0
        self._news: dict[int | None, Verdict] = {}

    def news(self) -> list[Verdict]:
        """The verdicts that are new or revised since the last call."""
        news, self._news = list(self._news.values()), {}
        return news

    def on(self, channel: int) -> list[ActiveFault]:
        """The active faults that move a channel."""
        return [fault for fault in self.active if channel in fault.change.channels]

    def find(self, change: Change) -> ActiveFault | None:
        """The active fault that is taken to be this change."""
        return next((fault for fault in self.active if fault.change == change), None)

    def blinds(self, channel: int) -> bool:
        """Whether a module's reading says nothing new, for a fault in it or in a lead it shares."""
        return channel < self._layout.series and any(
            abs(channel - j) <= (fault.layer == "gross" and fault.amplitude != 0)
            for fault in self.active
            if fault.layer in ("gross", "joint") or fault.change.kind == "open_wire"
            for j in fault.change.channels
            if j < self._layout.series
        )

    def covers(self, change: Change) -> bool:
        """Whether a change is more likely the further course of a known fault than a new one."""
        modules = {j for j in change.channels if j < self._layout.series}
        return any(map(self.blinds, modules)) or any(
            fault.change.evolving and fault.layer != "leak" and modules
            for fault in self.active
            if modules <= set(fault.change.channels)
        )

    def begin(
        self, changes: Sequence[Change], layer: Layer, onset_s: float | None, time_s: float
    ) -> ActiveFault:
        """Give a verdict."""
        fault = ActiveFault(tuple(changes), layer, [])
        for _ in range(2 if fault.change.kind == "open_wire" else 1):
            self._count += 1
            fault.verdicts.append(Verdict("", 0, time_s, onset_s, episode=self._count))
        self.active.append(fault)
        self._name(fault)
        self.changed_s[fault.change.channels] = time_s
        return fault

    def narrow(self, fault: ActiveFault, changes: Sequence[Change], time_s: float) -> None:
        """Keep these candidates. If the likeliest is now another, the verdict dates from now."""
        if changes[0] != fault.change:
            self._revise(fault, time_s=time_s, size=None)
        fault.changes = tuple(changes)
        self._name(fault)

    def resize(self, fault: ActiveFault, size: float | None) -> None:
        """Revise a verdict's size."""
        self._revise(fault, size=None if size is None else float(size))

    def end(self, fault: ActiveFault, time_s: float) -> None:
        """Clear a verdict."""
        self.active.remove(fault)
        self._revise(fault, cleared_s=time_s)
        self.changed_s[fault.change.channels] = time_s

    def _name(self, fault: ActiveFault) -> None:
        sites = tuple(dict.fromkeys(s for c in fault.changes for s in c.sites(self._layout)))
        naming = [sites, (Candidate("voltage_sensor", sites[0].location + 1),)]
        for number, verdict in enumerate(fault.verdicts):
            (kind, location), *others = naming[number]
            candidates = naming[number] if others else ()
            named = replace(verdict, kind=kind, location=location, candidates=candidates)
            self._publish(fault, number, named)

    def _revise(self, fault: ActiveFault, **fields: Any) -> None:
        for number, verdict in enumerate(fault.verdicts):
            self._publish(fault, number, replace(verdict, **fields))

    def _publish(self, fault: ActiveFault, number: int, verdict: Verdict) -> None:
        if verdict != fault.verdicts[number]:
            fault.verdicts[number] = self._news[verdict.episode] = verdict
