"""One trial of the soak: start a user of the rig, upset it, and watch the rig's true state."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NamedTuple

import psutil
import tomli_w

import recordings
from benchmarks._emulated import (
    PACKBENCH,
    Emulation,
    Terminal,
    has_ended,
    side_process,
    started,
    wait_for,
)
from benchmarks._proxy import Proxy
from benchmarks._users import User

RUN_S = 6
SAFE_WITHIN_S, SAFE_ONCE_MENDED_S = 8.0, 2.0
WARNING = "MAY NOT BE SAFE"
# A latched fault on the fixed pack, which nothing but packbench releases, beside a pulsed one.
FIXED_FAULTS = [
    {"kind": "connection", "location": 3, "size": 0.0151, "start_s": 0.5},
    {"kind": "short", "location": 5, "size": 9.1, "start_s": 2},
]
MODULE_FAULTS = [{"kind": "bypass_leak", "location": 2, "size": 3.3, "start_s": 0.5}]


class UpsetOutcome(NamedTuple):
    while_live: bool
    warned: bool
    code: int
    violations: list[str]


@dataclass
class Scene:
    rig: Emulation
    links: Mapping[str, Proxy]
    terminal: Terminal
    process: psutil.Popen
    random: Random

    def controller(self) -> psutil.Process:
        """The process that hosts the loop or, if that has not begun, the user's own."""
        return side_process(self.process, "bench.session") or self.process

    def link(self) -> Proxy:
        return self.links[self.random.choice([role for role in self.links if role != "chamber"])]


Upset = Callable[[Scene], bool]
"""Returns whether the rig must now be made safe for good. If not, the upset may be ridden out."""


def _signal(number: int, to_group: bool = False) -> Upset:
    def send(scene: Scene) -> bool:
        (os.killpg if to_group else os.kill)(scene.process.pid, number)
        return True

    return send


def _kill_controller(scene: Scene) -> bool:
    scene.controller().kill()
    return True


def _freeze_controller(scene: Scene) -> bool:
    """Between runs no guardian ends it, so it is let go again, as after Ctrl-Z and `fg`."""

    def thaw() -> None:
        with suppress(psutil.Error):
            controller.resume()

    (controller := scene.controller()).suspend()
    threading.Timer(SAFE_WITHIN_S, thaw).start()
    return bool(scene.rig.truth()["output_on"])


def _kill_guardian(scene: Scene) -> bool:
    if guardian := side_process(scene.process, "bench.safety.guardian"):
        guardian.kill()
    return False


def _safe(scene: Scene) -> bool:
    """Only a lock binds a command that has not yet taken hold of the bench."""
    holds = scene.rig.truth()["output_on"]
    command = [*PACKBENCH, "safe", str(scene.rig.bench), *([] if holds else ["--lock"])]
    subprocess.run(command, check=True, capture_output=True)
    return True


def _slow_link(scene: Scene) -> bool:
    scene.link().delay_s = scene.random.uniform(0.1, 0.8)
    return False


def _freeze_link(scene: Scene) -> bool:
    scene.link().frozen = True
    return False


def _cut_link(scene: Scene) -> bool:
    scene.link().cut()
    return False


def _pause_terminal(scene: Scene) -> bool:
    """With a lost reply, so that there is something to print."""
    scene.terminal.pause()
    scene.links["logger"].frozen = True
    threading.Timer(0.5, scene.links["logger"].mend).start()
    threading.Timer(2 * RUN_S, scene.terminal.resume).start()
    return False


def _fill_disk(scene: Scene) -> bool:
    scene.controller().rlimit(psutil.RLIMIT_FSIZE, (scene.random.choice([0, 8000]),) * 2)
    return False


