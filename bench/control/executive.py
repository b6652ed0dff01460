"""The test executive: take charge of the rig, play, make safe, close the recording."""

import platform
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bench.control.commands import ScriptLink, TickReport
from bench.control.live_feed import LiveFeed, run_state
from bench.control.log import RunLog, Warn, logger
from bench.control.loop import ControlLoop
from bench.control.result import RunResult, script_failure, stopped_before_start
from bench.errors import Abort, TesterStopped
from bench.live.watcher import LiveConfig
from bench.planning.estimate import estimate
from bench.planning.plan import Plan
from bench.rig.holds import Hold, find_hold
from bench.rig.rig import Rig
from bench.rig.rows import RowFormat
from bench.rig.sample import Sample
from bench.safety.holder import Holder
from bench.safety.operator import OperatorRequests
from bench.safety.preflight import preflight, weak_guards
from bench.safety.safe_state import UNSAFE_ADVICE, SafeState
from bench.safety.stopping import Stop, StopFlag
from bench.safety.supervisor import Supervisor
from bench.safety.tick_time import check_period, time_replies
from diagnosis import Pack
from drivers import InstrumentError
from recordings import InputError
from recordings.model import Status
from recordings.writer import NotFinished, Writer, open_writer, row_width, write_failure

# The journal and the finished file lie side by side for a moment.
_DISK_BYTES_PER_VALUE = 20


@dataclass(frozen=True)
class RunOptions:
    """How a plan is to be played, and who is listening."""

    out: Path | None = None
    seed: int = 0
    force: bool = False
    on_sample: Callable[[Sample], object] | None = None
    progress: bool = False
    page_port: int | None = None
    speed: float | None = None
    over_wire: bool = False
    stop: StopFlag = field(default_factory=StopFlag)
    warn: Warn = logger.warning
    script: ScriptLink | None = None
    operator: OperatorRequests = field(default_factory=OperatorRequests)
    """Only for a virtual run. A real bench's holder has its own."""
    notifies: bool = True
    """False for a run that is part of a campaign, which notifies once, at its end."""


