"""Bringing a real pack back to its starting charge and temperature, between runs."""

from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple, Self

from bench.api import RunOptions, plan_run, record
from bench.campaigns.definition import Conditioning
from bench.config.experiment import Experiment
from bench.errors import RunAborted
from bench.paths import unused_path
from bench.planning.plan import Plan
from bench.rig.sample import Sample
from bench.session.client import Session
from recordings import Recording

_LONGEST_REST_S = 600.0
_COOLING_ROUNDS = 60


class Start(NamedTuple):
    """The pack at rest, as the campaign found it."""

    cell_v: float
    """The mean, which is all that the first release kept."""
    hottest_c: float | None
    highest_v: float | None = None
    lowest_v: float | None = None

    @classmethod
    def of(cls, sample: Sample) -> Self:
        volts = sample.voltage_v
        return cls(fmean(volts), max(sample.temperature_c, default=None), max(volts), min(volts))


def rest_s(plan: Plan, settings: Conditioning) -> float:
    return settings.rest_s or min(plan.duration_s, _LONGEST_REST_S)


def condition(
    plan: Plan, settings: Conditioning, start: Start, owed_ah: float, folder: Path, session: Session
) -> None:
    """Put back the charge that was counted out, rest, then correct any drift by voltage.

    An experiment with `chamber_c` soaks by itself; any other waits here for the cells to cool.
    """
    limits, capacity_ah = plan.limits, plan.cell.capacity_ah * plan.layout.parallel
    current_a = min(settings.c_rate * capacity_ah, limits.charge_a, limits.discharge_a)
    # A hold acts on the highest cell when charging, and on the lowest when discharging.
    targets_v = {1: start.highest_v or start.cell_v, -1: start.lowest_v or start.cell_v}
    if "soc" in plan.experiment.model_fields_set:
        targets_v = dict.fromkeys(targets_v, float(plan.cell.ocv(fmean(plan.experiment.soc))))
    rest = {"rest": True, "duration_s": rest_s(plan, settings)}
    tapering = {"until_c_rate": settings.until_c_rate}
    steps: list[dict[str, Any]] = []
    if owed_ah:
        sign, edge_v = (1, limits.window_max_v) if owed_ah > 0 else (-1, limits.window_min_v)
        counted = {"current_a": sign * current_a, "until_ah": abs(owed_ah), "hold_cell_v": edge_v}
        steps += [counted | tapering, rest]
    # Whichever of these two is not needed ends at once, for want of current.
    for sign, target_v in targets_v.items():
        hold_v = min(max(target_v, limits.window_min_v), limits.window_max_v)
        steps.append({"current_a": sign * current_a, "hold_cell_v": hold_v, **tapering})
    recording = _play(plan, steps, folder, session)
    if plan.experiment.chamber_c is not None or start.hottest_c is None:
        return
    for _ in range(_COOLING_ROUNDS):
        assert recording.signals.temperature_c is not None
        if recording.signals.temperature_c[-1].max() <= start.hottest_c + settings.tolerance_c:
            return
        cooling = {**rest, "duration_s": max(60.0, rest["duration_s"])}
        recording = _play(plan, [cooling], folder, session)
    raise RunAborted(
        f"The cells have not cooled to their starting {start.hottest_c:.1f} C. "
        "Raise tolerance_c in [conditioning], or use a chamber."
    )


def _play(plan: Plan, steps: list[dict[str, Any]], folder: Path, session: Session) -> Recording:
    experiment = Experiment.load({"title": "Conditioning", "step": steps}, origin="conditioning")
    options = RunOptions(unused_path(folder / "conditioning.h5"), notifies=False)
    return record(plan_run(experiment, plan.bench, options), options, session)
