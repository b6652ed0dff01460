"""How RC pairs answer a trace's current, and the voltage of a whole cell under it."""

import numpy as np

from diagnosis.cell import Cell
from diagnosis.compiling import kernel
from diagnosis.fitting.traces import Trace
from recordings.model import Array


@kernel()
def _lagged(
    decay: Array, inputs: Array, left: np.ndarray, along: Array, rows: np.ndarray, width: int
) -> Array:
    """First-order lags of an input that is shared between two neighbouring columns, at `rows`."""
    state = np.zeros(width)
    kept = np.empty((len(rows), width))
    row = 0
    for n in range(len(rows)):
        while row <= rows[n]:
            for column in range(width):
                # Left to decay for ever, a state becomes subnormal and a hundred times slower.
                state[column] = state[column] * decay[row] if abs(state[column]) > 1e-30 else 0.0
            added = (1 - decay[row]) * inputs[row]
            state[left[row]] += added * (1 - along[row])
            state[left[row] + 1] += added * along[row]
            row += 1
        for column in range(width):
            kept[n, column] = state[column]
    return kept


def between_knots(position: Array, knots: Array) -> tuple[np.ndarray, Array]:
    """The knot to the left of each position, and how far along to the next it is."""
    index = np.interp(position, knots, np.arange(len(knots)))
    left = np.minimum(index.astype(np.int64), len(knots) - 2)
    return left, index - left


def pair_voltages(
    trace: Trace, position: Array, knots: Array, taus_s: Array, rows: np.ndarray
) -> list[Array]:
    """For each time constant, rows by knots: the voltage that one ohm at that knot would add."""
    left, along = between_knots(position, knots)
    interval_s = trace.interval_s
    return [
        _lagged(np.exp(-interval_s / tau_s), trace.held_a, left, along, rows, len(knots))
        for tau_s in taus_s
    ]


def simulate(cell: Cell, trace: Trace, start_soc: float | None = None) -> Array:
    """The cell's voltage under the trace's current, from rest, with no feedback."""
    if start_soc is None:
        start_soc = _implied_soc(cell, trace)
    soc = start_soc + trace.charge_ah / cell.capacity_ah
    voltage_v = cell.ocv(soc) + cell.r0(soc) * trace.current_a
    rows, first = np.arange(len(trace)), np.zeros(len(trace), np.int64)
    for r_ohm, tau_s in cell.rc(soc):
        decay = np.exp(-trace.interval_s / tau_s)
        voltage_v += _lagged(decay, r_ohm * trace.held_a, first, 0.0 * soc, rows, 2)[:, 0]
    return voltage_v


def _implied_soc(cell: Cell, trace: Trace) -> float:
    """The state of charge that the first voltage implies, allowing for the ohmic drop."""
    soc = cell.soc_at(trace.voltage_v[0])
    for _ in range(3):
        soc = cell.soc_at(trace.voltage_v[0] - cell.r0(soc) * trace.current_a[0])
    return float(soc)
