"""A run's signals as panels, for its report and its live page alike."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from bench.reports.plots import COLOURS, Panel, Span, channels, line
from diagnosis import Verdict
from recordings import Fault, Signals

_MOST_SPANS = 200
_INK = COLOURS[-1]


def signal_panels(signals: Signals) -> list[Panel]:
    time_s, volts = signals.time_s, signals.voltage_v
    panels = []
    if signals.current_a is not None:
        current = line("current", time_s, signals.current_a, _INK, legend=False)
        panels.append(Panel("Current (A), positive charging", [current]))
    if volts.shape[1]:
        panels.append(Panel("Voltage of each sensor (V)", channels(time_s, volts, legend=True)))
    if volts.shape[1] > 2:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty rows.
            apart_mv = 1000 * (volts - np.nanmedian(volts, axis=1, keepdims=True))
        panels.append(Panel("Difference from the median (mV)", channels(time_s, apart_mv)))
    if signals.pack_voltage_v is not None:
        pack = line("pack", time_s, signals.pack_voltage_v, _INK, legend=False)
        panels.append(Panel("Pack voltage (V)", [pack]))
    for title, columns in (
        ("Current of each cell (A)", signals.cell_current_a),
        ("Switches: 1 active or forward, 0 idle, -1 bypassed or reverse", signals.switches),
        ("Temperature (C)", signals.temperature_c),
    ):
        if columns is not None:
            panels.append(Panel(title, channels(time_s, columns)))
    return panels


def marks(faults: Sequence[Fault], verdicts: Iterable[Verdict], end_s: float) -> list[Span]:
    """Injected faults as shaded stretches, and verdicts as lines."""
    shaded = [
        Span(f"{f.kind} {f.location}", f.start_s, min(f.end_s or end_s, end_s)) for f in faults
    ]
    lines = [Span(f"{v.kind} {v.location}", v.time_s) for v in verdicts]
    return shaded[:_MOST_SPANS] + lines[:_MOST_SPANS]
