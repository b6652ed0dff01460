"""Keeping time.

`packbench run` plays FUDS in real time against `packbench emulate virtual-2p6s`, with a short held
by renewed pulses and live diagnosis on: five minutes at 10 Hz and, on a second rig meanwhile, at
1 Hz. Then 96 modules on two loggers are run for two minutes at 1 Hz. The emulators take their
documented time to reply. Lateness is from a tick's due time to its start, as recorded. Drift is the
median lateness of the last tenth less that of the first. Target: p99 under 10 ms at 10 Hz.
"""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import recordings
from benchmarks import table
from benchmarks._emulated import emulation

DURATION_S = 300
EXPERIMENT = {
    "step": [{"profile": "fuds", "peak_a": 12.8, "duration_s": DURATION_S}],
    "fault": [{"kind": "short", "location": 5, "size": 9.1, "start_s": 200, "end_s": 260}],
}


def describe(name: str, recording: recordings.Recording) -> list[str]:
    late_ms = 1000 * recording.extras["lateness_s"]
    tenth = len(late_ms) // 10
    drift_ms = np.median(late_ms[-tenth:]) - np.median(late_ms[:tenth])
    figures = (*np.percentile(late_ms, [50, 99, 100]), drift_ms)
    return [
        name,
        f"{len(late_ms)} of {len(late_ms) + recording.metadata['missed_samples']}",
        *(f"{f:.2f}" for f in figures),
    ]


def large_pack() -> recordings.Recording:
    with TemporaryDirectory() as scratch:
        bench, out = Path(scratch, "96s.toml"), Path(scratch, "run.h5")
        bench.write_text('base = "virtual-2p6s"\npack = { series = 96 }', encoding="utf-8")
        step = {"profile": "fuds", "peak_a": 12.8, "duration_s": 120}
        short = {"kind": "short", "location": 5, "size": 9.1, "start_s": 60}
        with emulation(Path(scratch), str(bench)) as rig:
            with rig.running({"step": [step], "fault": [short]}, out) as run:
                run.wait()
            return recordings.read(out)


def measure() -> str:
    with ExitStack() as stack:
        runs = {}
        for hertz in (10, 1):
            folder = Path(stack.enter_context(TemporaryDirectory()))
            rig, out = stack.enter_context(emulation(folder)), folder / "run.h5"
            experiment = {**EXPERIMENT, "sample_period_s": 1 / hertz}
            runs[hertz] = stack.enter_context(rig.running(experiment, out)), out
        rows = []
        for hertz, (run, out) in runs.items():
            run.wait()
            rows.append(describe(f"{hertz} Hz", recordings.read(out)))
    rows.append(describe("1 Hz, 96 modules", large_pack()))
    return table(["Rate", "Samples", "Median (ms)", "p99 (ms)", "Worst (ms)", "Drift (ms)"], rows)
