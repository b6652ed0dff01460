"""What the commands share. Like them, it imports nothing heavy until it is called."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON alone, one object a line.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Overwrite the output if it exists.")]
BENCH_HELP = "A bench file, or virtual-2p6s, virtual-2s3p or virtual-mmc."


def print_json(document: Mapping[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def say(message: object) -> None:
    """Progress, notes and errors go to standard error."""
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(*headings, title=title, title_justify="left")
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
