"""`run`: from files to a checked plan and a rig, and so to a recording."""

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from bench.config.bench import Bench, load_bench
from bench.config.experiment import Experiment, load_experiment
from bench.config.loading import Source
from bench.control.conductor import Conductor, Finished, RunOptions
from bench.control.rig import hardware_rig
from bench.control.sampler import Sample
from bench.planning.checks import make_plan
from bench.virtual.default_wiring import with_default_wiring
from bench.virtual.rig import virtual_rig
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
) -> Recording:
    """Play an experiment on a bench, and return its recording. The rig ends safe, whatever happens.

    `out` may be left out on a virtual bench, which then records in memory. It runs as fast as it
    can, or at `speed` times real time; with `over_wire`, through the real drivers and emulators.
    `on_sample` is called in the control loop with each `Sample`, so it must be quick.
    `progress` shows the run in the terminal, and `page_port` on a loopback page (0: any port).
    Raises `InputError` if the run is refused, and `RunAborted` if it is stopped.
    """
    path = None if out is None else Path(out)
    options = RunOptions(path, seed, force, on_sample, progress, page_port, speed, over_wire)
    return play(load_experiment(experiment), load_bench(bench), options).recording()


def play(experiment: Experiment, bench: Bench, options: RunOptions) -> Finished:
    """`run`, in flat memory to the very end."""
    _check_options(bench, options)
    plan = make_plan(experiment, with_default_wiring(bench), over_wire=options.over_wire)
    if not bench.virtual:
        return Conductor(plan, hardware_rig(bench), options).conduct()
    with virtual_rig(plan, options.seed, options.speed, options.over_wire) as rig:
        return Conductor(plan, rig, options).conduct()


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
        raise InputError(f"{out} exists. Choose another name, or overwrite it with --force.")
