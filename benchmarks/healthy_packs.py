"""False alarms on healthy simulated packs.

The default diagnoser watches healthy virtual packs, drawn as for the `diagnosers` benchmark, from
95 % charge down to 10 % with 0.1 to 2 mV of noise: 500 pack-hours with the development settings and
500 held out. Target: no false alarm.
"""

from concurrent.futures import ProcessPoolExecutor

import diagnosis
from benchmarks import table
from benchmarks._scenarios import healthy
from benchmarks.diagnosers import SETTINGS

HOURS = 500
RUNS_AT_A_TIME = 10


def watch(job: tuple[str, int]) -> tuple[float, list[str]]:
    settings, seed = job
    recording = healthy(SETTINGS[settings], seed)
    verdicts = diagnosis.replay(recording).verdicts
    said = [f"{v.kind} at {v.time_s:g} s of run {seed}" for v in verdicts]
    return float(recording.signals.time_s[-1]) / 3600, said


def measure() -> str:
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for settings in SETTINGS:
            results: list[tuple[float, list[str]]] = []
            while (hours := sum(run_h for run_h, _ in results)) < HOURS:
                seeds = range(len(results), len(results) + RUNS_AT_A_TIME)
                results += pool.map(watch, [(settings, seed) for seed in seeds])
            alarms = [alarm for _, said in results for alarm in said]
            rows.append(
                [settings, len(results), f"{hours:.0f}", len(alarms), "; ".join(alarms[:5])]
            )
    return table(["Settings", "Runs", "Pack-hours", "False alarms", "The first few"], rows)
