"""Diagnosers on other people's data.

Each file is replayed as it is, with no cell model and no option but `--parallel 2` for the Leaf.
Shorts are scored against their authors' labels; the cars and the Leaf have none, so every verdict
is counted. All these files were in view during development. Then a 30 mV drop of 30 s is added to
the real 20-cell run, at a random cell and a random healthy time: 100 times anywhere, and 100 times
inside its bursts of scan skew. Targets for `signature`: all 5 shorts within 3 s and nothing else;
95 % of the added ones within 5 s; nothing on the Leaf; car2's cell 82 pointed out, with at most
three other verdicts on either car.
The two `pcc` columns cover only the first 1,000 rows of each car.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import diagnosis
import recordings
from benchmarks import data_folder, table
from recordings import Fault, Recording

LAB = "lab_20s_short_circuit/fuds_short_cell03.csv"
FILES = {
    "Real 20-cell run": LAB,
    "Simulated 12s": "simulated_12s_short_circuit/wltc_short_cell01.csv",
    "Leaf 0.3C": "leaf_2p6s/discharge_0p3c.csv",
    "Leaf 1C": "leaf_2p6s/discharge_1c.csv",
    "Leaf 2C": "leaf_2p6s/discharge_2c.csv",
    "car2": "ev_field/car2.csv.gz",
    "car3": "ev_field/car3.csv.gz",
}
TRIALS, DROP_V, DROP_S, WITHIN_S = 100, 0.03, 30, 5
CAR_ROWS = 1000
SKEWED_V = 0.02


def load(path: Path) -> Recording:
    recording = recordings.read(path, parallel=2 if "leaf" in path.parent.name else None)
    labels = path.with_name("events.csv")
    return (
        replace(recording, faults=recordings.read_faults(labels)) if labels.exists() else recording
    )


def describe(result: diagnosis.Diagnosis) -> str:
    if score := result.score:
        named = [o for o in score.outcomes if o.verdict and o.verdict.kind == "short"]
        delays_s = [o.delay_s for o in named if o.delay_s is not None]
        slowest = f", within {max(delays_s):.1f} s" if delays_s else ""
        return f"{len(delays_s)} of {score.faults}{slowest}; {score.false_alarms} false alarms"
    said = [f"{verdict.kind} at {verdict.location}" for verdict in result.verdicts]
    low = [str(o.location) for o in result.observations if o.kind == "low_cell"]
    verdicts = f"{len(said)} verdicts" if len(said) > 3 else ", ".join(said) or "no verdict"
    return verdicts + (f"; observed low: {', '.join(low)}" if low else "")


def healthy_rows(lab: Recording, in_bursts: bool) -> list[int]:
    """Rows after the first minute, and clear of the labelled shorts."""
    time_s, volts = lab.signals.time_s, lab.signals.voltage_v
    clear = (time_s > time_s[0] + 60) & (time_s < time_s[-1] - DROP_S)
    for fault in lab.faults or ():
        clear &= (time_s < fault.start_s - DROP_S - 10) | (time_s > (fault.end_s or 0) + 10)
    skewed = np.ptp(np.diff(volts, axis=0, prepend=volts[:1]), axis=1) > SKEWED_V
    bursts = np.convolve(skewed, np.ones(11), "same") >= 3
    return np.flatnonzero(clear & bursts if in_bursts else clear).tolist()


def is_found(lab: Recording, row: int, cell: int) -> bool:
    start_s = float(lab.signals.time_s[row])
    signals = lab.signals[lab.signals.time_s < start_s + DROP_S]
    signals.voltage_v[row:, cell] -= DROP_V
    added = Fault("short", cell + 1, None, start_s)
    score = diagnosis.replay(replace(lab, signals=signals, faults=(added,))).score
    assert score
    outcome = score.outcomes[0]
    named = outcome.verdict is not None and outcome.verdict.kind == "short"
    # The rows are a shade over a second apart.
    return named and outcome.delay_s is not None and round(outcome.delay_s, 1) <= WITHIN_S


def measure() -> str:
    folder, names, rows = data_folder() / "packs", ("signature", "pcc", "pcc-plain"), []
    for title, file in FILES.items():
        whole = load(folder / file)
        start = replace(whole, signals=whole.signals[:CAR_ROWS]) if "car" in title else whole
        results = (diagnosis.replay(whole if n == "signature" else start, n) for n in names)
        rows.append([title, *map(describe, results)])
    lab, random = load(folder / LAB), np.random.default_rng(0)
    with ProcessPoolExecutor(2) as pool:
        for title, in_bursts in (("30 mV added anywhere", False), ("30 mV added in bursts", True)):
            starts = random.choice(healthy_rows(lab, in_bursts), TRIALS)
            cells = random.integers(lab.layout.series, size=TRIALS).tolist()
            found = sum(pool.map(partial(is_found, lab), starts, cells, chunksize=10))
            rows.append([title, f"{found} of {TRIALS} within {WITHIN_S} s", "", ""])
    return table(["File", *(f"`{name}`" for name in names)], rows)
