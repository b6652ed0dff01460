"""Side processes, which must not share the controller's fate or its interpreter."""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from functools import partial
from queue import SimpleQueue
from typing import IO, Any

from bench.windows import console_processes

STOP_SIGNALS = tuple(
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
)
# Idle threads of the linear algebra libraries would spin on the cores that others need.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# CREATE_NEW_PROCESS_GROUP, CREATE_NO_WINDOW and CREATE_BREAKAWAY_FROM_JOB
_OWN_GROUP, _HIDDEN_CONSOLE, _OUTSIDE_JOB = 0x200, 0x8000000, 0x1000000


class SideProcess:
    """`python -m module`, with a pipe each way.

    Unless it `shares_terminal`, it is deaf to Ctrl-C and Ctrl-Z. On POSIX it then also outlives
    the terminal. On Windows only an `independent` one does, and what that prints to a console is
    not seen.

    Not multiprocessing: that would import a lab script again, and so start its run again.
    """

    def __init__(
        self, module: str, *, shares_terminal: bool = False, independent: bool = False
    ) -> None:
        start: Callable[..., subprocess.Popen[Any]] = partial(
            subprocess.Popen,
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={
                **_ONE_THREAD,
                **os.environ,
                "PYTHONPATH": os.pathsep.join(p or "." for p in sys.path),
            },
        )
        if shares_terminal or sys.platform != "win32":
            self.process = start(start_new_session=not shares_terminal)
        elif independent:
            # An IDE or a scheduler may end a whole job at once, and may forbid leaving it.
            try:
                self.process = start(creationflags=_OWN_GROUP | _HIDDEN_CONSOLE | _OUTSIDE_JOB)
            except PermissionError:
                self.process = start(creationflags=_OWN_GROUP | _HIDDEN_CONSOLE)
        else:
            hidden = 0 if console_processes() else _HIDDEN_CONSOLE
            self.process = start(creationflags=_OWN_GROUP | hidden)
        assert self.process.stdin and self.process.stdout
        self.pipe = Pipe(self.process.stdout, self.process.stdin)

    def finish(self, timeout_s: float) -> None:
        """Close its input, and give it this long to end by itself."""
        self.pipe.close()
        self.wait(timeout_s)

    def wait(self, timeout_s: float) -> None:
        """Give it this long to end by itself, and then end it."""
        try:
            self.process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class Pipe:
    """Python objects, between a process and its own child."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    def send(self, message: object) -> bool:
        """False if the other side has gone."""
        try:
            self._outgoing.write(pickle.dumps(message))
            self._outgoing.flush()
        except (OSError, ValueError):
            return False
        return True

    def receive(self) -> Any:
        """None once the other side has gone."""
        try:
            return pickle.load(self._incoming)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._incoming.close()
            return None

    def close(self) -> None:
        try:
            self._outgoing.close()
        except OSError:
            return


class Mailbox:
    """A pipe that never makes its user wait: one thread sends, and another receives.

    `on_message` is called in the receiving thread, and with None once the other side has gone.
    """

    def __init__(self, pipe: Pipe, on_message: Callable[[Any], object]) -> None:
        self._pipe, self._on_message = pipe, on_message
        self._outbox: SimpleQueue[object] = SimpleQueue()
        self._sender = threading.Thread(target=self._send_all, name="pipe out", daemon=True)
        self._sender.start()
        threading.Thread(target=self._receive_all, name="pipe in", daemon=True).start()

    @property
    def backlog(self) -> int:
        """How many messages are waiting for the other side to read earlier ones."""
        return self._outbox.qsize()

    def send(self, message: object) -> None:
        """May be called from any thread, and from a signal handler."""
        self._outbox.put(message)

    def close(self, timeout_s: float | None) -> None:
        """Close the pipe after the last message, and wait this long for that."""
        self._outbox.put(None)
        self._sender.join(timeout_s)

    def _send_all(self) -> None:
        while (message := self._outbox.get()) is not None:
            self._pipe.send(message)
        self._pipe.close()

    def _receive_all(self) -> None:
        try:
            while (message := self._pipe.receive()) is not None:
                self._on_message(message)
        finally:
            self._on_message(None)


def pipe_to_parent(ignored: Iterable[signal.Signals] = STOP_SIGNALS) -> Pipe:
    """In a side process, which from now on ignores these signals and prints to standard error."""
    for number in ignored:
        signal.signal(number, signal.SIG_IGN)
    pipe = Pipe(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    # On Windows a library that looks at standard input would wait behind our read of the pipe.
    with open(os.devnull, "rb") as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return pipe
