"""`pcc` and `residual`, calibrated and not.

The real 20-cell run is calibrated on its rows before 760 s; the first of its five shorts comes at
763 s. Its cell is unknown, so `nca-3200` stands in. This file was in view during development.
Targets when calibrated: `residual` finds all five with at most two other verdicts, and `pcc` four
with at most ten.

The simulated packs are drawn as for the `diagnosers` benchmark, with 1 mV of noise and one fault of
the published sizes in each run. Each is calibrated on 3,000 s of its cycle with other noise: once
on the same pack, and once on another of the same build. The held-out seeds were not run during
development. Target for calibrated `pcc`: 60 % found, and at most three false verdicts in 20 runs.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import diagnosis
import recordings
from benchmarks import data_folder, table
from benchmarks._calibrations import calibration_on
from benchmarks._scenarios import DEVELOPMENT, PUBLISHED, UNEQUAL, Scenario, ScenarioRanges
from recordings import Recording

LAB, LAB_CELL, LAB_HEALTHY_S = "packs/lab_20s_short_circuit", "nca-3200", 760
RUNS, NOISE_V, HEALTHY_S = 40, 1e-3, 3000
_FIRST_SEED, _ANOTHER_PACK = 50_000, 5000


def noisy_run(settings: ScenarioRanges, seed: int, *, faulty: bool, pack: int = 0) -> Recording:
    """The noise is added here, since a pack's own seed would repeat it in every run."""
    scenario = Scenario(settings, _FIRST_SEED + seed, (0.0,))
    scenario.seed += pack
    duration_s = HEALTHY_S
    if faulty:
        start_s = scenario.random.randrange(400, 1800)
        scenario.add(PUBLISHED[seed % len(PUBLISHED)], start_s)
        duration_s = start_s + 600
    recording = scenario.run(duration_s)
    signals, random = recording.signals, np.random.default_rng([scenario.seed, faulty])
    assert signals.pack_voltage_v is not None
    noisy = replace(
        signals,
        voltage_v=random.normal(signals.voltage_v, NOISE_V),
        pack_voltage_v=random.normal(signals.pack_voltage_v, NOISE_V),
    )
    return replace(recording, signals=noisy)


def simulated(settings: ScenarioRanges) -> Iterator[list[object]]:
    runs = [noisy_run(settings, seed, faulty=True) for seed in range(RUNS)]
    for title, pack in (("no", None), ("the same pack", 0), ("another pack", _ANOTHER_PACK)):
        scores = []
        for seed, run in enumerate(runs):
            calibration = None
            if pack is not None:
                calibration = calibration_on(
                    noisy_run(settings, seed, faulty=False, pack=pack), "pcc"
                )
            if score := diagnosis.replay(run, "pcc", calibration=calibration).score:
                scores.append(score)
        found, false = sum(s.found for s in scores), sum(s.false_alarms for s in scores)
        yield [
            title,
            f"{found} of {len(scores)} ({found / len(scores):.0%})",
            f"{false} ({20 * false / len(scores):.1f} in 20 runs)",
        ]


def real() -> Iterator[list[object]]:
    folder = data_folder() / LAB
    run = recordings.read(folder / "fuds_short_cell03.csv")
    for name in ("residual", "pcc"):
        result = diagnosis.calibrate(run, name, cell=LAB_CELL, until_s=LAB_HEALTHY_S)
        for calibration in (None, result.calibration):
            score = diagnosis.replay(
                run, name, cell=LAB_CELL, faults=folder / "events.csv", calibration=calibration
            ).score
            assert score
            slowest_s = max(outcome.delay_s or 0.0 for outcome in score.outcomes)
            yield [
                f"`{name}`",
                "yes" if calibration else "no",
                f"{score.found} of {score.faults}, within {slowest_s:.0f} s",
                score.false_alarms,
                _millivolts(result.smallest_step_v if calibration else None),
            ]


def measure() -> str:
    lab = table(
        ["Real run", "Calibrated", "Shorts found", "Other verdicts", "Smallest step"], real()
    )
    rows = [
        [title, *row]
        for title, settings in (("development", DEVELOPMENT), ("held out", UNEQUAL))
        for row in simulated(settings)
    ]
    headings = ["`pcc` at 1 mV", "Calibrated", "Found", "False verdicts"]
    return f"{lab}\n\n{table(headings, rows)}"


def _millivolts(step_v: float | None) -> str:
    return f"{1e3 * step_v:.2g} mV" if step_v else ""
