"""Discharge until a cell is low, inject a short, wait for the live verdict, and release it.

python examples/steered_run.py [BENCH]     (a virtual bench, or the file that `emulate` wrote)
"""

import sys

import packbench

bench = sys.argv[1] if len(sys.argv) > 1 else "virtual-2p6s"

with packbench.connect(bench, "steered.h5", title="A short, once a cell is low", force=True) as rig:
    rig.rest(5)
    at_rest_v = min(rig.read().voltage_v)
    rig.set_current(-3)
    rig.wait(2)
    loaded_v = min(rig.read().voltage_v)
    low = rig.wait_until(lambda s: min(s.voltage_v) < loaded_v - 0.03, timeout_s=900)
    if low is None:
        sys.exit("No cell fell that far.")
    print(f"From {at_rest_v:.3f} V to {min(low.voltage_v):.3f} V in {low.time_s:g} s")

    rig.inject("short", 5, 9.1)
    verdict = rig.wait_for_verdict(timeout_s=120)
    rig.release("short", 5)
    if verdict is None:
        sys.exit("No verdict came.")
    rig.note(f"Released on the verdict {verdict.kind} at {verdict.location}")
    print(f"{verdict.kind} at {verdict.location}, {verdict.time_s - low.time_s:g} s later")
    rig.wait(10)

print("Found", packbench.replay(rig.recording).score.found, "of 1")
