"""What the commands share. Like them, it imports nothing heavy until it is called."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone, one object a line.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]
BENCH_HELP = "A bench file, or virtual-2p6s, virtual-2s3p or virtual-mmc."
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
