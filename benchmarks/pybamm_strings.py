"""The default diagnoser on another simulator.

Strings of twelve cells from PyBaMM's single particle model with electrolyte, which shares nothing
with the virtual pack: Chen2020 (NMC) and Prada2013 (LFP). The cells differ by 2 % in electrode area
and 3 % in charge. Each string has a stepped discharge to nearly empty, a rest and a charge, logged
in steps of 1 mV every 2 or 10 s. It is run healthy, and again with one cell losing 0.07 to 0.2 C
from a random time. *Found* is a short on that cell within two minutes.
"""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import diagnosis
from benchmarks import Skipped, table
from benchmarks._scores import SCORE_HEADINGS, summarise
from recordings import Fault, Layout, Recording, Signals
from recordings.model import Array

CHEMISTRIES = {"NMC": "Chen2020", "LFP": "Prada2013"}
DEPTHS = {"Chen2020": 0.88, "Prada2013": 0.72}
"""Of the nominal capacity: as far as each cell gets at these rates."""
SEEDS = {"development": range(4), "held out": range(1000, 1004)}
CELLS, SHORTS = 12, 4
SETTLING_S = 1800.0
"""Before the log begins, each cell is brought to its own charge and rested."""


def load(random: np.random.Generator, depth: float) -> tuple[Array, Array]:
    """The times at which the load steps, and its rate from then on. Positive discharges."""
    lengths_s, rates = random.uniform(60, 400, 60), random.choice([0, 0.3, 0.5, 0.8, 1.0], 60)
    steps = np.searchsorted(np.cumsum(lengths_s * rates), depth * 3600)
    lengths_s[steps] = (depth * 3600 - lengths_s[:steps] @ rates[:steps]) / rates[steps]
    lengths_s = np.r_[SETTLING_S + 200, lengths_s[: steps + 1], 1200, 5500 * depth]
    return np.r_[0, np.cumsum(lengths_s)], np.r_[0, rates[: steps + 1], 0, -0.5, 0]


def cell_model(name: str, times_s: Array, rates: Array) -> tuple[Callable[..., Array], float]:
    """A function from a cell's peculiarities to its voltage each second, and the capacity."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        import pybamm
    except ImportError:
        raise Skipped("needs PyBaMM: pip install -e .[peers]") from None
    values, time_s = pybamm.ParameterValues(name), pybamm.t
    values.set_initial_state(0.97)
    capacity_ah = values["Nominal cell capacity [A.h]"]
    area, head, leak, leak_s = map(pybamm.InputParameter, ("area", "head", "leak", "leak_s"))
    edges_s = np.c_[times_s, times_s + 0.01].ravel()
    rate = pybamm.Interpolant(edges_s, np.repeat(np.r_[0, rates], 2)[1:-1], time_s)
    extra = head * (time_s < 360) + leak * (1 + pybamm.tanh(20 * (time_s - leak_s))) / 2
    values["Current function [A]"] = capacity_ah * (rate + extra) / area
    values.update({"Lower voltage cut-off [V]": 1.8, "Upper voltage cut-off [V]": 4.4})
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPMe(), parameter_values=values)

    def voltage_v(**inputs: float) -> Array:
        inputs = {"leak": 0.0, "leak_s": 1.0} | inputs
        seconds = np.arange(times_s[-1])
        stops_s = np.unique(np.r_[edges_s[:-1], inputs["leak_s"] - 0.5, inputs["leak_s"] + 0.5])
        solution = simulation.solve(stops_s, inputs=inputs, t_interp=seconds)
        return np.interp(seconds, solution.t, solution["Voltage [V]"].entries, right=np.nan)

    return voltage_v, capacity_ah


def strings(name: str, seed: int) -> list[Recording]:
    """One string: healthy, and then with each short."""
    random = np.random.default_rng(seed)
    times_s, rates = load(random, DEPTHS[name])
    voltage_v, capacity_ah = cell_model(name, times_s, rates)
    cells = [
        {"area": 1 + 0.02 * random.standard_normal(), "head": random.uniform(0, 0.3)}
        for _ in range(CELLS)
    ]
    healthy_v = np.column_stack([voltage_v(**cell) for cell in cells])

    def logged(volts: Array, *faults: Fault) -> Recording:
        rows = np.arange(int(SETTLING_S), len(volts), (2, 10)[seed % 2])
        rows = rows[np.isfinite(volts[rows]).all(axis=1)]
        read_v = (volts[rows] + random.normal(0, 4e-4, (len(rows), CELLS))).round(3)
        current_a = -capacity_ah * rates[np.searchsorted(times_s + 0.01, rows) - 1]
        signals = Signals(rows.astype(float), read_v, current_a, volts[rows].sum(axis=1).round(2))
        return Recording(signals, Layout(CELLS), faults=faults, metadata={"parallel": 1})

    recordings = [logged(healthy_v)]
    for _ in range(SHORTS):
        j, leak = int(random.integers(CELLS)), random.uniform(0.07, 0.2)
        start_s = int(random.uniform(times_s[4], times_s[-1] - 600)) + 0.5
        volts = healthy_v.copy()
        volts[:, j] = voltage_v(**cells[j], leak=leak, leak_s=start_s)
        size = healthy_v[int(start_s), j] / (leak * capacity_ah)
        run = logged(volts, Fault("short", j + 1, size, start_s))
        recordings.append(replace(run, signals=run.signals[run.signals.time_s < start_s + 600]))
    return recordings


def measure() -> str:
    rows = []
    for chemistry, name in CHEMISTRIES.items():
        for title, seeds in SEEDS.items():
            runs = [strings(name, seed) for seed in seeds]
            false = sum(len(diagnosis.replay(healthy).verdicts) for healthy, *_ in runs)
            hours = sum(np.ptp(healthy.signals.time_s) for healthy, *_ in runs) / 3600
            scores = [diagnosis.replay(run).score for _, *shorted in runs for run in shorted]
            rows.append([chemistry, title, f"{false} in {hours:.0f} h", *summarise(scores, 120)])
    return table(["Cells", "Seeds", "Healthy: verdicts", *SCORE_HEADINGS], rows)
