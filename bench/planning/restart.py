"""Starting an experiment again part way, as after an abort."""

from dataclasses import replace

from bench.planning.episodes import PlannedFault
from bench.planning.plan import Plan
from packbench.errors import InputError, did_you_mean


def from_step(plan: Plan, step: int | str) -> Plan:
    """Leave out the steps before this one, given by its number as played or by its name.

    The switches and the chamber are as those steps would have left them, and faults keep their
    place among the steps that remain.
    """
    first = _index_of(plan, step)
    skipped, stages = plan.stages[:first], plan.stages[first:]
    targets = [plan.experiment.chamber_c, *(stage.chamber_c for stage in skipped)]
    chamber_c = next((target for target in reversed(targets) if target is not None), None)
    episodes = [kept for episode in plan.episodes if (kept := _remaining(plan, episode, first))]
    return replace(
        plan,
        experiment=plan.experiment.model_copy(update={"chamber_c": chamber_c}),
        stages=stages,
        episodes=tuple(sorted(episodes, key=lambda episode: episode.on_tick)),
        first_step=first + 1,
    )


def _index_of(plan: Plan, step: int | str) -> int:
    origin, count = plan.experiment.origin, len(plan.stages)
    if isinstance(step, int) or step.strip().isdecimal():
        if not 1 <= int(step) <= count:
            raise InputError(f"{origin} has no step {step} to start from. Choose 1 to {count:,}.")
        return int(step) - 1
    for index, stage in enumerate(plan.stages):
        if step in stage.names:
            return index
    names = {n: None for stage in plan.stages for n in stage.names if isinstance(n, str)}
    hint = did_you_mean(step, names) if names else "Give its number."
    raise InputError(f"{origin} has no step named {step!r} to start from. {hint}")


def _remaining(plan: Plan, episode: PlannedFault, first: int) -> PlannedFault | None:
    """Return what is left of an episode once the stages before `first` are left out."""
    when, since = episode.when, 0
    if when and when.step is not None:
        begins = [index for index, stage in enumerate(plan.stages) if when.step in stage.names]
        if when.is_measured or begins[0] >= first:
            return episode if begins[-1] >= first else None
        since = begins[0]
    elif when:
        return episode
    passed = plan.stages[since:first]
    # A step that ends on a measurement may have taken any time, up to its most.
    least = sum(stage.ticks for stage in passed if not stage.step.ends_on_measurement)
    most = sum(stage.ticks for stage in passed)
    if episode.off_tick is not None and episode.off_tick <= least:
        return None
    if least < most and (episode.off_tick or episode.on_tick > least or episode.fault.ramp_s):
        raise InputError(
            f"{plan.experiment.origin}: {episode.place}: its times count from before step "
            f"{first + 1}, across a step that ends on a measurement, so they are not known now. "
            "Give it a `when` from that step on, or remove it."
        )
    shifted = episode.later(-least, plan.tick_s)
    return shifted.rest_from(0, plan.tick_s) if shifted.on_tick < 0 else shifted
