"""What the live views and `packbench status` show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bench.planning.summary import clock_time
from bench.rig.sample import Sample
from diagnosis import Verdict
from recordings import Fault, Signals
from recordings.faults import describe

_MOST_VERDICTS = 5


class RunState(NamedTuple):
    """A run at one instant."""

    sample: Sample
    step: int | None
    """None before the first sample."""
    label: str
    output_on: bool | None
    """None if the tester has not said."""
    paused: bool
    left_s: float | None
    """None in a script."""
    left_is_a_bound: bool
    active_faults: Sequence[Fault]
    missed_samples: int
    warnings: Sequence[str]

    @property
    def progress(self) -> float | None:
        """The share of the run that has passed."""
        if self.left_s is None:
            return None
        return self.sample.time_s / (self.sample.time_s + self.left_s or 1.0)

    def headline(self) -> str:
        """Say where the run has got to."""
        if self.step is None:
            return "Getting ready"
        paused = "PAUSED at " if self.paused else ""
        return f"{paused}{clock_time(self.sample.time_s)}, step {self.step}: {self.label}"

    def time_left(self) -> str:
        """Say how long the plan has to go."""
        if self.left_s is None:
            return "up to the script"
        return f"{'at most ' if self.left_is_a_bound else ''}{clock_time(self.left_s)}"

    def readings(self, verdicts: Sequence[Verdict] | None) -> list[tuple[str, str]]:
        """List names and values. `verdicts` is None if no diagnoser is watching."""
        sample = self.sample
        rows = [
            ("Output", {True: "on", False: "off", None: "NOT KNOWN"}[self.output_on]),
            (
                "Current",
                "NO READING" if math.isnan(sample.current_a) else f"{sample.current_a:.2f} A",
            ),
            ("Cells", _extremes(sample.voltage_v)),
        ]
        if known := [celsius for celsius in sample.temperature_c if not math.isnan(celsius)]:
            rows.append(("Hottest", f"{max(known):.1f} C"))
        rows.append(("Time left", self.time_left()))
        rows.append(("Faults on", "; ".join(map(describe, self.active_faults)) or "none"))
        rows.append(("Verdicts", "not diagnosed" if verdicts is None else _latest(verdicts)))
        if self.missed_samples:
            rows.append(("Missed samples", f"{self.missed_samples:,}"))
        return rows + ([("Last warning", self.warnings[-1])] if self.warnings else [])


class Status(NamedTuple):
    """One update of a view."""

    title: str
    state: RunState
    signals: Signals | None
    """The rows since the last status, if there are any."""
    verdicts: Sequence[Verdict] | None
    """None once the diagnoser has failed."""


class Ending(NamedTuple):
    """How the run ended."""

    complete: bool
    safe: bool
    message: str


def _extremes(voltages: Sequence[float]) -> str:
    known = [(volts, at) for at, volts in enumerate(voltages, 1) if not math.isnan(volts)]
    if not known:
        return "NO READING"
    return "lowest {:.4f} V at {}, highest {:.4f} V at {}".format(*min(known), *max(known))


def _latest(verdicts: Sequence[Verdict]) -> str:
    said = (
        f"{v.kind} at {v.location} ({v.time_s:g} s{'' if v.cleared_s is None else ', cleared'})"
        for v in verdicts[-_MOST_VERDICTS:]
    )
    return "; ".join(said) or "none"
