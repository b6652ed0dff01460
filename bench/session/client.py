"""The caller's side of a real bench. Whatever the caller does, the control loop goes on."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

from bench.config.bench import Bench
from bench.control.commands import ScriptLink, TickReport
from bench.control.executive import RunOptions
from bench.control.log import logger
from bench.control.result import RunResult, script_failure, stopped_before_start
from bench.errors import RunAborted, RunInterrupted
from bench.planning.plan import Plan
from bench.processes import Mailbox, SideProcess
from bench.rig.sample import Sample
from bench.safety.lock import BenchLock, busy
from bench.safety.safe_command import make_bench_safe
from bench.safety.stopping import Stop, StopFlag, catching_signals, in_main_thread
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
from recordings import InputError, read

_POLL_S = 0.1  # On Windows a wait without a timeout is deaf to Ctrl-C.
_TIME_TO_END_S = 60.0
_DIED = "the controller process was killed, or hung"
_shared: list["Session"] = []


class _ControllerDied(RunAborted):
    pass


class Session:
    """Holds a real bench for the length of a `with` block, or until anything aborts.

    A `shared` session serves every run that this process makes on that bench.
    """

    def __init__(self, bench: Bench, *, shared: bool = False) -> None:
        self.stop = StopFlag()
        self.addresses = BenchLock(bench).addresses
        self._bench, self._is_shared = bench, shared
        self._inbox: SimpleQueue[Sample | Notice | Reply | None] = SimpleQueue()
        self._calling = threading.Lock()
        self.left_safe = True
        """False if the rig was not seen to be in the safe state when it was last used."""
        self._closing = False
        self._script: ScriptLink | None = None
        self._undo = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            if not in_main_thread():  # The main thread hears Ctrl-C between calls by itself.
                undo.enter_context(catching_signals(self.stop))
            # So that Ctrl-C and Ctrl-Z reach it, however busy this process is.
            self._side = SideProcess("bench.session", shares_terminal=True)
            self._mailbox = Mailbox(self._side.pipe, self._hear)
            undo.callback(self._close)
            undo.enter_context(self.stop.passed_to(self._mailbox.send))
            self._ask(TakeBench(self._bench))
            if self._is_shared:
                _shared.append(self)
                undo.callback(_shared.remove, self)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def play(self, plan: Plan, options: RunOptions) -> RunResult:
        """Raises only to refuse the run. `options.on_sample` is called in this thread."""
        assert options.out
        if self.stop.request:
            return stopped_before_start(self.stop.request.reason, self.stop.request)
        out, began_s, errors = options.out.absolute(), time.time(), list[BaseException]()

        def on_sample(sample: Sample) -> None:
            if errors or (self.stop.request and self.stop.request.by_signal):
                return
            try:
                self.stop.in_users_code = True
                assert options.on_sample
                options.on_sample(sample)
                self.stop.in_users_code = False
            except BaseException as error:
                self.stop.in_users_code = False
                errors.append(error)
                self.stop.set(Stop(script_failure(error)))

        if script := options.script:
            script.send = self._mailbox.send
        play = Play(
            plan,
            out,
            options.seed,
            options.force,
            options.progress,
            options.page_port,
            options.on_sample is not None,
            options.notifies,
            script.silence_s if script else None,
        )
        try:
            with options.stop.passed_to(self.stop.set):
                result = self._call(play, on_sample, script)
        except _ControllerDied:
            result = self._after_death(out, began_s)
        if result.path or result.status == "interrupted":
            self.left_safe = result.made_safe
        return replace(
            result,
            path=options.out if result.path == out else result.path,
            stop=self.stop.request,
            error=errors[0] if errors else result.error,
        )

    def read_at_rest(self, plan: Plan) -> Sample:
        return self._ask(ReadAtRest(plan))

    def make_safe(self) -> None:
        self._ask(MakeSafe(self._bench))

    def raise_if_stopped(self) -> None:
        if request := self.stop.request:
            error = RunInterrupted if request.by_signal else RunAborted
            raise error(f"The bench is no longer held: {request.reason.rstrip('.')}.")

    def _ask(self, request: Request) -> Any:
        try:
            value = self._call(request)
        except RunAborted:
            self.raise_if_stopped()
            raise
        self.raise_if_stopped()
        return value

    def _call(
        self,
        request: Request,
        on_sample: Callable[[Sample], None] = lambda _: None,
        script: ScriptLink | None = None,
    ) -> Any:
        if not self._calling.acquire(blocking=False):
            raise busy(self._bench.origin)
        try:
            self._script = script
            with catching_signals(self.stop):
                self._mailbox.send(request)
                reply = self._await_reply(on_sample)
        except BaseException as error:  # The request must not go on with nobody waiting for it.
            self.stop.set(Stop(script_failure(error)))
            raise
        finally:
            self._calling.release()
        if isinstance(reply.error, InstrumentError):
            self.left_safe = False
        if reply.error:
            raise reply.error
        return reply.value

    def _await_reply(self, on_sample: Callable[[Sample], None]) -> Reply:
        while True:
            try:
                message = self._inbox.get(timeout=_POLL_S)
            except Empty:
                continue
            if message is None:
                self._inbox.put(None)
                raise _ControllerDied(_DIED)
            if isinstance(message, Reply):
                return message
            if isinstance(message, Notice):
                logger.warning("%s", message.text)
            else:
                on_sample(message)

    def _hear(self, message: Sample | TickReport | Notice | Reply | Stop | None) -> None:
        if isinstance(message, TickReport):
            if self._script:
                self._script.on_report(message)
            return
        if isinstance(message, Stop):
            if not self._closing:
                self.stop.set(message)
            return
        if message is None and not self._closing:
            self.stop.set(Stop(_DIED))
        self._inbox.put(message)

    def _after_death(self, out: Path, began_s: float) -> RunResult:
        """The guardian acts too, but cannot tell us what it found."""
        result = RunResult("interrupted", _DIED, made_safe=True)
        try:
            make_bench_safe(self._bench)
        except InstrumentError as error:
            result = RunResult("interrupted", f"{_DIED}. {error}")
        with suppress(InputError, OSError):
            if out.stat().st_mtime >= began_s and (recording := read(out)).status:
                status = recording.status if result.made_safe else result.status
                samples = len(recording.signals)
                return replace(result, status=status, path=out, samples=samples)
        return result

    def _close(self) -> None:
        self._closing = True
        self._mailbox.send(Close())
        self._mailbox.close(timeout_s=0)
        self._side.wait(_TIME_TO_END_S)


@contextmanager
def session_for(bench: Bench) -> Iterator[Session]:
    """The shared session that holds this bench, or else a new one."""
    if _shared:
        wanted = BenchLock(bench).addresses
        if holder := next((session for session in _shared if wanted <= session.addresses), None):
            yield holder
            return
    with Session(bench) as session:
        yield session
