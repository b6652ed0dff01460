"""Killing the writer.

A process records 2,000 samples of 20 channels and closes its file, and is killed (SIGKILL) at a
random instant. The file must then open with plain h5py. It is read with packbench, and with h5py
again, and both readings are compared with every sample for which `append` had returned. A writer
killed while opening may have made no file yet. Power loss is not tried.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks._kills import PHASES, Kill, kill_writers


def _row(name: str, kills: list[Kill]) -> list[object]:
    counts = ("acknowledged", "unreadable", "missing", "wrong")
    return [name, len(kills), *(f"{sum(getattr(k, c) for k in kills):,}" for c in counts)]


def measure() -> str:
    with TemporaryDirectory() as first, TemporaryDirectory() as second:
        real_time = kill_writers(Path(first), 500, durable=True)
        blocks = kill_writers(Path(second), 100, durable=False)
    rows = [_row(f"Real time: {p}", [k for k in real_time if k.phase == p]) for p in PHASES]
    rows += [
        _row("**Real time: all** (target: none unreadable, missing or wrong)", real_time),
        _row("Full-speed virtual run (may lose its last block)", blocks),
    ]
    headings = ["Writer", "Kills", "Samples acknowledged", "Unreadable files", "Missing", "Wrong"]
    return table(headings, rows)
