"""Holding a real bench, for one run or for many."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from wakepy import keep

from bench.config.bench import Bench
from bench.errors import Abort
from bench.safety.lock import BenchLock
from bench.safety.operator import OperatorRequests, OperatorServer
from bench.safety.stopping import Stop, StopFlag

_POLL_S = 0.02


class Holder:
    """Has the bench's lock, keeps the computer awake, and hears `packbench safe` all the while.

    Once `stop` is set the instruments cannot be used again, and the lock goes as soon as they are
    free, whatever else is going on. That is how `safe` knows that nothing will switch on again.
    """

    def __init__(self, bench: Bench, stop: StopFlag) -> None:
        self.stop = stop
        self._lock = BenchLock(bench)
        self._held, self._awake = ExitStack(), ExitStack()
        self._in_use = threading.Lock()
        self._closing = threading.Event()
        self._listener = threading.Thread(target=self._listen, name="bench lock", daemon=True)
        self.keeps_awake = False
        self.operator = OperatorRequests()

    def __enter__(self) -> Self:
        with ExitStack() as held:
            held.enter_context(self._lock.held())
            self._lock.refuse_if_locked_out()
            self.keeps_awake = bool(self._awake.enter_context(keep.running(on_fail="pass")).active)
            held.enter_context(OperatorServer(self._lock, self.operator).serving())
            self._held = held.pop_all()
        self._listener.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._listener.join()
        self._awake.close()

    @contextmanager
    def using_instruments(self) -> Iterator[None]:
        """Keep the lock while the instruments are in use. Raises `Abort` once it is stopped."""
        with self._in_use:
            self.hear_safe()
            if self.stop.request:
                raise Abort(self.stop.request.reason)
            yield

    def hear_safe(self) -> None:
        if self._lock.stop_asked():
            self.stop.set(Stop("stopped by `packbench safe`"))

    def _listen(self) -> None:
        while not (self.stop.request or self._closing.wait(_POLL_S)):
            self.hear_safe()
        with self._in_use:
            self._held.close()
