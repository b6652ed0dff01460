"""Charge and energy, by step and by cycle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.planning.summary import clock_time
from bench.reports.page import Block, Plot, Table, limited_table
from bench.reports.plots import COLOURS
from recordings import Recording
from recordings.model import Array

# A step charges or discharges if it moves this share of what the largest step does.
_LEAST_SHARE = 0.02
_AMOUNTS = ["Charged (Ah)", "Discharged (Ah)", "Charged (Wh)", "Discharged (Wh)"]


class StepTotals(NamedTuple):
    numbers: Array
    start_s: Array
    duration_s: Array
    amounts: Array
    """A row a step: Ah in, Ah out, Wh in, Wh out."""


def step_totals(recording: Recording) -> StepTotals | None:
    """Sum each step's rows, each held until the next. None without steps or a current."""
    signals, steps = recording.signals, recording.extras.get("step")
    if steps is None or steps.ndim > 1 or signals.current_a is None or len(signals) < 2:
        return None
    volts = recording.extras.get("true_pack_voltage_v", signals.pack_voltage_v)
    if volts is None:
        volts = recording.extras.get("tester_v", signals.voltage_v.sum(axis=1))
    held_s = np.diff(signals.time_s)
    held_s = np.append(held_s, held_s[-1])
    moved_ah = recording.extras.get("true_current_a", signals.current_a) * held_s / 3600
    in_ah, out_ah = np.maximum(moved_ah, 0), np.maximum(-moved_ah, 0)
    rows = np.nan_to_num(np.column_stack([in_ah, out_ah, in_ah * volts, out_ah * volts]))
    starts = np.flatnonzero(np.diff(np.nan_to_num(steps), prepend=-1))
    totals = np.add.reduceat(held_s, starts), np.add.reduceat(rows, starts)
    return StepTotals(steps[starts], signals.time_s[starts], *totals)


def cycle_totals(steps: StepTotals) -> Array:
    """Sum the steps by cycle. One begins whenever the current takes its first direction again."""
    net_ah = steps.amounts[:, 0] - steps.amounts[:, 1]
    moving = np.flatnonzero(np.abs(net_ah) > _LEAST_SHARE * np.abs(net_ah).max())
    signs = np.sign(net_ah[moving])
    again = moving[1:][(signs[1:] == signs[:1]) & (signs[:-1] != signs[:1])]
    return np.add.reduceat(steps.amounts, np.r_[0, again])


def throughput(recording: Recording) -> Iterator[Block]:
    """Tabulate the cycles, if there are several, and the steps."""
    if (steps := step_totals(recording)) is None:
        return
    if len(cycles := cycle_totals(steps)) > 1:
        yield _capacity_plot(cycles)
        rows = [[n, *_shown(each), *_efficiencies(each)] for n, each in enumerate(cycles, 1)]
        headings = ["Cycle", *_AMOUNTS, "Ah out of Ah in", "Wh out of Wh in"]
        yield from limited_table(Table(headings, rows, "By cycle"))
    first = int(recording.metadata.get("from_step", 1))
    labels = dict(enumerate((e.message for e in recording.events if e.kind == "step"), first))
    rows = [
        [f"{number:g}", labels.get(number), clock_time(start_s), clock_time(took_s), *_shown(each)]
        for number, start_s, took_s, each in zip(*steps, strict=True)
    ]
    yield from limited_table(Table(["Step", "", "Began", "Took", *_AMOUNTS], rows, "By step"))


def _shown(amounts: Array) -> list[str]:
    return [f"{amount:.3f}" for amount in amounts]


def _efficiencies(amounts: Array) -> list[str | None]:
    return [f"{out / into:.1%}" if into > 1e-3 else None for into, out in amounts.reshape(2, 2)]


def _capacity_plot(cycles: Array) -> Plot:
    numbers = list(range(1, len(cycles) + 1))
    data = [
        {
            "name": name,
            "x": numbers,
            "y": ah.tolist(),
            "mode": "lines+markers",
            "line": {"color": c},
        }
        for name, ah, c in zip(("charged", "discharged"), cycles.T, COLOURS, strict=False)
    ]
    axes = {"xaxis": {"title": {"text": "Cycle"}}, "yaxis": {"title": {"text": "Ah"}}}
    return Plot(data, {"height": 260, "margin": {"t": 20, "b": 50, "l": 70}, **axes})
