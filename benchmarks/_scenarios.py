"""Seeded virtual runs for scoring diagnosers. A scenario's seed decides all its settings."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any

import bench
from recordings import Recording

Table = dict[str, Any]

CAPACITY_AH = {"nca-3200": 3.2, "inr18650-25r": 2.5}
RAMP_S = 1000


@dataclass(frozen=True)
class ScenarioRanges:
    """What scenarios are drawn from."""

    first_seed: int
    shapes: tuple[tuple[int, int], ...]
    """Modules in series, and cells in each."""
    cycles: tuple[str, ...]
    chambers_c: tuple[float, ...]
    simulation: Table


DEVELOPMENT = ScenarioRanges(0, ((6, 2), (6, 2), (12, 2)), ("fuds", "udds", "us06"), (20, 25), {})
UNEQUAL = ScenarioRanges(
    2_000_000,
    ((5, 2), (8, 3), (16, 2)),
    ("wltp", "dst", "fuds"),
    (15, 35),
    {"capacity_spread": 0.01, "resistance_spread": 0.04, "wire_ohm": 6e-4, "gain_error": 5e-4},
)
"""Less equal packs. `signature` was developed on these too; `pcc`'s calibration was not."""
STEPPED = ScenarioRanges(
    4_000_000,
    ((5, 2), (9, 3), (20, 2)),
    ("nedc", "dst", "wltc-2"),
    (12, 32),
    {"capacity_spread": 0.009, "resistance_spread": 0.045, "wire_ohm": 7e-4, "gain_error": 3e-4},
)
"""As unequal, and mostly under loads that are steady between steps. Used in development too."""
HELD_OUT = ScenarioRanges(
    8_000_000,
    ((5, 2), (11, 3), (18, 2)),
    ("hwfet", "dst", "wltc-3a"),
    (13, 33),
    {"capacity_spread": 0.0095, "resistance_spread": 0.042, "wire_ohm": 8e-4, "gain_error": 4e-4},
)
"""No run with these seeds was looked at while the diagnosers were being developed."""

PUBLISHED: tuple[Table, ...] = (
    {"kind": "connection", "size": 0.0151},
    {"kind": "voltage_sensor", "size": 0.006},
    {"kind": "short", "size": 9.1},
    {"kind": "short", "size": 6.1},
    {"kind": "open_cell"},
)
SMALL: tuple[Table, ...] = (
    {"kind": "voltage_sensor", "size": 0.002},
    {"kind": "short", "size": 40.0},
    {"kind": "connection", "size": 0.0015},
)
GRADUAL: tuple[Table, ...] = (
    {"kind": "voltage_sensor", "size": 0.01, "ramp_s": RAMP_S},
    {"kind": "connection", "size": 0.008, "ramp_s": RAMP_S},
    {"kind": "short", "size": 25.0, "ramp_s": RAMP_S},
)


class Scenario:
    """A healthy pack on a drive cycle, to which faults are added."""

    def __init__(self, settings: ScenarioRanges, seed: int, noises_v: tuple[float, ...]) -> None:
        self.seed = settings.first_seed + seed
        self.random = random = Random(self.seed)
        self.series, parallel = random.choice(settings.shapes)
        cell = random.choice(list(CAPACITY_AH))
        self.capacity_ah = parallel * CAPACITY_AH[cell]
        self.step: Table = {
            "profile": random.choice(settings.cycles),
            "peak_a": 2 * self.capacity_ah,
        }
        self.faults: list[Table] = []
        self.experiment: Table = {
            "soc": random.uniform(0.75, 0.92),
            "chamber_c": random.choice(settings.chambers_c),
            "step": [self.step],
            "fault": self.faults,
        }
        self.simulation = settings.simulation | {
            "noise_v": random.choice(noises_v),
            "soc_spread": 0.03,
        }
        self.bench: Table = {
            "base": "virtual-2p6s",
            "pack": {"series": self.series, "parallel": parallel, "cell": cell},
            "simulation": self.simulation,
        }

    def add(self, fault: Table, start_s: int, **more: Any) -> None:
        """At a random place that no other fault has, and of either sign if it has one."""
        places = range(1, self.series + (fault["kind"] != "connection"))
        taken = {other["location"] for other in self.faults}
        location = self.random.choice([place for place in places if place not in taken])
        fault = fault | {"location": location, "start_s": start_s} | more
        if fault["kind"] == "voltage_sensor":
            fault["size"] *= self.random.choice((-1, 1))
        self.faults.append(fault)

    def run(self, duration_s: float) -> Recording:
        self.step["duration_s"] = duration_s
        try:
            return bench.run(self.experiment, self.bench, seed=self.seed)
        except bench.RunAborted as aborted:  # As when an open cell meets regeneration: it counts.
            assert aborted.recording
            return aborted.recording


