"""Ideal packs, and a second solution of their circuits that shares nothing with the first."""

from dataclasses import replace

import numpy as np
from scipy.integrate import solve_ivp

from bench.config.simulation import Simulation
from bench.virtual.pack import VirtualPack
from diagnosis import load_cell
from drivers.clock import VirtualClock
from recordings import Layout

FIXED = Layout(4, 2, "crossover")
MODULE = Layout(2, 3, topology="reconfigurable")
ARM = Layout(3, topology="converter-arm")
CELLS = {
    "series-parallel": "nca-3200",
    "reconfigurable": "inr18650-25r",
    "converter-arm": "mmc-cell",
}
WIDE = (-1e3, 1e3)
KEPT = ("_ohm", "chip_channels", "balance_turn_s", "sensors_span_wires")
IDEAL = {name: 0.0 for name in Simulation.model_fields if not name.endswith(KEPT)}


class Rig:
    def __init__(
        self, layout, soc=0.8, seed=0, temperature_c=25.0, ideal=True, cell=None, **settings
    ):
        self.clock, self.cell = VirtualClock(), load_cell(cell or CELLS[layout.topology])
        self.simulation = Simulation(**(IDEAL if ideal else {}) | settings)
        self.pack = VirtualPack(
            layout,
            self.cell,
            self.simulation,
            self.clock,
            seed=seed,
            soc=soc,
            temperature_c=temperature_c,
        )

    def wait(self, seconds, steps=1):
        for _ in range(steps):
            self.clock.sleep_until(self.clock.now() + seconds / steps)
            self.pack.true_current_a()

    def hold(self, current_a, seconds, steps=1):
        self.pack.drive(current_a, *WIDE)
        self.wait(seconds, steps)


class Netlist:
    """Resistors and cells between named nodes. Current enters at "in" and leaves at "out"."""

    def __init__(self):
        self.resistors, self.cells = [], []

    def resistor(self, a, b, ohm):
        self.resistors.append((a, b, ohm))

    def cell(self, plus, minus, cell, ocv_v=0.0, r0_ohm=0.0, r_ohm=0.0, c_f=0.0):
        # The larger pair takes the faults.
        pairs = sorted(cell.pairs, key=lambda pair: -np.median(pair.r_ohm))
        self.cells.append(
            (plus, minus, replace(cell, pairs=tuple(pairs)), ocv_v, r0_ohm, r_ohm, c_f)
        )

    def _potentials(self, states, current_a):
        branches = [(a, b, ohm, 0.0) for a, b, ohm in self.resistors]
        for (a, b, cell, ocv_v, r0_ohm, *_), (soc, *pair_v) in zip(self.cells, states, strict=True):
            branches.append((a, b, cell.r0(soc) + r0_ohm, cell.ocv(soc) + ocv_v + sum(pair_v)))
        nodes = list({node for branch in branches for node in branch[:2]} - {"out"})
        index = {node: n for n, node in enumerate([*nodes, "out"])}
        conductance, injected = np.zeros((len(index),) * 2), np.zeros(len(index))
        injected[index["in"]] = current_a
        for a, b, ohm, source_v in branches:
            ends = [index[a], index[b]]
            conductance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / ohm
            injected[ends] += np.array([1, -1]) * source_v / ohm
        solved = np.linalg.solve(conductance[:-1, :-1], injected[:-1])
        volts = dict(zip(nodes, solved, strict=True), out=0.0)
        cells = branches[len(self.resistors) :]
        return volts, np.array([(volts[a] - volts[b] - v) / ohm for a, b, ohm, v in cells])

    def after(self, socs, current_a, seconds):
        """Node voltages and cell currents, from rest."""

        def slopes(_, flat):
            states = flat.reshape(-1, 3)
            currents = self._potentials(states, current_a)[1]
            rates = np.zeros_like(states)
            for k, (*_, cell, _, _, added_ohm, added_f) in enumerate(self.cells):
                rates[k, 0] = currents[k] / cell.capacity_ah / 3600
                for n, (r_ohm, tau_s) in enumerate(cell.rc(states[k, 0]), 1):
                    r_ohm, c_f = r_ohm + added_ohm * (n == 1), tau_s / r_ohm + added_f * (n == 1)
                    rates[k, n] = (currents[k] - states[k, n] / r_ohm) / c_f
            return rates.ravel()

        start = np.c_[socs, np.zeros((len(socs), 2))].ravel()
        end = solve_ivp(slopes, (0, seconds), start, rtol=1e-6, atol=1e-8).y[:, -1]
        return self._potentials(end.reshape(-1, 3), current_a)
