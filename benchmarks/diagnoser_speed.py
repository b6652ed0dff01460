"""Diagnoser speed and memory

A healthy virtual 2P pack with cross-over sensing, under FUDS and recharged now and then. Each
diagnoser does its whole job through `replay`. pandas computes only the rolling coefficients of
neighbouring sensors, over 80 rows, in the faster of two ways: pair by pair, or frame against frame.
Times are the least CPU time of nine turns, after compilation. Jobs that are compared take turns,
since a shared machine's speed drifts. Memory is the peak that Python and numpy allocate while
diagnosing, beyond the recording itself. With the third-party data, `signature` is also timed on
each file of 10,000 rows or more, and on the drive with held values repeated to that length; its
target there is at most 5 times pandas's time.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bench.config.simulation import Simulation
from bench.virtual.pack import VirtualPack
from benchmarks import Skipped, data_folder, real_packs, table
from diagnosis import load_cell, replay
from drivers.clock import VirtualClock
from profiles import cycle
from recordings import Layout, Recording, Signals

MODULES, SAMPLES, WINDOW, TURNS = 96, 10_000, 80, 9
TARGETS = {"pcc": 5, "signature": 1}


def healthy_run(modules: int, samples: int) -> Recording:
    layout, cell, clock = Layout(modules, 2, "crossover"), load_cell("nca-3200"), VirtualClock()
    pack = VirtualPack(layout, cell, Simulation(), clock, seed=0, soc=0.8)
    time_s = np.arange(float(samples))
    load_a = cycle("fuds").scaled(12.8).at(time_s)
    rows = np.empty((samples, modules + 2))
    charge_c, charging = 0.0, False
    for row, current_a in zip(rows, load_a, strict=True):
        charging = charge_c < (0 if charging else -0.4 * 3600 * 2 * cell.capacity_ah)
        pack.drive(3.2 if charging else current_a, 0.0, 4.3 * modules)
        clock.sleep_until(clock.now() + 1)
        row[:2], row[2:] = pack.terminals(), pack.sensors()[:modules]
        charge_c += row[1]
    signals = Signals(time_s, rows[:, 2:].copy(), rows[:, 1].copy(), rows[:, 0].copy())
    return Recording(signals, layout, cell.to_dict())


def cpu_s(*jobs: Callable[[], object]) -> list[float]:
    least_s = [math.inf] * len(jobs)
    for _ in range(TURNS + 1):  # The first compiles.
        for number, job in enumerate(jobs):
            start_s = time.process_time()
            job()
            least_s[number] = min(least_s[number], time.process_time() - start_s)
    return least_s


def peak_mb(job: Callable[[], object]) -> float:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def beside_pandas_s(recording: Recording, *jobs: Callable[[], object]) -> list[float]:
    """The time that pandas takes on a recording, and then each job's."""
    frame = pd.DataFrame(recording.signals.voltage_v)
    following = pd.DataFrame(np.roll(recording.signals.voltage_v, -1, axis=1))
    by_pairs_s, by_frames_s, *own_s = cpu_s(
        lambda: [frame[i].rolling(WINDOW).corr(following[i]) for i in frame],
        lambda: frame.rolling(WINDOW).corr(following),
        *jobs,
    )
    return [min(by_pairs_s, by_frames_s), *own_s]


def on_real_files() -> str:
    rows, folder = [], data_folder() / "packs"
    for title, file in (real_packs.FAULTY | real_packs.HEALTHY).items():
        recording = replace(real_packs.load(folder / file), faults=None)
        signals = recording.signals
        if "held" in file:
            laps, within = np.divmod(np.arange(SAMPLES), len(signals))
            time_s = signals.time_s[within] + laps * (np.ptp(signals.time_s) + 1)
            recording = replace(recording, signals=replace(signals[within], time_s=time_s))
        if len(recording.signals) >= SAMPLES:
            peer_s, own_s = beside_pandas_s(recording, partial(replay, recording))
            size = "{1} by {0:,}".format(*recording.signals.voltage_v.shape)
            times = (f"{1e3 * time_s:.0f} ms" for time_s in (own_s, peer_s))
            rows.append([title, size, *times, f"{own_s / peer_s:.1f}"])
    return table(["File", "Size", "`signature`", "pandas", "Times as long"], rows)


def measure() -> str:
    longer, wider = healthy_run(MODULES, 10 * SAMPLES), healthy_run(10 * MODULES, SAMPLES)
    base = Recording(longer.signals[:SAMPLES], longer.layout, longer.cell)
    peer_s, *times_s = beside_pandas_s(base, *(partial(replay, base, name) for name in TARGETS))
    speed = [["pandas, coefficients alone", f"{1e3 * peer_s:.0f} ms", "1", ""]]
    scaling = []
    for (name, target), own_s in zip(TARGETS.items(), times_s, strict=True):
        jobs = [partial(replay, recording, name) for recording in (base, longer, wider)]
        base_s, longer_s, wider_s = cpu_s(*jobs)
        speed.append([f"`{name}`", f"{1e3 * own_s:.0f} ms", f"{peer_s / own_s:.1f}", f"{target}"])
        ratios = (f"{time_s / base_s:.1f}" for time_s in (longer_s, wider_s))
        scaling.append([f"`{name}`", *ratios, *(f"{peak_mb(job):.1f} MB" for job in jobs[:2])])
    speed.append(["The paper's, in MATLAB on a Core i5-8400", "1417 ms", "", ""])
    size = f"{MODULES} modules by {SAMPLES:,} samples"
    growth = ["Time, 10 x samples", "Time, 10 x modules", "Memory", "Memory, 10 x samples"]
    tables = [
        table([size, "Time", "Times as fast", "Target"], speed),
        table(["", *growth], scaling),
    ]
    with suppress(Skipped):
        tables.append(on_real_files())
    return "\n\n".join(tables)
