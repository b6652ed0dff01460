"""Side processes, which must not share the controller's fate or its interpreter."""

import os
import pickle
import signal
import subprocess
import sys
from typing import IO, Any

# Idle threads of the linear algebra libraries would spin on the cores that others need.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class SideProcess:
    """`python -m module`, deaf to the terminal's Ctrl-C, with a pipe each way.

    Not multiprocessing: that would import a lab script again, and so start its run again.
    """

    def __init__(self, module: str) -> None:
        apart: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            apart = {
                "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
            }
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={
                **_ONE_THREAD,
                **os.environ,
                "PYTHONPATH": os.pathsep.join(p or "." for p in sys.path),
            },
            **apart,
        )
        assert self.process.stdin and self.process.stdout
        self.pipe = Pipe(self.process.stdout, self.process.stdin)

    def finish(self, timeout_s: float) -> None:
        """Close its input, and give it this long to end by itself."""
        self.pipe.close()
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


def pipe_to_parent() -> Pipe:
    """In a side process. What it prints from now on goes to standard error."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    pipe = Pipe(os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)
    return pipe
