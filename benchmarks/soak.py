"""Random upsets.

`packbench run`, `bench.run`, `connect`, a campaign and pytest each drive an emulated rig in real
time, with a relay-made fault on, and get one upset at a seeded random instant: half of them from
the moment of starting, and half once the output is on. A signal goes to the process or its group; a
kill or a freeze may also hit the controller or the guardian. A link stays upset until the process
has ended, and is then mended. The disk is filled by a limit on the size of the controller's files.

The rig is judged by the emulator's state file. It must be safe within 8 s of whatever stops it
(2 s of a mended link), and must not switch on again. Where a dead link leaves it live, the output
must say so in capitals. Every sample that reached the script or was counted in the JSON must be in
the recording, and exit code, JSON, `results.csv` and the recordings' status must agree.
It takes about 25 minutes, and needs Linux. Target: no violation in 100 upsets or more.
"""

import signal
import sys
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks import Skipped, table
from benchmarks._emulated import emulation
from benchmarks._upsets import UPSETS, UpsetOutcome, trial
from benchmarks._users import USERS

RIGS = ("virtual-2p6s", "virtual-2s3p")


def soak(rig_name: str, seed: int) -> list[tuple[str, UpsetOutcome]]:
    """Every upset meets every kind of user."""
    outcomes = []
    with TemporaryDirectory() as scratch, emulation(Path(scratch), rig_name) as rig:
        for number, (upset, user) in enumerate(product(UPSETS, USERS)):
            (folder := Path(scratch, str(number))).mkdir()
            outcome = trial(rig, USERS[user], upset, folder, Random(f"{rig_name} {seed} {number}"))
            print(rig_name, number, user, upset, outcome, file=sys.stderr, flush=True)
            outcomes.append((upset, outcome))
    return outcomes


def measure(seed: int = 0) -> str:
    if sys.platform != "linux":
        raise Skipped("needs Linux, to limit another process's files")
    # The children of a background job, or of nohup, would otherwise ignore these.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with ThreadPoolExecutor(len(RIGS)) as pool:
        each_rig = list(pool.map(lambda name: soak(name, seed), RIGS))
    by_upset = defaultdict(list)
    for upset, outcome in (pair for outcomes in each_rig for pair in outcomes):
        by_upset[upset].append(outcome)
    by_upset["**all**"] = [outcome for outcomes in each_rig for _, outcome in outcomes]
    rows = []
    for upset, outcomes in by_upset.items():
        violations = Counter(text for outcome in outcomes for text in outcome.violations)
        rows.append(
            [
                upset,
                len(outcomes),
                sum(outcome.while_live for outcome in outcomes),
                sum(outcome.warned for outcome in outcomes),
                "; ".join(f"{text} ({count})" for text, count in violations.items()) or "none",
            ]
        )
    return table(["Upset", "Tried", "With the output on", "Warned in capitals", "Violations"], rows)
