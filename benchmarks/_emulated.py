"""`packbench emulate` and `packbench run` as processes of their own, watched from outside."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

PACKBENCH = (sys.executable, "-m", "bench")
SHORT_ON = {
    "step": [{"current_a": -3, "duration_s": 120}],
    "fault": [{"kind": "short", "location": 5, "size": 9.1, "start_s": 1}],
}


def wait_for(condition: Callable[[], object], timeout_s: float = 90) -> float:
    """Return the seconds that it took."""
    start_s = time.monotonic()
    while not condition():
        if time.monotonic() - start_s > timeout_s:
            raise TimeoutError(f"still waiting after {timeout_s} s")
        time.sleep(0.01)
    return time.monotonic() - start_s


class Emulation:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.bench, self.state = folder / "rig.toml", folder / "rig.json"

    def truth(self) -> Any:
        return json.loads(self.state.read_text(encoding="utf-8"))

    def is_safe(self) -> bool:
        truth = self.truth()
        return not (truth["output_on"] or truth["active_faults"])

    @contextmanager
    def running(self, experiment: Mapping[str, Any], out: Path) -> Iterator[psutil.Popen]:
        """The run, with its side processes, is ended on leaving."""
        file = out.with_suffix(".toml")
        file.write_text(tomli_w.dumps(experiment), encoding="utf-8")
        command = [*PACKBENCH, "run", file, "--bench", self.bench, "--out", out]
        with out.with_suffix(".log").open("wb") as log:
            run = psutil.Popen(command, stdout=log, stderr=log)
        try:
            yield run
        finally:
            with suppress(psutil.Error):
                kill_with_children(run)
            run.wait()


def kill_with_children(process: psutil.Process) -> None:
    """All are frozen first, so that none can react to another's death."""
    family = [*process.children(recursive=True), process]
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for member in family:
            with suppress(psutil.NoSuchProcess):
                act(member)


@contextmanager
def emulation(folder: Path, bench: str = "virtual-2p6s") -> Iterator[Emulation]:
    rig = Emulation(folder)
    command = [
        *PACKBENCH,
        "emulate",
        bench,
        "--bench-out",
        str(rig.bench),
        "--state",
        str(rig.state),
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: rig.bench.exists() or process.poll() is not None)
            yield rig
        finally:
            process.terminate()
