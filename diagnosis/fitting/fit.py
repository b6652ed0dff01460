"""From recordings to a cell, and from a cell back to the voltage of a recording."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from diagnosis.cell import Cell, Column, RcPair
from diagnosis.fitting.alignment import align, step_resistance
from diagnosis.fitting.evidence import DrawnRows, draw_samples, step_intervals_s
from diagnosis.fitting.shortfalls import refuse_unfit, shortfalls
from diagnosis.fitting.traces import Trace, read_traces
from packbench.text import PathName
from recordings import InputError, Recording
from recordings.model import Array
from recordings.reading import as_recording

if TYPE_CHECKING:
    from diagnosis.fitting.regression import Solution

_FASTEST_INTERVALS, _SLOWEST_S = 3, 600.0
_LEAST_OHM = 1e-9
_LEAST_CHARGE_C_RATE, _LEAST_DISCHARGE_C_RATE = 0.5, 1.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """One file's voltage, and the cell's when run open-loop on that file's current."""

    file: str
    time_s: Array
    """Of the module shown, which for a pack is the first that was used."""
    measured_v: Array
    predicted_v: Array
    rmse_v: float
    """Over every row of every module used."""


@dataclass(frozen=True, eq=False)
class CellFit:
    cell: Cell
    rmse_v: float
    """Open-loop, over the rows that the circuit was fitted to: slow sweeps only shape the OCV."""
    comparisons: tuple[Comparison, ...]
    notes: tuple[str, ...]
    """What was assumed, and what the recordings could not show."""


def fit_cell(
    recordings: Recording | PathName | Iterable[Recording | PathName],
    *,
    pairs: int = 2,
    name: str = "fitted",
) -> CellFit:
    """Fit capacity, OCV and resistances to any mix of tests of one cell type, in cells or packs."""
    from diagnosis.fitting.regression import regress
    from diagnosis.fitting.response import simulate

    if pairs not in (1, 2):
        raise InputError(f"A cell has 1 or 2 RC pairs, not {pairs}.")
    notes: list[str] = []
    files = [recordings] if isinstance(recordings, Recording | str | PathLike) else list(recordings)
    by_file = [read_traces(as_recording(file), notes) for file in files]
    traces = sorted((trace for file in by_file for trace in file), key=lambda t: -t.span_ah)
    refuse_unfit(traces)

    samples = draw_samples(traces, traces[0].span_ah)
    r_ohm = max(step_resistance(traces), 0.0)
    alignment = align(samples, r_ohm)
    solution = regress(samples, alignment, pairs, _tau_range_s(traces))
    if not any(sample.loaded.any() for sample in samples):
        sweep_a = np.median(np.concatenate([s.trace.current_a[s.rows] for s in samples]))
        solution.r0_ohm[:] = r_ohm
        solution.ocv_v[:] -= r_ohm * sweep_a
    cell = _make_cell(solution, traces, name)

    start_soc = dict(zip((sample.trace for sample in samples), solution.start_soc, strict=True))
    predicted_v = {trace: simulate(cell, trace, start_soc.get(trace)) for trace in traces}
    rmse_v = _circuit_rmse_v(samples, predicted_v)
    notes += shortfalls(cell, samples, alignment, rmse_v)
    return CellFit(
        cell,
        rmse_v,
        tuple(_compare(file, predicted_v) for file in by_file),
        tuple(dict.fromkeys(notes)),
    )


def validate_cell(cell: Cell, recording: Recording | PathName) -> Comparison:
    """Run the cell open-loop, from the state of charge that the first voltage implies."""
    from diagnosis.fitting.response import simulate

    traces = read_traces(as_recording(recording), [])
    return _compare(traces, {trace: simulate(cell, trace) for trace in traces})


def _tau_range_s(traces: Sequence[Trace]) -> tuple[float, float]:
    """A pair faster than a few rows would only take its resistance from r0."""
    intervals_s = step_intervals_s(traces, traces[0].span_ah)
    slowest_s = min(_SLOWEST_S, max(float(np.ptp(trace.time_s)) for trace in traces) / 3)
    fastest_s = _FASTEST_INTERVALS * float(np.median(intervals_s)) if intervals_s.size else np.inf
    return float(np.clip(fastest_s, slowest_s / 2000, slowest_s / 10)), slowest_s


def _make_cell(solution: Solution, traces: Sequence[Trace], name: str) -> Cell:
    from diagnosis.fitting.design import OCV_SOC

    current_a = np.concatenate([trace.current_a for trace in traces])
    voltage_v = np.concatenate([trace.voltage_v for trace in traces])
    capacity_ah = solution.capacity_ah
    charge_a = max(current_a.max(), _LEAST_CHARGE_C_RATE * capacity_ah)
    discharge_a = max(-current_a.min(), _LEAST_DISCHARGE_C_RATE * capacity_ah)
    # The third from each end, so that a glitch does not become a rating.
    min_v, max_v = np.sort(voltage_v)[[2, -3]]
    return Cell(
        name=name,
        source=f"Fitted by packbench to {', '.join(sorted({trace.file for trace in traces}))}.",
        capacity_ah=_rounded(capacity_ah),
        min_v=round(float(min_v), 2),
        max_v=round(float(max_v), 2),
        max_charge_a=_rounded(charge_a, 3),
        max_discharge_a=_rounded(discharge_a, 3),
        temperature_c=round(_temperature_c(traces, capacity_ah), 1),
        ocv_soc=_column(OCV_SOC),
        ocv_v=_column(solution.ocv_v),
        soc=_column(solution.soc),
        r0_ohm=_column(solution.r0_ohm.clip(_LEAST_OHM)),
        pairs=tuple(
            RcPair(_column(r_ohm.clip(_LEAST_OHM)), _column(np.full_like(r_ohm, tau_s)))
            for r_ohm, tau_s in zip(solution.pair_ohm, solution.tau_s, strict=True)
        ),
    )


def _temperature_c(traces: Sequence[Trace], capacity_ah: float) -> float:
    """That of the trace with most steps, which has most to say about the resistances."""
    known = [
        (len(step_intervals_s([trace], capacity_ah)), trace.temperature_c)
        for trace in traces
        if trace.temperature_c is not None
    ]
    return max(known, default=(0, 25.0))[1]


def _rounded(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")


def _column(values: Array) -> Column:
    return tuple(map(_rounded, values))


def _rms(errors: Iterable[Array]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(list(errors)) ** 2)))


def _circuit_rmse_v(samples: Sequence[DrawnRows], predicted_v: dict[Trace, Array]) -> float:
    only_sweeps = not any(sample.loaded.any() for sample in samples)
    return _rms(
        (predicted_v[s.trace] - s.trace.voltage_v)[s.rows[(s.sweep[s.rows] == 0) | only_sweeps]]
        for s in samples
    )


def _compare(traces: Sequence[Trace], predicted_v: dict[Trace, Array]) -> Comparison:
    shown = [trace for trace in traces if trace.module == traces[0].module]
    return Comparison(
        traces[0].file,
        np.concatenate([trace.time_s for trace in shown]),
        np.concatenate([trace.voltage_v for trace in shown]),
        np.concatenate([predicted_v[trace] for trace in shown]),
        _rms(predicted_v[trace] - trace.voltage_v for trace in traces),
    )
