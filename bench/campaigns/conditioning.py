"""Bringing a real pack back to its starting charge and temperature, between runs."""

from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from bench.campaigns.definition import Conditioning
from bench.config.experiment import Experiment
from bench.control.rig import hardware_rig
from bench.errors import RunAborted
from bench.paths import unused_path
from bench.planning.plan import Plan
from bench.running import run
from bench.safety.custody import Custody
from bench.safety.survey import survey
from recordings import Recording

_LONGEST_REST_S = 600.0
_COOLING_ROUNDS = 60


class Start(NamedTuple):
    """The pack at rest, as the campaign found it."""

    cell_v: float
    hottest_c: float | None


def measure_start(plan: Plan) -> Start:
    rig = hardware_rig(plan.bench)
    with Custody(rig):
        sample = survey(rig, plan.limits, plan.tick_s)
    return Start(fmean(sample.voltage_v), max(sample.temperature_c, default=None))


def rest_s(plan: Plan, settings: Conditioning) -> float:
    return settings.rest_s or min(plan.duration_s, _LONGEST_REST_S)


def condition(
    plan: Plan, settings: Conditioning, start: Start, owed_ah: float, folder: Path
) -> None:
    """Put back the charge that was counted out, rest, then correct any drift by voltage.

    An experiment with `chamber_c` soaks by itself; any other waits here for the cells to cool.
    """
    limits, capacity_ah = plan.limits, plan.cell.capacity_ah * plan.layout.parallel
    current_a = min(settings.c_rate * capacity_ah, limits.charge_a, limits.discharge_a)
    target_v = start.cell_v
    if "soc" in plan.experiment.model_fields_set:
        target_v = float(plan.cell.ocv(fmean(plan.experiment.soc)))
    target_v = min(max(target_v, limits.window_min_v), limits.window_max_v)
    rest = {"rest": True, "duration_s": rest_s(plan, settings)}
    tapering = {"until_c_rate": settings.until_c_rate}
    steps: list[dict[str, Any]] = []
    if owed_ah:
        sign, edge_v = (1, limits.window_max_v) if owed_ah > 0 else (-1, limits.window_min_v)
        counted = {"current_a": sign * current_a, "until_ah": abs(owed_ah), "hold_cell_v": edge_v}
        steps += [counted | tapering, rest]
    # Whichever of these two is not needed ends at once, for want of current.
    steps += [{"current_a": s * current_a, "hold_cell_v": target_v, **tapering} for s in (1, -1)]
    recording = _play(plan, steps, folder)
    if plan.experiment.chamber_c is not None or start.hottest_c is None:
        return
    for _ in range(_COOLING_ROUNDS):
        assert recording.signals.temperature_c is not None
        if recording.signals.temperature_c[-1].max() <= start.hottest_c + settings.tolerance_c:
            return
        recording = _play(plan, [{**rest, "duration_s": max(60.0, rest["duration_s"])}], folder)
    raise RunAborted(
        f"The cells have not cooled to their starting {start.hottest_c:.1f} C. "
        "Raise tolerance_c in [conditioning], or use a chamber."
    )


def _play(plan: Plan, steps: list[dict[str, Any]], folder: Path) -> Recording:
    experiment = Experiment.load({"title": "Conditioning", "step": steps}, origin="conditioning")
    return run(experiment, plan.bench, unused_path(folder / "conditioning.h5"))
