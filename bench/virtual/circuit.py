"""The compiled physics of every virtual pack.

All three topologies are one circuit: rows in series, each a ladder of units between two busbars.

    in --[positive]--+--[positive]--+           a unit:  --[contact]--+--[active]--(cell)--+--
                   unit 1         unit 2                              +------[bypass]------+
                     +--[negative]--+--[negative]-- next row

A series-parallel pack has no resistance in it but a wire before each row, and its shorts take the
place of a bypass. A converter arm has one unit a row, which a sign inserts either way or bypasses.

Each sub-step solves for the currents that hold at its end, so it is stable at any length, and the
RC pairs are updated exactly for those currents.
"""

import math
from typing import Any

import numpy as np

from diagnosis.compiling import kernel, subroutine
from recordings.model import Array

Records = np.ndarray
Record = Any

OPEN_OHM = 1e6
_BROKEN_PATH_OHM = 1e4
_KELVIN = 273.15

# Sub-steps lengthen as the last change recedes, but never move much charge.
_FIRST_STEP_S = 1.0
_STEP_GROWTH = 0.05
_SHORTEST_STEP_S = 0.01
_LARGEST_SOC_STEP = 1e-3

_HYSTERESIS_SOC = 0.03
"""Hysteresis goes 63 % of the way to its other branch over this much charge."""

ACROSS_CELLS, ACROSS_MODULES, CROSSOVER, WITH_NEXT_WIRE = range(4)


def _record(floats: str, integers: str = "") -> np.dtype:
    fields = [(name, "f8") for name in floats.split()]
    return np.dtype(fields + [(name, "i8") for name in integers.split()], align=True)


POINT = _record("soc ocv_v r0_ohm r1_ohm tau1_s r2_ohm tau2_s")
UNIT = _record(
    # How it was made, and what faults add.
    "capacity_as resistance_scale contact_ohm positive_ohm negative_ohm active_ohm bypass_s sign "
    "added_ocv_v added_r0_ohm added_r1_ohm added_c1_f "
    "self_discharge_a air_offset_c bleed_s "
    # Its state.
    "soc v1 v2 hysteresis_v core_c surface_c current_a terminal_v "
    # Worked out for one sub-step.
    "r0_ohm r1_ohm r2_ohm decay1 decay2 cell_v cell_ohm unit_v unit_ohm pivot sum_a sum_share",
    integers="segment",
)
RIG = _record(
    "time_s changed_s setpoint_a min_v max_v demand_a current_a voltage_v air_c target_c "
    "tester_lag_s chamber_lag_s activation_k reference_c hysteresis_v "
    "core_j_per_k surface_j_per_k core_w_per_k surface_w_per_k",
    integers="parallel sensing",
)


@kernel()
def advance(rigs: Records, units: Records, table: Records, truth: Array, until_s: float) -> None:
    """Move on to `until_s`, and leave in `truth` what perfect sensors would read there."""
    rig = rigs[0]
    while True:
        step_s = _step_length(rig, units, until_s - rig.time_s)
        rig.demand_a = _approach(rig.demand_a, rig.setpoint_a, step_s, rig.tester_lag_s)
        rig.air_c = _approach(rig.air_c, rig.target_c, step_s, rig.chamber_lag_s)
        for k in range(len(units)):
            _reduce_unit(rig, units[k], table, step_s)
        _solve(rig, units)
        if step_s == 0:
            break
        for k in range(len(units)):
            _move_unit(rig, units[k], step_s)
        rig.time_s = until_s if step_s == until_s - rig.time_s else rig.time_s + step_s
    _sense(rig, units, truth)


_inner = subroutine(error_model="numpy")


@_inner
def _step_length(rig: Record, units: Records, remaining_s: float) -> float:
    if remaining_s <= 0:
        return 0.0
    step_s = max(_FIRST_STEP_S, _STEP_GROWTH * (rig.time_s - rig.changed_s))
    for k in range(len(units)):
        current_a = max(abs(units[k].current_a), abs(rig.setpoint_a) / rig.parallel)
        step_s = min(step_s, _LARGEST_SOC_STEP * units[k].capacity_as / (current_a + 1e-12))
    return min(remaining_s, max(step_s, _SHORTEST_STEP_S))


