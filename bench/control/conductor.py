"""All around the control loop: take charge of the rig, play, make safe, close the recording."""

import platform
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from bench.config.experiment import Live
from bench.control.relays import Hold, find_hold
from bench.control.rig import Rig
from bench.control.rows import RowFormat
from bench.control.runner import Runner
from bench.control.sampler import Sample
from bench.errors import RunAborted, RunInterrupted
from bench.live.monitor import Monitor
from bench.live.watcher import Brief
from bench.planning.plan import Plan
from bench.safety.custody import Custody
from bench.safety.limits import Abort
from bench.safety.safe_state import UNSAFE_ADVICE
from bench.safety.survey import survey
from diagnosis import Pack, make_diagnoser
from drivers.errors import InstrumentError
from recordings import FAULT_KINDS, InputError, Recording
from recordings.journal import row_width
from recordings.writer import Writer, open_writer

# The journal and the finished file lie side by side for a moment.
_DISK_BYTES_PER_VALUE = 20


@dataclass(frozen=True)
class RunOptions:
    out: Path | None = None
    seed: int = 0
    force: bool = False
    on_sample: Callable[[Sample], object] | None = None
    progress: bool = False
    page_port: int | None = None
    speed: float | None = None
    over_wire: bool = False


class Finished(NamedTuple):
    samples: int
    reason: str | None
    """Why it ended early, if a verdict ended it."""
    recording: Callable[[], Recording]
    """Loads every sample, which a long run's caller may not want."""


class Conductor:
    """One run of a checked plan, on a rig whose instruments are not yet open."""

    def __init__(self, plan: Plan, rig: Rig, options: RunOptions) -> None:
        self._plan, self._rig, self._options = plan, rig, options
        self._format = RowFormat(plan, rig)
        self._paced = rig.real_time or options.speed is not None
        self._samples = 0
        self._monitor: Monitor | None = None
        self._failure: BaseException | None = None
        self._from_script = False
        self._reason: str | None = None
        self._unsafe: list[str] = []

    def conduct(self) -> Finished:
        plan, rig = self._plan, self._rig
        self._check_disk()
        brief = self._brief()
        with Custody(rig, self._options.out) as custody:
            baseline = survey(rig, plan.limits, plan.tick_s)
            shorts = any(e.relay and FAULT_KINDS[e.fault.kind].across for e in plan.episodes)
            hold = find_hold(rig) if shorts else None
            writer = self._open_writer()
            runner = Runner(
                plan, rig, custody, writer, self._format, baseline, hold or Hold.LATCHED
            )
            try:
                if hold:
                    tell = runner.log.event if hold is Hold.RENEWED else runner.log.warn
                    tell("hold", hold.value)
                if brief:
                    self._monitor = Monitor(brief, plan, runner, rig.real_time, self._paced)
                self._reason = runner.run(self._after_row)
            except BaseException as error:
                self._fail(error)
            # A failure may be a short through the MOSFETs, which a legal state would keep.
            self._unsafe = custody.secure(bool(self._failure) and not custody.signalled)
            self._close(runner, writer)
        if self._failure or self._unsafe or custody.signalled:
            self._raise(writer, custody.signalled)
        return Finished(self._samples, self._reason, writer.recording)

    def _check_disk(self) -> None:
        if (out := self._options.out) is None:
            return
        rows = self._plan.ticks // self._plan.ticks_per_sample
        needed = rows * row_width(self._format.columns) * _DISK_BYTES_PER_VALUE
        folder = next(parent for parent in out.absolute().parents if parent.exists())
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{out}: the run may need {needed / 1e6:,.1f} MB, and that disk has "
                f"{free / 1e6:,.1f} MB free. Make room, or shorten duration_s."
            )

    def _brief(self) -> Brief | None:
        """What the watcher needs, if anyone is watching."""
        experiment, options = self._plan.experiment, self._options
        pack = Pack(self._plan.layout, self._plan.cell)
        if experiment.live:
            try:
                make_diagnoser(experiment.diagnoser, pack)
            except InputError as error:
                raise InputError(f"{experiment.origin}: live, diagnoser: {error}") from None
        elif not options.progress and options.page_port is None:
            return None
        live, title = experiment.live or Live(), experiment.title or experiment.origin
        live = live.model_copy(update={"diagnoser": experiment.diagnoser})
        return Brief(title, pack, self._format, live, options.progress, options.page_port)

    def _open_writer(self) -> Writer:
        plan, options = self._plan, self._options
        metadata = {
            "title": plan.experiment.title,
            "seed": options.seed,
            "started": datetime.now().astimezone().isoformat(timespec="seconds"),
            "sample_period_s": plan.tick_s * plan.ticks_per_sample,
            "bench_toml": plan.bench.to_toml(),
            "experiment_toml": plan.experiment.to_toml(),
            "limits": asdict(plan.limits),
            "instruments": dict(self._rig.identities),
            "versions": _versions(),
        }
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

    def _after_row(self, sample: Sample, row: list[float]) -> str | None:
        self._samples += 1
        if on_sample := self._options.on_sample:
            self._from_script = True
            on_sample(sample)
            self._from_script = False
        return self._monitor.after_row(sample, row) if self._monitor else None

    def _fail(self, error: BaseException) -> None:
        if self._failure:
            return
        self._failure = error
        if self._from_script:
            self._reason = f"the script raised {error!r}"
        elif isinstance(error, OSError):
            self._reason = f"the recording could not be written: {error}"
        else:
            self._reason = str(error) if isinstance(error, Abort | InstrumentError) else repr(error)

    def _close(self, runner: Runner, writer: Writer) -> None:
        """Once the rig has been dealt with."""
        if self._unsafe:
            reason = (self._reason or "the steps were done").rstrip(".")
            self._reason = f"{reason}. Then {'; '.join(self._unsafe).rstrip('.')}. {UNSAFE_ADVICE}"
        if self._monitor:
            self._monitor.close(complete=self._failure is None)
            writer.note("live_verdicts", [asdict(verdict) for verdict in self._monitor.verdicts])
        runner.finish()
        if self._failure:
            runner.log.event("abort", str(self._reason))
        runner.log.event("safe_state", "; ".join(self._unsafe) or "reached, and read back")
        try:
            writer.close("aborted" if self._failure or self._unsafe else "complete", self._reason)
        except OSError as error:
            self._fail(error)

    def _raise(self, writer: Writer, signalled: str | None) -> NoReturn:
        message = f"The run was aborted: {self._reason}" if self._reason else f"{signalled} came"
        message = message.rstrip(".") + ("." if self._unsafe else ". The rig is in the safe state.")
        if signalled:
            raise RunInterrupted(message)
        foreseen = isinstance(self._failure, Abort | InstrumentError | OSError)
        if self._failure and (self._from_script or not foreseen):
            self._failure.add_note(message)
            raise self._failure
        raise RunAborted(message, writer.recording) from self._failure


@cache
def _versions() -> dict[str, Any]:
    packages = ("packbench", "numpy", "h5py", "numba", "pyvisa", "pyserial")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}
