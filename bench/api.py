"""`run`: from files to a checked plan and a rig, and so to a recording."""

import math
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from os import PathLike
from pathlib import Path

from bench.config.bench import Bench, load_bench
from bench.config.default_wiring import with_default_wiring
from bench.config.experiment import Experiment, load_experiment
from bench.config.loading import Source
from bench.control.executive import Executive, RunOptions
from bench.control.log import logger
from bench.control.result import RunResult
from bench.planning import restart
from bench.planning.checks import make_plan
from bench.planning.plan import Plan
from bench.rig.rig import hardware_rig
from bench.rig.sample import Sample
from bench.safety.holder import Holder
from bench.safety.notify import notify
from bench.safety.stopping import Stop, StopFlag, catching_signals
from bench.session.client import Session, session_for
from diagnosis import Pack, make_diagnoser
from recordings import InputError, Recording


def run(
    experiment: Source | Experiment,
    bench: Source | Bench,
    out: str | PathLike[str] | None = None,
    *,
    seed: int = 0,
    speed: float | None = None,
    force: bool = False,
    over_wire: bool = False,
    on_sample: Callable[[Sample], object] | None = None,
    progress: bool = False,
    page_port: int | None = None,
    from_step: int | str | None = None,
) -> Recording:
    """Play an experiment on a bench, and return its recording. The rig ends safe, whatever happens.

    `out` may be left out on a virtual bench, which then records in memory. It runs as fast as it
    can, or at `speed` times real time; with `over_wire`, through the real drivers and emulators.
    `on_sample` is called in this thread with each `Sample`. Real instruments do not wait for it.
    `progress` shows the run in the terminal, and `page_port` on a loopback page (0: any port).
    `from_step` leaves out the steps before that one, given by its number as played or its name.
    Raises `InputError` if the run is refused, and `RunAborted` if it is stopped.
    """
    path = None if out is None else Path(out)
    options = RunOptions(path, seed, force, on_sample, progress, page_port, speed, over_wire)
    return record(plan_run(experiment, bench, options, from_step), options)


class Run:
    """A run that is going on in the background, from `start`."""

    def __init__(self, recording: "Future[Recording]", stop: StopFlag) -> None:
        self._recording, self._stop = recording, stop

    @property
    def done(self) -> bool:
        """Whether it has ended, in any way."""
        return self._recording.done()

    def stop(self) -> None:
        """Abort it, and return once it has ended. `wait` then says how it ended."""
        self._stop.set(Stop("stopped by the script"))
        wait([self._recording])

    def wait(self, timeout_s: float | None = None) -> Recording:
        """Return or raise what `run` would have. `TimeoutError` leaves the run going."""
        return self._recording.result(timeout_s)


def start(
    experiment: Source | Experiment,
    bench: Source | Bench,
    out: str | PathLike[str] | None = None,
    *,
    seed: int = 0,
    speed: float | None = None,
    force: bool = False,
    on_sample: Callable[[Sample], object] | None = None,
) -> Run:
    """Check an experiment and begin it as `run` does, in a thread of its own."""
    options = RunOptions(None if out is None else Path(out), seed, force, on_sample, speed=speed)
    plan = plan_run(experiment, bench, options)
    thread = ThreadPoolExecutor(1, "packbench run")
    recording = thread.submit(record, plan, options)
    thread.shutdown(wait=False)
    return Run(recording, options.stop)


def plan_run(
    experiment: Source | Experiment,
    bench: Source | Bench,
    options: RunOptions,
    from_step: int | str | None = None,
) -> Plan:
    """Refuse all that can be refused without the instruments."""
    experiment, bench = load_experiment(experiment), load_bench(bench)
    _check_options(bench, options)
    plan = make_plan(
        experiment, with_default_wiring(bench, options.over_wire), over_wire=options.over_wire
    )
    if experiment.live:
        try:
            live = experiment.live_anywhere
            make_diagnoser(live.diagnoser, Pack(plan.layout, plan.cell), **live.options)
        except InputError as error:
            raise InputError(f"{experiment.origin}: live, diagnoser: {error}") from None
    return plan if from_step is None else restart.from_step(plan, from_step)


def record(plan: Plan, options: RunOptions, session: Session | None = None) -> Recording:
    """Play a plan for users' code, and return its recording or raise what stopped it."""
    return play(plan, options, session).checked().recording()


def play(plan: Plan, options: RunOptions, session: Session | None = None) -> RunResult:
    """Play a plan for users' code: in this process if it is virtual, and else in a controller."""
    if plan.bench.virtual:
        result = play_here(plan, options)
    elif session:
        result = session.play(plan, options)
    else:
        with session_for(plan.bench) as own:
            result = own.play(plan, options)
    if result.saving:
        logger.warning("%s", result.saving)
    return result


def play_here(plan: Plan, options: RunOptions) -> RunResult:
    """Host the control loop in this process. With real instruments, nothing else may run in it."""
    with catching_signals(options.stop):
        result = (_play_virtual if plan.bench.virtual else _play_real)(plan, options)
        if options.notifies and (problem := notify(plan.bench, result.outcome())):
            options.warn(problem)
    return replace(result, stop=options.stop.request)


def _play_virtual(plan: Plan, options: RunOptions) -> RunResult:
    from bench.virtual.rig import virtual_rig  # The simulator is slow to import.

    with virtual_rig(plan, options.seed, options.speed, options.over_wire) as rig:
        return Executive(plan, rig, options).execute()


def _play_real(plan: Plan, options: RunOptions) -> RunResult:
    rig = hardware_rig(plan.bench)
    with ThreadPoolExecutor(1, "terminal") as terminal, Holder(plan.bench, options.stop) as holder:
        unwaiting = replace(options, warn=lambda text: terminal.submit(options.warn, text))
        return Executive(plan, rig, unwaiting, holder).execute()


def _check_options(bench: Bench, options: RunOptions) -> None:
    out, seed, speed = options.out, options.seed, options.speed
    if seed < 0:
        raise InputError(f"The seed should be 0 or more, not {seed}.")
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(f"The speed should be above 0 (1 is real time), not {speed:g}.")
    if not bench.virtual and speed not in (None, 1):
        raise InputError(f"{bench.origin}: real instruments run in real time. Leave the speed out.")
    if not bench.virtual and out is None:
        raise InputError(f"{bench.origin}: a run on real instruments needs a file to record to.")
    if out and out.is_dir():
        raise InputError(f"{out} is a folder. Name a file, as in {out / 'run.h5'}.")
    if out and out.exists() and not options.force:
        raise InputError(
            f"{out} exists. Choose another name, or overwrite it with --force (force=True)."
        )
