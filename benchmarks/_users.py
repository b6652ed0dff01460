"""The ways of driving a rig, for the soak: how each is started, and what it then claims."""

import csv
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

import recordings
from benchmarks._emulated import PACKBENCH

_SCRIPT = """
import bench
with open("acknowledged", "w") as file:
    tell = lambda sample: print(sample.time_s, file=file, flush=True)
    bench.run("experiment.toml", {rig!r}, "run.h5", on_sample=tell)
"""
_STEERED = """
import bench, tomllib
plan = tomllib.load(open("experiment.toml", "rb"))
file = open("acknowledged", "w")
with bench.connect({rig!r}, "run.h5", sample_period_s=0.25) as rig:
    rig.set_current(plan["step"][0]["current_a"])
    for fault in plan["fault"]:
        rig.inject(fault["kind"], fault["location"], fault["size"])
    tell = lambda sample: print(sample.time_s, file=file, flush=True)
    rig.wait_until(lambda sample: tell(sample) or sample.time_s >= plan["step"][0]["duration_s"])
"""
_TESTS = """
import pytest
@pytest.mark.parametrize("turn", range(2))
def test_hold(bench, turn):
    bench.run("experiment.toml")
"""


class User(NamedTuple):
    command: Callable[[Path, Path], list[object]]
    """Given the folder, which holds experiment.toml, and the bench file."""
    disagreements: Callable[[Path, int, Mapping[Path, recordings.Recording]], Iterator[str]]
    """Given the folder, the exit code and the recordings."""


def _run(folder: Path, rig: Path) -> list[object]:
    return [*PACKBENCH, "run", "experiment.toml", "--bench", rig, "--out", "run.h5", "--json"]


def _script(source: str, folder: Path, rig: Path) -> list[object]:
    (folder / "lab.py").write_text(source.format(rig=str(rig)), encoding="utf-8")
    return [sys.executable, "lab.py"]


def _campaign(folder: Path, rig: Path) -> list[object]:
    campaign = {"experiment": "experiment.toml", "healthy": True, "seeds": 2}
    conditioning = {"rest_s": 1, "until_c_rate": 0.4, "tolerance_c": 10}
    text = tomli_w.dumps(campaign | {"conditioning": conditioning})
    (folder / "campaign.toml").write_text(text, encoding="utf-8")
    return [*PACKBENCH, "campaign", "campaign.toml", "--bench", rig, "--out", "out", "--json"]


def _tests(folder: Path, rig: Path) -> list[object]:
    (folder / "test_lab.py").write_text(_TESTS, encoding="utf-8")
    return [sys.executable, "-m", "pytest", "-s", f"--packbench={rig}"]


def _printed(folder: Path) -> Any:
    lines = (folder / "stdout").read_text(encoding="utf-8").splitlines()
    return json.loads(lines[0]) if lines and lines[0].endswith("}") else None


def _of_any(folder: Path, code: int, found: Mapping[Path, recordings.Recording]) -> Iterator[str]:
    if code == 0 and {recording.status for recording in found.values()} != {"complete"}:
        yield "exit 0 without complete recordings"
    for recording in found.values():
        counted = len(recording.signals) + recording.metadata.get("missed_samples", 0)
        whole = counted * recording.metadata["sample_period_s"] >= recording.signals.time_s.max(
            initial=0
        )
        if recording.status != "interrupted" and not whole:
            yield "samples are missing, and not counted"


def _of_run(folder: Path, code: int, found: Mapping[Path, recordings.Recording]) -> Iterator[str]:
    yield from _of_any(folder, code, found)
    recording, printed = found.get(folder / "run.h5"), _printed(folder)
    if recording and code >= 0 and (recording.status == "complete") != (code == 0):
        yield "the exit code and the status differ"
    if recording and printed:
        if printed["status"] != recording.status:
            yield "the JSON and the status differ"
        if printed["samples"] > len(recording.signals):
            yield "a counted sample was lost"


def _of_script(
    folder: Path, code: int, found: Mapping[Path, recordings.Recording]
) -> Iterator[str]:
    yield from _of_any(folder, code, found)
    told, recording = folder / "acknowledged", found.get(folder / "run.h5")
    times_s = set(map(float, told.read_text(encoding="utf-8").split())) if told.exists() else set()
    if times_s - set(recording.signals.time_s.tolist() if recording else ()):
        yield "an acknowledged sample was lost"


def _of_campaign(
    folder: Path, code: int, found: Mapping[Path, recordings.Recording]
) -> Iterator[str]:
    yield from _of_any(folder, code, found)
    if (printed := _printed(folder)) is None:
        return
    if code >= 0 and ("stopped" in printed) != (code == 1):
        yield "the exit code and the JSON differ"
    for row in csv.DictReader((folder / "out/results.csv").read_text("utf-8").splitlines()):
        recording = found.get(folder / "out" / row["recording"])
        if row["status"] in ("complete", "aborted", "interrupted"):
            if recording is None or recording.status != row["status"]:
                yield "results.csv and the status differ"
        elif recording and recording.status != "complete":
            yield "results.csv does not show an unfinished run"


USERS = {
    "run": User(_run, _of_run),
    "script": User(partial(_script, _SCRIPT), _of_script),
    "connection": User(partial(_script, _STEERED), _of_script),
    "campaign": User(_campaign, _of_campaign),
    "pytest": User(_tests, _of_any),
}
