"""The `packbench` command."""

import io
import sys
from contextlib import ExitStack
from importlib import import_module
from typing import Annotated

import typer

from bench.cli.common import json_alone, output_may_fail, say, signals_restored

# Command name: its module here, and its function.
_COMMANDS = {
    "demo": ("demo", "demo"),
    "init": ("setup", "init"),
    "check": ("setup", "check"),
    "run": ("run", "run"),
    "emulate": ("run", "emulate"),
    "safe": ("run", "safe"),
    "status": ("operate", "status"),
    "pause": ("operate", "pause"),
    "resume": ("operate", "resume"),
    "skip": ("operate", "skip"),
    "campaign": ("campaign", "campaign"),
    "rescore": ("campaign", "rescore"),
    "replay": ("replay", "replay"),
    "calibrate": ("calibrate", "calibrate"),
    "info": ("files", "info"),
    "import": ("files", "import_file"),
    "export": ("files", "export"),
    "profile": ("profile", "profile"),
    "fit": ("fit", "fit"),
    "structure": ("structure", "structure"),
}
_DRIVING_THE_RIG = {"run", "campaign", "safe"}

app = typer.Typer(
    help="A test bench for battery fault diagnosis. Start with: packbench demo --out demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"packbench {version('packbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


for _name, (_module, _function) in _COMMANDS.items():
    app.command(_name)(getattr(import_module(f"bench.cli.{_module}"), _function))


def main(arguments: list[str] | None = None) -> None:
    """Exit 0: done. 1: aborted, or an instrument failed. 2: bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console that lacks a letter must not stop us.
        sys.stdout.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else arguments
    with ExitStack() as stack:
        if arguments is not None:
            stack.enter_context(signals_restored())
        if _DRIVING_THE_RIG.intersection(words[:1]):
            stack.enter_context(output_may_fail())
        if "--json" in words:
            stack.enter_context(json_alone())
        _call(arguments)


def _call(arguments: list[str] | None) -> None:
    try:
        app(arguments, prog_name="packbench")
    except Exception as error:
        from bench.errors import RunAborted
        from drivers import InstrumentError
        from recordings import InputError

        if not isinstance(error, InputError | InstrumentError | RunAborted | OSError):
            raise
        say(error)
        sys.exit(1 if isinstance(error, InstrumentError | RunAborted) else 2)
