"""The `packbench` command."""

import io
import sys
from importlib import import_module

import typer

from bench.cli.common import say

# Command name: its module here, and its function.
_COMMANDS = {
    "demo": ("demo", "demo"),
    "init": ("setup", "init"),
    "check": ("setup", "check"),
    "run": ("run", "run"),
    "emulate": ("run", "emulate"),
    "safe": ("run", "safe"),
    "campaign": ("campaign", "campaign"),
    "rescore": ("campaign", "rescore"),
    "replay": ("replay", "replay"),
    "info": ("files", "info"),
    "import": ("files", "import_file"),
    "export": ("files", "export"),
    "profile": ("profile", "profile"),
    "fit": ("fit", "fit"),
    "structure": ("structure", "structure"),
}

app = typer.Typer(
    help="A test bench for battery fault diagnosis. Start with: packbench demo --out demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.callback()(lambda: None)
for _name, (_module, _function) in _COMMANDS.items():
    app.command(_name)(getattr(import_module(f"bench.cli.{_module}"), _function))


def main(arguments: list[str] | None = None) -> None:
    """Exit 0: done. 1: aborted, or an instrument failed. 2: bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console that lacks a letter must not stop us.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="packbench")
    except Exception as error:
        from bench.errors import RunAborted
        from drivers.errors import InstrumentError
        from recordings import InputError

        if not isinstance(error, InputError | InstrumentError | RunAborted | OSError):
            raise
        say(error)
        sys.exit(1 if isinstance(error, InstrumentError | RunAborted) else 2)