@_inner
def _approach(value: float, target: float, step_s: float, lag_s: float) -> float:
    return target + (value - target) * math.exp(-step_s / lag_s) if lag_s > 0 else target


@_inner
def _reduce_unit(rig: Record, unit: Record, table: Records, step_s: float) -> None:
    """The cell, and then its unit, as a source behind a resistance at the end of the step."""
    while unit.segment > 0 and unit.soc < table[unit.segment].soc:
        unit.segment -= 1
    while unit.segment < len(table) - 2 and unit.soc > table[unit.segment + 1].soc:
        unit.segment += 1
    low, high = table[unit.segment], table[unit.segment + 1]
    along = (unit.soc - low.soc) / (high.soc - low.soc)
    coldness = 1 / (unit.core_c + _KELVIN) - 1 / (rig.reference_c + _KELVIN)
    scale = unit.resistance_scale * math.exp(rig.activation_k * coldness)

    healthy_r1_ohm = scale * _between(low.r1_ohm, high.r1_ohm, along)
    healthy_c1_f = _between(low.tau1_s, high.tau1_s, along) / healthy_r1_ohm
    c1_f = max(healthy_c1_f + unit.added_c1_f, 1e-6 * healthy_c1_f)
    unit.r0_ohm = scale * _between(low.r0_ohm, high.r0_ohm, along) + unit.added_r0_ohm
    unit.r1_ohm = healthy_r1_ohm + unit.added_r1_ohm
    unit.r2_ohm = scale * _between(low.r2_ohm, high.r2_ohm, along)
    unit.decay1 = math.exp(-step_s / (unit.r1_ohm * c1_f))
    unit.decay2 = math.exp(-step_s / _between(low.tau2_s, high.tau2_s, along))

    ocv_v = _between(low.ocv_v, high.ocv_v, along) + unit.added_ocv_v + unit.hysteresis_v
    ocv_slope_v = (high.ocv_v - low.ocv_v) / (high.soc - low.soc)
    unit.cell_v = ocv_v + unit.v1 * unit.decay1 + unit.v2 * unit.decay2
    unit.cell_ohm = (
        unit.r0_ohm
        + unit.r1_ohm * (1 - unit.decay1)
        + unit.r2_ohm * (1 - unit.decay2)
        + ocv_slope_v * step_s / unit.capacity_as
    )
    branch_ohm = unit.cell_ohm + unit.active_ohm
    divider = 1 / (1 + branch_ohm * (unit.bypass_s + unit.bleed_s))
    unit.unit_v = unit.cell_v * divider
    unit.unit_ohm = branch_ohm * divider + unit.contact_ohm


@_inner
def _between(low: float, high: float, along: float) -> float:
    return low + (high - low) * along


@_inner
def _solve(rig: Record, units: Records) -> None:
    """Find the pack's current within the tester's window, and share it out."""
    source_v = pack_ohm = 0.0
    for first in range(0, len(units), rig.parallel):
        row_v, row_ohm = _reduce_row(units, first, first + rig.parallel - 1)
        source_v += units[first].sign * row_v
        pack_ohm += abs(units[first].sign) * row_ohm

    if pack_ohm > _BROKEN_PATH_OHM or rig.demand_a == 0:
        rig.current_a = 0.0
    elif pack_ohm == 0:
        rig.current_a = rig.demand_a
    elif rig.demand_a > 0:
        rig.current_a = min(rig.demand_a, max(0.0, (rig.max_v - source_v) / pack_ohm))
    else:
        rig.current_a = max(rig.demand_a, min(0.0, (rig.min_v - source_v) / pack_ohm))
    rig.voltage_v = source_v + pack_ohm * rig.current_a

    taken_a = 0.0
    for k in range(len(units)):
        unit = units[k]
        if k % rig.parallel == 0:
            taken_a = 0.0
        unit_a = unit.sum_a + unit.sum_share * unit.sign * rig.current_a - taken_a
        taken_a += unit_a
        unit.terminal_v = unit.unit_v + unit.unit_ohm * unit_a
        shunt_s = unit.bypass_s + unit.bleed_s
        unit.current_a = unit_a - shunt_s * (unit.terminal_v - unit.contact_ohm * unit_a)


