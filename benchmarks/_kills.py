"""Kill a real writer process, and check what it leaves. The tests use this too."""

import multiprocessing
import random
import time
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from recordings import Event, InputError, Layout
from recordings.hdf5 import read_hdf5
from recordings.model import Array
from recordings.writer import open_writer

PHASES = ("opening", "appending", "closing", "closed")
CHANNELS = 20
COLUMNS = {"time_s": None, "current_a": None, "voltage_v": CHANNELS}
_ROWS = np.random.default_rng(0).random((2000, CHANNELS + 2))
_NOT_STARTED = -1


class Kill(NamedTuple):
    phase: str
    acknowledged: int
    unreadable: bool = False
    missing: int = 0
    wrong: int = 0


def kill_writers(folder: Path, count: int, *, durable: bool) -> list[Kill]:
    """Kill `count` writers, each at a random instant of its life."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
    if forks:
        context.set_forkserver_preload([__name__, "filelock"])
    lives_s = [_run(context, folder / f"whole{n}.h5", durable, None)[0] for n in range(3)]
    instants = random.Random(0)
    kills = []
    for number in range(count):
        path = folder / f"{number}.h5"
        _, phase, acknowledged = _run(context, path, durable, instants.uniform(0, min(lives_s)))
        kills.append(_inspect(path, PHASES[phase], acknowledged))
        path.unlink(missing_ok=True)
    return kills


def _run(context: Any, path: Path, durable: bool, after_s: float | None) -> tuple[float, int, int]:
    """How long the writer lived, the phase it reached, and the rows that it acknowledged."""
    progress = context.RawArray("q", [_NOT_STARTED, 0])
    writer = context.Process(target=_write, args=(path, durable, progress))
    writer.start()
    while progress[0] == _NOT_STARTED and writer.is_alive():
        time.sleep(0.0002)
    start = time.perf_counter()
    writer.join(after_s)
    writer.kill()
    writer.join()
    if writer.exitcode == 1 or progress[0] == _NOT_STARTED:
        raise RuntimeError("the writer failed by itself")
    return time.perf_counter() - start, progress[0], progress[1]


def _write(path: Path, durable: bool, progress: Any) -> None:
    progress[0] = PHASES.index("opening")
    writer = open_writer(path, Layout(CHANNELS), COLUMNS, durable=durable)
    progress[0] = PHASES.index("appending")
    for number, row in enumerate(_ROWS, 1):
        writer.append(row)
        progress[1] = number
        if number % 500 == 0:
            writer.event(Event(number, "step", "the next one"))
    progress[0] = PHASES.index("closing")
    writer.close("complete")
    progress[0] = PHASES.index("closed")


def _inspect(path: Path, phase: str, acknowledged: int) -> Kill:
    if phase == "opening" and not path.exists():
        return Kill(phase, acknowledged)
    try:
        _plain_rows(path)
        signals = read_hdf5(path).signals
        readings = [
            np.column_stack([signals.arrays()[name] for name in COLUMNS]),
            _plain_rows(path),
        ]
    except (OSError, KeyError, InputError):
        return Kill(phase, acknowledged, unreadable=True)
    missing = max(acknowledged - min(map(len, readings)), 0)
    wrong = max(int((rows != _ROWS[: len(rows)]).any(axis=1).sum()) for rows in readings)
    return Kill(phase, acknowledged, missing=missing, wrong=wrong)


def _plain_rows(path: Path) -> Array:
    with h5py.File(path, "r") as file:
        return np.column_stack([file["signals"][name][()] for name in COLUMNS])
