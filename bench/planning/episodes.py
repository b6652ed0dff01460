"""Scheduled faults, resolved for one bench: each episode, its ticks and what makes it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from bench.config.bench import Bench
from bench.config.experiment import Experiment, ScheduledFault, When
from bench.config.instruments import Relay
from bench.config.wiring import site_problem
from bench.planning.stages import ticks_in
from recordings import FAULT_KINDS, Fault
from recordings.faults import describe

MAX_EPISODES = 10_000
_SIZE_TOLERANCE = 0.01


@dataclass(frozen=True)
class PlannedFault:
    """One episode of a scheduled fault: its ticks, and the relay that makes it."""

    place: str
    fault: Fault
    on_tick: int
    off_tick: int | None
    relay: Relay | None
    """None for a sensor fault, and for one that a virtual pack makes by itself."""
    board: str = "relays"
    """The name of that relay's board."""
    when: When | None = None
    """Until it holds, the ticks and times are relative."""
    ramped_ticks: int = 0
    """How far its ramp had got before a pause."""

    def later(self, ticks: int, tick_s: float) -> "PlannedFault":
        """Return the same episode, this many ticks later, and with its condition met."""
        fault, delay_s = self.fault, ticks * tick_s
        end_s = None if fault.end_s is None else round(fault.end_s + delay_s, 9)
        return replace(
            self,
            fault=replace(fault, start_s=round(fault.start_s + delay_s, 9), end_s=end_s),
            on_tick=self.on_tick + ticks,
            off_tick=None if self.off_tick is None else self.off_tick + ticks,
            when=None,
        )

    def rest_from(self, tick: int, tick_s: float) -> "PlannedFault":
        """Return what is left of the episode at this tick."""
        start_s, done = round(tick * tick_s, 9), tick - self.on_tick
        ramp_s = max(0.0, self.fault.ramp_s - done * tick_s)
        fault = replace(self.fault, start_s=start_s, ramp_s=ramp_s)
        return replace(self, fault=fault, on_tick=tick, ramped_ticks=self.ramped_ticks + done)


class FaultPlanner:
    """Turns scheduled faults into episodes, and collects the problems of those that it cannot."""

    def __init__(self, bench: Bench, tick_s: float, run_ticks: int, in_process: bool) -> None:
        self._bench = bench
        self._tick_s = tick_s
        self._run_ticks = run_ticks
        self._in_process = in_process
        self._relays = [] if in_process else bench.wired_faults()
        self.problems: list[str] = []

    def episodes(self, experiment: Experiment) -> tuple[PlannedFault, ...]:
        episodes: list[PlannedFault] = []
        for number, fault in enumerate(experiment.faults, 1):
            board, relay = self._relay_for(fault) or ("", None)
            if problem := site_problem(fault, self._bench.layout) or self._problem(fault, relay):
                self.problems.append(f"fault {number}, {problem}")
            else:
                episodes += self._occurrences(f"fault {number}", fault, relay, board)
        self.problems += _overlaps(episodes)
        return tuple(sorted(episodes, key=lambda episode: episode.on_tick))

    def _relay_for(self, fault: ScheduledFault) -> tuple[str, Relay] | None:
        """Find the board and relay that make a fault. In process, one is wired as needed."""
        if fault.ramp_s or FAULT_KINDS[fault.kind].made_by != "relay":
            return None
        tolerance = 0.0 if self._in_process else _SIZE_TOLERANCE
        for board, relay in self._relays:
            same_size = math.isclose(relay.size or 0, fault.size or 0, rel_tol=tolerance)
            if (relay.kind, relay.location) == (fault.kind, fault.location) and same_size:
                return board, relay
        if not self._in_process:
            return None
        site: dict[str, Any] = {"kind": fault.kind, "location": fault.location, "size": fault.size}
        relay = Relay.model_construct(None, channel=len(self._relays) + 1, **site)
        self._relays.append(("relays", relay))
        return self._relays[-1]

    def _problem(self, fault: ScheduledFault, relay: Relay | None) -> str | None:
        run_s = self._run_ticks * self._tick_s
        if ticks_in(fault.start_s, self._tick_s) >= self._run_ticks:
            return f"start_s: {fault.start_s:g} s is not before the run's end at {run_s:g} s."
        end_s = min(fault.end_s or run_s, run_s)
        first_s = max(fault.start_s, self._tick_s if fault.when and fault.when.is_measured else 0)
        if (fault.for_s or end_s - first_s) < self._tick_s * (1 - 1e-6):
            key = "for_s" if fault.for_s else "end_s"
            return f"{key}: a fault must last at least one tick, {self._tick_s:g} s."
        if fault.every_s and (end_s - fault.start_s) / fault.every_s > MAX_EPISODES:
            return f"every_s: over {MAX_EPISODES:,} episodes. Make it longer, or add end_s."
        if FAULT_KINDS[fault.kind].made_by == "bias":
            return self._missing_sensor(fault)
        if relay or self._bench.virtual:
            return None
        if fault.ramp_s:
            return "ramp_s: a relay cannot ramp. Remove the key, or use a virtual bench."
        wired = "; ".join(describe(relay) for _, relay in self._relays) or "none"
        return (
            f"kind, location and size: no relay is wired for a {describe(fault)}. "
            f"Wire one and add it to {self._bench.origin}, or choose a wired fault ({wired})."
        )

    def _missing_sensor(self, fault: ScheduledFault) -> str | None:
        pack = self._bench.pack
        fitted = {
            "current_sensor": pack.current_sensors,
            "pack_voltage_sensor": int(self._bench.has_pack_sensor),
        }
        if not self._bench.virtual:
            fitted["temperature_sensor"] = len(self._bench.channels().of_signal("temperature_c"))
        if fault.location > fitted.get(fault.kind, fault.location):
            return f"kind: {self._bench.origin} has no such sensor to bias. Choose one that it has."
        return None

    def _occurrences(
        self, place: str, fault: ScheduledFault, relay: Relay | None, board: str
    ) -> Iterator[PlannedFault]:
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
            yield PlannedFault(place, truth, on_tick, off_tick, relay, board, fault.when)
            if fault.every_s is None:
                return
            start_s = round(start_s + fault.every_s, 9)


def _overlaps(episodes: list[PlannedFault]) -> Iterator[str]:
    """Between faults with different conditions, only the run can tell."""

    def site(episode: PlannedFault) -> tuple[str, int, str]:
        return episode.fault.kind, episode.fault.location, str(episode.when)

    for first, second in pairwise(sorted(episodes, key=lambda e: (site(e), e.on_tick))):
        if site(first) == site(second) and (first.off_tick or math.inf) > second.on_tick:
            yield (
                f"{second.place}, start_s: it overlaps {first.place}, of the same kind and "
                "location. End that one first, with end_s."
            )
