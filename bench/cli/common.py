"""What the commands share. Like them, it imports nothing heavy until it is called."""

import json
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone, one object a line.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]
OperatorOption = Annotated[str | None, typer.Option(help="Who runs it, for the record.")]
SampleIdOption = Annotated[str | None, typer.Option(help="Which pack it is, for the record.")]
NotesOption = Annotated[str | None, typer.Option(help="Anything else, for the record.")]
DbcOption = Annotated[
    Path | None, typer.Option(help="The DBC file that decodes a CAN log, or a recording's frames.")
]
BENCH_HELP = (
    "A bench file, or virtual-2p6s, virtual-2s3p, virtual-mmc, virtual-supply-load or virtual-bms."
)
_json_output: ContextVar[TextIO] = ContextVar("json_output")


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False), file=_json_output.get(sys.stdout), flush=True)


@contextmanager
def json_alone() -> Iterator[None]:
    """Whatever else is printed, as by a user's diagnoser, goes to standard error."""
    token = _json_output.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_output.reset(token)


class _Forgiving:
    """A stream that goes quiet when it cannot be written, as when its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            # What it has buffered would fail again at exit, and change the exit code.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextmanager
def output_may_fail() -> Iterator[None]:
    """For commands whose exit code tells what became of the rig, whoever is still reading."""
    streams: list[Any] = [_Forgiving(sys.stdout), _Forgiving(sys.stderr)]
    with redirect_stdout(streams[0]), redirect_stderr(streams[1]):
        yield


def ignore_signals() -> None:
    """The outcome is settled, so a late Ctrl-C must not change the exit code."""
    from bench.processes import STOP_SIGNALS

    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def signals_restored() -> Iterator[None]:
    """For a command that is called from a program, which will go on."""
    from bench.processes import STOP_SIGNALS

    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is not handler:
                signal.signal(number, handler)


def say(message: object) -> None:
    """Progress, notes and errors go to standard error."""
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    columns = (Column(heading, overflow="fold") for heading in headings)
    table = Table(*columns, title=title, title_justify="left")
    for row in rows:
        table.add_row(*("" if value is None else str(value) for value in row))
    Console(markup=False, emoji=False, highlight=False).print(table)


def for_each_file(files: Sequence[Path], action: Callable[[Path], None]) -> None:
    """One bad file does not keep the others from being done; the exit code is then 2."""
    from recordings import InputError

    failed = False
    for file in files:
        try:
            action(file)
        except InputError as error:
            say(error)
            failed = True
    if failed:
        raise typer.Exit(2)
