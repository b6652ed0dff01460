"""A campaign on real instruments: one run at a time, and whatever goes wrong ends it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from bench.campaigns.conditioning import Start, condition, rest_s
from bench.campaigns.definition import Conditioning
from bench.campaigns.folder import Folder
from bench.campaigns.jobs import Job
from bench.campaigns.ledger import Ledger
from bench.control.log import logger
from bench.errors import RunAborted, RunInterrupted
from bench.paths import unused_path
from bench.planning.estimate import estimate
from bench.planning.plan import Plan
from bench.planning.summary import clock_time
from bench.session.client import Session
from recordings import InputError, read


def do_on_hardware(
    jobs: Mapping[str, Job],
    plans: Mapping[str, Plan],
    settings: Conditioning,
    folder: Folder,
    ledger: Ledger,
    session: Session,
) -> None:
    if to_play := [plans[name] for name, job in jobs.items() if job.case]:
        total = clock_time(estimate_s(to_play, settings))
        logger.warning("Estimate: %d runs, about %s with conditioning.", len(to_play), total)
    owed_ah = 0.0
    for name, job in jobs.items():
        session.raise_if_stopped()
        if job.case:
            _prepare_pack(plans[name], settings, folder, owed_ah, session)
            _set_aside(job.recording)
        try:
            record = job(session)
        except (RunAborted, RunInterrupted) as error:
            if job.recording.exists():
                ledger.fail(name, _status_of(job.recording), str(error))
            raise
        ledger.keep(name, job.recording, record)
        if job.case:
            owed_ah = -record["charge_ah"]


def estimate_s(plans: Sequence[Plan], settings: Conditioning) -> float:
    """How long these runs will take, with the conditioning before each."""
    distinct = {id(plan): plan for plan in plans}
    each_s = {key: _one_run_s(plan, settings) for key, plan in distinct.items()}
    return sum(each_s[id(plan)] for plan in plans)


def _one_run_s(plan: Plan, settings: Conditioning) -> float:
    likely, chamber = estimate(plan), plan.bench.chamber
    recharge_s = 3600 * min(abs(likely.socs[-1] - likely.socs[0]), 1) / settings.c_rate
    soak_s = chamber.soak_s if chamber and plan.experiment.chamber_c is not None else 0.0
    return likely.duration_s + recharge_s + rest_s(plan, settings) + soak_s


def _prepare_pack(
    plan: Plan, settings: Conditioning, folder: Folder, owed_ah: float, session: Session
) -> None:
    if untouched := not folder.load("start"):
        folder.save("start", Start.of(session.read_at_rest(plan))._asdict())
    if not untouched or "soc" in plan.experiment.model_fields_set:
        logger.warning("Conditioning the pack for the next run.")
        start = Start(**folder.load("start"))
        condition(plan, settings, start, owed_ah, folder.path / "conditioning", session)


def _set_aside(recording: Path) -> None:
    """Keep the samples of a run that is to be made again."""
    if recording.exists():
        _status_of(recording)  # Reading folds its journal in, before it changes name.
        recording.rename(unused_path(recording.with_stem(f"{recording.stem}-unfinished")))


def _status_of(recording: Path) -> str:
    """A run that was played to its end, but never scored, has still to be made."""
    with suppress(InputError):
        if (status := read(recording).status) != "complete":
            return str(status)
    return "failed"
