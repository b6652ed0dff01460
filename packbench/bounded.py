"""A time limit for library calls that have none, or that ignore the one they are given."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


def within(timeout_s: float, call: Callable[[], T], undo: Callable[[T], object] | None = None) -> T:
    """Return the call's result, or raise `TimeoutError` and leave it running in its thread.

    `undo` is given a result that comes too late, such as a connection that must then be closed.
    """
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    def discard(late: Future[T]) -> None:
        with suppress(Exception):
            if undo:
                undo(late.result())

    threading.Thread(target=work, name="port call", daemon=True).start()
    if not wait([future], timeout_s).done:
        future.add_done_callback(discard)
        raise TimeoutError(f"no answer within {timeout_s:g} s")
    return future.result()
