"""How long a plan will really take, where its steps end on a measurement.

The pack is taken as its nominal cell in the steady state: an open-circuit voltage behind the sum
of its resistances. It is rougher for a drive cycle than for steady steps; no limit rests on it.
"""

from statistics import fmean
from typing import NamedTuple

import numpy as np

from bench.planning.plan import Plan
from bench.planning.stages import Stage

_SOC_POINTS = 500
_DEMAND_POINTS = 100_000


class DurationEstimate(NamedTuple):
    stage_s: list[float]
    socs: list[float]
    """At the start, and after each stage. Outside 0 to 1 where a step asks for too much."""

    @property
    def duration_s(self) -> float:
        return sum(self.stage_s)


def estimate(plan: Plan, soc: float | None = None) -> DurationEstimate:
    """For a pack that starts at `soc`, or else at the experiment's."""
    found = DurationEstimate([], [fmean(plan.experiment.soc) if soc is None else soc])
    mean_a = {stage.place: _mean_current_a(plan, stage) for stage in plan.possible_stages}
    known: dict[tuple[str, float], tuple[float, float]] = {}
    for stage in plan.stages:
        soc = min(max(found.socs[-1], 0.0), 1.0)
        if (key := (stage.place, round(soc, 3))) not in known:
            known[key] = _play(plan, stage, mean_a[stage.place], soc)
        seconds, moved = known[key]
        found.stage_s.append(seconds)
        found.socs.append(soc + moved)
    return found


def _mean_current_a(plan: Plan, stage: Stage) -> float:
    duration_s = stage.ticks * plan.tick_s
    times_s = np.linspace(0, duration_s, min(stage.ticks, _DEMAND_POINTS), endpoint=False)
    demand = np.minimum(stage.demand(times_s), np.inf if plan.bench.can_charge else 0.0)
    return float(demand.mean()) / _volts_per_watt(plan, stage)


def _volts_per_watt(plan: Plan, stage: Stage) -> float:
    return float(plan.cell.ocv(0.5)) * plan.cells_in_series(stage.state) if stage.in_watts else 1.0


def _play(plan: Plan, stage: Stage, mean_a: float, soc: float) -> tuple[float, float]:
    """Return the stage's seconds, and the change in the state of charge."""
    cell, step, parallel = plan.cell, stage.step, plan.layout.parallel
    longest_s, capacity_as = stage.ticks * plan.tick_s, 3600 * cell.capacity_ah * parallel
    hold_v = step.hold_cell_v or (step.clip_cell_v if mean_a < 0 else None)
    if not mean_a or not (step.ends_on_measurement or hold_v):
        return longest_s, mean_a * longest_s / capacity_as
    sign = 1 if mean_a > 0 else -1
    socs = np.linspace(soc, float(sign > 0), _SOC_POINTS)
    ohms = (cell.r0(socs) + sum(r_ohm for r_ohm, _ in cell.rc(socs))) / parallel
    ocv_v, moved_as = cell.ocv(socs), np.abs(socs - soc) * capacity_as
    current_a = np.full(_SOC_POINTS, abs(mean_a))
    if stage.in_watts:
        current_a *= float(cell.ocv(0.5)) / np.maximum(ocv_v + mean_a * ohms, cell.min_v)
    if hold_v:
        current_a = np.clip(sign * (hold_v - ocv_v) / ohms, 0, current_a)
    # A cycle reaches a voltage at its peaks, which are too brief for all but the ohmic drop.
    peak_a = abs(stage.highest if sign > 0 else stage.lowest) / _volts_per_watt(plan, stage)
    volts = ocv_v + sign * (current_a * ohms + (peak_a - abs(mean_a)) * cell.r0(socs) / parallel)
    ended = current_a <= (stage.until_current_a or 0.0)
    ended |= moved_as >= 3600 * (step.until_ah or np.inf)
    if step.until_soc is not None:
        ended |= sign * (socs - step.until_soc) >= 0
    for end_v in (step.until_cell_v, (step.until_pack_v or 0) / plan.cells_in_series(stage.state)):
        ended |= sign * (volts - (end_v or np.nan)) >= 0
    last = int(ended.argmax()) if ended.any() else _SOC_POINTS - 1
    times_s = np.r_[0, np.cumsum(moved_as[1] / current_a[:last])]
    # With nothing but time to end it, a hold goes on after its current has died away.
    seconds = min(float(times_s[-1]), longest_s) if step.ends_on_measurement else longest_s
    return seconds, float(np.interp(seconds, times_s, socs[: last + 1])) - soc
