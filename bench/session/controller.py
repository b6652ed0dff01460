"""The process that holds a real bench for a client, and hosts the control loop."""

import os
import sys
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

from bench.control.commands import Command, ScriptLink, TickReport, Waiting
from bench.control.executive import Executive, RunOptions
from bench.control.result import RunResult
from bench.errors import Abort, RunAborted
from bench.processes import Mailbox, Pipe
from bench.rig.rig import hardware_rig
from bench.rig.sample import Sample
from bench.safety.holder import Holder
from bench.safety.notify import notify
from bench.safety.preflight import preflight
from bench.safety.safe_command import secure_and_describe
from bench.safety.stopping import Stop, StopFlag, catching_signals
from bench.safety.supervisor import Supervisor
from bench.session.messages import (
    Close,
    MakeSafe,
    Notice,
    Play,
    ReadAtRest,
    Reply,
    Request,
    TakeBench,
)
from drivers import InstrumentError
from recordings import InputError

_PARENT_POLL_S = 0.05
MOST_SAMPLES_BEHIND = 100_000


class Controller:
    """Answers one client's requests."""

    def __init__(self, pipe: Pipe, held: ExitStack) -> None:
        self.stop = StopFlag()
        self._held = held
        self._holder: Holder | None = None
        self._requests: SimpleQueue[Request | None] = SimpleQueue()
        self._orphaned = False
        self._script: ScriptLink | None = None
        self.mailbox = Mailbox(pipe, self._hear)
        if hasattr(os, "fork"):
            threading.Thread(target=self._watch_parent, args=(os.getppid(),), daemon=True).start()

    def answer_requests(self) -> None:
        while (request := self._requests.get()) is not None:
            try:
                reply = Reply(self._do(request))
            except InputError as refused:
                reply = Reply(error=refused)
            except Exception as error:
                self.stop.set(Stop(f"the bench was given up after a failure: {error}"))
                reply = Reply(error=_for_the_client(error))
            self.mailbox.send(reply)

    def _do(self, request: Request) -> Any:
        if isinstance(request, TakeBench):
            hardware_rig(request.bench)  # Refuses a wrong port before it is locked.
            self._holder = self._held.enter_context(Holder(request.bench, self.stop))
            return None
        assert self._holder
        match request:
            case Play():
                return self._play(request)
            case ReadAtRest(plan):
                rig = hardware_rig(plan.bench)
                with Supervisor(rig, self.stop, self._holder):
                    return preflight(rig, plan.limits, plan.tick_s)
            case MakeSafe(bench):
                with self._holder.using_instruments():
                    return secure_and_describe(hardware_rig(bench))

    def _play(self, play: Play) -> RunResult:
        silence_s = play.script_silence_s
        self._script = None if silence_s is None else ScriptLink(self._pass_on, silence_s)
        options = RunOptions(
            play.out,
            play.seed,
            play.force,
            self._pass_on if play.send_samples else None,
            play.progress,
            play.page_port,
            stop=self.stop,
            warn=lambda text: self.mailbox.send(Notice(text)),
            script=self._script,
        )
        rig = hardware_rig(play.plan.bench)
        result = Executive(play.plan, rig, options, self._holder).execute()
        if result.status != "complete":
            self.stop.set(Stop(f"a run was aborted: {result.reason}"))
        if (play.notifies or self._orphaned) and (problem := notify(rig.bench, result.outcome())):
            options.warn(problem)
        if self._orphaned:
            with suppress(OSError):
                print(f"packbench: {result.message()}", file=sys.stderr, flush=True)
        error = result.error and _for_the_client(result.error)
        return replace(result, error=error, load=None)

    def _pass_on(self, sample: Sample | TickReport) -> None:
        if self.mailbox.backlog > MOST_SAMPLES_BEHIND:
            self.stop.set(Stop(f"the script is {MOST_SAMPLES_BEHIND:,} samples behind"))
        self.mailbox.send(sample)

    def _hear(self, message: Request | Command | Waiting | Stop | Close | None) -> None:
        if isinstance(message, Stop):
            self.stop.set(message)
        elif message is None or isinstance(message, Close):
            self._orphaned = True
            self.stop.set(Stop("the script that started it has ended"))
            self._requests.put(None)
        elif isinstance(message, Request):
            self._requests.put(message)
        elif self._script:
            self._script.send(message)

    def _watch_parent(self, parent: int) -> None:
        """The pipe does not close while a process that the client forked is alive."""
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_S)
        self._hear(None)


def _for_the_client(error: BaseException) -> Exception:
    """An exception that is sure to unpickle there."""
    if isinstance(error, Abort):
        return RunAborted(f"The bench is no longer held: {error}.")
    if isinstance(error, InstrumentError):
        return InstrumentError(str(error))
    if isinstance(error, OSError):
        return OSError(str(error))
    return RuntimeError(f"in the controller:\n{''.join(traceback.format_exception(error))}")


def serve(pipe: Pipe) -> None:
    with ExitStack() as held:
        controller = Controller(pipe, held)
        with catching_signals(controller.stop), controller.stop.passed_to(controller.mailbox.send):
            controller.answer_requests()
    controller.mailbox.close(timeout_s=1)
