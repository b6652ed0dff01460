"""Campaign speed and repeatability.

`examples/campaign.toml` on `virtual-2p6s` (0.1 mV noise), as a whole command: start-up, recording,
the default diagnoser and the report are all in the time. It is run on one worker, on two, on a Dask
scheduler with two workers of which one is killed after 100 runs, and killed outright after 100
runs and resumed. Targets: 5,000 times real time on one core, 1.7 times that on two, and the same
`results.csv` every time.
"""

import csv
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import bench
import diagnosis
from benchmarks import table
from benchmarks._cluster import local_cluster

EXAMPLES = Path(__file__).parents[1] / "examples"
RUNS_BEFORE_THE_KILL = 100
Process = subprocess.Popen[bytes]


def campaign(out: Path, *options: str, midway: Callable[[Process], None] | None = None) -> float:
    """Return the seconds that it took."""
    command = [sys.executable, "-m", "bench", "campaign", str(EXAMPLES / "campaign.toml")]
    command += ["--bench", "virtual-2p6s", "--out", str(out), *options]
    start_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while midway and process.poll() is None:
            time.sleep(0.2)
            if len(list(out.glob("progress/*.json"))) > RUNS_BEFORE_THE_KILL:
                midway(process)
                break
    return time.perf_counter() - start_s


def measure() -> str:
    diagnosis.replay(bench.run(EXAMPLES / "run_a.toml", "virtual-2p6s"))  # Compiles the kernels.
    with TemporaryDirectory() as scratch:
        one, two, dask, resumed = (Path(scratch, name) for name in ("1", "2", "dask", "resumed"))
        one_s, two_s = campaign(one, "--workers", "1"), campaign(two, "--workers", "2")
        with local_cluster(Path(scratch)) as (address, workers):
            campaign(dask, "--scheduler", address, midway=lambda _: workers[0].kill())
        campaign(resumed, "--workers", "2", midway=lambda process: process.kill())
        campaign(resumed, "--workers", "2")
        first, *others = (
            (folder / "results.csv").read_text(encoding="utf-8")
            for folder in (one, two, dask, resumed)
        )
    rows = list(csv.DictReader(first.splitlines()))
    simulated_s = 3600 * sum(float(row["hours"]) for row in rows)
    same = ["the same" if other == first else "DIFFERENT" for other in others]
    return table(
        ["How", "Times real time", "`results.csv`"],
        [
            ["One worker", f"{simulated_s / one_s:,.0f}", f"{len(rows)} runs"],
            ["Two workers", f"{simulated_s / two_s:,.0f} ({one_s / two_s:.2f} times one)", same[0]],
            ["Dask, losing a worker", "", same[1]],
            ["Killed and resumed", "", same[2]],
        ],
    )
