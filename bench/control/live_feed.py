"""The control loop's side of live diagnosis and views. It never waits for either."""

import threading
from collections import deque

from bench.control.loop import ControlLoop
from bench.errors import Abort
from bench.live.watcher import Batch, LiveConfig, News, Watcher
from bench.planning.plan import Plan
from bench.processes import Mailbox, SideProcess
from bench.rig.sample import Sample
from diagnosis import Verdict

_BATCH_S = 0.25
_UNHURRIED_BATCH_ROWS = 500
_MOST_BATCHES_BEHIND = 20_000


class _InProcess:
    """For virtual runs, where no deadline is real."""

    def __init__(self, config: LiveConfig) -> None:
        self._watcher = Watcher(config)
        self.news: deque[News] = deque()

    def send(self, batch: Batch) -> None:
        if news := self._watcher.take(batch):
            self.news.append(news)

    def close(self, patience_s: float) -> None:
        self._watcher.close()


class _OutOfProcess:
    def __init__(self, config: LiveConfig) -> None:
        self._side = SideProcess("bench.live.watcher")
        self.news: deque[News] = deque()
        self._closing = False
        self._ended = threading.Event()
        self._mailbox = Mailbox(self._side.pipe, self._hear)
        self._mailbox.send(config)

    def send(self, batch: Batch) -> None:
        if self._mailbox.backlog > _MOST_BATCHES_BEHIND:
            self._side.process.kill()
        self._mailbox.send(batch)

    def close(self, patience_s: float) -> None:
        self._closing = True
        self._mailbox.close(timeout_s=0)
        self._ended.wait(patience_s)
        self._side.wait(timeout_s=0)

    def _hear(self, news: News | None) -> None:
        if news is not None:
            self.news.append(news)
            return
        if not self._closing:
            self.news.append(News((), failure="its process has ended"))
        self._ended.set()


class LiveFeed:
    def __init__(
        self, config: LiveConfig, plan: Plan, loop: ControlLoop, real_time: bool, paced: bool
    ):
        self._plan, self._loop, self._live = plan, loop, config.live
        self._link = _OutOfProcess(config) if real_time else _InProcess(config)
        self._rows: list[list[float]] = []
        self._batch_rows = _UNHURRIED_BATCH_ROWS
        if paced or self._live.stop_on or self._live.isolate:
            self._batch_rows = max(1, min(int(_BATCH_S / plan.sample_period_s), 50))
        self.verdicts: list[Verdict] = []

    def after_row(self, sample: Sample, row: list[float]) -> str | None:
        """The reason to stop, if a verdict that the experiment names has come."""
        self._rows.append(row)
        if len(self._rows) >= self._batch_rows:
            self._flush(sample.time_s / (self._loop.sequencer.ticks_planned * self._plan.tick_s))
        while self._link.news:
            news = self._link.news.popleft()
            stopping = self._note(news)
            if news.failure and self._live.stop_on:
                raise Abort(f"stop_on needs the live diagnoser, which failed: {news.failure}")
            if stopping:
                return f"stopped on the verdict {stopping.kind} at {stopping.location}"
            if news.probes:
                self._loop.log.event("isolation", f"trying {len(news.probes)} switch states")
                self._loop.sequencer.interrupt_with(self._plan.probes(list(news.probes)))
        return None

    def close(self, complete: bool) -> None:
        """Once the rig is safe: let the diagnoser catch up, so that live equals replay."""
        time_s = self._loop.log.now_s()
        self._flush(1.0 if complete else time_s / self._plan.duration_s)
        self._link.close(patience_s=120.0 if complete else 0.5)
        while self._link.news:
            self._note(self._link.news.popleft())

    def _flush(self, progress: float) -> None:
        if self._rows:
            faults = self._loop.injector.active_faults()
            self._link.send(Batch(self._rows, min(progress, 1.0), self._loop.stage_label, faults))
            self._rows = []

    def _note(self, news: News) -> Verdict | None:
        if news.failure:
            self._loop.log.event("live", f"live diagnosis has stopped: {news.failure}")
            return None
        for verdict in news.verdicts[len(self.verdicts) :]:
            self._loop.log.event("verdict", f"{verdict.kind} at {verdict.location}")
        self.verdicts = list(news.verdicts)
        named = self._live.stop_on
        return next((v for v in self.verdicts if v.kind in named or "any" in named), None)
