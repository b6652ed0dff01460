"""What a set of recordings cannot show: refusals before a fit, and notes after it."""

from collections.abc import Iterator, Sequence

import numpy as np

from diagnosis.cell import Cell
from diagnosis.fitting.alignment import Alignment
from diagnosis.fitting.evidence import DrawnRows, step_intervals_s
from diagnosis.fitting.traces import Trace
from recordings import InputError

MAX_TRACES = 400
_LEAST_SWING_V = 0.02
_ALIKE_VOLTAGES = 1.6
_CLEARLY_REVERSED = -0.5
_KNEE_SOC, _KNEE_STEEPNESS = 0.05, 2.0
_HIGHEST_EMPTY = 0.85
_SHARP_STEP_S = 5.0
_FEWEST_STEPS = 6
_NOTABLE_STRETCH, _NOTABLE_SOC = 0.015, 0.1
_NEGLIGIBLE_PAIR = 0.01
_POOR_FIT = 0.02
"""RMS error, as a share of the cell's voltage."""


def refuse_unfit(traces: Sequence[Trace]) -> None:
    """`traces` come widest first."""
    if not traces:
        raise InputError("A fit needs at least one recording.")
    widest = traces[0]
    if len(traces) > MAX_TRACES:
        raise InputError(
            f"{widest.file}: the files fall into {len(traces)} separate stretches, and a fit takes "
            f"at most {MAX_TRACES}. Give fewer files, or ones with a charge counter."
        )
    swing_v = np.ptp(np.sort(widest.voltage_v)[2:-2])
    if widest.span_ah < 1e-9 or swing_v < _LEAST_SWING_V or np.ptp(widest.time_s) == 0:
        raise InputError(
            f"{widest.file}: the charge or the voltage hardly moves, so there is nothing to fit. "
            "Give a capacity, OCV, HPPC or drive-cycle test."
        )
    for trace in traces:
        usual_v, wanted_v = np.median(trace.voltage_v), np.median(widest.voltage_v)
        if not 1 / _ALIKE_VOLTAGES < usual_v / wanted_v < _ALIKE_VOLTAGES:
            raise InputError(
                f"{trace.file} is at about {usual_v:.3g} V and {widest.file} at {wanted_v:.3g} V. "
                "Give files of one cell type, with a voltage for each cell."
            )
        if _is_reversed(trace):
            raise InputError(
                f"{trace.file}: the voltage rises as the cell discharges. Current must be positive "
                "when charging; see how it was read with `packbench info`."
            )


def _is_reversed(trace: Trace) -> bool:
    """Both the quick response and the slow one must say so."""
    charge_ah, voltage_v = (x - x.mean() for x in (trace.charge_ah, trace.voltage_v))
    slow = charge_ah @ voltage_v / (np.linalg.norm(charge_ah) * np.linalg.norm(voltage_v) + 1e-30)
    quick = np.diff(trace.current_a) @ np.diff(trace.voltage_v)
    return bool(slow < _CLEARLY_REVERSED and quick <= 0 and np.ptp(voltage_v) > _LEAST_SWING_V)


def shortfalls(
    cell: Cell, samples: Sequence[DrawnRows], alignment: Alignment, rmse_v: float
) -> Iterator[str]:
    if rmse_v > _POOR_FIT * cell.ocv(0.5):
        yield (
            f"Warning: the fit is poor, at {1e3 * rmse_v:.0f} mV RMS. Do not rely on this cell: "
            "check that the files are all of one cell type at one temperature."
        )
    yield from _capacity_notes(cell, samples, alignment)
    yield from _circuit_notes(cell, samples)
    if all(sample.trace.temperature_c is None for sample in samples):
        yield "No temperature was recorded, so temperature_c is taken as 25."
    yield (
        "The voltage and current ratings are the extremes recorded (at least 0.5C of charge and 1C "
        "of discharge). Replace them with the data sheet's before using this cell on a real bench."
    )


def _capacity_notes(
    cell: Cell, samples: Sequence[DrawnRows], alignment: Alignment
) -> Iterator[str]:
    empty_v, knee_v, full_v = cell.ocv([0, _KNEE_SOC, 1])
    has_knee = knee_v - empty_v > _KNEE_STEEPNESS * _KNEE_SOC * (full_v - empty_v)
    if not has_knee or empty_v > _HIGHEST_EMPTY * full_v:
        yield (
            f"The tests do not seem to reach empty: capacity_ah is only the charge between "
            f"{empty_v:.3f} V and {full_v:.3f} V at rest. Add a capacity or OCV test."
        )
    if max(sample.trace.span_ah for sample in samples) < cell.capacity_ah / 2:
        yield (
            "No unbroken stretch covers half the range, so the capacity is a guess. "
            "Add a capacity or OCV test, or export the tester's charge counter."
        )
    if not alignment.settled:
        yield "There is no slow sweep (C/8 or less), so the OCV was estimated from under load."
    if any((s.sweep > 0).any() and not (s.sweep[s.rows] > 0).any() for s in samples):
        yield "The OCV is that of discharge: the slow charge was not used."
    if abs(alignment.stretch - 1) > _NOTABLE_STRETCH:
        yield (
            f"Between the same voltages, the other tests moved {alignment.stretch:.1%} of the slow "
            "sweep's charge. The capacity is the sweep's, and the OCV follows their rests."
        )


def _circuit_notes(cell: Cell, samples: Sequence[DrawnRows]) -> Iterator[str]:
    loaded = [sample.trace for sample in samples if sample.loaded.any()]
    if not loaded:
        yield (
            "There are only slow sweeps: r0 is a rough guess from their ends, and the RC pairs "
            "could not be identified. Add an HPPC or drive-cycle test."
        )
        return
    modules = len({trace.module for trace in loaded})
    if (
        np.sum(step_intervals_s(loaded, cell.capacity_ah) <= _SHARP_STEP_S)
        < _FEWEST_STEPS * modules
    ):
        yield (
            f"Few steps in current were logged within {_SHARP_STEP_S:g} s, so r0, the RC pairs and "
            "the OCV could not be told apart well. Add an HPPC or drive-cycle test."
        )
    if cell.soc[0] > _NOTABLE_SOC or cell.soc[-1] < 1 - _NOTABLE_SOC:
        yield (
            f"Resistances were measured from {cell.soc[0]:.0%} to {cell.soc[-1]:.0%} charge, "
            "and are held level beyond."
        )
    for number, pair in enumerate(cell.pairs, 1):
        if max(pair.r_ohm) < _NEGLIGIBLE_PAIR * max(cell.r0_ohm):
            yield f"RC pair {number} is negligible, and its time constant means nothing."
