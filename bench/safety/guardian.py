"""A small process that makes the rig safe when the controller dies or stops beating."""

import os
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from bench.config.bench import Bench
from bench.control.rig import Rig, hardware_rig
from bench.processes import Pipe, SideProcess, pipe_to_parent
from bench.safety.lock import BenchBusy, BenchLock
from bench.safety.safe_state import UNSAFE_ADVICE, make_safe
from drivers.errors import InstrumentError
from recordings.journal import explain_interruption

_BEAT, _STAND_DOWN, _TAKE_OVER = "beat", "stand down", "take over"
_POLL_S = 0.05
_KEEP_TRYING_S = 30.0


class Guardian:
    """The controller's end. Its death is watched for at once, its silence from the first beat."""

    def __init__(self, bench: Bench, recording: Path | None) -> None:
        self._side = SideProcess(__name__)
        self._side.pipe.send((os.getpid(), bench.contents(), bench.folder, recording))
        self.alive = True

    def wait_until_ready(self) -> None:
        if self._side.pipe.receive() is None:
            raise InstrumentError("The guardian process did not start, so nothing was energised.")

    def beat(self) -> None:
        self.alive = self._side.pipe.send(_BEAT)

    def stand_down(self) -> None:
        """Only once the rig is safe."""
        self._side.pipe.send(_STAND_DOWN)
        self._side.finish(timeout_s=5)

    def take_over(self) -> None:
        """The safe state failed and the ports are free: it keeps trying, after we have gone."""
        self._side.pipe.send(_TAKE_OVER)
        threading.Thread(target=self._side.finish, args=(2 * _KEEP_TRYING_S,), daemon=True).start()


class _Beats(threading.Thread):
    def __init__(self, pipe: Pipe) -> None:
        super().__init__(daemon=True)
        self._pipe = pipe
        self.last_s: float | None = None
        self.last_word: str | None = None

    def run(self) -> None:
        while (message := self._pipe.receive()) == _BEAT:
            self.last_s = time.monotonic()
        self.last_word = message


def _watch(controller: psutil.Process, beats: _Beats, hung_s: float) -> str | None:
    """Wait for the controller's end, and return what went wrong with it, if anything."""
    while beats.is_alive():
        beats.join(_POLL_S)
        if beats.last_s is not None and time.monotonic() - beats.last_s > hung_s:
            # A hung controller still holds its ports, and might wake and switch something on.
            with suppress(psutil.Error):
                controller.kill()
            beats.join(0.5)
            return f"the controller hung for over {hung_s:g} s, and the guardian ended it"
    causes = {_STAND_DOWN: None, _TAKE_OVER: "the controller could not reach the safe state"}
    return causes.get(str(beats.last_word), "the controller was killed, or crashed")


def _rescue(rig: Rig) -> list[str]:
    with ExitStack() as stack:
        with suppress(BenchBusy, OSError):
            stack.enter_context(BenchLock(rig.bench).held(wait_s=0.2))
        stack.callback(rig.close)
        give_up_s = time.monotonic() + _KEEP_TRYING_S
        while (failures := make_safe(rig)) and time.monotonic() < give_up_s:
            time.sleep(0.2)
    return failures


def _guard() -> None:
    pipe = pipe_to_parent()
    pid, contents, folder, recording = pipe.receive()
    controller = psutil.Process(pid)
    rig = hardware_rig(Bench.load(contents, folder))
    pipe.send("ready")
    beats = _Beats(pipe)
    beats.start()
    if (cause := _watch(controller, beats, rig.bench.limits.hung_s)) is None:
        return
    failures = _rescue(rig)
    outcome = f"{'; '.join(failures)}. {UNSAFE_ADVICE}" if failures else "the rig was made safe"
    if recording is not None and beats.last_word is None:
        with suppress(OSError):
            explain_interruption(recording, f"{cause}; {outcome}")
    print(f"packbench: {cause}; {outcome}", file=sys.stderr, flush=True)


if __name__ == "__main__":
    _guard()
