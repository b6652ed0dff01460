"""A run's signals as panels, for its report and its live page alike."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from bench.reports.plots import (
    ALARM,
    COLOURS,
    MOST_LINES,
    Panel,
    Span,
    Trace,
    band,
    channels,
    heat_map,
    line,
)
from diagnosis import Verdict
from recordings import FAULT_KINDS, Fault, Recording, Signals
from recordings.faults import Site
from recordings.model import Array

_MOST_SPANS = 200
_MOST_PICKED_OUT = 6
_INK = COLOURS[-1]
_PICKED_COLOURS = (ALARM, *COLOURS)


def signal_panels(
    signals: Signals, limits: Mapping[str, float] | None = None, suspects: Iterable[Site] = ()
) -> list[Panel]:
    """Plot each signal. Among many sensors, those at the `suspects` are picked out."""
    time_s, volts, limits = signals.time_s, signals.voltage_v, limits or {}
    picked = sensors_at(suspects, volts.shape[1])[:_MOST_PICKED_OUT]
    panels = []
    if (amperes := signals.current_a) is not None:
        levels = [-limits["discharge_a"], limits["charge_a"]] if limits else []
        current = line("current", time_s, amperes, _INK, legend=False)
        panels.append(_panel("Current (A), positive charging", [current], amperes, levels))
    if volts.shape[1]:
        levels = [limits["cell_min_v"], limits["cell_max_v"]] if limits else []
        title = f"Voltage of {_which(volts)} (V)"
        panel = _panel(title, _lines(time_s, volts, picked, legend=True), volts, levels)
        panels.append(panel._replace(limits=levels))
    if volts.shape[1] > 2:
        panels += _differences(time_s, volts, picked)
    if signals.pack_voltage_v is not None:
        pack = line("pack", time_s, signals.pack_voltage_v, _INK, legend=False)
        panels.append(Panel("Pack voltage (V)", [pack]))
    for title, columns in (
        ("Current of each cell (A)", signals.cell_current_a),
        ("Switches: 1 active or forward, 0 idle, -1 bypassed or reverse", signals.switches),
    ):
        if columns is not None:
            panels.append(Panel(title, _lines(time_s, columns, picked)))
    if (celsius := signals.temperature_c) is not None:
        levels = [limits["min_c"], limits["max_c"]] if limits else []
        traces = _lines(time_s, celsius, picked if celsius.shape == volts.shape else [])
        if signals.ambient_c is not None:
            traces.append(line("air", time_s, signals.ambient_c, _INK, dash="dash"))
        panels.append(_panel(f"Temperature of {_which(celsius)} (C)", traces, celsius, levels))
    return panels


def named_panels(recording: Recording) -> Iterator[Panel]:
    """Plot the user's own inputs and interlocks, each with its limits."""
    for channel in recording.metadata.get("channels", ()):
        name, values = channel["signal"], recording.extras.get(channel["signal"])
        if values is not None and values.ndim == 1 and name != "shunt_a":
            trace = line(name, recording.signals.time_s, values, _INK, legend=False)
            limits = [channel[key] for key in ("min", "max") if key in channel]
            yield Panel(f"{name} ({channel['unit']})", [trace], limits=limits, height=0.6)


def marks(faults: Sequence[Fault], verdicts: Iterable[Verdict], end_s: float) -> list[Span]:
    """Mark injected faults as shaded stretches, and verdicts as lines."""
    shaded = [
        Span(f"injected: {f.kind} {f.location}", f.start_s, min(f.end_s or end_s, end_s))
        for f in faults
    ]
    lines = [Span(f"verdict: {v.kind} {v.location}", v.time_s) for v in verdicts]
    return shaded[:_MOST_SPANS] + lines[:_MOST_SPANS]


def sensors_at(sites: Iterable[Site], sensors: int) -> list[int]:
    """List the voltage sensors at these faults or verdicts, from 0, each once."""
    at_a_sensor = (
        s for s in sites if s.kind not in FAULT_KINDS or FAULT_KINDS[s.kind].place != "pack"
    )
    return list({site.location - 1: None for site in at_a_sensor if site.location <= sensors})


def from_the_median(columns: Array) -> Array:
    """Subtract each row's median."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty rows.
        return columns - np.nanmedian(columns, axis=1, keepdims=True)


def picked_out(
    time_s: Array, columns: Array, picked: Sequence[int], legend: bool, points: int = 6000
) -> list[Trace]:
    """Draw some columns as lines, over a band of all the others."""
    others = np.delete(columns, picked, axis=1)
    return [
        *(band(time_s, others, points) if others.shape[1] else ()),
        *(
            line(str(at + 1), time_s, columns[:, at], colour, legend=legend, points=points)
            for at, colour in zip(picked, _PICKED_COLOURS, strict=False)
        ),
    ]


def _which(columns: Array) -> str:
    count = columns.shape[1]
    return "each sensor" if count <= MOST_LINES else f"{count} sensors, lowest to highest"


def _lines(time_s: Array, columns: Array, picked: list[int], legend: bool = False) -> list[Trace]:
    if columns.shape[1] <= MOST_LINES:
        return channels(time_s, columns, legend=legend)
    return picked_out(time_s, columns, [at for at in picked if at < columns.shape[1]], legend)


def _differences(time_s: Array, volts: Array, picked: list[int]) -> Iterator[Panel]:
    apart_mv = 1000 * from_the_median(volts)
    if volts.shape[1] <= MOST_LINES:
        yield Panel("Difference from the median (mV)", channels(time_s, apart_mv))
        return
    pointers = [
        {
            "type": "scatter",
            "mode": "markers+text",
            "x": time_s[:1],
            "y": [at + 1],
            "text": [f"<b>{at + 1}</b>"],
            "textposition": "middle right",
            "marker": {"symbol": "triangle-right", "size": 12, "color": colour},
            "textfont": {"color": colour},
            "cliponaxis": False,
            "showlegend": False,
        }
        for at, colour in zip(picked, _PICKED_COLOURS, strict=False)
    ]
    title = "Difference from the median, sensor by sensor"
    yield Panel(title, [heat_map(time_s, apart_mv, "mV"), *pointers], height=2.2)
    if picked:
        names = ", ".join(str(at + 1) for at in picked)
        traces = picked_out(time_s, apart_mv, picked, legend=False)
        yield Panel(f"Difference from the median (mV): {names}, and the range of the rest", traces)


def _panel(title: str, traces: Sequence[Trace], values: Array, limits: Sequence[float]) -> Panel:
    """A limit is named in the title, and drawn unless that would flatten the signal."""
    if not limits:
        return Panel(title, traces)
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else limits
    near = [level for level in limits if low - (high - low) <= level <= high + (high - low)]
    return Panel("{}; limits {:g} and {:g}".format(title, *limits), traces, limits=near)
