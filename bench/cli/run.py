"""`run`, `emulate` and `safe`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bench.cli.common import BENCH_HELP, ForceFlag, JsonFlag, print_json, say

if TYPE_CHECKING:
    from bench.control.conductor import Finished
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
    force: ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Play an experiment on a bench, record it and diagnose it.

    \b
    Example: packbench run examples/run_c.toml --bench virtual-2p6s --out c.h5
    """
    from bench import RunAborted, RunInterrupted, load_bench, load_experiment
    from bench.running import RunOptions, play

    loaded = load_experiment(experiment)
    port = 0 if page and page_port is None else page_port
    options = RunOptions(out, seed, force, progress=True, page_port=port, speed=_speed(speed))
    try:
        finished = play(loaded, load_bench(bench).with_wire_log(wire_log), options)
    except (RunAborted, RunInterrupted) as error:
        say(error)
        if json:
            print_json({"file": str(out), "status": "aborted", "reason": str(error)})
        raise typer.Exit(1) from None
    say(f"{out}: {finished.samples:,} samples; {finished.reason or 'complete'}.")
    diagnosis = _diagnose(finished, loaded.diagnoser, out)
    if json:
        outcome = {"file": str(out), "status": "complete", "reason": finished.reason}
        print_json(
            outcome | {"samples": finished.samples} | (diagnosis.to_json() if diagnosis else {})
        )
    elif diagnosis:
        from bench.cli.replay import print_diagnosis

        print_diagnosis(diagnosis)


def _diagnose(finished: "Finished", diagnoser: str, out: Path) -> "Diagnosis | None":
    from diagnosis import replay
    from recordings import InputError

    if finished.samples > _MOST_SAMPLES_REPLAYED:
        say(f"To score so long a run, which takes memory: packbench replay {out}")
        return None
    try:
        return replay(finished.recording(), diagnoser)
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
) -> None:
    """Serve a virtual bench's instruments on loopback, in real time, until stopped.

    \b
    Example: packbench emulate virtual-2p6s --bench-out rig.toml --state rig.json
    """
    from bench import load_bench
    from bench.virtual.emulation import serve_until_stopped

    serve_until_stopped(load_bench(virtual_bench), bench_out, state, soc, seed, say)


def safe(
    bench: Annotated[str, typer.Argument(help="A bench file.")], wire_log: WireLog = None
) -> None:
    """Stop any run, switch the output off, release the fault relays, and read it all back.

    \b
    Example: packbench safe bench.toml
    """
    from bench import load_bench
    from bench.safety.by_hand import make_bench_safe, salvage
    from recordings import InputError

    try:
        loaded = load_bench(bench).with_wire_log(wire_log)
        reached = "it is virtual" if loaded.virtual else make_bench_safe(loaded)
    except InputError as error:
        say(error)
        try:
            say(f"All the same, {make_bench_safe(salvage(Path(bench)))}.")
        except InputError:
            say("NOTHING WAS SWITCHED OFF. If the rig is live, use the hardware stop.")
        raise typer.Exit(2) from None
    print(f"{loaded.origin} is safe: {reached}.")
