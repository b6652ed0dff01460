"""A lab script's commands, checked as the steps and faults of an experiment file are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bench.config.experiment import Experiment
from bench.planning.checks import checked
from bench.planning.plan import Plan, draft_plan
from recordings.layout import SwitchState

# What the check of the disk allows for, since a script's length is unknown.
FIRST_REST = {"rest": True, "duration_s": 3600}


def scripted(plan: Plan) -> Plan:
    """Turn the plan of `FIRST_REST` into one that rests until a script says otherwise."""
    return replace(plan, stages=(replace(plan.stages[0], held=True),), scripted=True)


def plan_command(
    run: Plan,
    call: str,
    step: Mapping[str, Any],
    faults: Sequence[Mapping[str, Any]],
    state: SwitchState | None,
) -> Plan:
    """Plan one step with these faults on, or raise `InputError` in the name of the call."""
    base = run.experiment
    contents: dict[str, Any] = {"sample_period_s": base.sample_period_s, "vehicle": base.vehicle}
    contents |= {"step": [step], "fault": [{**fault, "start_s": 0} for fault in faults]}
    experiment = Experiment.load(contents, base.folder, call)
    return checked(*draft_plan(experiment, run.bench, False, state, run.cell))
