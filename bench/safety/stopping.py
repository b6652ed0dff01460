"""Requests to stop, and the signals that make them."""

import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bench.processes import STOP_SIGNALS


class Stop(NamedTuple):
    """A request to stop."""

    reason: str
    by_signal: bool = False


OnStop = Callable[[Stop], object]


class StopFlag:
    """Keeps the first request, from any thread or signal handler, and passes it on."""

    def __init__(self) -> None:
        self.request: Stop | None = None
        self.in_users_code = False
        """While this is set a signal also raises `KeyboardInterrupt`, as that code may be stuck."""
        self._listeners: list[OnStop] = []

    def set(self, request: Stop) -> None:
        if first := self.request:
            # A signal must reach the script, even if something else came before it.
            self.request = first._replace(by_signal=first.by_signal or request.by_signal)
            return
        self.request = request
        for listener in list(self._listeners):
            listener(request)

    @contextmanager
    def passed_to(self, listener: OnStop) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            if self.request:
                listener(self.request)
            yield
        finally:
            self._listeners.remove(listener)


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def catching_signals(stop: StopFlag) -> Iterator[None]:
    """Turn Ctrl-C and its like into requests, so that a second one cannot cut the safe state short.

    From any other thread than the main one, only Ctrl-C is heard, and it keeps its usual effect.
    """
    if not in_main_thread():
        with _ctrl_c.passed_to(stop.set):
            yield
        return

    def handle(number: int, _: object) -> None:
        stop.set(_stop_for(number))
        if stop.in_users_code:
            stop.in_users_code = False
            raise KeyboardInterrupt

    # Under nohup, a closed terminal is no reason to stop.
    heard = (n for n in STOP_SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN)
    previous = {number: signal.signal(number, handle) for number in heard}
    try:
        yield
    finally:
        for number, handler in previous.items():
            if signal.getsignal(number) is handle:
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _stop_for(number: int) -> Stop:
    name = signal.Signals(number).name
    return Stop(f"stopped by {'Ctrl-C (SIGINT)' if name == 'SIGINT' else name}", by_signal=True)


class _CtrlC:
    """Lets other threads hear SIGINT, though only the main one may install a handler.

    `faulthandler` is the exception: on a signal it writes to a file, and then calls the usual
    handler. Here that file is a pipe. Windows lacks it, but there a controller hears the console.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners: list[OnStop] = []
        self._pipe_end = -1

    @contextmanager
    def passed_to(self, listener: OnStop) -> Iterator[None]:
        with self._lock:
            if not self._listeners:
                self._start()
            self._listeners.append(listener)
        try:
            yield
        finally:
            with self._lock:
                self._listeners.remove(listener)
                if not self._listeners:
                    self._stop()

    def _start(self) -> None:
        if sys.platform != "win32":
            heard, self._pipe_end = os.pipe()
            os.set_blocking(self._pipe_end, False)
            faulthandler.register(signal.SIGINT, self._pipe_end, all_threads=False, chain=True)
            signal.siginterrupt(signal.SIGINT, True)  # The main thread's waits must still break.
            threading.Thread(target=self._listen, args=(heard,), daemon=True).start()

    def _stop(self) -> None:
        if sys.platform != "win32":
            faulthandler.unregister(signal.SIGINT)
            os.close(self._pipe_end)

    def _listen(self, heard: int) -> None:
        while os.read(heard, 1 << 16):
            signal.siginterrupt(signal.SIGINT, True)  # Each signal undoes this.
            for listener in list(self._listeners):
                listener(_stop_for(signal.SIGINT))
        os.close(heard)


_ctrl_c = _CtrlC()
