"""Seeded virtual packs as a BMS logs them: large cells, whole cycles, and steps of 1 mV."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random
from typing import Any

import numpy as np

from bench.config.simulation import Simulation
from bench.virtual.pack import VirtualPack
from diagnosis import Cell, load_cell
from diagnosis.cell import RcPair
from drivers.clock import VirtualClock
from profiles import cycle
from recordings import Fault, Layout, Recording, Signals

HOUR_S, DAY_S = 3600, 86_400
CONTROL_S = 10.0
"""The BMS looks at its cells at least this often, however seldom it logs."""

Duty = Callable[[float], float]
"""The current that is asked for at a time, in capacities an hour."""


@dataclass(frozen=True)
class Fleet:
    """What packs are drawn from."""

    first_seed: int
    series: tuple[int, ...]
    periods_s: tuple[float, ...]
    cycles: tuple[str, ...]
    temperatures_c: tuple[float, ...]
    spreads: tuple[tuple[float, float], ...]
    """Of capacity and of resistance: new packs, and aged ones."""
    noises_v: tuple[float, ...]


DEVELOPMENT = Fleet(
    0,
    series=(8, 12, 15, 18),
    periods_s=(10, 10, 5),
    cycles=("udds", "us06"),
    temperatures_c=(25, 25, 5),
    spreads=((0.01, 0.04), (0.025, 0.1)),
    noises_v=(3e-4, 6e-4),
)
HELD_OUT = Fleet(
    9_000_000,
    series=(10, 14, 17, 23),
    periods_s=(10, 12, 4),
    cycles=("hwfet", "wltc-3a"),
    temperatures_c=(32, 15, 1),
    spreads=((0.011, 0.05), (0.027, 0.115)),
    noises_v=(2e-4, 4.5e-4, 7.5e-4),
)
FLEETS = {"development": DEVELOPMENT, "held out": HELD_OUT}


def resized(cell: Cell, capacity_ah: float) -> Cell:
    """The same chemistry with more or less electrode."""
    share = cell.capacity_ah / capacity_ah
    return replace(
        cell,
        capacity_ah=capacity_ah,
        r0_ohm=tuple(share * ohm for ohm in cell.r0_ohm),
        pairs=tuple(RcPair(tuple(share * ohm for ohm in r), tau) for r, tau in cell.pairs),
    )


class BmsPack:
    """A healthy pack and its duty. Change what a scenario needs, then `run` it."""

    def __init__(self, fleet: Fleet, seed: int, chemistry: str) -> None:
        self.seed, self._fleet = fleet.first_seed + seed, fleet
        self.random = random = Random(self.seed)
        name, sizes_ah = {"nmc": ("nmc-60ah", (40, 100)), "lfp": ("lfp-100ah", (100, 280))}[
            chemistry
        ]
        self.cell = resized(load_cell(name), random.uniform(*sizes_ah))
        self.layout = Layout(random.choice(fleet.series))
        self.period_s = random.choice(fleet.periods_s)
        self.temperature_c = random.choice(fleet.temperatures_c)
        self.soc = random.uniform(0.3, 0.7)
        capacity_spread, resistance_spread = random.choice(fleet.spreads)
        self.settings: dict[str, Any] = {
            "noise_v": random.choice(fleet.noises_v),
            "resolution_v": 1e-3,
            "pack_resolution_v": random.choice((0.01, 0.1)),
            "noise_a": 0.1,
            "resolution_a": 0.1,
            "current_offset_a": random.uniform(-0.3, 0.3),
            "current_gain_error": 0.005,
            "chip_gain_error": 4e-4,
            "soc_spread": random.uniform(0.01, 0.04),
            "capacity_spread": capacity_spread,
            "resistance_spread": resistance_spread,
            "activation_k": 3000.0,
            "temperature_gradient_c": random.uniform(0, 6),
            "self_discharge_per_month": 0.02,
            "wire_ohm": 0.1 * float(self.cell.r0(0.5)),
            "sensors_span_wires": True,
        }
        self.duty = random.choice((self.cycling, self.storage, self.commuting))()

    def cycling(self) -> Duty:
        """Charge, rest, discharge and rest, twice a day, at constant currents."""
        charge, discharge = self.random.uniform(0.3, 0.5), self.random.uniform(0.3, 0.6)

        def duty(time_s: float) -> float:
            hour = time_s / HOUR_S % 12
            return charge * (0.5 <= hour < 4.5) - discharge * (6.5 <= hour < 10.5)

        return duty

    def storage(self) -> Duty:
        """Sun by day, less a household's load, which steps every few minutes. It starts at 8."""
        random = np.random.default_rng(self.seed)
        steps_s = np.cumsum(random.uniform(60, 600, 2000))
        loads, sun = 0.01 + random.exponential(0.06, len(steps_s)), random.uniform(0.25, 0.4)

        def duty(time_s: float) -> float:
            height = math.sin(2 * math.pi * (time_s + 2 * HOUR_S) / DAY_S)
            return sun * max(height, 0.0) - loads[steps_s.searchsorted(time_s)]

        return duty

    def driving(self) -> Duty:
        profile = cycle(self.random.choice(self._fleet.cycles)).scaled(self.random.uniform(1, 2))
        each_second = profile.at(np.arange(4.0 * HOUR_S))
        return lambda time_s: each_second[int(time_s) % len(each_second)]

    def commuting(self) -> Duty:
        """Two drives a day, of lengths that vary, and a charge at night."""
        drive, hours = self.driving(), [self.random.uniform(0.5, 1.2) for _ in range(14)]

        def duty(time_s: float) -> float:
            day, hour = int(time_s // DAY_S), time_s / HOUR_S % 24
            if 0.2 <= hour < 0.2 + hours[2 * day] or 6 <= hour < 6 + hours[2 * day + 1]:
                return drive(time_s)
            return 0.2 * (9 <= hour < 15)

        return duty

    def balance(self) -> None:
        """Bleed the high cells at 50 to 200 mA, through leads that may drop 20 mV."""
        random = self.random
        self.settings |= {
            "balance_ohm": random.uniform(20, 80),
            "balance_above_v": 3.9 if self.cell.max_v > 4 else 3.4,
            "balance_turn_s": random.choice((30.0, 120.0, 300.0, 480.0)),
            "sense_lead_ohm": random.choice((0.0, 0.02, 0.05)),
        }

    def run(self, duration_s: float, *faults: Fault) -> Recording:
        """A charge tapers as the fullest cell reaches its limit; the emptiest ends a discharge."""
        layout, cell, clock = self.layout, self.cell, VirtualClock()
        pack = VirtualPack(
            layout,
            cell,
            Simulation(**self.settings),
            clock,
            seed=self.seed,
            soc=self.soc,
            temperature_c=self.temperature_c,
        )
        ticks_a_row = math.ceil(self.period_s / CONTROL_S)
        tick_s, one_c_a = self.period_s / ticks_a_row, cell.capacity_ah * layout.parallel
        switchings = [(f.start_s, f) for f in faults] + [(f.end_s, f) for f in faults if f.end_s]
        switchings.sort(key=lambda switching: -switching[0])
        rows, most, least = [], math.inf, -math.inf
        for tick in range(int(duration_s / tick_s)):
            rate = min(max(wanted := self.duty(clock.now()), least), most)
            pack.drive(rate * one_c_a, 0.0, math.inf)
            while switchings and switchings[-1][0] < (tick + 1) * tick_s:
                time_s, fault = switchings.pop()
                clock.sleep_until(time_s)
                if time_s == fault.end_s:
                    pack.clear_fault(fault.kind, fault.location)
                else:
                    pack.set_fault(fault.kind, fault.location, fault.size)
            clock.sleep_until((tick + 1) * tick_s)
            volts = pack.sensors()[: layout.series]
            if rate > 0 and volts.max() > cell.max_v - 0.04:
                most = 0.7 * rate if rate > 0.03 else 0.0
            elif rate < 0 and volts.min() < cell.min_v + 0.2:
                least = 0.0
            most, least = math.inf if wanted < 0 else most, -math.inf if wanted > 0 else least
            if tick % ticks_a_row == 0:
                rows.append([clock.now(), *pack.terminals(), *volts])
        table = np.array(rows)
        time_s, pack_v, current_a = table[:, :3].T.copy()
        signals = Signals(time_s, table[:, 3:].copy(), current_a, pack_v)
        return Recording(signals, layout, faults=faults, metadata={"parallel": layout.parallel})

    def place(self, wire: bool = False) -> int:
        return self.random.randint(1, self.layout.series - wire)


def _healthy(chemistry: str, offset: int) -> Callable[[Fleet, int], Recording]:
    def scenario(fleet: Fleet, seed: int) -> Recording:
        pack = BmsPack(fleet, offset + seed, chemistry)
        if seed % 5 == 4:
            pack.period_s, pack.settings["hold_s"] = 2.0, pack.random.uniform(10, 30)
        return pack.run(DAY_S)

    return scenario


def balancing(fleet: Fleet, seed: int) -> Recording:
    """One in three has small cells, in which the bleed itself shows."""
    pack = BmsPack(fleet, 20_000 + seed, "lfp" if seed % 3 == 1 else "nmc")
    if seed % 3 == 2:
        pack.cell, pack.layout = load_cell("nca-3200"), replace(pack.layout, parallel=3)
        pack.settings |= {"noise_a": 0.01, "resolution_a": 0.01, "current_offset_a": 0.02}
    pack.balance()
    return pack.run(DAY_S)


def short(fleet: Fleet, seed: int) -> Recording:
    """At any time of a day but its first hour, and of a size that steps 6 to 20 mV."""
    pack = BmsPack(fleet, 30_000 + seed, ("nmc", "lfp")[seed % 2])
    cold = 1 / (pack.temperature_c + 273.15) - 1 / 298.15
    ohm = float(pack.cell.r0(0.5)) * math.exp(pack.settings["activation_k"] * cold)
    size = float(pack.cell.ocv(0.5)) * ohm / pack.random.uniform(0.006, 0.02)
    start_s = pack.random.uniform(1, 12) * HOUR_S
    return pack.run(start_s + 900, Fault("short", pack.place(), size, start_s))


def _under_load(fleet: Fleet, seed: int) -> tuple[BmsPack, float]:
    """A pack that drives or stores the sun, and a time at which to fail."""
    pack = BmsPack(fleet, seed, "lfp" if seed % 4 == 3 else "nmc")
    if seed % 2:
        pack.duty, pack.soc = pack.storage(), 0.25
        return pack, pack.random.uniform(1, 2.5) * HOUR_S
    pack.duty, pack.soc, pack.period_s = pack.driving(), 0.85, 1.0
    return pack, pack.random.uniform(600, 1800)


def loose_contact(fleet: Fleet, seed: int) -> Recording:
    """A wire gains one to three times a cell's resistance, for 100 rows."""
    pack, start_s = _under_load(fleet, 40_000 + seed)
    size, end_s = pack.random.uniform(1, 3) * pack.cell.r0(0.5), start_s + 100 * pack.period_s
    fault = Fault("connection", pack.place(wire=True), float(size), start_s, end_s)
    return pack.run(end_s + 900, fault)


def frozen_reading(fleet: Fleet, seed: int) -> Recording:
    pack, start_s = _under_load(fleet, 50_000 + seed)
    return pack.run(start_s + 1800, Fault("stuck_sensor", pack.place(), None, start_s))


def open_sense_wire(fleet: Fleet, seed: int) -> Recording:
    """The tap drifts off by 20 to 400 mV."""
    pack, start_s = _under_load(fleet, 60_000 + seed)
    size = pack.random.choice((-0.02, 0.02)) * 20 ** pack.random.random()
    return pack.run(start_s + 1800, Fault("open_sense_wire", pack.place(wire=True), size, start_s))


def open_cell(fleet: Fleet, seed: int) -> Recording:
    """One of 3 to 10 cells in parallel, while the pack drives or is discharged."""
    pack, start_s = _under_load(fleet, 70_000 + 2 * seed)
    pack.layout = replace(pack.layout, parallel=pack.random.randint(3, 10))
    pack.settings["wire_ohm"] /= pack.layout.parallel
    if seed % 2:
        pack.duty, pack.period_s = pack.cycling(), 10.0
        start_s = pack.random.uniform(6.7, 7.7) * HOUR_S
    return pack.run(start_s + 1800, Fault("open_cell", pack.place(), None, start_s))


def _five_days(fleet: Fleet, seed: int, chemistry: str) -> BmsPack:
    pack = BmsPack(fleet, seed, chemistry)
    pack.period_s = 30.0
    if chemistry == "nmc":
        pack.cell = load_cell("nmc-60ah")
    return pack


def _leak(chemistry: str, offset: int, most_ohm: float) -> Callable[[Fleet, int], Recording]:
    def scenario(fleet: Fleet, seed: int) -> Recording:
        """Half are there from the first row, and half come after a day."""
        pack = _five_days(fleet, offset + seed, chemistry)
        size = 30 * (most_ohm / 30) ** pack.random.random()
        return pack.run(5 * DAY_S, Fault("short", pack.place(), size, seed % 2 * DAY_S))

    return scenario


def healthy_days(fleet: Fleet, seed: int) -> Recording:
    """Long enough for a false leak. One in four is balanced."""
    pack = _five_days(fleet, 100_000 + seed, ("nmc", "lfp")[seed % 2])
    if seed % 8 >= 6:
        pack.balance()
    return pack.run(5 * DAY_S)


HEALTHY = {
    "NMC": _healthy("nmc", 0),
    "LFP": _healthy("lfp", 10_000),
    "balancing": balancing,
    "five days": healthy_days,
}
FAULTY = {
    "short": short,
    "loose contact": loose_contact,
    "frozen reading": frozen_reading,
    "open sense wire": open_sense_wire,
    "open cell": open_cell,
    "leak, NMC": _leak("nmc", 80_000, 300),
    "leak, LFP": _leak("lfp", 90_000, 100),
}
