"""Small jobs with paths."""

import os
from pathlib import Path


def diagnoser_beside(folder: Path, name: str) -> str:
    """A diagnoser's name that works from anywhere, if it is `file.py:Class` in this folder."""
    file, _, attribute = name.rpartition(":")
    return f"{(folder / file).absolute()}:{attribute}" if file.endswith(".py") else name


def unused_path(path: Path) -> Path:
    """The first of `name-1.h5`, `name-2.h5`, ... that does not exist."""
    number = 1
    while (numbered := path.with_stem(f"{path.stem}-{number}")).exists():
        number += 1
    return numbered


def write_atomically(path: Path, text: str, *, shared: bool = False) -> None:
    """Replace a file in one step. A `shared` one can be read by every user."""
    from recordings.output import replace_file

    partial = path.with_name(f".{path.name}.partial")
    partial.unlink(missing_ok=True)
    with partial.open("x", encoding="utf-8", newline="") as file:  # Never through a planted link.
        file.write(text)
        if shared and hasattr(os, "fchmod"):
            os.fchmod(file.fileno(), 0o644)
    try:
        replace_file(partial, path)
    except OSError:
        partial.unlink(missing_ok=True)
        raise