class Executive:
    """One run of a checked plan, on a rig whose instruments are not yet open.

    It raises only to refuse the run, before anything is energised or recorded.
    """

    def __init__(
        self, plan: Plan, rig: Rig, options: RunOptions, holder: Holder | None = None
    ) -> None:
        self._plan, self._rig, self._options, self._holder = plan, rig, options, holder
        if rig.bms:
            rig.bms.prepare(plan.experiment)
        self._format = RowFormat(plan, rig)
        self._paced = rig.real_time or options.speed is not None
        self._live_feed: LiveFeed | None = None
        self._failure: BaseException | None = None
        self._from_script = False
        self._reason: str | None = None
        self._operator = holder.operator if holder else options.operator

    def execute(self) -> RunResult:
        self._check_disk()
        try:
            with Supervisor(
                self._rig, self._options.stop, self._holder, self._options.out
            ) as supervisor:
                return self._execute(supervisor)
        except Abort as stopped:
            return stopped_before_start(str(stopped), self._options.stop.request)

    def _execute(self, supervisor: Supervisor) -> RunResult:
        plan, rig, stop = self._plan, self._rig, self._options.stop
        baseline = preflight(rig, plan.limits, plan.tick_s)
        warnings = list(weak_guards(rig.bench))
        if rig.real_time or self._options.over_wire:
            warnings += check_period(plan, time_replies(rig))
        holds = {} if rig.in_process else {n: find_hold(rig, n) for n in sorted(plan.timed_boards)}
        supervisor.unwatched()  # A disk may be slow to make a file.
        writer = self._open_writer()
        log = RunLog(writer, rig.clock, self._options.warn)
        loop = self._loop = ControlLoop(
            plan,
            rig,
            supervisor,
            writer,
            log,
            self._format,
            baseline,
            holds,
            self._operator,
            self._options.script,
        )
        writer.note("first_soc", loop.sequencer.first_soc)
        self._operator.describe_run = self._describe
        try:
            supervisor.before_arming()
            for warning in warnings:
                log.warn("warning", warning)
            for hold in holds.values():
                is_sure = hold in (Hold.RENEWED, Hold.WATCHDOG)
                (log.event if is_sure else log.warn)("hold", hold.value)
            if config := self._live_config():
                self._live_feed = LiveFeed(config, plan, loop, rig.real_time, self._paced)
            self._reason = loop.run(self._after_tick)
        except BaseException as error:
            self._fail(error)
        log.end()
        # A failure may be a short through the MOSFETs, which a legal state would keep.
        by_signal = stop.request == Stop(str(self._reason), by_signal=True)
        safe_state = supervisor.secure(isolate_cells=bool(self._failure) and not by_signal)
        self._operator.describe_run = None
        if isinstance(self._failure, TesterStopped):
            self._ask_the_bms_why(loop)
        return self._close(loop, writer, safe_state)

    def _ask_the_bms_why(self, loop: ControlLoop) -> None:
        """A BMS that opens the circuit is an outcome. The rig is safe already, either way."""
        try:
            if outcome := loop.bms_outcome(str(self._reason)):
                self._failure, self._reason = None, outcome
        except Abort as also:
            self._reason = f"{self._reason}; and {also}"

    def _check_disk(self) -> None:
        if (out := self._options.out) is None:
            return
        plan, folder = self._plan, next(p for p in out.absolute().parents if p.exists())
        free, values = shutil.disk_usage(folder).free, row_width(self._format.columns)
        bytes_per_s = values * _DISK_BYTES_PER_VALUE / plan.sample_period_s
        if plan.duration_s * bytes_per_s <= free:
            return
        if (needed := estimate(plan).duration_s * bytes_per_s) > free:
            raise InputError(
                f"{out}: the run may need {needed / 1e6:,.1f} MB, and that disk has "
                f"{free / 1e6:,.1f} MB free. Make room, or shorten duration_s."
            )

    def _live_config(self) -> LiveConfig | None:
        """What the watcher needs, if anyone is watching."""
        experiment, options = self._plan.experiment, self._options
        if not (experiment.live or options.progress or options.page_port is not None):
            return None
        pack = Pack(self._plan.layout, self._plan.cell, parallel_known=True)
        live, title = experiment.live_anywhere, experiment.title or experiment.origin
        views = options.progress, options.page_port
        return LiveConfig(title, pack, self._plan.limits, self._format, live, *views)

    def _open_writer(self) -> Writer:
        plan, options = self._plan, self._options
        metadata = {
            "title": plan.experiment.title,
            **plan.experiment.provenance(),
            **({"from_step": plan.first_step} if plan.first_step > 1 else {}),
            **({"script_silence_s": options.script.silence_s} if options.script else {}),
            "seed": options.seed,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "sample_period_s": plan.sample_period_s,
            "bench_toml": plan.bench.to_toml(),
            "parallel": plan.layout.parallel,
            "experiment_toml": plan.experiment.to_toml(),
            "limits": asdict(plan.limits),
            "instruments": dict(self._rig.identities),
            "versions": _versions(),
        }
        if not self._rig.in_process or self._rig.channels.named:
            metadata["channels"] = self._rig.channels.described()
        if (load := plan.bench.electronic_load) and not plan.bench.contactor():
            metadata["accepted_no_watchdog"] = load.accept_no_watchdog
        if bms := self._rig.bms:
            about = {"tick_s": plan.tick_s, "is_only_logger": plan.bench.logs_by_bms}
            metadata["bms"] = bms.signals.described() | about
        if plan.scripted:  # Its steps are in the events.
            del metadata["experiment_toml"]
        if self._holder:
            metadata["kept_awake"] = self._holder.keeps_awake
        if plan.bench.simulation:
            metadata["simulation"] = plan.bench.simulation.model_dump(mode="json")
        return open_writer(
            options.out,
            plan.layout,
            self._format.columns,
            cell=plan.cell.to_dict(),
            metadata=metadata,
            durable=self._paced,
            force=options.force,
        )

    def _after_tick(self, sample: Sample, row: list[float] | None) -> str | None:
        stop, reason = self._options.stop, None
        stop.in_users_code = not self._rig.real_time
        try:
            if row and (on_sample := self._options.on_sample):
                self._from_script = True
                on_sample(sample)
                self._from_script = False
            if self._live_feed:
                reason = self._live_feed.after_tick(row)
        finally:
            stop.in_users_code = False
        if script := self._options.script:
            script.on_report(self._tick_report())
        return reason

    def _tick_report(self) -> TickReport:
        loop, feed = self._loop, self._live_feed
        return TickReport(
            loop.tick,
            loop.sample,
            loop.commands.plan_tick * self._plan.tick_s,
            loop.commands.commands_done,
            loop.sequencer.is_done and not loop.commands.paused,
            loop.sequencer.stage.state,
            loop.injector.places(),
            feed.verdicts if feed else (),
            feed.failure if feed else "none was asked for",
        )

    def _describe(self) -> dict[str, Any]:
        """What `packbench status` shows."""
        state, experiment = run_state(self._plan, self._loop), self._plan.experiment
        verdicts = self._live_feed.verdicts if self._live_feed else None
        return {
            "output_on": state.output_on,
            "time_s": state.sample.time_s if state.step else None,
            "step": state.step,
            "paused": state.paused,
            "left_s": state.left_s,
            "title": experiment.title or experiment.origin,
            "file": self._options.out and str(self._options.out.absolute()),
            "readings": dict([("Now", state.headline()), *state.readings(verdicts)]),
        }

    def _fail(self, error: BaseException) -> None:
        self._failure, request = error, self._options.stop.request
        if request and isinstance(error, KeyboardInterrupt):
            self._reason = request.reason
        elif self._from_script:
            self._reason = script_failure(error)
        elif isinstance(error, OSError):
            self._reason = write_failure(error)
        else:
            self._reason = str(error) if isinstance(error, Abort | InstrumentError) else repr(error)

    def _close(self, loop: ControlLoop, writer: Writer, safe_state: SafeState) -> RunResult:
        log, times_s = loop.log, safe_state.read_back_s
        loop.finish({name: log.run_time_s(clock_s) for name, clock_s in times_s.items()})
        writer.note("missed_samples", loop.missed.count)
        if unsafe := "; ".join([*safe_state.failures, *loop.injector.stuck]):
            reason = (self._reason or "the steps were done").rstrip(".")
            self._reason = f"{reason}. Then {unsafe.rstrip('.')}. {UNSAFE_ADVICE}"
        status: Status = "aborted" if self._failure or unsafe else "complete"
        if self._live_feed:
            ending = RunResult(status, self._reason, made_safe=not unsafe)
            self._live_feed.close(ending)
            writer.note("live_verdicts", [asdict(verdict) for verdict in self._live_feed.verdicts])
        if self._failure:
            log.event("abort", str(self._reason))
        safe_s = (
            None if safe_state.failures or not times_s else log.run_time_s(max(times_s.values()))
        )
        log.event("safe_state", unsafe or "reached, and read back", safe_s)
        saving = None
        try:
            writer.close(status, self._reason)
        except NotFinished as error:
            saving = str(error)
        except OSError as error:
            status, self._reason = "aborted", write_failure(error)
        if writer.path != self._options.out:
            moved = f"{self._options.out} could not be kept, so the recording is {writer.path}."
            saving = f"{moved} {saving or ''}".strip()
        foreseen = isinstance(self._failure, Abort | InstrumentError | OSError)
        return RunResult(
            status,
            self._reason,
            writer.path,
            loop.samples,
            loop.missed.count,
            tuple(loop.injector.not_injected()),
            made_safe=not unsafe,
            saving=saving,
            stop=self._options.stop.request,
            error=self._failure if self._from_script or not foreseen else None,
            load=writer.recording,
            step=None if self._plan.scripted else run_state(self._plan, loop).step,
        )


@cache
def _versions() -> dict[str, Any]:
    packages = ("packbench", "numpy", "h5py", "numba", "pyvisa", "pyserial")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}
