"""Lab scripts in real time.

A script connects to an emulated 2P-6S rig, and sets a new current at 40 random instants. Each
command is timed from the call until the emulated tester acts on it. Then a script in a process of
its own is killed (SIGKILL) with a 9.1 ohm short on, five times. Targets: a command within one
sample period; safe within 2 s of the kill, with every sample that the script had seen readable.
"""

import sys
import time
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory

import packbench
from bench import load_bench
from bench.virtual.emulation import emulated_rig
from benchmarks import table
from benchmarks._emulated import Emulation, emulation, has_ended, side_process, started, wait_for
from drivers import RealClock

COMMANDS, KILLS = 40, 5
_SCRIPT = """
import sys, packbench
with packbench.connect(sys.argv[1], sys.argv[2], sample_period_s=1) as rig:
    rig.set_current(-3)
    rig.inject("short", 5, 9.1)
    rig.wait_until(lambda sample: print(sample.time_s, flush=True))
"""


def command_times_s(period_s: float, out: Path) -> list[float]:
    random, took_s, acted_s = Random(0), [], dict[float, float]()
    with emulated_rig(load_bench("virtual-2p6s"), RealClock()) as emulated:
        drive = emulated.pack.drive

        def timed(current_a: float, min_v: float, max_v: float) -> None:
            acted_s.setdefault(round(current_a, 2), time.monotonic())
            drive(current_a, min_v, max_v)

        emulated.pack.drive = timed  # type: ignore[method-assign]
        with packbench.connect(emulated.bench, out, sample_period_s=period_s) as rig:
            for number in range(COMMANDS):
                time.sleep(random.uniform(0, period_s))
                current_a, called_s = round(-1 - number / 100, 2), time.monotonic()
                rig.set_current(current_a)
                rig.wait(period_s)
                took_s.append(acted_s[current_a] - called_s)
    return took_s


def killed(rig: Emulation, out: Path, phase_s: float) -> tuple[float, int]:
    """Return the time to the safe state, and how many of the script's samples are not readable."""
    log = out.with_suffix(".log")
    with started([sys.executable, "-c", _SCRIPT, rig.bench, out], log) as script:
        wait_for(lambda: rig.truth()["active_faults"])
        time.sleep(2 + phase_s)
        controller = side_process(script, "bench.session")
        script.kill()
        took_s = wait_for(rig.is_safe)
        wait_for(lambda: controller is None or has_ended(controller))
    lines = log.read_text(encoding="utf-8").splitlines()
    seen_s = {float(line) for line in lines if line.replace(".", "").isdigit()}
    return took_s, len(seen_s - set(packbench.read(out).signals.time_s.tolist()))


def measure() -> str:
    rows = []
    with TemporaryDirectory() as scratch:
        for period_s in (1.0, 0.2):
            took_s = command_times_s(period_s, Path(scratch, f"{period_s}.h5"))
            figures = f"median {median(took_s):.2f} s, worst {max(took_s):.3f} s"
            rows.append([f"A command, at a period of {period_s:g} s", figures])
        with emulation(Path(scratch)) as rig:
            kills = [killed(rig, Path(scratch, f"{n}.h5"), n / KILLS) for n in range(KILLS)]
    rows.append(["From a kill to the safe state", f"worst {max(s for s, _ in kills):.2f} s"])
    rows.append(["Samples lost", str(sum(lost for _, lost in kills))])
    return table(["", "Measured"], rows)
