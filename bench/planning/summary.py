"""A plan in words, for `packbench check`."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from bench.planning.episodes import Episode, describe
from bench.planning.plan import Plan
from bench.planning.stages import Stage
from recordings.model import Array

_MOST_LINES = 20
_CHARGE_POINTS = 100_000


def plan_summary(plan: Plan, soc: float) -> Iterator[str]:
    """Duration, charge, extremes, steps and faults, for a pack that starts at `soc`."""
    discharge_a, charge_a = plan.peak_currents_a
    open_ended = any(stage.open_ended for stage in plan.stages)
    period_s = plan.tick_s * plan.ticks_per_sample
    yield (
        f"Duration: {'at most ' if open_ended else ''}{plan.duration_s:g} s "
        f"({timedelta(seconds=round(plan.duration_s))}), sampled every {period_s:g} s"
    )
    yield f"Current: up to {discharge_a:.3g} A discharging and {charge_a:.3g} A charging"
    if any(stage.step.ends_on_measurement for stage in plan.stages):
        yield "Charge: depends on the pack, since a step ends on a measurement"
    else:
        yield from _charge(plan, soc)
    if plan.experiment.chamber_c is not None:
        yield f"Soak: first, until air and cells are at {plan.experiment.chamber_c:g} C"
    yield from _some([f"Step {n}: {_stage(s, plan)}" for n, s in enumerate(plan.stages, 1)])
    yield from _some([f"Fault: {_episode(episode)}" for episode in plan.episodes])


def net_charge_ah(plan: Plan) -> Array:
    """By the end of each stage, if each takes its longest."""
    moved_ah = {stage.place: _moved_ah(stage, plan) for stage in plan.possible_stages}
    return np.cumsum([moved_ah[stage.place] for stage in plan.stages])


def _charge(plan: Plan, soc: float) -> Iterator[str]:
    running_ah = net_charge_ah(plan)
    socs = soc + running_ah / (plan.cell.capacity_ah * plan.layout.parallel)
    yield f"Charge: {running_ah[-1]:+.3g} Ah net, from about {soc:.0%} to {socs[-1]:.0%}"
    if socs.min() < 0:
        yield "Warning: the pack will be empty before the end, and the run will be aborted"
    if socs.max() > 1:
        yield "Warning: the pack will be full before the end, and the charge will be clipped"


def _moved_ah(stage: Stage, plan: Plan) -> float:
    duration_s = stage.ticks * plan.tick_s
    times_s = np.linspace(0, duration_s, min(stage.ticks, _CHARGE_POINTS), endpoint=False)
    volts = float(plan.cell.ocv(0.5)) * plan.cells_in_series(stage.state) if stage.in_watts else 1
    return float(stage.demand(times_s).mean()) / volts * duration_s / 3600


def _stage(stage: Stage, plan: Plan) -> str:
    length = (
        f"{'at most' if stage.step.ends_on_measurement else 'for'} {stage.ticks * plan.tick_s:g} s"
    )
    switches = f", in {stage.step.switches}" if stage.step.switches else ""
    return f"{stage.label}{switches}, {length}"


def _episode(episode: Episode) -> str:
    fault = episode.fault
    end = "the end" if fault.end_s is None else f"{fault.end_s:g} s"
    maker = f", by relay {episode.relay.channel}" if episode.relay else ""
    return f"{describe(fault)}, from {fault.start_s:g} s to {end}{maker}"


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines if more <= 0 else [*lines[:_MOST_LINES], f"... and {more:,} more"]