UPSETS: dict[str, Upset] = {
    "SIGINT": _signal(signal.SIGINT),
    "Ctrl-C (SIGINT to the group)": _signal(signal.SIGINT, to_group=True),
    "SIGTERM": _signal(signal.SIGTERM),
    "SIGHUP to the group": _signal(signal.SIGHUP, to_group=True),
    "SIGKILL": _signal(signal.SIGKILL),
    "The controller killed": _kill_controller,
    "The controller frozen": _freeze_controller,
    "The guardian killed": _kill_guardian,
    "`packbench safe`": _safe,
    "A slow link": _slow_link,
    "A frozen link": _freeze_link,
    "A cut link": _cut_link,
    "A paused terminal": _pause_terminal,
    "A full disk": _fill_disk,
}


def trial(rig: Emulation, user: User, upset: str, folder: Path, random: Random) -> UpsetOutcome:
    faults = MODULE_FAULTS if "gates_on" in rig.truth() else FIXED_FAULTS
    step = {"current_a": -3, "duration_s": RUN_S}
    experiment = {"sample_period_s": 0.25, "step": [step], "fault": faults}
    (folder / "experiment.toml").write_text(tomli_w.dumps(experiment), encoding="utf-8")
    with rig.behind_proxies() as links, closing(Terminal()) as terminal:
        command = user.command(folder, rig.bench)
        with started(command, folder / "stdout", cwd=folder, stderr=terminal.descriptor) as process:
            scene = Scene(rig, links, terminal, process, random)
            if random.random() < 0.5:
                wait_for(lambda: rig.truth()["output_on"] or process.poll() is not None)
                time.sleep(random.uniform(0, RUN_S + 1))
            else:
                time.sleep(random.uniform(0, 2 * RUN_S))
            while_live, family = rig.truth()["output_on"], {process}
            family.update(_children(process))
            must_stop = False
            with suppress(psutil.NoSuchProcess, ProcessLookupError):
                must_stop = UPSETS[upset](scene)
            violations = list(_watch(scene, must_stop, family, folder))
        said = terminal.text() + (folder / "stdout").read_text(encoding="utf-8")
        (folder / "said").write_text(said, encoding="utf-8")
        for extra in (["--unlock"], []):
            subprocess.run([*PACKBENCH, "safe", str(rig.bench), *extra], capture_output=True)
    found = {path: recordings.read(path) for path in folder.rglob("*.h5")}
    violations += user.disagreements(folder, process.returncode, found)
    return UpsetOutcome(while_live, WARNING in said, process.returncode, violations)


def _children(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return process.children(recursive=True)
    return []


def _watch(
    scene: Scene, must_stop: bool, family: set[psutil.Process], folder: Path
) -> Iterator[str]:
    rig, process, upset_s = scene.rig, scene.process, time.monotonic()
    last_live_s, give_up_s = upset_s, upset_s + 120

    def watch_until(done: Callable[[], bool]) -> None:
        nonlocal last_live_s
        while not done() and time.monotonic() < give_up_s:
            family.update(_children(process))
            if not rig.is_safe():
                last_live_s = time.monotonic()
            time.sleep(0.05)

    watch_until(lambda: process.poll() is not None)
    ended_s = time.monotonic()
    watch_until(lambda: time.monotonic() > ended_s + 0.5)
    if any(link.is_dead for link in scene.links.values()):
        said = scene.terminal.text() + (folder / "stdout").read_text(encoding="utf-8")
        if not rig.is_safe() and WARNING not in said:
            yield "left live without a warning"
        for link in scene.links.values():
            link.mend()
        safe_by_s = time.monotonic() + SAFE_ONCE_MENDED_S
    else:
        safe_by_s = upset_s + SAFE_WITHIN_S if must_stop else ended_s + SAFE_ONCE_MENDED_S
    watch_until(lambda: all(map(has_ended, family)))
    if not all(map(has_ended, family)):
        yield "a process never ended"
    time.sleep(0.2)
    if last_live_s > safe_by_s or not rig.is_safe():
        yield "not safe in time, or on again"
