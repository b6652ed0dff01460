"""Build the records of `circuit` for one pack: its cells, each a little different, and wiring."""

from collections.abc import Sequence

import numpy as np

from bench.config.simulation import Simulation
from bench.virtual import circuit
from bench.virtual.circuit import Records
from diagnosis import Cell
from recordings import InputError, Layout
from recordings.model import Array

# Plausible figures for an 18650, scaled to other cells by volume and by area.
_REFERENCE_AH = 2.5
_CORE_J_PER_K, _SURFACE_J_PER_K = 40.0, 4.0
_CORE_K_PER_W, _SURFACE_K_PER_W = 2.0, 15.0

# Abuse must show in the voltage: this far past empty it is 0 V, and past full, this much higher.
_OVERRUN_SOC, _OVERCHARGE_V = 0.1, 0.5
_NO_PAIR_OHM = 1e-12
_MONTH_S = 30 * 86_400


def build_table(cell: Cell) -> Records:
    """The cell's tables on one grid. The pair of most resistance comes first, and takes faults."""
    inside = np.unique([0.0, 1.0, *cell.ocv_soc, *cell.soc])
    soc = np.r_[inside[0] - _OVERRUN_SOC, inside, inside[-1] + _OVERRUN_SOC]
    pairs = sorted(cell.rc(soc), key=lambda pair: -np.median(pair[0]))
    pairs.append((np.full_like(soc, _NO_PAIR_OHM), np.ones_like(soc)))
    table = np.zeros(len(soc), circuit.POINT)
    table["soc"], table["r0_ohm"] = soc, cell.r0(soc)
    table["ocv_v"] = np.r_[0.0, cell.ocv(inside), cell.ocv_v[-1] + _OVERCHARGE_V]
    (table["r1_ohm"], table["tau1_s"]), (table["r2_ohm"], table["tau2_s"]) = pairs[:2]
    return table


def build_rig(
    layout: Layout, cell: Cell, simulation: Simulation, now_s: float, temperature_c: float
) -> Records:
    rig = np.zeros(1, circuit.RIG)
    rig["time_s"] = rig["changed_s"] = now_s
    rig["air_c"] = rig["target_c"] = temperature_c
    rig["tester_lag_s"], rig["chamber_lag_s"] = simulation.tester_lag_s, simulation.chamber_lag_s
    rig["activation_k"], rig["reference_c"] = simulation.activation_k, cell.temperature_c
    rig["hysteresis_v"] = cell.hysteresis_v
    volume = cell.capacity_ah / _REFERENCE_AH
    area = volume ** (2 / 3)
    rig["core_j_per_k"], rig["surface_j_per_k"] = _CORE_J_PER_K * volume, _SURFACE_J_PER_K * volume
    rig["core_w_per_k"], rig["surface_w_per_k"] = area / _CORE_K_PER_W, area / _SURFACE_K_PER_W
    rig["parallel"] = layout.parallel
    if not layout.circuit.switched:
        single = circuit.WITH_NEXT_WIRE if simulation.sensors_span_wires else circuit.ACROSS_MODULES
        rig["sensing"] = circuit.CROSSOVER if layout.sensing == "crossover" else single
    return rig


def build_units(
    layout: Layout,
    cell: Cell,
    simulation: Simulation,
    soc: float | Sequence[float],
    temperature_c: float,
    random: np.random.Generator,
) -> Records:
    def scatter(spread: float = simulation.resistance_spread) -> Array:
        # A mean of exactly 1, so that the pack as a whole is the cell that was asked for.
        factors = np.exp(spread * random.standard_normal(layout.cells))
        return factors / factors.mean()

    units = np.zeros(layout.cells, circuit.UNIT)
    units["capacity_as"] = 3600 * cell.capacity_ah * scatter(simulation.capacity_spread)
    units["resistance_scale"] = scatter()
    along = np.linspace(-0.5, 0.5, layout.series).repeat(layout.parallel)
    units["air_offset_c"] = simulation.temperature_gradient_c * along
    units["core_c"] = units["surface_c"] = temperature_c + units["air_offset_c"]
    units["sign"] = 1
    if not layout.circuit.switched:
        wires = slice(layout.parallel, None, layout.parallel)
        units["positive_ohm"][wires] = simulation.wire_ohm * scatter()[wires]
    elif layout.circuit.gated:
        units["contact_ohm"] = simulation.contact_ohm * scatter()
        units["positive_ohm"] = simulation.busbar_ohm * scatter()
        units["negative_ohm"] = simulation.busbar_ohm * scatter()
        units["active_ohm"] = simulation.switch_ohm * scatter()
    module_soc = _starting_soc(soc, layout.series, simulation.soc_spread, random)
    units["soc"] = np.repeat(module_soc, layout.parallel)
    usual_a = simulation.self_discharge_per_month * units["capacity_as"] / _MONTH_S
    units["self_discharge_a"] = usual_a * scatter(simulation.self_discharge_spread)
    return units


def _starting_soc(
    soc: float | Sequence[float], modules: int, spread: float, random: np.random.Generator
) -> Array:
    given = np.asarray(soc, dtype=float)
    if given.shape not in ((), (modules,)) or not np.all((given >= 0) & (given <= 1)):
        raise InputError(f"soc: give one fraction from 0 to 1, or a list of {modules}.")
    if given.ndim or modules == 1:
        return given.reshape(modules)
    draws = random.random(modules)
    lowest = np.clip(given - spread / 2, 0, 1 - spread)
    return lowest + spread * (draws - draws.min()) / np.ptp(draws)
