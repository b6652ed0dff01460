"""`packbench emulate` and `packbench run` as processes of their own, watched from outside."""

import json
import os
import subprocess
import sys
import threading
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import tomli_w

from benchmarks._proxy import Proxy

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
        for _ in range(100):
            with suppress(PermissionError):  # On Windows, while the file is being replaced.
                return json.loads(self.state.read_text(encoding="utf-8"))
            time.sleep(0.005)
        raise TimeoutError(f"{self.state} stays locked")

    def is_safe(self) -> bool:
        truth = self.truth()
        is_live = truth["output_on"] and truth.get("contactor_closed", True)
        return not (is_live or truth["active_faults"])

    @contextmanager
    def behind_proxies(self) -> Iterator[dict[str, Proxy]]:
        """Meanwhile `bench` is a file whose every link can be upset. Yields the links, by role."""
        direct, contents = self.bench, tomllib.loads(self.bench.read_text(encoding="utf-8"))
        tables = {role: t for role, t in contents.items() if isinstance(t, dict) and "port" in t}
        links = {role: Proxy(table["port"]) for role, table in tables.items()}
        for role, table in tables.items():
            table["port"] = links[role].port
        self.bench = direct.with_stem("proxied")
        self.bench.write_text(tomli_w.dumps(contents), encoding="utf-8")
        try:
            yield links
        finally:
            self.bench = direct
            for link in links.values():
                link.close()

    @contextmanager
    def running(
        self, experiment: Mapping[str, Any], out: Path, *options: str, **streams: Any
    ) -> Iterator[psutil.Popen]:
        """`packbench run`, whose output goes to a log beside `out`."""
        file = out.with_suffix(".toml")
        file.write_text(tomli_w.dumps(experiment), encoding="utf-8")
        command = [*PACKBENCH, "run", file, "--bench", self.bench, "--out", out, *options]
        with started(command, out.with_suffix(".log"), **streams) as run:
            yield run


@contextmanager
def started(command: Sequence[object], log: Path, **options: Any) -> Iterator[psutil.Popen]:
    """A process in a group of its own. It is ended on leaving, with its side processes."""
    with log.open("wb") as file:
        defaults = {"stdout": file, "stderr": file, "start_new_session": True}
        process = psutil.Popen(list(map(str, command)), **defaults | options)
    try:
        yield process
    finally:
        with suppress(psutil.Error):
            kill_with_children(process)
        process.wait()


class Terminal:
    """A pipe for a process to write to, which can be paused as Ctrl-S pauses a terminal."""

    def __init__(self) -> None:
        self._reading, self.descriptor = os.pipe()
        self._flowing = threading.Event()
        self._flowing.set()
        self._text = bytearray()
        threading.Thread(target=self._read, daemon=True).start()

    def pause(self) -> None:
        """Stop reading, and fill the pipe so that the next write waits."""
        self._flowing.clear()
        stuffing = (os.dup(self.descriptor), bytes(1 << 20))
        threading.Thread(target=self._stuff, args=stuffing, daemon=True).start()

    def resume(self) -> None:
        self._flowing.set()

    def text(self) -> str:
        return self._text.replace(b"\0", b"").decode(errors="replace")

    def close(self) -> None:
        self.resume()
        os.close(self.descriptor)

    @staticmethod
    def _stuff(descriptor: int, stuffing: bytes) -> None:
        os.write(descriptor, stuffing)
        os.close(descriptor)

    def _read(self) -> None:
        while self._flowing.wait() and (data := os.read(self._reading, 1 << 16)):
            self._text += data
        os.close(self._reading)


def has_ended(process: psutil.Process) -> bool:
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def side_process(process: psutil.Process, module: str) -> psutil.Process | None:
    """The descendant that runs this module, if there is one now."""
    return next(side_processes(process, module), None)


def side_processes(process: psutil.Process, module: str) -> Iterator[psutil.Process]:
    with suppress(psutil.Error):
        for child in process.children(recursive=True):
            with suppress(psutil.Error, OSError):  # On Windows, while a process is starting.
                if module in child.cmdline():
                    yield child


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
