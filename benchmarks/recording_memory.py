"""Memory over a week of samples.

A new process records 20 channels as a real-time run does, without the waits, and closes the file.
Its resident memory is sampled every 5 ms. Reading a recording back, as `packbench run` does to
diagnose it once the file is closed, takes memory for all its samples and is not counted here.
"""

import multiprocessing
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from benchmarks import table
from recordings import Layout
from recordings.writer import open_writer

_SAMPLES = {"An hour at 1 Hz": 3600, "A day at 1 Hz": 86_400, "A week at 1 Hz": 604_800}


def _record(path: Path, samples: int, closing: Any) -> None:
    writer = open_writer(path, Layout(20), {"time_s": None, "current_a": None, "voltage_v": 20})
    row = [3.7] * 22
    for number in range(samples):
        row[0] = number
        writer.append(row)
    closing.value = 1
    writer.close("complete")


def _megabytes(samples: int) -> list[str]:
    """The file's size, and the peak memory while recording and while closing."""
    context = multiprocessing.get_context("spawn")
    closing, peaks = context.RawValue("i", 0), [0, 0]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        recorder = context.Process(target=_record, args=(path, samples, closing))
        recorder.start()
        process = psutil.Process(recorder.pid)
        while recorder.is_alive():
            with suppress(psutil.NoSuchProcess):
                peaks[closing.value] = max(peaks[closing.value], process.memory_info().rss)
            time.sleep(0.005)
        if recorder.exitcode:
            raise RuntimeError("the recording process failed")
        return [f"{size / 1e6:,.0f}" for size in (path.stat().st_size, *peaks)]


def measure() -> str:
    return table(
        ["Run", "Samples", "File (MB)", "Peak while recording (MB)", "Peak while closing (MB)"],
        [[name, f"{samples:,}", *_megabytes(samples)] for name, samples in _SAMPLES.items()],
    )
