"""Does only what is missing: each finished run is kept in the folder, under its name."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from bench.campaigns.entrants import Entrant
from bench.campaigns.folder import Folder
from bench.campaigns.jobs import Job
from bench.campaigns.results import Row
from bench.campaigns.workers import Runs

Progress = Callable[[int, int], None] | None
"""Told how many runs are done, and of how many."""


class Ledger:
    def __init__(self, folder: Folder, entrants: Mapping[str, Entrant]) -> None:
        self._folder = folder
        self._diagnosers = entrants
        self._failures: dict[str, str] = {}

    def is_recorded(self, name: str, recording: Path) -> bool:
        return self._folder.load(name).get("stamp", "") == _stamp(recording)

    def lacking(self, name: str, recording: Path) -> dict[str, Entrant]:
        """The diagnosers that have not seen this recording."""
        findings = self._folder.load(name)["findings"] if self.is_recorded(name, recording) else {}
        return {
            key: diagnoser
            for key, diagnoser in self._diagnosers.items()
            if "outcomes" not in findings.get(key, {})
        }

    def do(self, jobs: Mapping[str, Job], runs: Runs, progress: Progress) -> None:
        names = list(jobs)
        for done, (index, record) in enumerate(runs(list(jobs.values())), 1):
            if isinstance(record, Exception):
                self._failures[names[index]] = str(record)
            else:
                self.keep(names[index], jobs[names[index]].recording, record)
            if progress:
                progress(done, len(names))

    def keep(self, name: str, recording: Path, record: dict[str, Any]) -> None:
        earlier = self._folder.load(name)["findings"] if self.is_recorded(name, recording) else {}
        findings = earlier | record["findings"]
        self._folder.save(name, record | {"findings": findings, "stamp": _stamp(recording)})

    def rows(self, name: str, recording: Path, values: Mapping[str, Any]) -> Iterable[Row]:
        record = self._folder.load(name) if name not in self._failures else {}
        path = Path(os.path.relpath(recording, self._folder.path.absolute())).as_posix()
        for key, (label, *_) in self._diagnosers.items():
            found = record.get("findings", {}).get(key, {"error": self._failures.get(name)})
            if "error" in found:
                yield Row(name, label, path, "failed", found["error"], values)
            else:
                how = record["status"], record["reason"], values, record["hours"]
                yield Row(
                    name, label, path, *how, found["outcomes"], found["unmatched"], found["scored"]
                )


def _stamp(recording: Path) -> int | None:
    """Its size: that survives a copy of the folder, as its date would not."""
    return recording.stat().st_size if recording.is_file() else None
