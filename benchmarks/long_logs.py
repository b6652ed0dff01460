"""Replaying a week of 96 cells

A healthy pack under a changing load is logged once a second, in a plain table for each day.
`packbench replay` runs the default diagnoser with no report, in a process of its own. Memory is
that process's largest resident size, polled every 10 ms. An hour is replayed first, so that numba's
compiler is not counted.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import table
from benchmarks._processes import cost_of

_CELLS, _DAYS, _DAY_S = 96, 7, 86_400


def _write_log(path: Path, start_s: int, rows: int) -> Path:
    ohms = np.random.default_rng(0).normal(2e-3, 4e-5, (_CELLS, 1))
    random = np.random.default_rng(start_s)
    current_a = np.repeat(random.normal(0, 20, rows // 10), 10).round(2)
    voltage_v = (3.7 + ohms * current_a + random.normal(0, 5e-4, (_CELLS, rows))).round(4)
    names = ["time_s", "current_a", *(f"v{i:02d}" for i in range(1, _CELLS + 1))]
    csv.write_csv(pa.table([start_s + np.arange(rows), current_a, *voltage_v], names), path)
    return path


def measure() -> str:
    with TemporaryDirectory() as name:
        folder = Path(name)
        days = [_write_log(folder / f"{n}.csv", n * _DAY_S, _DAY_S) for n in range(_DAYS)]
        week = folder / "week.h5"
        cost_of("-m", "bench", "replay", _write_log(folder / "hour.csv", 0, 3600))
        commands: dict[str, list[str | Path]] = {
            "`replay` of one day's table": ["replay", days[0]],
            "`replay --append` of seven": ["replay", "--append", *days],
            "`import` of seven into one recording": ["import", *days, "--out", week],
            "`replay` of that recording": ["replay", week],
        }
        costs = {what: cost_of("-m", "bench", *command) for what, command in commands.items()}
    return table(
        ["Command", "Memory (target: under 500 MB)", "CPU time"],
        [[what, f"{c.memory_mb:.0f} MB", f"{c.cpu_s:.0f} s"] for what, c in costs.items()],
    )
