"""Importing a large table

`packbench import` turns a 1 GB plain table into a recording, and `pandas.read_csv` loads the same
file. Each runs in a process of its own, start-up included, and ours also writes its result and
flushes it to disk. Memory is the process's largest resident size, polled every 10 ms. The last
line is the time to refuse a file that is over the limit of 20 GB.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import table
from benchmarks._processes import cost_of

_BYTES = 1_000_000_000
_BLOCK_ROWS = 200_000
_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1])"


def _write_table(path: Path, cells: int) -> int:
    """Returns the number of rows."""
    random = np.random.default_rng(0)
    current_a = np.repeat(random.normal(0, 5, _BLOCK_ROWS // 10), 10).round(3)
    voltage_v = (3.7 + 0.02 * current_a + random.normal(0, 1e-3, (cells, _BLOCK_ROWS))).round(4)
    names = ["time_s", "current_a", *(f"v{i:02d}" for i in range(1, cells + 1))]
    readings = [pa.array(column).cast(pa.string()) for column in (current_a, *voltage_v)]
    options, rows = csv.WriteOptions(include_header=False, quoting_style="none"), 0
    with path.open("wb") as file:
        file.write(",".join(names).encode() + b"\n")
        while file.tell() < _BYTES:
            block = pa.table([(rows + np.arange(_BLOCK_ROWS)) / 10, *readings], names)
            csv.write_csv(block, file, options)
            rows += _BLOCK_ROWS
    return rows


def _compare(folder: Path, cells: int) -> list[str]:
    source, out = folder / "table.csv", folder / "table.h5"
    rows = _write_table(source, cells)
    theirs = cost_of("-c", _PANDAS, source)
    ours = cost_of("-m", "bench", "import", source, "--out", out)
    with h5py.File(out) as file:
        if file["signals/voltage_v"].shape != (rows, cells):
            raise RuntimeError("the import lost rows or columns")
    out.unlink()
    return [
        f"{cells} cell(s), {rows / 1e6:.1f} million rows",
        f"{ours.wall_s:.1f} s, {ours.memory_mb:.0f} MB",
        f"{theirs.wall_s:.1f} s, {theirs.memory_mb:.0f} MB",
        f"{ours.wall_s / theirs.wall_s:.2f}",
        f"{ours.cpu_s / theirs.cpu_s:.2f}",
    ]


def measure() -> str:
    with TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_compare(folder, cells) for cells in (20, 1)]
        with (folder / "table.csv").open("r+b") as file:
            file.truncate(21 * _BYTES)  # Sparse: it takes no more room.
        refusal = cost_of("-m", "bench", "info", folder / "table.csv", exit_code=2)
    headings = (
        "1 GB table",
        "packbench (target: under 500 MB)",
        "pandas",
        "Time ratio (target: 1.5 at most)",
        "CPU time ratio",
    )
    return f"{table(headings, rows)}\n\nA 21 GB file is refused in {refusal.wall_s:.1f} s."
