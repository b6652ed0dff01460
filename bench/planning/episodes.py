"""Scheduled faults, resolved for one bench: each episode, its ticks and what makes it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from bench.config.bench import Bench, Relay, site_problem
from bench.config.experiment import Experiment, ScheduledFault
from bench.planning.stages import ticks_in
from recordings import Fault
from recordings.faults import describe

MAX_EPISODES = 10_000
SENSOR_SIGNALS = {
    "voltage_sensor": "voltage_v",
    "temperature_sensor": "temperature_c",
    "current_sensor": "cell_current_a",
    "pack_current_sensor": "current_a",
    "pack_voltage_sensor": "pack_voltage_v",
}
"""Faults that are added in software, and the signal that each is added to."""
_SIZE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Episode:
    place: str
    fault: Fault
    on_tick: int
    off_tick: int | None
    relay: Relay | None
    """None for a sensor fault, and for one that a virtual pack makes by itself."""


class EpisodeMaker:
    def __init__(self, bench: Bench, tick_s: float, run_ticks: int, use_relays: bool) -> None:
        self._bench = bench
        self._tick_s = tick_s
        self._run_ticks = run_ticks
        self._relays = bench.relays.faults if bench.relays and use_relays else ()
        self.problems: list[str] = []

    def episodes(self, experiment: Experiment) -> tuple[Episode, ...]:
        episodes: list[Episode] = []
        for number, fault in enumerate(experiment.faults, 1):
            relay = self._relay_for(fault)
            if problem := site_problem(fault, self._bench.layout) or self._problem(fault, relay):
                self.problems.append(f"fault {number}, {problem}")
            else:
                episodes += self._occurrences(f"fault {number}", fault, relay)
        self.problems += _overlaps(episodes)
        return tuple(sorted(episodes, key=lambda episode: episode.on_tick))

    def _relay_for(self, fault: ScheduledFault) -> Relay | None:
        for relay in self._relays:
            same_size = math.isclose(relay.size or 0, fault.size or 0, rel_tol=_SIZE_TOLERANCE)
            if (relay.kind, relay.location) == (fault.kind, fault.location) and same_size:
                return None if fault.ramp_s else relay
        return None

    def _problem(self, fault: ScheduledFault, relay: Relay | None) -> str | None:
        run_s = self._run_ticks * self._tick_s
        if ticks_in(fault.start_s, self._tick_s) >= self._run_ticks:
            return f"start_s: {fault.start_s:g} s is not before the run's end at {run_s:g} s."
        end_s = min(fault.end_s or run_s, run_s)
        if (fault.for_s or end_s - fault.start_s) < self._tick_s * (1 - 1e-6):
            key = "for_s" if fault.for_s else "end_s"
            return f"{key}: a fault must last at least one tick, {self._tick_s:g} s."
        if fault.every_s and (end_s - fault.start_s) / fault.every_s > MAX_EPISODES:
            return f"every_s: over {MAX_EPISODES:,} episodes. Make it longer, or add end_s."
        if fault.kind in SENSOR_SIGNALS:
            return self._missing_sensor(fault)
        if relay or self._bench.virtual:
            return None
        if fault.ramp_s:
            return "ramp_s: a relay cannot ramp. Remove the key, or use a virtual bench."
        wired = "; ".join(map(describe, self._relays)) or "none"
        return (
            f"kind, location and size: no relay is wired for a {describe(fault)}. "
            f"Wire one and add it to {self._bench.origin}, or choose a wired fault ({wired})."
        )

    def _missing_sensor(self, fault: ScheduledFault) -> str | None:
        pack, logger = self._bench.pack, self._bench.logger
        fitted = {
            "current_sensor": pack.current_sensors,
            "pack_voltage_sensor": int(pack.pack_voltage_sensor),
        }
        if logger and not self._bench.virtual:
            fitted["temperature_sensor"] = len(logger.temperature_channels)
        if fault.location > fitted.get(fault.kind, fault.location):
            return f"kind: {self._bench.origin} has no such sensor to bias. Choose one that it has."
        return None

    def _occurrences(
        self, place: str, fault: ScheduledFault, relay: Relay | None
    ) -> Iterator[Episode]:
        last_tick = self._run_ticks
        if fault.end_s is not None:
            last_tick = min(last_tick, ticks_in(fault.end_s, self._tick_s))
        start_s = fault.start_s
        while (on_tick := ticks_in(start_s, self._tick_s)) < last_tick:
            end_s = fault.end_s
            if fault.for_s:
                end_s = min(start_s + fault.for_s, end_s or math.inf)
            size = relay.size if relay else fault.size
            truth = Fault(fault.kind, fault.location, size, start_s, end_s, fault.ramp_s)
            off_tick = None if end_s is None else ticks_in(end_s, self._tick_s)
            yield Episode(place, truth, on_tick, off_tick, relay)
            if fault.every_s is None:
                return
            start_s = round(start_s + fault.every_s, 9)


def _overlaps(episodes: list[Episode]) -> Iterator[str]:
    def site(episode: Episode) -> tuple[str, int]:
        return episode.fault.kind, episode.fault.location

    for first, second in pairwise(sorted(episodes, key=lambda e: (site(e), e.on_tick))):
        if site(first) == site(second) and (first.off_tick or math.inf) > second.on_tick:
            yield (
                f"{second.place}, start_s: it overlaps {first.place}, of the same kind and "
                "location. End that one first, with end_s."
            )
