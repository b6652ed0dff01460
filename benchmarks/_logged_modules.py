"""Seeded runs of an aged 2s3p module, as a scanning logger beside a free-running tester sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

import profiles
from bench.config.simulation import Simulation
from bench.virtual.pack import VirtualPack
from diagnosis import Cell, load_cell
from diagnosis.cell import RcPair
from drivers.clock import VirtualClock
from recordings import Fault, Layout, Recording, Signals
from recordings.model import Array

MODULE = Layout(2, 3, topology="reconfigurable")
SCAN_S = 0.3
_GRID = np.arange(3 * MODULE.cells).reshape(3, -1)  # Voltages, temperatures, currents.
SCAN_ORDERS = {
    "voltages first": _GRID.ravel(),
    "cell by cell": _GRID.T.ravel(),
    "currents first": _GRID[::-1].ravel(),
}


@dataclass(frozen=True)
class Rigs:
    """What rigs and runs are drawn from."""

    first_seed: int
    cycles: tuple[str, ...]
    scan_orders: tuple[str, ...]
    noise_v: float
    noise_a: float


DEVELOPMENT = Rigs(0, ("wltp", "udds"), ("voltages first", "cell by cell"), 3e-4, 6e-3)
HELD_OUT = Rigs(3_000_000, ("wltp", "us06", "fuds", "dst"), tuple(SCAN_ORDERS), 5e-4, 8e-3)


def logged_run(
    rigs: Rigs, rig: int, faults: Sequence[Fault] = (), *, run: int = 0, rows: int = 600
) -> Recording:
    """Run number `run` on rig number `rig`, whose steps drift once or twice through the scan."""
    seed = rigs.first_seed + rig
    made, random = np.random.default_rng(seed), np.random.default_rng([seed, run + 1])
    nominal, clock = load_cell("inr18650-25r"), VirtualClock()
    simulation = Simulation(
        noise_v=0.0,
        noise_a=0.0,
        noise_c=0.0,
        current_gain_error=0.007,
        gain_error=3e-4,
        resistance_spread=0.08,
        capacity_spread=0.03,
        contact_ohm=made.uniform(0.5e-3, 3e-3),
        busbar_ohm=made.uniform(1e-4, 6e-4),
        switch_ohm=made.uniform(1e-3, 5e-3),
        tester_lag_s=made.uniform(0.002, 0.02),
        scan_s=0.0,
    )
    cell = _aged(nominal, made)
    order = SCAN_ORDERS[made.choice(rigs.scan_orders)]
    tester_s, shunt_offsets_a = made.uniform(-0.1, SCAN_S + 0.1), made.normal(0, 5e-3, MODULE.cells)
    pack = VirtualPack(MODULE, cell, simulation, clock, seed=seed, soc=random.uniform(0.55, 0.9))
    pack.set_gates([True] * MODULE.cells, [False] * MODULE.cells)

    cycle = profiles.cycle(random.choice(rigs.cycles)).scaled(random.uniform(10, 18))
    period_s = 1 + random.choice([-1, 1]) * random.uniform(1.5e-3, 3e-3)
    steps_s = random.uniform(1, 2) + period_s * np.arange(rows + 5)
    events = [(at_s, "step", float(cycle.at(index))) for index, at_s in enumerate(steps_s)]
    events += [(fault.start_s + 0.8, "fault", index) for index, fault in enumerate(faults)]
    events += [(row + 1 + tester_s, "tester", row) for row in range(rows)]
    channels_s = np.add.outer(np.arange(rows) + 1, np.linspace(0, SCAN_S, len(order)))
    events += [(at_s, "channel", index) for index, at_s in enumerate(channels_s.ravel())]

    scans, terminals = np.zeros((rows, len(order))), np.zeros((rows, 2))
    for at_s, event, value in sorted(events):
        clock.sleep_until(at_s)
        if event == "step":
            pack.drive(value, 4.0, 8.6)
        elif event == "fault":
            fault = faults[int(value)]
            pack.set_fault(fault.kind, fault.location, fault.size)
        elif event == "tester":
            terminals[int(value)] = pack.terminals()
        else:
            row, place = divmod(int(value), len(order))
            scans[row, order[place]] = pack.sensors()[order[place]]

    def read(truth: Array, noise: float, step: float) -> Array:
        return np.round(random.normal(truth, noise) / step) * step

    voltage_v, temperature_c, cell_current_a = np.split(scans, 3, axis=1)
    signals = Signals(
        np.arange(float(rows)),
        read(voltage_v, rigs.noise_v, 5e-4),
        read(terminals[:, 1], rigs.noise_a, 1e-3),
        read(terminals[:, 0], rigs.noise_v, 1e-3),
        read(temperature_c, 0.1, 0.05),
        read(cell_current_a + shunt_offsets_a, rigs.noise_a, 2e-3),
        np.ones((rows, MODULE.cells)),
    )
    return Recording(signals, MODULE, nominal.to_dict(), tuple(faults))


def _aged(cell: Cell, random: np.random.Generator) -> Cell:
    """Resistances 10 to 40 % off, less capacity, a shifted open-circuit curve and hysteresis."""

    def off(values: Sequence[float]) -> tuple[float, ...]:
        factor = 1 + random.choice([-1, 1, 1]) * random.uniform(0.1, 0.4)
        return tuple(factor * value for value in values)

    shift_v = random.uniform(-0.02, 0.02)
    return replace(
        cell,
        capacity_ah=cell.capacity_ah * random.uniform(0.8, 0.95),
        ocv_v=tuple(volts + shift_v for volts in cell.ocv_v),
        r0_ohm=off(cell.r0_ohm),
        pairs=tuple(RcPair(off(pair.r_ohm), off(pair.tau_s)) for pair in cell.pairs),
        hysteresis_v=random.uniform(0, 0.01),
    )
