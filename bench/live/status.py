"""What the live views show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diagnosis import Verdict
from recordings import Fault, Signals
from recordings.faults import describe

_MOST_VERDICTS = 5


class Status(NamedTuple):
    title: str
    progress: float
    step: str
    signals: Signals
    """The rows since the last status."""
    active_faults: Sequence[Fault]
    verdicts: Sequence[Verdict]

    def headline(self) -> str:
        return f"{self.progress:.0%}, {self.signals.time_s[-1]:g} s: {self.step}"

    def readings(self) -> list[tuple[str, str]]:
        signals, volts = self.signals, self.signals.voltage_v[-1]
        rows = [] if signals.current_a is None else [("Current", f"{signals.current_a[-1]:.2f} A")]
        if not np.isnan(volts).all():
            low, high = np.nanargmin(volts), np.nanargmax(volts)
            lowest, highest = (f"{volts[at]:.4f} V at {at + 1}" for at in (low, high))
            rows.append(("Cells", f"lowest {lowest}, highest {highest}"))
        if signals.temperature_c is not None and not np.isnan(signals.temperature_c[-1]).all():
            rows.append(("Hottest", f"{np.nanmax(signals.temperature_c[-1]):.1f} C"))
        verdicts = [
            f"{v.kind} at {v.location} ({v.time_s:g} s{'' if v.cleared_s is None else ', cleared'})"
            for v in self.verdicts[-_MOST_VERDICTS:]
        ]
        rows.append(("Faults on", "; ".join(map(describe, self.active_faults)) or "none"))
        return [*rows, ("Verdicts", "; ".join(verdicts) or "none")]
