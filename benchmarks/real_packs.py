"""Diagnosers on other people's data.

Each file is replayed as it is, with no cell model and no option but `--parallel 2` for the three
Leaf modules. Two files have their authors' labels; in the others every verdict is listed, and what
is in them is model-labelled (see [data](data.md)). All were in view during development. The two
`pcc` columns cover the first 1,000 rows of the unlabelled files.

Silence must not pass, so faults are also added at a random cell and time. The files in which
nothing stands out each get 20 lasting drops of 50 mV and 20 collapses to 30 %, with seeds that
were not used in development. The real 20-cell run gets a 30 mV drop of 30 s, 100 times anywhere and
100 times inside its bursts of scan skew. Targets for `signature`: its 5 shorts within 3 s and
nothing else; 90 % of the drops within five minutes, every collapse within one, and 95 % of the
30 mV drops within 5 s.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import diagnosis
import recordings
from benchmarks import data_folder, table
from recordings import Fault, InputError, Recording

LAB = "lab_20s_short_circuit/fuds_short_cell03.csv"
FAULTY = {
    "Real 20-cell run": LAB,
    "Simulated 12s": "simulated_12s_short_circuit/wltc_short_cell01.csv",
    "95s car, the day it failed": "ev_95s_failure/failure.csv.gz",
    "84s racer, bad joint": "fsae_84s_orion/resistive_joint.csv.gz",
    "84s racer, lost tap": "fsae_84s_orion/lost_tap.csv.gz",
}
HEALTHY = {
    "Leaf modules, 0.3C": "leaf_2p6s/discharge_0p3c.csv",
    "Leaf modules, 1C": "leaf_2p6s/discharge_1c.csv",
    "Leaf modules, 2C": "leaf_2p6s/discharge_2c.csv",
    "car2": "ev_field/car2.csv.gz",
    "car3": "ev_field/car3.csv.gz",
    "95s car, the day before": "ev_95s_failure/day_before.csv.gz",
    "96s car, held values": "ev_96s_held_values/drive.csv.gz",
    "Leaf, balancing, day 1": "leaf_96s_balancing/day_1.csv.gz",
    "Leaf, balancing, day 2": "leaf_96s_balancing/day_2.csv.gz",
    "Leaf, LeafSpy": "leaf_96s_leafspy/drive.csv.gz",
    "84s racer, charging": "fsae_84s_orion/steady_charge.csv.gz",
    "4s LFP, charge": "lfp_4s_90ah/charge.csv.gz",
    "4s LFP, discharge": "lfp_4s_90ah/discharge.csv.gz",
}
ADDED, HISTORY_ROWS = 20, 3000
TRIALS, DROP_V, DROP_S, WITHIN_S = 100, 0.03, 30, 5
PCC_ROWS = 1000
SKEWED_V = 0.02


def load(path: Path) -> Recording:
    recording = recordings.read(path, parallel=2 if "2p6s" in path.parent.name else None)
    labels = path.with_name("events.csv")
    return (
        replace(recording, faults=recordings.read_faults(labels)) if labels.exists() else recording
    )


def describe(recording: Recording, name: str) -> str:
    if name != "signature" and not recording.faults:
        recording = replace(recording, signals=recording.signals[:PCC_ROWS])
    try:
        result = diagnosis.replay(recording, name)
    except InputError:
        return "refused"
    if score := result.score:
        named = [o for o in score.outcomes if o.verdict and o.verdict.kind == "short"]
        delays_s = [o.delay_s for o in named if o.delay_s is not None]
        slowest = f", within {max(delays_s):.1f} s" if delays_s else ""
        return f"{len(delays_s)} of {score.faults}{slowest}; {score.false_alarms} false alarms"
    said = [f"`{verdict.kind}` {verdict.location}" for verdict in result.verdicts]
    cells = sorted({verdict.location for verdict in result.verdicts})
    many = f"{len(said)} verdicts" + (f", on {str(cells)[1:-1]}" if name == "signature" else "")
    low = [str(o.location) for o in result.observations if o.kind == "low_cell"]
    verdicts = many if len(said) > 3 else ", ".join(said) or "no verdict"
    return verdicts + (f"; low: {', '.join(low)}" if low else "")


def added_found(healthy: Recording, collapse: bool, random: np.random.Generator) -> bool:
    """From a row that has some history, and five more rows within five minutes."""
    time_s, within_s = healthy.signals.time_s, 60 if collapse else 300
    rows = np.arange(min(30, len(time_s) // 3), len(time_s) - 10)
    row = int(random.choice(rows[time_s[rows + 5] - time_s[rows] < 300]))
    cell, first = int(random.integers(healthy.layout.series)), max(row - HISTORY_ROWS, 0)
    signals = healthy.signals[first : time_s.searchsorted(time_s[row] + within_s, "right")]
    volts = signals.voltage_v.copy()
    volts[row - first :, cell] -= 0.7 * volts[row - first :, cell] if collapse else 0.05
    result = diagnosis.replay(replace(healthy, signals=replace(signals, voltage_v=volts)))
    return any(v.location == cell + 1 and v.time_s >= time_s[row] for v in result.verdicts)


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
    folder, names = data_folder() / "packs", ("signature", "pcc", "pcc-plain")
    random, verdicts, added, totals = np.random.default_rng(12), [], [], np.zeros(2, int)
    for title, file in (FAULTY | HEALTHY).items():
        recording = load(folder / file)
        verdicts.append([title, *(describe(recording, name) for name in names)])
        if title in HEALTHY:
            found = [
                sum(added_found(recording, collapse, random) for _ in range(ADDED))
                for collapse in (False, True)
            ]
            totals += found
            added.append([title, *(f"{count} of {ADDED}" for count in found)])
    trials = ADDED * len(HEALTHY)
    added.append(["**All**", *(f"{count} of {trials} ({count / trials:.1%})" for count in totals)])
    lab, random = load(folder / LAB), np.random.default_rng(0)
    for title, in_bursts in (("30 mV added anywhere", False), ("30 mV added in bursts", True)):
        starts = random.choice(healthy_rows(lab, in_bursts), TRIALS)
        cells = random.integers(lab.layout.series, size=TRIALS).tolist()
        count = sum(is_found(lab, row, cell) for row, cell in zip(starts, cells, strict=True))
        verdicts.append([title, f"{count} of {TRIALS} within {WITHIN_S} s", "", ""])
    headings = ["Added to", "50 mV drops named in 5 min", "Collapses named in 1 min"]
    return "\n\n".join(
        [table(["File", *(f"`{n}`" for n in names)], verdicts), table(headings, added)]
    )
