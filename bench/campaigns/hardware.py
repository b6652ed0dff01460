"""A campaign on real instruments: one run at a time, and whatever goes wrong ends it."""

from collections.abc import Mapping
from datetime import timedelta

from bench.campaigns.conditioning import Start, condition, measure_start, rest_s
from bench.campaigns.definition import Conditioning
from bench.campaigns.folder import Folder
from bench.campaigns.jobs import Job
from bench.campaigns.ledger import Ledger
from bench.control.log import logger
from bench.paths import unused_path
from bench.planning.plan import Plan
from bench.planning.summary import net_charge_ah
from recordings import read


def do_on_hardware(
    jobs: Mapping[str, Job],
    plans: Mapping[str, Plan],
    settings: Conditioning,
    folder: Folder,
    ledger: Ledger,
) -> None:
    if to_play := [plans[name] for name, job in jobs.items() if job.case]:
        total = timedelta(seconds=round(sum(_estimate_s(plan, settings) for plan in to_play)))
        logger.warning("Estimate: %d runs, about %s with conditioning.", len(to_play), total)
    owed_ah = 0.0
    for name, job in jobs.items():
        if job.case:
            _prepare_pack(plans[name], settings, folder, owed_ah)
            if job.recording.exists():  # Of a run that was cut short, whose samples are kept.
                read(job.recording)  # Folds its journal in, before it changes name.
                job.recording.rename(unused_path(job.recording.with_stem(f"{name}-unfinished")))
        ledger.keep(name, job.recording, record := job())
        if job.case:
            owed_ah = -record["charge_ah"]


def _prepare_pack(plan: Plan, settings: Conditioning, folder: Folder, owed_ah: float) -> None:
    if untouched := not folder.load("start"):
        folder.save("start", measure_start(plan)._asdict())
    if not untouched or "soc" in plan.experiment.model_fields_set:
        logger.warning("Conditioning the pack for the next run.")
        start = Start(**folder.load("start"))
        condition(plan, settings, start, owed_ah, folder.path / "conditioning")


def _estimate_s(plan: Plan, settings: Conditioning) -> float:
    capacity_ah, chamber = plan.cell.capacity_ah * plan.layout.parallel, plan.bench.chamber
    recharge_h = min(abs(net_charge_ah(plan)[-1]) / capacity_ah, 1) / settings.c_rate
    soak_s = chamber.soak_s if chamber and plan.experiment.chamber_c is not None else 0.0
    return plan.duration_s + 3600 * recharge_h + rest_s(plan, settings) + soak_s
