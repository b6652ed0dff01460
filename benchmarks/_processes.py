"""What a Python command costs, in a process of its own."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    memory_mb: float


def cost_of(*arguments: str | Path, exit_code: int = 0) -> Cost:
    started, cpu_s, memory = time.perf_counter(), 0.0, 0
    with TemporaryFile() as output:
        command = [sys.executable, *map(str, arguments)]
        process = psutil.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = max(memory, process.memory_info().rss)
                cpu_s = sum(process.cpu_times()[:2])
            time.sleep(0.01)
        if process.returncode != exit_code:
            output.seek(0)
            raise RuntimeError(output.read().decode())
    return Cost(time.perf_counter() - started, cpu_s, memory / 1e6)
