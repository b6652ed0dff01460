"""`residual` on modules as a logger sees them.

Each rig is a virtual 2s3p module whose cells' resistances are 10 to 40 % off the built-in cell's,
with less capacity, a shifted open-circuit curve, uneven wiring and shunts 0.7 % off. A logger takes
0.3 s over its 18 channels, in steps of 0.5 mV and 2 mA, and the tester's steps drift through that
scan once or twice in each run of 600 s. Each rig has a healthy run, a run with a fault from between
150 and 400 s, and one with a flaw from the first row. The faults are leaks of 3.3 and 10 ohm, 10
milliohm in a contact, switch, busbar or cell, 50 mV of open-circuit voltage, and sensors off by
20 mV, 0.3 A or 3 K (the pack's by 50 mV or 0.5 A). The flaws are leaks of 10 and 20 ohm, and 15 or
20 milliohm in a switch, contact or cell. A flaw is pointed out by a verdict, or by an observation
at its cell (for a leak, in its row). Calibration is on a fourth, healthy run. The held-out rigs
have other seeds, more noise, three other cycles and another order of scan, and were not run during
development. Targets: 85 % found, one false verdict in 25 runs, and 95 % pointed out.
"""

import numpy as np

import diagnosis
from benchmarks import table
from benchmarks._calibrations import calibration_on
from benchmarks._logged_modules import DEVELOPMENT, HELD_OUT, MODULE, Rigs, logged_run
from diagnosis.calibration.file import Calibration
from recordings import FAULT_KINDS, Fault

FAULTS = (
    *(("bypass_leak", 3.3), ("bypass_leak", 10), ("contact_resistance", 0.01)),
    *(("cell_resistance", 0.01), ("voltage_sensor", 0.02), ("current_sensor", 0.3)),
    *(("pack_current_sensor", 0.5), ("pack_voltage_sensor", 0.05), ("temperature_sensor", 3)),
    *(("cell_ocv", -0.05), ("positive_busbar", 0.01), ("active_resistance", 0.01)),
)
FLAWS = (
    *(("bypass_leak", 10), ("contact_resistance", 0.02), ("cell_resistance", 0.02)),
    *(("bypass_leak", 20), ("active_resistance", 0.015)),
)
RIGS = {"development": (DEVELOPMENT, 12), "held out": (HELD_OUT, 48)}
CALIBRATED_RIGS = 12
_STANDING = ("standing_leak", "bad_joint", "weak_cell")


def drawn(kinds: tuple[tuple[str, float], ...], seed: int, *, standing: bool) -> Fault:
    random, (kind, size) = np.random.default_rng(seed), kinds[seed % len(kinds)]
    location = int(random.integers(FAULT_KINDS[kind].locations(MODULE))) + 1
    return Fault(kind, location, size, -1 if standing else int(random.integers(150, 400)))


def counts(rigs: Rigs, rig: int) -> list[list[int]]:
    """Uncalibrated, then calibrated: found, false, pointed out, by a verdict, and false flaws."""
    seed = rigs.first_seed + rig
    fault, flaw = drawn(FAULTS, seed, standing=False), drawn(FLAWS, seed, standing=True)
    runs = [logged_run(rigs, rig, faults, run=n) for n, faults in enumerate([[], [fault], [flaw]])]
    width = MODULE.parallel if flaw.kind == "bypass_leak" else 1
    calibrations: list[Calibration | None] = [None]
    if rig < CALIBRATED_RIGS:
        calibrations.append(calibration_on(logged_run(rigs, rig, run=3), "residual"))
    rows = []
    for calibration in calibrations:
        healthy, faulty, flawed = (diagnosis.replay(run, calibration=calibration) for run in runs)
        assert healthy.score and faulty.score and flawed.score
        observed = any(
            o.kind in _STANDING and (o.location - 1) // width == (flaw.location - 1) // width
            for o in flawed.observations
            if o.location
        )
        rows.append(
            [
                faulty.score.found,
                healthy.score.false_alarms + faulty.score.false_alarms + flawed.score.false_alarms,
                flawed.score.found or observed,
                flawed.score.found,
                any(o.kind in _STANDING for o in healthy.observations),
            ]
        )
    return rows


def measure() -> str:
    rows = []
    for title, (rigs, count) in RIGS.items():
        results = [counts(rigs, rig) for rig in range(count)]
        for index, calibrated in enumerate(("no", "yes")):
            each = [result[index] for result in results if index < len(result)]
            found, false, pointed, by_verdict, misplaced = np.sum(each, axis=0).tolist()
            rows.append(
                [
                    title,
                    calibrated,
                    f"{found} of {len(each)} ({found / len(each):.0%})",
                    f"{false} in {3 * len(each)} runs",
                    f"{pointed} of {len(each)} ({pointed / len(each):.0%})",
                    by_verdict,
                    f"{misplaced} of {len(each)}",
                ]
            )
    headings = ["Rigs", "Calibrated", "Faults found", "False verdicts", "Flaws pointed out"]
    return table([*headings, "by a verdict", "Healthy runs said to have a flaw"], rows)
