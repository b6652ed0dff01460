"""Keeping time.

`packbench run` plays FUDS in real time against `packbench emulate virtual-2p6s`, with a short held
by renewed pulses and live diagnosis on: five minutes at 10 Hz and, on a second rig meanwhile, at
1 Hz. Lateness is from a tick's due time to its start, as recorded. Drift is the median lateness of
the last tenth less that of the first. Target: p99 under 10 ms at 10 Hz.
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


def describe(hertz: int, recording: recordings.Recording) -> list[str]:
    late_ms = 1000 * recording.extras["lateness_s"]
    tenth = len(late_ms) // 10
    drift_ms = np.median(late_ms[-tenth:]) - np.median(late_ms[:tenth])
    figures = (*np.percentile(late_ms, [50, 99, 100]), drift_ms)
    return [
        f"{hertz} Hz",
        f"{len(late_ms)} of {hertz * DURATION_S}",
        *(f"{f:.2f}" for f in figures),
    ]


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
            rows.append(describe(hertz, recordings.read(out)))
    return table(["Rate", "Samples", "Median (ms)", "p99 (ms)", "Worst (ms)", "Drift (ms)"], rows)
