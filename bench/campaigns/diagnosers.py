"""The diagnosers that a campaign compares."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from bench.campaigns.cases import digest
from bench.paths import diagnoser_beside
from diagnosis.registry import BUILT_IN, find
from recordings import InputError

Named = str | Callable[..., Any] | Mapping[str, Any]
"""A diagnoser's name or class, or a mapping of its `name` and options."""


class NamedDiagnoser(NamedTuple):
    label: str
    name: str
    """One that works from any folder and process."""
    options: Mapping[str, Any]


def resolve_diagnosers(
    diagnosers: Named | Sequence[Named], folder: Path
) -> dict[str, NamedDiagnoser]:
    """By a key that changes with their code and options. Files count from `folder`."""
    listed = diagnosers if isinstance(diagnosers, list | tuple) else [diagnosers]
    made = (_diagnoser(named, folder) for named in listed)
    return {_key(diagnoser): diagnoser for diagnoser in made}


def _diagnoser(named: Any, folder: Path) -> NamedDiagnoser:
    options = dict(named) if isinstance(named, Mapping) else {"name": named}
    name = label = options.pop("name", None)
    if inspect.isclass(name) and name.__module__ != "__main__":
        label, name = name.__name__, f"{name.__module__}:{name.__qualname__}"
    if not isinstance(name, str):
        raise InputError(
            f"{named!r} does not name a diagnoser that a worker can import. Give a name such as "
            '"pcc" or "mine.py:Mine", a class from another module, or {name = "pcc", window = 60}.'
        )
    label = " ".join([label, *(f"{key}={value}" for key, value in options.items())])
    if isinstance(path := options.get("calibration"), str | Path) and name in (
        "default",
        *BUILT_IN,
    ):
        from diagnosis.calibration import load_calibration

        # Its contents travel to the workers, and count in the key.
        options["calibration"] = load_calibration(folder / path)
    return NamedDiagnoser(label, diagnoser_beside(folder, name), options)


def _key(diagnoser: NamedDiagnoser) -> str:
    """A user's diagnoser may import the files beside it, so they count as its code."""
    name = diagnoser.name
    source = name != "default" and getattr(inspect.getmodule(find(name)), "__file__", None)
    files = sorted(Path(source).parent.glob("*.py")) if source else []
    code = [file.read_bytes().hex() for file in files]
    return digest(name.rpartition(":")[2], repr(diagnoser.options), code, version("packbench"))
