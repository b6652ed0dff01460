"""Running a campaign file."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from bench.campaigns.cases import Case, cases_of, digest, plan_cases
from bench.campaigns.definition import Campaign
from bench.campaigns.entrants import Named, entrants
from bench.campaigns.folder import Folder
from bench.campaigns.hardware import do_on_hardware
from bench.campaigns.jobs import Job
from bench.campaigns.ledger import Ledger, Progress
from bench.campaigns.outputs import write_outputs
from bench.campaigns.results import CampaignResult, Row
from bench.campaigns.search import search_cases, smallest_found
from bench.campaigns.workers import Runs, workers_for
from bench.config.bench import Bench, load_bench
from bench.config.experiment import load_experiment
from bench.config.loading import Source
from bench.control.log import logger
from recordings import InputError


def run_campaign(
    campaign: Source,
    bench: Source | Bench,
    out: str | PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    diagnosers: Named | Sequence[Named] = (),
    force: bool = False,
    progress: Progress = None,
) -> CampaignResult:
    """Do the runs that `out` lacks, and write its results.csv, junit.xml and report.html.

    `diagnosers` replace the file's own. `force` discards what an unlike campaign left in `out`.
    """
    campaigner = _Campaigner(Campaign.load(campaign), load_bench(bench), Path(out), diagnosers)
    if not campaigner.bench.virtual and (scheduler or (workers or 1) > 1):
        raise InputError(
            "Real instruments take one run at a time. Leave workers and scheduler out."
        )
    with campaigner.folder.claimed():
        campaigner.check_unchanged(force)
        with workers_for(workers, scheduler, campaigner.folder.path) as runs:
            result = campaigner.carry_out(runs, progress)
        write_outputs(campaigner.folder.path, result)
    return result


class _Campaigner:
    def __init__(
        self, campaign: Campaign, bench: Bench, out: Path, diagnosers: Named | Sequence[Named]
    ):
        self._campaign, self.bench, self.folder = campaign, bench, Folder(out)
        self._experiment = load_experiment(campaign.folder / campaign.experiment)
        base = Path.cwd() if diagnosers else campaign.folder
        self._ledger = Ledger(self.folder, entrants(diagnosers or campaign.diagnosers, base))
        self._cases = cases_of(campaign, bench.layout)
        if campaign.searches and not bench.virtual:
            raise InputError(f"{campaign.origin}: search: it needs a virtual bench, for its sizes.")
        ends = [
            case
            for search in campaign.searches
            for size in (search.size.min, search.size.max)
            for case in search_cases(campaign, search, size)
        ]
        self._plans = plan_cases(campaign, self._cases + ends, self._experiment, bench)

    def check_unchanged(self, force: bool) -> None:
        """Runs may be added or dropped, but what they have in common must be as it was."""
        stored, now = self.folder.load("campaign"), self._fingerprints()
        old = stored.get("fingerprints", {})
        changed = [name for name in now if old.get(name, now[name]) != now[name]]
        strangers = not stored and any(self.folder.recording("any").parent.glob("*.h5"))
        if (changed or strangers) and not force:
            why = f"the {changed[0]} has changed since they were made" if changed else "not ours"
            raise InputError(
                f"{self.folder.path} holds recordings of another definition: {why}. "
                "Give another --out, or add --force to discard them."
            )
        if changed or strangers:
            self.folder.start_again()
            stored, old = {}, {}
        cases = digest([case.name for case in self._cases])
        if stored.get("cases", cases) != cases:
            logger.warning("The campaign has changed. The runs that it still has are kept.")
        self.folder.save("campaign", stored | {"fingerprints": old | now, "cases": cases})

    def carry_out(self, runs: Runs, progress: Progress) -> CampaignResult:
        campaign, recording = self._campaign, self.folder.recording
        skipped = sum(self._ledger.is_recorded(c.name, recording(c.name)) for c in self._cases)
        rows_of = partial(self._rows_of, runs=runs, progress=progress)
        rows = rows_of(self._cases)
        searches = [smallest_found(campaign, search, rows_of) for search in campaign.searches]
        files = {"Campaign": campaign, "Experiment": self._experiment, "Bench": self.bench}
        set_up = {f"{name} file": file.to_toml() for name, file in files.items()}
        if simulation := self.bench.simulation:
            set_up["Simulation"] = "\n".join(f"{key} = {value}" for key, value in simulation)
        title = campaign.title or Path(campaign.origin).name
        return CampaignResult(title, rows, skipped, campaign.thresholds, searches, set_up)

    def _fingerprints(self) -> dict[str, str]:
        bench = self.bench.model_dump(mode="json")
        for role in self.bench.instruments():  # An instrument may move to another port.
            bench[role] = {k: v for k, v in bench[role].items() if k not in ("port", "wire_log")}
        plans = {id(plan): plan for plan in self._plans.values()}.values()
        profiles = {s.step.profile: s for plan in plans for s in plan.stages if s.step.profile}
        return {
            "experiment": digest(self._experiment.model_dump(mode="json", exclude={"title"})),
            "bench": digest(bench, next(iter(plans)).cell.to_dict()),
            **{
                f"profile {name}": digest(stage.demand(np.arange(0, 4000, 0.5)).round(6).tolist())
                for name, stage in profiles.items()
            },
        }

    def _rows_of(self, cases: Sequence[Case], runs: Runs, progress: Progress) -> list[Row]:
        ledger, jobs = self._ledger, {}
        for case in cases:
            path = self.folder.recording(case.name)
            if lacking := ledger.lacking(case.name, path):
                to_play = None if ledger.is_recorded(case.name, path) else case
                jobs[case.name] = Job(path, lacking, to_play, self._experiment, self.bench)
        if self.bench.virtual:
            ledger.do(jobs, runs, progress)
        else:
            do_on_hardware(jobs, self._plans, self._campaign.conditioning, self.folder, ledger)
        return [
            row
            for case in cases
            for row in ledger.rows(
                case.name, self.folder.recording(case.name), {**case.values, "seed": case.seed}
            )
        ]
