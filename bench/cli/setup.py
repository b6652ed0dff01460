"""`init` and `check`: the first day in a lab."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bench.cli.common import BENCH_HELP, ForceFlag, output_may_fail, say
from bench.cli.run import WireLog

_BENCH_FOLDER = Path(__file__).parents[1]
_TEMPLATES = _BENCH_FOLDER / "templates"
_COMMAND_PROFILES = _BENCH_FOLDER.parent / "drivers" / "templates"


def _files_of(template: str) -> list[Path]:
    if template == "command-profiles":
        return sorted(_COMMAND_PROFILES.glob("*.toml"))
    return sorted((_TEMPLATES / template).glob("*.toml"))


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the files.")],
    template: Annotated[
        str, typer.Option(help="2p6s, 2s3p, supply-load, characterise or command-profiles.")
    ] = "2p6s",
    force: ForceFlag = False,
) -> None:
    """Write commented bench and experiment files to start from.

    \b
    Example: packbench init my-rig --template 2s3p
    """
    from recordings import InputError

    names = [*sorted(p.name for p in _TEMPLATES.iterdir() if p.is_dir()), "command-profiles"]
    if (name := template.strip().lower().removeprefix("virtual-")) not in names:
        raise InputError(f"There is no template {template!r}. Choose from: {', '.join(names)}.")
    sources = _files_of(name)
    if not force and (taken := [s.name for s in sources if (folder / s.name).exists()]):
        raise InputError(
            f"{folder} already has {', '.join(taken)}. Choose another folder, or add --force."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for source in sources:
        (folder / source.name).write_bytes(source.read_bytes())
        print(folder / source.name)
    say("Edit them to suit your rig, then try `packbench check BENCH EXPERIMENT`.")


def check(
    bench: Annotated[str, typer.Argument(help=BENCH_HELP)],
    experiment: Annotated[Path | None, typer.Argument(help="An experiment or a campaign.")] = None,
    wire_log: WireLog = None,
    offline: Annotated[
        bool, typer.Option("--offline", help="Check the files alone, and open no port.")
    ] = False,
    self_test: Annotated[
        bool,
        typer.Option(
            "--self-test",
            help="With no cells connected, try and time a run's commands, and write a report.",
        ),
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="Let the self-test switch things on without asking.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(help="The self-test's report. By default self-test-TIME.txt.")
    ] = None,
) -> None:
    """Identify the instruments, read every channel with the output off, and print the plan.

    \b
    Example: packbench check bench.toml experiment.toml
    """
    from bench import checking, load_bench
    from recordings import InputError

    if self_test:
        from bench.self_test import self_test as run_self_test

        if experiment or offline:
            raise InputError("--self-test takes a bench alone: no experiment, and no --offline.")
        with output_may_fail():
            loaded_bench = load_bench(bench).with_wire_log(wire_log)
            run_self_test(loaded_bench, report, lambda question: yes or _agrees(question), print)
        return
    if yes or report:
        raise InputError("--yes and --report go with --self-test.")
    try:
        loaded = checking.load_test(experiment) if experiment else None
    except InputError as error:
        say(error)
        load_bench(bench)  # So that both files' problems come at once.
        raise typer.Exit(2) from None
    checking.check(load_bench(bench).with_wire_log(wire_log), loaded, print, offline)


def _agrees(question: str) -> bool:
    """With no terminal to ask on, the answer is no."""
    return bool(sys.stdin and sys.stdin.isatty()) and typer.confirm(question, err=True)
