"""Does only what is missing: each finished run is kept in the folder, under its name."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from bench.campaigns.diagnosers import NamedDiagnoser
from bench.campaigns.folder import Folder
from bench.campaigns.jobs import Job
from bench.campaigns.results import NOT_RUN, Row
from bench.campaigns.workers import Runs
from bench.expectations import Judgement

Progress = Callable[[int, int], None] | None
"""Told how many runs are done, and of how many."""


class Ledger:
    """Keeps each finished run's record, so that only what is missing is done."""

    def __init__(self, folder: Folder, diagnosers: Mapping[str, NamedDiagnoser]) -> None:
        self._folder = folder
        self.diagnosers = diagnosers
        self._failures: dict[str, tuple[str, str]] = {}

    def is_recorded(self, name: str, recording: Path) -> bool:
        return self._folder.load(name).get("stamp", "") == _stamp(recording)

    def lacking(self, name: str, recording: Path) -> dict[str, NamedDiagnoser]:
        """The diagnosers that have not seen this recording."""
        findings = self._folder.load(name)["findings"] if self.is_recorded(name, recording) else {}
        return {
            key: diagnoser
            for key, diagnoser in self.diagnosers.items()
            if "outcomes" not in findings.get(key, {})
        }

    def do(self, jobs: Mapping[str, Job], runs: Runs, progress: Progress) -> None:
        names = list(jobs)
        for done, (index, record) in enumerate(runs(list(jobs.values())), 1):
            if isinstance(record, Exception):
                self.fail(names[index], "failed", str(record))
            else:
                self.keep(names[index], jobs[names[index]].recording, record)
            if progress:
                progress(done, len(names))

    def fail(self, name: str, status: str, reason: str) -> None:
        """Note a run that has no findings. It is not kept, so that it is tried again next time."""
        self._failures[name] = status, reason

    def keep(self, name: str, recording: Path, record: dict[str, Any]) -> None:
        earlier = self._folder.load(name)["findings"] if self.is_recorded(name, recording) else {}
        findings = earlier | record["findings"]
        self._folder.save(name, record | {"findings": findings, "stamp": _stamp(recording)})

    def rows(self, name: str, recording: Path, values: Mapping[str, Any]) -> Iterable[Row]:
        record = self._folder.load(name)
        current = name not in self._failures and record.get("stamp", "") == _stamp(recording)
        path = Path(os.path.relpath(recording, self._folder.path.absolute())).as_posix()
        for key, (label, *_) in self.diagnosers.items():
            found = record["findings"].get(key) if current else None
            if found is None:
                status, reason = self._failures.get(name) or (NOT_RUN, None)
                yield Row(name, label, path, status, reason, values)
            elif "error" in found:
                yield Row(name, label, path, "failed", found["error"], values)
            else:
                how: Any = {key: record.get(key) for key in ("status", "reason", "missed_samples")}
                how["expectations"] = [Judgement(*each) for each in record.get("expectations", ())]
                yield Row(name, label, path, values=values, hours=record["hours"], **how | found)


def _stamp(recording: Path) -> int | None:
    """Its size: that survives a copy of the folder, as its date would not."""
    return recording.stat().st_size if recording.is_file() else None
