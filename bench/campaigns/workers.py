"""Running independent jobs: here, on this machine's cores, or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import psutil

from bench.processes import SideProcess, pipe_to_parent
from recordings import InputError

Job = Callable[[], Any]
Runs = Callable[[Sequence[Job]], Iterator[tuple[int, Any]]]
"""Yields each job's index with its result, or with what it raised, as they finish."""

_CONNECT_S = 10
_POLL_S = 0.1


def workers_for(
    count: int | None, scheduler: str | None, folder: Path
) -> AbstractContextManager[Runs]:
    if scheduler is not None and count is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    if scheduler is not None:
        return _cluster(scheduler, folder)
    if count is not None and count < 1:
        raise InputError(f"--workers should be 1 or more, not {count}.")
    count = count or _cores()
    return nullcontext(_here) if count == 1 else _processes(count)


def _cores() -> int:
    process = psutil.Process()
    return len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count() or 1


def _attempt(job: Job) -> Any:
    try:
        return job()
    except Exception as error:  # One failed run must not end the rest.
        return RuntimeError(f"{type(error).__name__}: {error}")


def _here(jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
    return enumerate(map(_attempt, jobs))


def _as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    """Yield futures as they finish. It polls, as on Windows a plain wait is deaf to Ctrl-C."""
    done: SimpleQueue[Future[Any]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        with suppress(Empty):
            yield done.get(timeout=_POLL_S)
            left -= 1


@contextmanager
def _processes(count: int) -> Iterator[Runs]:
    started: list[SideProcess] = []
    idle: SimpleQueue[SideProcess] = SimpleQueue()
    closing = threading.Lock()

    def in_a_worker(job: Job) -> Any:
        with closing:
            if (worker := None if idle.empty() else idle.get()) is None:
                started.append(worker := SideProcess(__name__))
        worker.pipe.send(job)
        if (reply := worker.pipe.receive()) is None:
            return RuntimeError("its worker process died")
        idle.put(worker)
        return reply[0]

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
        futures = {threads.submit(in_a_worker, job): index for index, job in enumerate(jobs)}
        return ((futures[future], future.result()) for future in _as_completed(futures))

    threads = ThreadPoolExecutor(count)
    try:
        yield run
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        with closing:
            for worker in started:
                worker.process.kill()
        threads.shutdown()
        for worker in started:
            worker.finish(timeout_s=1)


@contextmanager
def _cluster(address: str, folder: Path) -> Iterator[Runs]:
    try:
        from distributed import Client
        from distributed import as_completed as finishing
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install ".[cluster]" in packbench.') from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: {error}. Is `dask scheduler` running there?") from None

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
        futures = {client.submit(_attempt, job, pure=False): i for i, job in enumerate(jobs)}
        for future, result in finishing(
            futures, client.loop, with_results=True, raise_errors=False
        ):
            lost = future.status != "finished"
            yield futures[future], RuntimeError("the cluster lost it") if lost else result

    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_S)
        except TimeoutError:
            raise InputError(f"{address} has no worker. Start `dask worker {address}`.") from None
        seen = client.run(os.path.isdir, str(folder.absolute()), on_error="ignore")
        if blind := [worker for worker, sees in seen.items() if not sees]:
            raise InputError(
                f"The worker {blind[0]} cannot see {folder.absolute()}. Put --out and the "
                "campaign's files on storage that every worker has at the same path."
            )
        yield run


def _work() -> None:
    pipe = pipe_to_parent()
    jobs: SimpleQueue[Job] = SimpleQueue()

    def listen() -> None:
        try:
            while (job := pipe.receive()) is not None:
                jobs.put(job)
        finally:
            os._exit(0)  # The campaign has gone, however it went: so do we, even mid-run.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        pipe.send((_attempt(jobs.get()),))


if __name__ == "__main__":
    _work()
