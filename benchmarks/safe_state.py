"""Time to the safe state.

`packbench run` holds a 9.1 ohm short under a 3 A load on `packbench emulate virtual-2p6s`, and is
then signalled. The time is until the emulator's state file, rewritten every 50 ms, shows the output
off and no fault: the worst of three tries at different points of the tick. It needs POSIX signals.
A supply and a load have no watchdog, so there it is until the contactor has cut the current.
"""

import signal
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from benchmarks import Skipped, table
from benchmarks._emulated import SHORT_ON, Emulation, emulation, kill_with_children, wait_for

PHASES_S = (0.05, 0.35, 0.7)
BEHIND_CONTACTOR = SHORT_ON | {
    "fault": [{"kind": "short", "location": 2, "size": 10, "start_s": 1}]
}


def time_to_safe(
    rig: Emulation,
    out: Path,
    blow: Callable[[psutil.Process], object],
    phase_s: float,
    experiment: Mapping[str, Any] = SHORT_ON,
) -> float:
    with rig.running(experiment, out) as run:
        wait_for(lambda: rig.truth()["active_faults"])
        time.sleep(1 + phase_s)
        blow(run)
        took_s = wait_for(rig.is_safe)
        time.sleep(0.3)
    return took_s


def measure() -> str:
    if sys.platform == "win32":
        raise Skipped("needs POSIX signals")
    blows: list[tuple[str, Callable[[psutil.Process], object], int]] = [
        ("SIGINT", lambda run: run.send_signal(signal.SIGINT), 2),
        ("SIGTERM", psutil.Process.terminate, 2),
        ("SIGKILL", psutil.Process.kill, 2),
        ("SIGSTOP", psutil.Process.suspend, 5),
        ("Controller and guardian killed together", kill_with_children, 5),
    ]
    rows = []
    with TemporaryDirectory() as scratch, emulation(Path(scratch)) as rig:
        for number, (name, blow, target_s) in enumerate(blows):
            worst_s = max(
                time_to_safe(rig, Path(scratch, f"{number}-{n}.h5"), blow, phase_s)
                for n, phase_s in enumerate(PHASES_S)
            )
            rows.append([name, f"{worst_s:.2f} s", f"{target_s} s"])
    with TemporaryDirectory() as scratch, emulation(Path(scratch), "virtual-supply-load") as rig:
        worst_s = max(
            time_to_safe(
                rig, Path(scratch, f"{n}.h5"), kill_with_children, phase_s, BEHIND_CONTACTOR
            )
            for n, phase_s in enumerate(PHASES_S)
        )
        rows.append(["The same, on `virtual-supply-load`", f"{worst_s:.2f} s", "5 s"])
    return table(["What happens", "Safe after", "Target"], rows)
