"""The control loop's side of live diagnosis and views. It never waits for either."""

import threading
from collections import deque

from bench.control.loop import ControlLoop
from bench.control.result import RunResult
from bench.errors import Abort
from bench.live.status import Ending, RunState
from bench.live.watcher import Batch, LiveConfig, News, Watcher
from bench.planning.plan import Plan
from bench.processes import Mailbox, SideProcess
from diagnosis import Verdict

_BATCH_S = 0.25
_TIME_TO_SHOW_THE_END_S = 3.0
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

    def close(self, ending: Ending, patience_s: float) -> None:
        self._watcher.close(ending)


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

    def close(self, ending: Ending, patience_s: float) -> None:
        self._closing = True
        self._mailbox.send(ending)
        self._mailbox.close(timeout_s=0)
        self._ended.wait(patience_s)
        self._side.wait(timeout_s=_TIME_TO_SHOW_THE_END_S)

    def _hear(self, news: News | None) -> None:
        if news is not None:
            self.news.append(news)
            return
        if not self._closing:
            self.news.append(News((), failure="its process has ended"))
        self._ended.set()


def run_state(plan: Plan, loop: ControlLoop) -> RunState:
    """Describe a run as it is now. Another thread may call this."""
    sequencer, commands = loop.sequencer, loop.commands
    ticks_left = max(0, sequencer.ticks_planned - commands.plan_tick - 1)
    return RunState(
        loop.sample,
        sequencer.stage_number if loop.tick >= 0 else None,
        sequencer.stage.label,
        loop.output_on,
        loop.was_paused,
        None if plan.scripted else ticks_left * plan.tick_s,
        plan.ends_on_measurement,
        loop.injector.active_faults(),
        loop.missed.count,
        tuple(loop.log.warnings),
    )


class LiveFeed:
    """Sends rows to the watcher in batches, and acts on the verdicts that come back."""

    def __init__(
        self, config: LiveConfig, plan: Plan, loop: ControlLoop, real_time: bool, paced: bool
    ):
        self._plan, self._loop, self._live = plan, loop, config.live
        self._link = _OutOfProcess(config) if real_time else _InProcess(config)
        self._rows: list[list[float]] = []
        self._ticks, self._batch_ticks = 0, _UNHURRIED_BATCH_ROWS * plan.ticks_per_sample
        if paced or plan.scripted or self._live.stop_on or self._live.isolate:
            self._batch_ticks = max(1, min(int(_BATCH_S / plan.tick_s), 50))
        self.verdicts: list[Verdict] = []
        self.failure: str | None = None
        """Why the diagnoser has stopped, if it has."""

    def after_tick(self, row: list[float] | None) -> str | None:
        """Return the reason to stop, if a verdict that the experiment names has come."""
        self._rows += [row] if row else []
        self._ticks += 1
        if self._ticks >= self._batch_ticks:
            self._flush(run_state(self._plan, self._loop))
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

    def close(self, result: RunResult) -> None:
        """Let the diagnoser catch up, so that live equals replay. Call it after `make_safe`."""
        complete, state = result.status == "complete", run_state(self._plan, self._loop)
        if result.made_safe:
            state = state._replace(output_on=False, active_faults=())
        self._flush(state._replace(left_s=0.0, left_is_a_bound=False) if complete else state)
        ending = Ending(complete, result.made_safe, result.message())
        self._link.close(ending, patience_s=120.0 if complete else 0.5)
        while self._link.news:
            self._note(self._link.news.popleft())

    def _flush(self, state: RunState) -> None:
        self._link.send(Batch(self._rows, state))
        self._rows, self._ticks = [], 0

    def _note(self, news: News) -> Verdict | None:
        if news.failure:
            self.failure = news.failure
            self._loop.log.event("live", f"live diagnosis has stopped: {news.failure}")
            return None
        for verdict in news.verdicts[len(self.verdicts) :]:
            self._loop.log.event("verdict", f"{verdict.kind} at {verdict.location}")
        self.verdicts = list(news.verdicts)
        named = self._live.stop_on
        return next((v for v in self.verdicts if v.kind in named or "any" in named), None)
