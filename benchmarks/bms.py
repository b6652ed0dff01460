"""A BMS in the loop.

`packbench run` plays FUDS at 10 Hz for two minutes against `packbench emulate virtual-bms`, with
live diagnosis on. python-can listens through socketcand on loopback. Besides its own 40 frames a
second, the emulated BMS sends numbered ones; a frame is lost if its number is missing from the
recording, and the bench is behind by those sent and not yet heard when it hung up. 8,000 a second
fill a 1 Mbit/s bus. Then three runs at each of 10 Hz and 1 Hz are killed with all their side
processes, and the newest recorded number is compared with how many had been sent. Targets at 2,000
frames a second: none lost, p99 lateness under 10 ms, and under 1 s lost to a kill.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import recordings
from benchmarks import table
from benchmarks._emulated import Emulation, emulation, kill_with_children, wait_for

DURATION_S, KILLS = 120, 3
RATE_HZ, FLOODS_HZ = 2000, (8000, 20_000)
FILLER_ID = 0x700


@contextmanager
def loaded_bus(frames_hz: int) -> Iterator[Emulation]:
    with TemporaryDirectory() as scratch:
        bench = Path(scratch, "bms.toml")
        text = f'base = "virtual-bms"\nbms.emulated.filler_hz = {frames_hz}'
        bench.write_text(text, encoding="utf-8")
        with emulation(Path(scratch), str(bench)) as rig:
            yield rig


def experiment(hertz: int) -> dict[str, object]:
    step = {"profile": "fuds", "peak_a": 6.4, "duration_s": DURATION_S}
    return {"sample_period_s": 1 / hertz, "step": [step]}


def numbers(recording: recordings.Recording) -> list[int]:
    fillers = (frame for frame in recording.can_frames() if frame.id == FILLER_ID)
    return [int.from_bytes(frame.data, "little") for frame in fillers]


def unheard_s(rig: Emulation, heard: list[int], frames_hz: int) -> float:
    """The count is read once the emulator has seen the link drop, so it errs on the long side."""
    time.sleep(0.5)
    return float(rig.truth()["bms"]["fillers_sent"] - 1 - heard[-1]) / frames_hz


def timing(frames_hz: int) -> list[str]:
    with loaded_bus(frames_hz) as rig:
        with rig.running(experiment(10), out := rig.folder / "run.h5") as run:
            run.wait()
        recording = recordings.read(out)
        heard = numbers(recording)
        behind_s = unheard_s(rig, heard, frames_hz)
    late_ms = 1000 * recording.extras["lateness_s"]
    return [
        f"{frames_hz:,}",
        str(recording.status),
        f"{len(late_ms)} of {len(late_ms) + recording.metadata['missed_samples']}",
        f"{len(heard):,}",
        f"{heard[-1] - heard[0] + 1 - len(set(heard)):,}",
        f"{behind_s:.2f}",
        *(f"{figure:.2f}" for figure in np.percentile(late_ms, [50, 99, 100])),
    ]


def lost_to_a_kill_s(hertz: int, after_s: float) -> float:
    with loaded_bus(RATE_HZ) as rig:
        with rig.running(experiment(hertz), out := rig.folder / "run.h5") as run:
            wait_for(lambda: rig.truth()["output_on"])
            time.sleep(after_s)
            kill_with_children(run)
        return unheard_s(rig, numbers(recordings.read(out)), RATE_HZ)


def measure() -> str:
    headings = ["Frames a second", "Run", "Samples", "Frames", "Lost", "Behind (s)"]
    headings += ["Median lateness (ms)", "p99 (ms)", "Worst (ms)"]
    runs = table(headings, map(timing, (RATE_HZ, *FLOODS_HZ)))
    kills = [
        [f"{hertz} Hz", f"{max(lost_to_a_kill_s(hertz, 3 + n / KILLS) for n in range(KILLS)):.2f}"]
        for hertz in (10, 1)
    ]
    return f"{runs}\n\n{table(['Killed at', 'Most lost (s)'], kills)}"
