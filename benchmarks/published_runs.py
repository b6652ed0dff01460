"""The published runs

Runs A to E of Lin, Chen and Zhou (2025), as in `examples/`, on `virtual-2p6s` with 20 seeds each:
0.1 mV of noise, and the pack's voltage in 1 mV steps. The paper's figures are of one run each on
real cells. Delays are medians, from the moment the fault can show, with that from its start in
brackets where it differs. The targets for `pcc` are 95 % found, 4 s, 10 % in size, and to be sooner
than `pcc-plain` on run C. An open cell has no injected size, so its estimate is given.

The state-of-charge filter runs on CALCE's measured INR18650-20R traces from 80 % to the cut-off.
It is given the rest voltages of another cell of the type and round guesses at the circuit
(50 and 20 milliohm, 30 s). The truth is counted charge. The target is 3 % after ten minutes;
the paper's largest errors, on its own cells, are 1.97 to 2.70 %.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

import bench
from benchmarks import data_folder, table
from diagnosis import Cell, Outcome, replay
from diagnosis.pcc import SocFilter
from recordings.model import Array

EXAMPLES = Path(__file__).parents[1] / "examples"
SEEDS = 20
DIAGNOSERS = ("pcc", "pcc-plain", "signature")
PAPER = {
    ("a", "connection", "pcc"): "1 s, 7.95 %",
    ("b", "voltage_sensor", "pcc"): "4 s, 1.75 %",
    ("c", "short", "pcc"): "4 s, 5.58 %",
    ("c", "short", "pcc-plain"): "17 s",
    ("d", "open_cell", "pcc"): "2 s, 20.67 milliohm",
    ("e", "short", "pcc"): "1 s, 0.26 %",
    ("e", "open_cell", "pcc"): "1 s",
}


def run_rows(run: str) -> Iterator[list[object]]:
    experiment = bench.load_experiment(EXAMPLES / f"run_{run}.toml")
    recordings = [bench.run(experiment, "virtual-2p6s", seed=seed) for seed in range(SEEDS)]
    for name in DIAGNOSERS:
        scores = [score for recording in recordings if (score := replay(recording, name).score)]
        false_alarms = sum(score.false_alarms for score in scores)
        for outcomes in zip(*(score.outcomes for score in scores), strict=True):
            kind = outcomes[0].fault.kind
            found = [outcome for outcome in outcomes if outcome.result == "found"]
            ours = [f"{len(found)} of {SEEDS}", false_alarms, _delay(found), _size(found)]
            yield [f"{run.upper()}: `{kind}`", f"`{name}`", *ours, PAPER.get((run, kind, name), "")]


def _delay(found: Sequence[Outcome]) -> str:
    if not found:
        return ""
    visible_s = median(outcome.visible_delay_s or 0.0 for outcome in found)
    whole_s = median(outcome.delay_s or 0.0 for outcome in found)
    return f"{visible_s:g} s" + (f" ({whole_s:g} s)" if whole_s != visible_s else "")


def _size(found: Sequence[Outcome]) -> str:
    if errors := [outcome.size_error for outcome in found if outcome.size_error is not None]:
        return f"{100 * median(errors):.1f} % (at most {100 * max(errors):.1f})"
    sizes = [outcome.verdict.size for outcome in found if outcome.verdict and outcome.verdict.size]
    return f"{1e3 * median(sizes):.1f} milliohm" if sizes else ""


def soc_errors(data: Path, trace: str, start_soc: float) -> Array:
    """The filter's error in each row after the first ten minutes."""
    folder = data / "cells" / "calce_inr18650_20r"
    rest = pd.read_csv(folder / "ocv_25c.csv").query("sample == 1 and branch == 'discharge'")
    ratings = {"min_v": 2.5, "max_v": 4.2, "max_charge_a": 4, "max_discharge_a": 20}
    ocv = {"soc": rest.soc.tolist(), "voltage_v": rest.ocv_v.tolist()}
    circuit = {"r0_ohm": 0.05, "r1_ohm": 0.02, "tau1_s": 30}
    cell = Cell.from_dict({"capacity_ah": 2.0, **ratings, "ocv": ocv, "circuit": circuit})
    rows = pd.read_csv(folder / f"{trace}_25c_80soc.csv").query("step >= 7")
    time_s, current_a = rows.time_s.to_numpy(), rows.current_a.to_numpy()
    charge_ah = np.cumsum(np.diff(time_s, prepend=time_s[0]) * current_a) / 3600
    soc = SocFilter(cell, soc=start_soc).update(time_s, current_a, rows.voltage_v)
    return np.abs(soc - 0.8 - charge_ah / cell.capacity_ah)[time_s >= time_s[0] + 600]


def soc_rows(data: Path) -> Iterator[list[str]]:
    for trace in ("fuds", "dst"):
        for start_soc in (0.6, 1.0):
            errors = 100 * soc_errors(data, trace, start_soc)
            start = f"{100 * start_soc:.0f} %"
            yield [trace.upper(), start, f"{errors[0]:.2f} %", f"{errors.max():.2f} %"]


def measure() -> str:
    soc = table(
        ["Trace", "Started at", "Error at 10 min", "Largest after"], soc_rows(data_folder())
    )
    headings = ["Run", "Diagnoser", "Found", "False alarms", "Delay", "Size error", "The paper"]
    return table(headings, (row for run in "abcde" for row in run_rows(run))) + "\n\n" + soc
