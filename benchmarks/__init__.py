"""Each module measures one section of docs/figures.md: its docstring is the section's heading
and method, and its `measure()` returns the results as Markdown."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path


class Skipped(Exception):
    """A benchmark cannot run here; the message says what it needs."""


def data_folder() -> Path:
    folder = os.environ.get("PACKBENCH_DATA")
    if not folder or not Path(folder).is_dir():
        raise Skipped("needs the third-party data: set PACKBENCH_DATA to its folder")
    return Path(folder)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
