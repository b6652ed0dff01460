"""Detection and isolation on switched packs

Each of the 86 faults of the 2s3p module is injected into `virtual-2s3p` at its default noise
(0.1 mV, 2 mA, 0.02 K), 200 s into 380 s of WLTP at a peak of 15 A, and diagnosed by `residual`.
A passive run keeps every cell active. An active run has a rest and a self-test before the cycle and
a self-test after it, and isolates after a verdict. Delays count from when the fault can show.
A healthy run drives, and takes 15 random legal states for 20 s each.
On `virtual-mmc`, a fault is injected into an arm of three held in each state of Table II of
Hashemniya et al. (2023), and its candidates are compared with the table.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from statistics import median
from typing import Any

import numpy as np

import bench
import diagnosis
from benchmarks import table
from diagnosis.residual.isolation import self_test_states
from diagnosis.scoring import Outcome, Score
from diagnosis.structural.arm import SETUPS
from recordings import FAULT_KINDS, Layout
from recordings.layout import format_state, legal_states

MODULE = Layout(2, 3, topology="reconfigurable")
SIZES = {
    "voltage_sensor": 0.02,
    "current_sensor": 0.2,
    "temperature_sensor": 3.0,
    "pack_current_sensor": 0.3,
    "pack_voltage_sensor": 0.05,
    "cell_ocv": -0.03,
    "cell_resistance": 0.008,
    "rc_resistance": 0.012,
    "rc_capacitance": -400.0,
    "contact_resistance": 0.005,
    "positive_busbar": 0.005,
    "negative_busbar": 0.005,
    "active_resistance": 0.005,
    "bypass_resistance": 0.01,
    "active_leak": 3.3,
    "bypass_leak": 3.3,
}
HEALTHY_RUNS = 100
_START_S, _CYCLE_S, _HOLD_S, _REST_S = 200, 380, 5, 30

# Table II: the kinds that stay merged, by setup, in a bypassed submodule, in the only inserted one
# and in one of several inserted. The open-circuit voltage stands for the cell's four parameters.
_CELL, _SENSOR, _ARM = "cell_ocv", "voltage_sensor", "pack_current_sensor"
TABLE_II = {
    "I": ({_CELL, _SENSOR}, {_CELL, _SENSOR, _ARM}, {_CELL, _SENSOR}),
    "II": ({_CELL, _SENSOR}, {_CELL, _ARM}, set()),
    "III": ({_CELL, _SENSOR}, {_CELL, _SENSOR}, {_CELL, _SENSOR}),
    "IV": ({_CELL, _SENSOR}, set(), set()),
}
ARM_STATES = ("BFF", "FBB", "FFF")
ARM_SIZES = {_CELL: -0.05, _SENSOR: 0.05, _ARM: 10.0}


def module_run(kind: str, location: int, active: bool, seed: int) -> Score:
    cycle = {"profile": "wltp", "peak_a": 15, "duration_s": _CYCLE_S}
    test, rest = {"self_test": True}, {"rest": True, "duration_s": _REST_S}
    start_s = _START_S + (_REST_S + _HOLD_S * len(self_test_states(MODULE))) * active
    experiment: dict[str, Any] = {
        "step": [rest, test, cycle, test] if active else [cycle],
        "fault": [{"kind": kind, "location": location, "size": SIZES[kind], "start_s": start_s}],
    }
    if active:
        experiment["live"] = {"isolate": True, "hold_s": _HOLD_S}
    return _scored(bench.run(experiment, "virtual-2s3p", seed=seed))


def healthy_run(seed: int) -> Score:
    random = np.random.default_rng(seed)
    states = [format_state(state, MODULE) for state in legal_states(MODULE)]
    steps = [
        {"profile": "dst", "peak_a": 8, "duration_s": 45, "switches": states[0]},
        *(
            {"current_a": float(random.uniform(-6, 2)), "duration_s": 20, "switches": str(state)}
            for state in random.choice(states, 15)
        ),
        {"profile": "wltp", "peak_a": 15, "duration_s": 150, "switches": states[0]},
    ]
    experiment = {"step": steps, "soc": float(random.uniform(0.3, 0.9))}
    return _scored(bench.run(experiment, "virtual-2s3p", seed=seed))


def arm_candidates(kind: str, state: str) -> dict[str, set[tuple[str, int]]]:
    """By setup, all that its verdicts name for a fault in the first submodule."""
    experiment = {
        "step": [{"sine_a": 40, "duration_s": 0.06, "switches": state}],
        "fault": [{"kind": kind, "location": 1, "size": ARM_SIZES[kind], "start_s": 0.033}],
    }
    recording = bench.run(experiment, {"base": "virtual-mmc", "pack": {"series": len(state)}})
    named = {}
    for setup, (cell_currents, arm_voltage) in SETUPS.items():
        signals = replace(
            recording.signals,
            cell_current_a=recording.signals.cell_current_a if cell_currents else None,
            pack_voltage_v=recording.signals.pack_voltage_v if arm_voltage else None,
        )
        named[setup] = {
            site
            for verdict in diagnosis.replay(replace(recording, signals=signals)).verdicts
            for site in verdict.candidates or [(verdict.kind, verdict.location)]
        }
    return named


def measure() -> str:
    faults = [(k, at + 1) for k in SIZES for at in range(FAULT_KINDS[k].locations(MODULE))]
    kinds, locations = zip(*faults, strict=True)
    with ProcessPoolExecutor(2) as pool:
        passive, active = (
            list(pool.map(module_run, kinds, locations, [on] * len(faults), range(len(faults))))
            for on in (False, True)
        )
        healthy = list(pool.map(healthy_run, range(HEALTHY_RUNS)))
    headings = ["fault", "size", "faults"]
    for mode in ("passive", "active"):
        headings += [f"{mode}: detected", "isolated", "median delay"]
    rows = [
        [
            f"`{kind}`",
            f"{size:g} {FAULT_KINDS[kind].unit}",
            kinds.count(kind),
            *_tally(passive, kind),
            *_tally(active, kind),
        ]
        for kind, size in SIZES.items()
    ]
    rows.append(["**all**", "", len(faults), *_tally(passive), *_tally(active)])
    return "\n\n".join(
        [table(headings, rows), _targets(passive, active, healthy), table(*_against_table_ii())]
    )


def _scored(recording: Any) -> Score:
    score = diagnosis.replay(recording).score
    assert score
    return score


def _detected(scores: Sequence[Score], kind: str | None = None) -> Iterator[Outcome]:
    """A verdict of any sort counts, so that a wrong one is not hidden as a miss."""
    for score in scores:
        outcome = score.outcomes[0]
        if kind in (None, outcome.fault.kind) and (outcome.verdict or score.unmatched):
            yield outcome


def _tally(scores: Sequence[Score], kind: str | None = None) -> list[object]:
    detected = list(_detected(scores, kind))
    delays = [each.visible_delay_s for each in detected if each.visible_delay_s is not None]
    isolated = sum(each.isolated for each in detected)
    return [len(detected), isolated, f"{median(delays):.0f} s" if delays else ""]


def _targets(passive: Sequence[Score], active: Sequence[Score], healthy: Sequence[Score]) -> str:
    detected = list(_detected([*passive, *active]))
    right = sum(outcome.result == "found" for outcome in detected)
    errors = [outcome.size_error for outcome in detected if outcome.size_error is not None]
    return table(
        ["", "measured", "target"],
        [
            [
                "true fault among the candidates",
                f"{right} of {len(detected)} detections ({right / len(detected):.1%})",
                "98 %",
            ],
            ["median size error", f"{median(errors):.1%}", ""],
            [
                "further verdicts in runs with a fault",
                sum(score.false_alarms for score in [*passive, *active]),
                "",
            ],
            [
                f"verdicts in {len(healthy)} healthy runs with switching",
                sum(score.false_alarms for score in healthy),
                0,
            ],
        ],
    )


def _against_table_ii() -> tuple[list[str], list[list[str]]]:
    cases = list(product(range(len(ARM_STATES)), ARM_SIZES))
    named = [arm_candidates(kind, ARM_STATES[column]) for column, kind in cases]
    rows = []
    for setup, classes in TABLE_II.items():
        same, sharper, other = 0, 0, 0
        for (column, kind), by_setup in zip(cases, named, strict=True):
            merged = classes[column] if kind in classes[column] else {kind}
            allowed, said = {(each, 1) for each in merged}, by_setup[setup]
            agrees = (kind, 1) in said and said <= allowed
            same += said == allowed
            sharper += agrees and said != allowed
            other += not agrees
        rows.append([setup, str(same), str(sharper), str(other)])
    return ["converter setup", "candidates as in Table II", "fewer, and right", "otherwise"], rows
