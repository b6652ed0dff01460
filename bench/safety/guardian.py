"""A small process that makes the rig safe when the controller dies or stops beating."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue

import psutil

from bench.config.bench import Bench
from bench.processes import Mailbox, SideProcess, pipe_to_parent
from bench.rig.rig import Rig, hardware_rig
from bench.safety.announcer import announce
from bench.safety.lock import BenchBusy, BenchLock
from bench.safety.notify import notify
from bench.safety.safe_state import UNSAFE_ADVICE, make_safe
from bench.windows import console_processes
from drivers import InstrumentError
from recordings.writer import explain_interruption

_BEAT, _PAUSE, _STAND_DOWN, _TAKE_OVER = "beat", "pause", "stand down", "take over"
_BEAT_PERIOD_S = 0.1
_RETRY_S = 0.2
KEEP_TRYING_S = 30.0


class Guardian:
    """Starts the guardian process, and talks to it.

    The controller's end, made once the guardian is ready to act.

    The controller's death is watched for from then on, and its silence from the first beat.
    """

    def __init__(self, bench: Bench, recording: Path | None) -> None:
        self._side = SideProcess(__name__, independent=True)
        source = bench.contents(), bench.folder, bench.origin
        self._side.pipe.send((os.getpid(), console_processes(), source, recording))
        if self._side.pipe.receive() is None:
            self._side.finish(timeout_s=5)
            raise InstrumentError("The guardian process did not start, so nothing was energised.")
        self.alive = True
        self._beat_due_s = 0.0
        self._mailbox = Mailbox(self._side.pipe, self._note_its_end)

    def beat(self) -> None:
        if (now_s := time.monotonic()) >= self._beat_due_s:
            self._beat_due_s = now_s + _BEAT_PERIOD_S
            self._mailbox.send(_BEAT)

    def pause(self) -> None:
        """Tell it not to take silence for a hang, until the next beat."""
        self._beat_due_s = 0.0
        self._mailbox.send(_PAUSE)

    def stand_down(self) -> None:
        """Dismiss the guardian. Call it only once the rig is safe."""
        self._dismiss(_STAND_DOWN, 5.0)

    def take_over(self) -> None:
        """Have it keep trying for the safe state. Call it once the ports are free."""
        self._dismiss(_TAKE_OVER, 3 * KEEP_TRYING_S)

    def _dismiss(self, last_word: str, patience_s: float) -> None:
        self._mailbox.send(last_word)
        self._mailbox.close(timeout_s=1)
        threading.Thread(target=self._side.wait, args=(patience_s,), daemon=True).start()

    def _note_its_end(self, _: object) -> None:
        self.alive = False


def _watch(controller: psutil.Process, heard: SimpleQueue[str | None], hung_s: float) -> str:
    """Return the controller's last word, or what became of it. If it falls silent, end it."""
    word: str | None = _PAUSE
    try:
        while word in (_BEAT, _PAUSE):
            word = heard.get(timeout=hung_s if word == _BEAT else None)
    except Empty:
        # A hung controller still holds its ports, and might wake and switch something on.
        with suppress(psutil.Error):
            controller.kill()
        with suppress(Empty):
            heard.get(timeout=0.5)
        return f"the controller hung for over {hung_s:g} s, and the guardian ended it"
    return word or "the controller was killed, or crashed"


def rescue(rig: Rig, tell: Callable[[str], object]) -> list[str]:
    """Try for the safe state until it is reached or time is up. Return the steps that failed."""
    lock, locked, told = BenchLock(rig.bench), False, False
    give_up_s = rig.clock.now() + KEEP_TRYING_S
    with ExitStack() as stack:
        while True:
            # It keeps a new run away meanwhile, but safety does not wait for it.
            with suppress(BenchBusy, OSError):
                if not locked:
                    stack.enter_context(lock.held())
                    locked = True
            failures = make_safe(rig).failures
            if not failures or rig.clock.now() >= give_up_s:
                rig.close()
                return failures
            if not told:
                told = True
                tell(f"{_unsafe(failures)} The guardian keeps trying for {KEEP_TRYING_S:g} s.")
            rig.clock.sleep_until(rig.clock.now() + _RETRY_S)


def _unsafe(failures: list[str]) -> str:
    return f"{'; '.join(failures).rstrip('.')}. {UNSAFE_ADVICE}"


def _guard() -> None:
    pipe = pipe_to_parent()
    # A controller that has gone already has touched nothing, since it waits for our word.
    if (orders := pipe.receive()) is None:
        return
    pid, console, source, recording = orders
    try:
        controller = psutil.Process(pid)
    except psutil.NoSuchProcess:
        return
    rig = hardware_rig(Bench.load(*source))
    if not pipe.send("ready"):
        pipe.close()
        return
    heard: SimpleQueue[str | None] = SimpleQueue()
    Mailbox(pipe, heard.put)
    if (cause := _watch(controller, heard, rig.bench.limits.hung_s)) == _STAND_DOWN:
        return
    with ThreadPoolExecutor(1) as terminal:  # It may be paused, and must not hold us up.

        def say(message: str, urgent: bool = False) -> None:
            terminal.submit(announce, message, console, urgent=urgent)

        failures = rescue(rig, partial(say, urgent=True))
        outcome = _unsafe(failures) if failures else "the rig was made safe"
        if cause == _TAKE_OVER:
            say(f"the controller could not reach the safe state; {outcome}", urgent=bool(failures))
            return
        reason = f"{cause}; {outcome}"
        if recording is not None:
            with suppress(OSError):
                explain_interruption(recording, reason)
        say(reason, urgent=bool(failures))
        ending = {"what": "run", "file": str(recording), "status": "interrupted", "reason": reason}
        if recording and (problem := notify(rig.bench, ending | {"safe": not failures})):
            say(problem)


if __name__ == "__main__":
    _guard()