def published(settings: ScenarioRanges, seed: int) -> Recording:
    scenario = Scenario(settings, seed, (1e-4, 5e-4, 1e-3))
    start_s = scenario.random.randrange(400, 1800)
    ending = {"end_s": start_s + 240} if scenario.random.random() < 0.5 else {}
    scenario.add(PUBLISHED[seed % len(PUBLISHED)], start_s, **ending)
    return scenario.run(start_s + 600)


def small(settings: ScenarioRanges, seed: int) -> Recording:
    scenario = Scenario(settings, 10_000 + seed, (1e-4,))
    start_s = scenario.random.randrange(400, 1800)
    scenario.add(SMALL[seed % len(SMALL)], start_s)
    return scenario.run(start_s + 600)


def gradual(settings: ScenarioRanges, seed: int) -> Recording:
    scenario = Scenario(settings, 20_000 + seed, (1e-4,))
    start_s = scenario.random.randrange(400, 1500)
    scenario.add(GRADUAL[seed % len(GRADUAL)], start_s)
    return scenario.run(start_s + RAMP_S + 600)


def pair(settings: ScenarioRanges, seed: int) -> Recording:
    """Two faults of the published sizes: at once for even seeds, in turn for odd ones."""
    scenario = Scenario(settings, 30_000 + seed, (1e-4, 5e-4, 1e-3))
    start_s = scenario.random.randrange(400, 1500)
    later_s = start_s + seed % 2 * scenario.random.randrange(5, 600)
    for time_s in (start_s, later_s):
        scenario.add(scenario.random.choice(PUBLISHED), time_s)
    return scenario.run(later_s + 500)


def constant_current(settings: ScenarioRanges, seed: int) -> Recording:
    """The published short in a steady 1C discharge, at 20 to 90 % charge."""
    scenario = Scenario(settings, 50_000 + seed, (1e-4,))
    scenario.step.clear()
    scenario.step["current_a"] = -scenario.capacity_ah
    start_s = scenario.random.randrange(100, 300)
    scenario.experiment["soc"] = scenario.random.uniform(0.2, 0.9) + start_s / 3600
    scenario.add(PUBLISHED[2], start_s)
    return scenario.run(start_s + 200)


def healthy(settings: ScenarioRanges, seed: int) -> Recording:
    """From nearly full until the emptiest module is at about 10 %, or at its lowest voltage."""
    scenario = Scenario(settings, 40_000 + seed, (1e-4, 5e-4, 1e-3, 2e-3))
    scenario.experiment["soc"] = 0.95
    scenario.step["until_ah"] = (0.95 - 0.10 - 0.015) * scenario.capacity_ah
    scenario.step["until_cell_v"] = 2.85
    return scenario.run(8 * 3600)


SUITES: dict[str, Callable[[ScenarioRanges, int], Recording]] = {
    "published sizes": published,
    "small": small,
    "gradual": gradual,
    "pairs": pair,
    "constant current": constant_current,
}
