"""Diagnosers on simulated packs.

Seeded virtual runs vary the cycle, cell, pack size, charge (3 % spread), temperature, noise, and
each fault's place and time. The held-out runs have other seeds, pack sizes, temperatures and
cycles, and twice the spread of capacity and resistance. They were first run when the diagnosers
were finished, but development also used packs as unequal, and three healthy runs with these
settings and other seeds. Faults of the published sizes and pairs have 0.1 to 1 mV of noise. Small
ones (2 mV, 40 ohm, 1.5 milliohm) and gradual ones (10 mV, 25 ohm or 8 milliohm reached over 1,000
s) have 0.1 mV, as has the published short in a steady 1C discharge at 20 to 90 % charge. *Right* is
right in kind and place, with no other candidate. Delays count from the moment a fault can show.
Targets for `signature`: published sizes 99 % right, delay at most 2 s (median) and 10 s (p95), size
within 3 %; the others 90 %, and small faults within 30 s.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import diagnosis
from benchmarks import table
from benchmarks._scenarios import DEVELOPMENT, HELD_OUT, SUITES

DIAGNOSERS = ("signature", "residual", "pcc", "pcc-plain")
SETTINGS = {"development": DEVELOPMENT, "held out": HELD_OUT}
RUNS = {"published sizes": 200, "small": 45, "gradual": 45, "pairs": 50, "constant current": 50}
RUNS_OF_THE_OTHERS = 20


def scores(job: tuple[str, str, int]) -> dict[str, diagnosis.Score]:
    settings, suite, seed = job
    recording = SUITES[suite](SETTINGS[settings], seed)
    names = DIAGNOSERS if settings == "held out" and seed < RUNS_OF_THE_OTHERS else DIAGNOSERS[:1]
    return {name: score for name in names if (score := diagnosis.replay(recording, name).score)}


def describe(scored: list[diagnosis.Score]) -> list[object]:
    outcomes = [outcome for score in scored for outcome in score.outcomes]
    right = sum(outcome.isolated for outcome in outcomes)
    delays_s = [o.visible_delay_s for o in outcomes if o.visible_delay_s is not None]
    errors = [o.size_error for o in outcomes if o.size_error is not None]
    return [
        f"{right} of {len(outcomes)} ({right / len(outcomes):.1%})",
        sum(score.found for score in scored) - right,
        sum(score.false_alarms for score in scored),
        "{:.0f}, {:.0f}".format(*np.percentile(delays_s, [50, 95])) if delays_s else "",
        f"{np.median(errors):.1%}" if errors else "",
    ]


def measure() -> str:
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for suite, runs in RUNS.items():
            for settings in SETTINGS:
                results = list(pool.map(scores, [(settings, suite, seed) for seed in range(runs)]))
                for name in results[0]:
                    scored = [result[name] for result in results if name in result]
                    rows.append([suite, settings, f"`{name}`", *describe(scored)])
    headings = ["Faults", "Runs", "Diagnoser", "Right", "Among candidates", "False alarms"]
    return table([*headings, "Delay: median, p95 (s)", "Median size error"], rows)