@_inner
def _reduce_row(units: Records, first: int, last: int) -> tuple[float, float]:
    """A row as a source behind a resistance.

    Its units up to each one carry `sum_a + sum_share * I` between them, for a row current `I`.
    The loops of the ladder make that a tridiagonal system, solved here by elimination.
    """
    for k in range(first, last):
        unit, right = units[k], units[k + 1]
        unit.pivot = unit.unit_ohm + right.unit_ohm + unit.negative_ohm + right.positive_ohm
        unit.sum_a = right.unit_v - unit.unit_v
        unit.sum_share = right.positive_ohm
        if k > first:
            left = units[k - 1]
            factor = unit.unit_ohm / left.pivot
            unit.pivot -= factor * unit.unit_ohm
            unit.sum_a += factor * left.sum_a
            unit.sum_share += factor * left.sum_share
    units[last].sum_a, units[last].sum_share = 0.0, 1.0
    row_v, row_ohm = 0.0, units[last].negative_ohm
    for k in range(last - 1, first - 1, -1):
        unit, right = units[k], units[k + 1]
        unit.sum_a = (unit.sum_a + right.unit_ohm * right.sum_a) / unit.pivot
        unit.sum_share = (unit.sum_share + right.unit_ohm * right.sum_share) / unit.pivot
        row_v += unit.negative_ohm * unit.sum_a
        row_ohm += unit.negative_ohm * unit.sum_share
    entry = units[first]
    row_v += entry.unit_v + entry.unit_ohm * entry.sum_a
    row_ohm += entry.positive_ohm + entry.unit_ohm * entry.sum_share
    return row_v, row_ohm


@_inner
def _move_unit(rig: Record, unit: Record, step_s: float) -> None:
    current_a = unit.current_a
    unit.soc += (current_a - unit.self_discharge_a) * step_s / unit.capacity_as
    if rig.hysteresis_v > 0:
        kept = math.exp(-abs(current_a) * step_s / (_HYSTERESIS_SOC * unit.capacity_as))
        branch_v = math.copysign(rig.hysteresis_v, current_a)
        unit.hysteresis_v = _between(branch_v, unit.hysteresis_v, kept)
    unit.v1 = _between(unit.r1_ohm * current_a, unit.v1, unit.decay1)
    unit.v2 = _between(unit.r2_ohm * current_a, unit.v2, unit.decay2)
    heat_w = (
        unit.r0_ohm * current_a * current_a
        + unit.v1 * unit.v1 / unit.r1_ohm
        + unit.v2 * unit.v2 / unit.r2_ohm
    )

    # Backward Euler for the core and the surface together.
    core, surface = rig.core_j_per_k / step_s, rig.surface_j_per_k / step_s
    inward, outward = rig.core_w_per_k, rig.surface_w_per_k
    core_w = core * unit.core_c + heat_w
    surface_w = surface * unit.surface_c + outward * (rig.air_c + unit.air_offset_c)
    passed = inward / (core + inward)
    unit.surface_c = (surface_w + passed * core_w) / (surface + outward + passed * core)
    unit.core_c = (core_w + inward * unit.surface_c) / (core + inward)


@_inner
def _sense(rig: Record, units: Records, truth: Array) -> None:
    """Voltages, temperatures, the cells' currents if they are sensed, then the terminals."""
    stride = 1 if rig.sensing == ACROSS_CELLS else rig.parallel
    sensors = len(units) // stride
    for sensor in range(sensors):
        unit = units[sensor * stride]
        truth[sensors + sensor] = unit.surface_c
        if rig.sensing == ACROSS_CELLS:
            truth[sensor] = unit.cell_v + unit.cell_ohm * unit.current_a
            truth[2 * sensors + sensor] = unit.current_a
        else:
            truth[sensor] = unit.terminal_v
        if rig.sensing in (CROSSOVER, WITH_NEXT_WIRE) and sensor > 0:
            wire_v = unit.positive_ohm * rig.current_a
            truth[sensor - 1] += wire_v
            truth[sensor] += wire_v if rig.sensing == CROSSOVER else 0.0
    truth[-2], truth[-1] = rig.voltage_v, rig.current_a
