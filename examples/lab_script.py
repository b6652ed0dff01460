"""Inject two faults, diagnose them and write a report: python examples/lab_script.py"""

from pathlib import Path

import bench
import diagnosis

experiment = Path(__file__).with_name("run_e.toml")
recording = bench.run(experiment, "virtual-2p6s", "run_e.h5", force=True)
result = diagnosis.replay(recording, evidence=True)
for verdict in result.verdicts:
    print(f"{verdict.kind} at {verdict.location}, said at {verdict.time_s:g} s")
bench.write_report("run_e.html", recording, [result])
