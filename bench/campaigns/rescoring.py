"""Replaying a folder of recordings, with a campaign's results and report."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from bench.campaigns.diagnosers import Named, resolve_diagnosers
from bench.campaigns.folder import Folder
from bench.campaigns.jobs import Job
from bench.campaigns.ledger import Ledger, Progress
from bench.campaigns.outputs import write_outputs
from bench.campaigns.results import CampaignResult
from bench.campaigns.workers import workers_for
from recordings import InputError


def rescore(
    recordings: str | PathLike[str],
    out: str | PathLike[str],
    *,
    diagnosers: Named | Sequence[Named] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = None,
) -> CampaignResult:
    """Replay a folder of recordings, or a finished campaign's, and report as a campaign does."""
    source, folder = Path(recordings), Folder(Path(out))
    if folder.load("campaign"):
        raise InputError(
            f"{out} is a campaign's folder, whose results would be lost. Give another."
        )
    source = source / "recordings" if (source / "recordings").is_dir() else source
    files = sorted(path for path in source.rglob("*") if path.suffix.lower() in (".h5", ".hdf5"))
    if not files:
        raise InputError(f"{source}: no folder with .h5 recordings. `packbench import` makes them.")
    named = {"--".join(f.relative_to(source).with_suffix("").parts): f.absolute() for f in files}
    ledger = Ledger(folder, resolve_diagnosers(diagnosers or "default", Path.cwd()))
    with folder.claimed(), workers_for(workers, scheduler, folder.path) as runs:
        lacking = {name: ledger.lacking(name, path) for name, path in named.items()}
        jobs = {name: Job(named[name], wanted) for name, wanted in lacking.items() if wanted}
        ledger.do(jobs, runs, progress)
        rows = [row for name, path in named.items() for row in ledger.rows(name, path, {})]
        result = CampaignResult(f"Replay of {Path(recordings).name}", rows, len(named) - len(jobs))
        write_outputs(folder.path, result)
    return result
