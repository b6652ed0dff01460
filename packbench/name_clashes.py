"""Detects a user's module that hides one of our packages, whose names are common words."""

import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("bench", "diagnosis", "drivers", "profiles", "recordings")
_HOME = Path(__file__).resolve().parents[1]


class PackageHidden(ImportError):
    """Importing one of our packages would give a user's module of the same name."""


def refuse_hidden_packages() -> None:
    """Raise `PackageHidden`, with the file and the remedy in one line. It imports nothing."""
    for name in PACKAGES:
        if (found := _file_of(name)) and found.parent != _HOME / name:
            theirs = found.parent if found.name == "__init__.py" else found
            raise PackageHidden(
                f"{theirs} hides packbench's own package `{name}`. Rename it, "
                f"for example to my_{theirs.name}."
            )


def _file_of(name: str) -> Path | None:
    if name in sys.modules:
        file = getattr(sys.modules[name], "__file__", None)
    else:
        file = spec.origin if (spec := find_spec(name)) else None
    return Path(file).resolve() if file else None
