"""A plan in words, for `packbench check`."""

from collections.abc import Iterator
from datetime import timedelta

from bench.planning.episodes import PlannedFault
from bench.planning.estimate import DurationEstimate, estimate
from bench.planning.plan import Plan
from bench.planning.stages import Stage
from recordings.faults import describe

_MOST_LINES = 20
_ROUNDING = 0.001


def plan_summary(plan: Plan, soc: float) -> Iterator[str]:
    """Duration, charge, extremes, steps and faults, for a pack that starts at `soc`."""
    discharge_a, charge_a = plan.peak_currents_a
    likely = estimate(plan, soc)
    length = f"{plan.duration_s:g} s ({clock_time(plan.duration_s)})"
    if plan.ends_on_measurement:
        length = (
            f"about {likely.duration_s:.0f} s ({clock_time(likely.duration_s)}) by the cell's "
            f"model, as steps end on measurements"
        )
    yield f"Duration: {length}, sampled every {plan.sample_period_s:g} s"
    yield f"Current: up to {discharge_a:.3g} A discharging and {charge_a:.3g} A charging"
    if not plan.bench.can_charge and any(stage.highest > 0 for stage in plan.possible_stages):
        yield "Warning: with no supply, the cycle's regeneration will be clipped"
    yield from _charge(plan, likely)
    if plan.experiment.chamber_c is not None:
        yield f"Soak: first, until air and cells are at {plan.experiment.chamber_c:g} C"
    steps = zip(plan.stages, likely.stage_s, strict=True)
    yield from _some(
        [f"Step {n}: {_stage(*step)}" for n, step in enumerate(steps, plan.first_step)]
    )
    yield from _some(
        [f"Fault: {_episode(episode, plan.bench.virtual)}" for episode in plan.episodes]
    )
    firsts = {episode.place: episode for episode in reversed(plan.episodes)}
    for place, episode in sorted(firsts.items()):
        if episode.fault.start_s >= likely.duration_s:
            yield f"Warning: the run will probably end before {place} is due"


def clock_time(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def net_charge_ah(plan: Plan, likely: DurationEstimate) -> float:
    return (likely.socs[-1] - likely.socs[0]) * plan.cell.capacity_ah * plan.layout.parallel


def _charge(plan: Plan, likely: DurationEstimate) -> Iterator[str]:
    socs, net_ah = likely.socs, net_charge_ah(plan, likely)
    yield f"Charge: {net_ah:+.3g} Ah net, from about {socs[0]:.0%} to {socs[-1]:.0%}"
    if min(socs) < -_ROUNDING:
        yield "Warning: the pack will be empty before the end, and the run will be aborted"
    if max(socs) > 1 + _ROUNDING:
        yield "Warning: the pack will be full before the end, and the charge will be clipped"


def _stage(stage: Stage, seconds: float) -> str:
    length = f"about {seconds:.0f} s" if stage.step.ends_on_measurement else f"for {seconds:g} s"
    if stage.step.given("until_above_c", "until_below_c"):  # The estimate has no thermal model.
        length = f"at most {seconds:.0f} s"
    switches = f", in {stage.step.switches}" if stage.step.switches else ""
    chamber = "" if stage.chamber_c is None else f", chamber to {stage.chamber_c:g} C"
    return f"{stage.label}{switches}{chamber}, {length}"


def _episode(episode: PlannedFault, virtual: bool) -> str:
    fault = episode.fault
    end = "the end" if fault.end_s is None else f"{fault.end_s:g} s"
    maker = f", by relay {episode.relay.channel}" if episode.relay and not virtual else ""
    trigger = f", counted from {episode.when}" if episode.when else ""
    return f"{describe(fault)}, from {fault.start_s:g} s to {end}{trigger}{maker}"


def _some(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return lines if more <= 0 else [*lines[:_MOST_LINES], f"... and {more:,} more"]
