"""Running a campaign file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from os import PathLike
from pathlib import Path

from bench.campaigns.cases import Case, cases_of, digest, plan_cases
from bench.campaigns.definition import Campaign
from bench.campaigns.diagnosers import Named, resolve_diagnosers
from bench.campaigns.fingerprints import fingerprints
from bench.campaigns.folder import Folder
from bench.campaigns.hardware import do_on_hardware
from bench.campaigns.jobs import Job
from bench.campaigns.ledger import Ledger, Progress
from bench.campaigns.outputs import write_outputs
from bench.campaigns.results import CampaignResult, Row, Smallest
from bench.campaigns.search import search_cases, smallest_found
from bench.campaigns.workers import Runs, workers_for
from bench.config.bench import Bench, load_bench
from bench.config.experiment import load_experiment
from bench.config.loading import Source
from bench.control.log import logger
from bench.errors import RunAborted
from bench.safety.notify import notify
from bench.session.client import Session, session_for
from drivers import InstrumentError
from packbench.errors import did_you_mean
from recordings import InputError

# What can end a campaign part way, leaving results that are worth writing.
_ENDINGS = (RunAborted, InstrumentError, InputError, OSError, KeyboardInterrupt)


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
    Whatever stops it part way is raised, once those three files hold the results so far.
    """
    runner = CampaignRunner(Campaign.load(campaign), load_bench(bench), Path(out), diagnosers)
    result, ending = runner.run(workers, scheduler, force, progress)
    if ending:
        raise ending
    return result


class CampaignRunner:
    """Checks a campaign, makes its missing runs, and writes its results."""

    def __init__(
        self, campaign: Campaign, bench: Bench, out: Path, diagnosers: Named | Sequence[Named]
    ):
        self._campaign, self.bench, self.folder = campaign, bench, Folder(out)
        self._session: Session | None = None
        base_experiment = load_experiment(campaign.folder / campaign.experiment)
        self._experiment = base_experiment.with_provenance(**campaign.provenance())
        base = Path.cwd() if diagnosers else campaign.folder
        self._ledger = Ledger(
            self.folder, resolve_diagnosers(diagnosers or campaign.diagnosers, base)
        )
        self._cases = cases_of(campaign, bench.layout)
        if campaign.searches and not bench.virtual:
            raise InputError(f"{campaign.origin}: search: it needs a virtual bench, for its sizes.")
        labels = [diagnoser.label for diagnoser in self._ledger.diagnosers.values()]
        for name in (search.diagnoser for search in campaign.searches):
            if name and name not in labels:
                hint = did_you_mean(name, labels)
                raise InputError(f"{campaign.origin}: search, diagnoser: {name} is not run. {hint}")
        ends = [
            case
            for search in campaign.searches
            for size in (search.size.min, search.size.max)
            for case in search_cases(campaign, search, size)
        ]
        self._plans = plan_cases(campaign, self._cases + ends, self._experiment, bench)

    def run(
        self, workers: int | None, scheduler: str | None, force: bool, progress: Progress
    ) -> tuple[CampaignResult, BaseException | None]:
        """Return the results, and what stopped the campaign part way if anything did."""
        if not self.bench.virtual and (scheduler or (workers or 1) > 1):
            raise InputError(
                "Real instruments take one run at a time. Leave workers and scheduler out."
            )
        with self._holding_bench(force), self.folder.claimed():
            self._check_unchanged(force)
            with workers_for(workers, scheduler, self.folder.path) as runs:
                result, ending = self._carry_out(runs, progress)
            write_outputs(self.folder.path, result)
        self._notify(result)
        return result, ending

    def _notify(self, result: CampaignResult) -> None:
        outcome = {
            "what": "campaign",
            "folder": str(self.folder.path.absolute()),
            "status": "aborted" if result.stopped else "complete",
            "reason": result.stopped,
            "safe": self._session.left_safe if self._session else True,
            "passed": result.passed,
        }
        if problem := notify(self.bench, outcome | result.to_json()):
            logger.warning("%s", problem)

    @contextmanager
    def _holding_bench(self, force: bool) -> Iterator[None]:
        """A campaign that has only to be scored again leaves the bench to others."""
        if self.bench.virtual or (not force and all(map(self._is_done, self._cases))):
            yield
            return
        with session_for(self.bench) as self._session:
            yield

    def _is_done(self, case: Case) -> bool:
        """On hardware, a run whose fault did not happen is made again: the wiring may be mended."""
        if not self._ledger.is_recorded(case.name, self.folder.recording(case.name)):
            return False
        return self.bench.virtual or self.folder.load(case.name)["status"] == "complete"

    def _check_unchanged(self, force: bool) -> None:
        """Runs may be added or dropped, but what they have in common must be as it was."""
        stored = self.folder.load("campaign")
        now = fingerprints(self._experiment, self.bench, self._plans.values())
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

    def _carry_out(
        self, runs: Runs, progress: Progress
    ) -> tuple[CampaignResult, BaseException | None]:
        campaign, skipped = self._campaign, sum(map(self._is_done, self._cases))
        rows_of = partial(self._rows_of, runs=runs, progress=progress)
        searches: list[Smallest] = []
        ending = stopped = None
        try:
            rows = rows_of(self._cases)
            for search in campaign.searches:
                searches.append(smallest_found(campaign, search, rows_of))
            if self._session:
                self._session.raise_if_stopped()
        except _ENDINGS as error:
            ending, stopped = error, str(error) or "It was interrupted."
            rows = [
                replace(row, reason=f"the campaign was stopped: {stopped}") if row.not_run else row
                for row in self._rows(self._cases)
            ]
        files = {"Campaign": campaign, "Experiment": self._experiment, "Bench": self.bench}
        set_up = {f"{name} file": file.to_toml() for name, file in files.items()}
        if simulation := self.bench.simulation:
            set_up["Simulation"] = "\n".join(f"{key} = {value}" for key, value in simulation)
        title, thresholds = campaign.title or Path(campaign.origin).name, campaign.thresholds
        about = {
            "date": datetime.now().astimezone().isoformat(timespec="seconds"),
            "bench": self.bench.name or self.bench.origin,
            **self._experiment.provenance(),
        }
        result = CampaignResult(title, rows, skipped, thresholds, searches, set_up, stopped, about)
        return result, ending

    def _rows_of(self, cases: Sequence[Case], runs: Runs, progress: Progress) -> list[Row]:
        """Do what is missing of these cases, and return the rows of them all."""
        ledger, jobs = self._ledger, {}
        for case in cases:
            path = self.folder.recording(case.name)
            if not self._is_done(case):
                jobs[case.name] = Job(path, ledger.diagnosers, case, self._experiment, self.bench)
            elif lacking := ledger.lacking(case.name, path):
                jobs[case.name] = Job(path, lacking)
        if self._session:
            conditioning = self._campaign.conditioning
            do_on_hardware(jobs, self._plans, conditioning, self.folder, ledger, self._session)
        else:
            ledger.do(jobs, runs, progress)
        return self._rows(cases)

    def _rows(self, cases: Sequence[Case]) -> list[Row]:
        return [
            row
            for case in cases
            for row in self._ledger.rows(
                case.name, self.folder.recording(case.name), {**case.values, "seed": case.seed}
            )
        ]
