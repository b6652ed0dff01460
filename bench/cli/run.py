"""`run`, `emulate` and `safe`."""

import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bench.cli.common import (
    BENCH_HELP,
    ForceFlag,
    JsonFlag,
    NotesOption,
    OperatorOption,
    SampleIdOption,
    ignore_signals,
    print_json,
    say,
)

if TYPE_CHECKING:
    from bench.config.bench import Bench
    from bench.config.experiment import Live
    from bench.control.result import RunResult
    from bench.expectations import Judgement
    from diagnosis import Diagnosis

_MOST_SAMPLES_REPLAYED = 100_000
Seed = Annotated[int, typer.Option(min=0, help="Of a virtual pack's spread and noise.")]
WireLog = Annotated[
    Path | None, typer.Option(help="Write every exchange with the instruments to this file.")
]


def run(
    experiment: Annotated[Path, typer.Argument(help="An experiment file.")],
    bench: Annotated[str, typer.Option(help=BENCH_HELP)],
    out: Annotated[Path, typer.Option(help="The recording to write (HDF5).")],
    seed: Seed = 0,
    speed: Annotated[
        str, typer.Option(metavar="X|max", help="Of a virtual bench; 1 is real time.")
    ] = "max",
    page: Annotated[bool, typer.Option("--page", help="Serve live plots on loopback.")] = False,
    page_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Serve them on this port.")
    ] = None,
    wire_log: WireLog = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="For the live diagnoser.")
    ] = None,
    force: ForceFlag = False,
    json: JsonFlag = False,
    from_step: Annotated[
        str | None, typer.Option(metavar="N|NAME", help="Leave out the steps before this one.")
    ] = None,
    operator: OperatorOption = None,
    sample_id: SampleIdOption = None,
    notes: NotesOption = None,
    junit: Annotated[
        Path | None, typer.Option(help="Write the ending and the expectations to this JUnit file.")
    ] = None,
) -> None:
    """Play an experiment on a bench, record it and diagnose it.

    \b
    Example: packbench run examples/run_c.toml --bench virtual-2p6s --out c.h5
    """
    from bench.safety.stopping import StopFlag, catching_signals

    if junit and (junit.suffix.lower() != ".xml" or junit.is_dir()):
        raise typer.BadParameter("give a file name that ends in .xml", param_hint="--junit")
    with catching_signals(stop := StopFlag()):
        from bench import load_bench, load_experiment
        from bench.api import RunOptions, plan_run, play_here

        loaded = load_experiment(experiment).with_calibration(calibration)
        loaded = loaded.with_provenance(operator=operator, sample_id=sample_id, notes=notes)
        port = 0 if page and page_port is None else page_port
        options = RunOptions(out, seed, force, None, True, port, _speed(speed), stop=stop)
        plan = plan_run(loaded, load_bench(bench).with_wire_log(wire_log), options, from_step)
        result = play_here(plan, options)
        try:
            judged = _judged(result) if loaded.expectations else []
            _report(result, loaded.live_anywhere, judged, json)
            if junit:
                _write_junit(junit, loaded.title or experiment.name, result, judged)
        finally:
            ignore_signals()
    met = all(judgement.result == "passed" for judgement in judged)
    raise typer.Exit(0 if result.status == "complete" and met else 1)


def _judged(result: "RunResult") -> "list[Judgement]":
    from bench.expectations import judge_expectations

    return judge_expectations(result.recording()) if result.path else []


def _write_junit(path: Path, title: str, result: "RunResult", judged: "list[Judgement]") -> None:
    from bench.paths import write_atomically
    from bench.reports.junit import expectation_cases, junit_xml

    ending = ("run", "complete", "" if result.status == "complete" else "failure", result.message())
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, junit_xml(title, [ending, *expectation_cases("expect", judged)]))


def _report(result: "RunResult", live: "Live", judged: "list[Judgement]", json: bool) -> None:
    complete = result.status == "complete"
    if result.error:
        say("".join(traceback.format_exception(result.error)))
    if result.path:
        say(f"{result.path}: {result.tally()}; {(complete and result.reason) or result.status}.")
    for warning in filter(None, (*result.not_injected, result.saving)):
        say(f"Warning: {warning}")
    if not complete:
        say(result.message())
        if result.step and result.step > 1:
            say(f"To go on from that step: --from-step {result.step}, with another --out.")
    diagnosis = _diagnose(result, live) if complete and not result.stop else None
    if json:
        expected = {"expectations": [each._asdict() for each in judged]} if judged else {}
        print_json((diagnosis.to_json() if diagnosis else {}) | result.to_json() | expected)
        return
    if diagnosis:
        from bench.cli.replay import print_diagnosis

        print_diagnosis(diagnosis)
    for judgement in judged:
        print(f"Expectation {judgement}.")


