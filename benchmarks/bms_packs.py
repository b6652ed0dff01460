"""The default diagnoser on simulated packs as a BMS logs them.

Seeded virtual packs of 40 to 280 Ah cells are cycled, store the sun or commute, for a day or five.
They are new or aged, from 0 to 35 C with a gradient, and logged in steps of 1 mV with a gain per
chip and a current offset, mostly every 10 s (every 30 s for five days). One healthy pack in five
has held values. Balancing bleeds 50 to 200 mA through leads of up to 50 milliohm. The held-out
packs have other seeds, lengths, rates of logging, temperatures, drive cycles and spreads, and were
first run when the diagnoser was finished. Development also used further packs, as harsh as those.

Targets, in false verdicts in 100 pack-hours: 0.5 on NMC, 1 on LFP, 2 with balancing. Shorts that
step 6 to 20 mV, at any time of the day: 95 % within two minutes and sized within 30 %. Loose
contacts, frozen readings and open sense wires: 90 %. An open cell in 3P to 10P: 85 %. Leaks in five
days: 90 % and sized on 60 Ah NMC cells (30 to 300 ohm), and half on LFP (30 to 100 ohm).
"""

import math

import diagnosis
from benchmarks import table
from benchmarks._bms_packs import FAULTY, FLEETS, HEALTHY
from benchmarks._scores import SCORE_HEADINGS, summarise

HEALTHY_RUNS = {"NMC": 20, "LFP": 20, "balancing": 21, "five days": 8}
FAULTY_RUNS = {"short": 60, "leak, NMC": 16, "leak, LFP": 10}
OTHER_RUNS = 30


def measure() -> str:
    healthy, faulty = [], []
    for title, fleet in FLEETS.items():
        for name, scenario in HEALTHY.items():
            hours = false = 0.0
            for seed in range(HEALTHY_RUNS[name]):
                recording = scenario(fleet, seed)
                hours += recording.signals.time_s[-1] / 3600
                false += len(diagnosis.replay(recording).verdicts)
            rate = f"{100 * false / hours:.2f}"
            healthy.append([name, title, f"{hours:.0f}", f"{false:.0f}", rate])
        for name, scenario in FAULTY.items():
            seeds = range(FAULTY_RUNS.get(name, OTHER_RUNS))
            scores = (diagnosis.replay(scenario(fleet, seed)).score for seed in seeds)
            faulty.append([name, title, *summarise(scores, 120 if name == "short" else math.inf)])
    headings = ["Healthy", "Packs", "Pack-hours", "False verdicts", "In 100 pack-hours"]
    return "\n\n".join(
        table(names, sorted(rows, key=lambda row: str(row[0]).lower()))
        for names, rows in ((headings, healthy), (["Fault", "Packs", *SCORE_HEADINGS], faulty))
    )
