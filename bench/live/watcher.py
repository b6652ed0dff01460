"""The heavy side of a live run: the diagnoser, active isolation's planning, and the views.

In real time it runs as a process of its own, fed by `bench.control.live_feed`.
"""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from queue import Full, Queue
from typing import NamedTuple, Protocol

import psutil

from bench.config.experiment import Live
from bench.config.limits import Limits
from bench.live.status import Ending, RunState, Status
from bench.processes import pipe_to_parent
from bench.rig.rows import RowFormat
from diagnosis import Diagnoser, Pack, Verdict, make_diagnoser
from diagnosis.episodes import Episodes
from recordings import Signals
from recordings.layout import SwitchState

_MOST_WRITES_BEHIND = 100


class View(Protocol):
    def show(self, status: Status) -> None: ...

    def close(self, ending: Ending | None) -> None: ...


@dataclass(frozen=True)
class LiveConfig:
    """What the watcher is told before the run."""

    title: str
    pack: Pack
    limits: Limits
    row_format: RowFormat
    live: Live
    terminal: bool
    page_port: int | None


class Batch(NamedTuple):
    rows: Sequence[Sequence[float]]
    state: RunState
    """For the views only."""


class News(NamedTuple):
    verdicts: Sequence[Verdict]
    """All so far."""
    probes: Sequence[SwitchState] = ()
    """Switch states that would narrow a new verdict."""
    failure: str | None = None
    """Why the diagnoser has stopped."""


def _write_now(job: Callable[[], object]) -> None:
    with suppress(OSError):  # A closed terminal is no reason to stop.
        job()


class _TerminalThread:
    """Does the writing to a terminal, which may be paused while verdicts are still needed."""

    def __init__(self) -> None:
        self._jobs: Queue[Callable[[], object]] = Queue(_MOST_WRITES_BEHIND)
        threading.Thread(target=self._work, daemon=True).start()

    def write(self, job: Callable[[], object]) -> None:
        with suppress(Full):
            self._jobs.put_nowait(job)

    def wait(self, timeout_s: float) -> None:
        self.write((done := threading.Event()).set)
        done.wait(timeout_s)

    def _work(self) -> None:
        while True:
            _write_now(self._jobs.get())


class Watcher:
    """Runs the live diagnoser, and feeds the views."""

    def __init__(
        self, config: LiveConfig, write: Callable[[Callable[[], object]], None] = _write_now
    ) -> None:
        """`write` is given each job that writes to the terminal."""
        self._config, self._write = config, write
        self._page: View | None = None
        self._terminal: View | None = None
        self._diagnoser: Diagnoser | None = None
        self._failed = False
        self._episodes = Episodes(config.pack.layout)
        self._probed = 0
        if config.page_port is not None:
            from bench.live.page import PageView

            try:
                self._page = page = PageView(config.title, config.limits, config.page_port)
                line = f"Live plots: {page.url}"
            except OSError as error:
                line = f"No live plots on port {config.page_port}: {error}"
            write(partial(print, line, file=sys.stderr, flush=True))
        if config.terminal:
            from bench.live.terminal import TerminalView

            self._terminal = TerminalView()

    def take(self, batch: Batch) -> News | None:
        signals = self._config.row_format.signals(batch.rows) if batch.rows else None
        news = None
        if signals is not None and not self._failed:
            try:
                news = self._diagnose(signals)
            except Exception as error:  # A user's diagnoser may raise anything.
                self._failed = True
                news = News(self._episodes.verdicts(), failure=f"{type(error).__name__}: {error}")
        verdicts = None if self._failed else self._episodes.verdicts()
        status = Status(self._config.title, batch.state, signals, verdicts)
        if self._page:
            self._page.show(status)
        if self._terminal:
            self._write(partial(self._terminal.show, status))
        return news

    def close(self, ending: Ending | None) -> None:
        """Without an `ending`, the controller has died."""
        if self._terminal:
            self._write(partial(self._terminal.close, ending))
        if self._page:
            self._page.close(ending)

    def _diagnose(self, signals: Signals) -> News | None:
        config = self._config
        self._diagnoser = self._diagnoser or make_diagnoser(
            config.live.diagnoser, config.pack, **config.live.options
        )
        if not (said := self._diagnoser.update(signals)):
            return None
        self._episodes.add(said, signals)
        verdicts = self._episodes.verdicts()
        new, self._probed = verdicts[self._probed :], len(verdicts)
        probes: list[SwitchState] = []
        for verdict in new if config.live.isolate else ():
            from diagnosis.residual import isolating_states

            if len(verdict.candidates) > 1:
                probes += isolating_states(verdict.candidates, config.pack.layout)
        return News(verdicts, probes)


def _serve() -> None:
    pipe = pipe_to_parent()
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5))
    if (config := pipe.receive()) is None:
        return
    terminal = _TerminalThread()
    watcher = Watcher(config, terminal.write)
    message = None
    try:
        while isinstance(message := pipe.receive(), Batch):
            if news := watcher.take(message):
                pipe.send(news)
    finally:
        pipe.close()  # The run need not wait for the views.
        watcher.close(message if isinstance(message, Ending) else None)
        terminal.wait(timeout_s=1)
    os._exit(0)  # A usual exit would wait for the terminal.


if __name__ == "__main__":
    # By its own name, so that what is sent back unpickles.
    from bench.live.watcher import _serve as serve

    serve()
