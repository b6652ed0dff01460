"""What makes a large table quick to read."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from recordings.model import Array

Item = TypeVar("Item")
Result = TypeVar("Result")


def ahead(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, in order, while a few more are worked on by other cores."""
    workers = min(os.cpu_count() or 1, 4)
    waiting: deque[tuple[Item, Future[Result]]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            waiting.append((item, pool.submit(work, item)))
            if len(waiting) > workers:
                oldest, future = waiting.popleft()
                yield oldest, future.result()
        yield from ((item, future.result()) for item, future in waiting)


def copy_numbers(column: Any, values: Array) -> None:
    """From Arrow's buffers, since its own conversion takes half a second to import pandas."""
    for part in getattr(column, "chunks", [column]):
        target, values = values[: len(part)], values[len(part) :]
        validity, numbers = part.buffers()
        rows = slice(part.offset, part.offset + len(part))
        target[:] = np.frombuffer(numbers, count=rows.stop)[rows]
        if part.null_count:
            valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
            target[valid == 0] = np.nan