def _diagnose(result: "RunResult", live: "Live") -> "Diagnosis | None":
    from diagnosis import replay
    from recordings import InputError

    if result.samples > _MOST_SAMPLES_REPLAYED:
        say(f"To score so long a run: packbench replay {result.path}")
        return None
    try:
        return replay(result.recording(), live.diagnoser, options=live.options)
    except InputError as error:
        say(f"It was not diagnosed: {error}")
        return None


def _speed(text: str) -> float | None:
    if text.strip().lower() == "max":
        return None
    try:
        return float(text)
    except ValueError:
        raise typer.BadParameter(
            "give a number, such as 10, or max", param_hint="--speed"
        ) from None


def emulate(
    virtual_bench: Annotated[str, typer.Argument(help="virtual-2p6s, virtual-2s3p, or a file.")],
    bench_out: Annotated[Path, typer.Option(help="The bench file to write, once they answer.")],
    state: Annotated[Path, typer.Option(help="A JSON file, kept up with the truth of the rig.")],
    soc: Annotated[float, typer.Option(min=0, max=1, help="The pack's starting charge.")] = 0.8,
    seed: Seed = 0,
    trip_after: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Trip the tester once, this long into a run."),
    ] = None,
    weld: Annotated[
        list[int] | None,
        typer.Option(metavar="CHANNEL", help="This relay's contact stays closed once it closes."),
    ] = None,
    slow: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=SECONDS", help="This instrument's reply time, as logger=0.4."),
    ] = None,
    open_after: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", help="Open the interlocks, this long into a run."),
    ] = None,
) -> None:
    """Serve a virtual bench's instruments on loopback, in real time, until stopped.

    \b
    Example: packbench emulate virtual-2p6s --bench-out rig.toml --state rig.json
    """
    from bench import load_bench
    from bench.virtual.mishaps import Mishaps
    from bench.virtual.serving import serve_until_stopped

    mishaps = Mishaps.parse(trip_after, weld or [], slow or [], open_after)
    serve_until_stopped(load_bench(virtual_bench), bench_out, state, soc, seed, mishaps, say)


def safe(
    bench: Annotated[str, typer.Argument(help="A bench file.")],
    wire_log: WireLog = None,
    lock: Annotated[
        bool, typer.Option("--lock", help="Also refuse every run until --unlock.")
    ] = False,
    unlock: Annotated[
        bool, typer.Option("--unlock", help="Allow runs again. It switches nothing.")
    ] = False,
) -> None:
    """End whatever holds the bench, switch off the output and the fault relays, and read it back.

    \b
    Example: packbench safe bench.toml --lock
    """
    from bench import load_bench
    from bench.safety.lock import BenchLock
    from bench.safety.safe_command import salvage
    from recordings import InputError

    if unlock and not lock:
        BenchLock(loaded := load_bench(bench)).unlock()
        print(f"{loaded.origin} is unlocked.")
        return
    try:
        loaded = load_bench(bench).with_wire_log(wire_log)
        reached = "it is virtual" if loaded.virtual else _make_safe(loaded, lock)
    except InputError as error:
        try:
            usable, left_out = salvage(Path(bench))
            outcome = f"All the same, {_make_safe(usable, lock)}."
            if left_out:
                outcome = (
                    f"Switched off: {', '.join(usable.instruments())}. NOT SWITCHED OFF: "
                    f"{', '.join(left_out)}. If the rig is live, use the hardware stop."
                )
        except InputError:
            outcome = "NOTHING WAS SWITCHED OFF. If the rig is live, use the hardware stop."
        finally:
            say(error)
        say(outcome)
        raise typer.Exit(2) from None
    print(f"{loaded.origin} is safe: {reached}.")
    if lock and loaded.virtual:
        raise InputError(f"{loaded.origin} is virtual, so it cannot be locked. Leave --lock out.")
    if unlock:
        raise InputError("--lock and --unlock were both given, so it stays locked. Give one.")


def _make_safe(bench: "Bench", lock: bool) -> str:
    from bench.safety.lock import BenchLock
    from bench.safety.safe_command import make_bench_safe

    bench_lock = BenchLock(bench)
    try:
        if lock:
            bench_lock.lock_out()
    finally:  # A lock that cannot be written is an error, but no reason to leave the rig live.
        reached = make_bench_safe(bench)
    return reached + ("; it is locked until --unlock" if bench_lock.locked_out() else "")
