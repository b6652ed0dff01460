"""`packbench emulate`: an emulated rig in real time, with files that address and describe it."""

import json
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import tomli_w

from bench.config.bench import Bench
from bench.paths import write_atomically
from bench.virtual.emulation import emulated_rig
from bench.virtual.mishaps import Mishaps
from drivers import RealClock
from recordings import InputError

_HEADING = "# Written by `packbench emulate`: these instruments answer for as long as it runs.\n"
_STATE_PERIOD_S = 0.05


def serve_until_stopped(
    bench: Bench,
    bench_out: Path,
    state: Path,
    soc: float,
    seed: int,
    mishaps: Mishaps,
    tell: Callable[[str], None],
) -> None:
    for path in (state, bench_out):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
    if bench_out.is_file() and not _HEADING.encode().startswith(bench_out.read_bytes()[:40]):
        raise InputError(f"{bench_out} exists, and `emulate` did not write it. Give another name.")
    if state.is_file() and not b'{"output_on"'.startswith(state.read_bytes()[:12]):
        raise InputError(f"{state} exists, and is not a state file. Give another name.")
    stopping = threading.Event()
    with emulated_rig(bench, RealClock(), soc, seed) as rig:
        mishaps.prepare(rig)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        for path in (state, bench_out):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(state, json.dumps(rig.truth()))
        write_atomically(bench_out, _HEADING + tomli_w.dumps(rig.bench.contents()))
        tell(f"Serving {bench.origin}: use --bench {bench_out}. Ctrl-C stops it.")
        while not stopping.wait(_STATE_PERIOD_S):
            mishaps.update(rig, time.monotonic())
            with suppress(PermissionError):  # On Windows, while someone is reading it.
                write_atomically(state, json.dumps(rig.truth()))
