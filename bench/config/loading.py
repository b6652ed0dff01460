"""From a user's TOML file to a checked table, with all its problems in one message."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, get_args

import tomli_w
from pydantic import BaseModel, PrivateAttr, ValidationError

from profiles.table import Table
from recordings import InputError
from recordings.text import read_text, read_toml

FORMAT_VERSION = 1
Source = str | PathLike[str] | Mapping[str, Any]
"""A file's path, or its parsed contents."""

# Values that are names of ours, so that their case and spacing do not matter.
_NAMED_VALUES = {"kind": "_", "stop_on": "_", "driver": "_", "topology": "-", "sensing": ""}
_UNITS = ("s", "a", "v", "w", "c", "ah", "hz", "ohm", "soc")
_TELLTALES = {"pack": "bench", "step": "experiment", "experiment": "campaign"}


class ConfigFile(Table):
    """The top table of a file, which remembers where it came from."""

    format_version: Literal[1] = 1
    _origin: str = PrivateAttr("")
    _folder: Path = PrivateAttr(default_factory=Path)
    _text: str | None = PrivateAttr(None)
    _as_loaded: dict[str, Any] | None = PrivateAttr(None)

    @property
    def origin(self) -> str:
        """What to call it in a message."""
        return self._origin or type(self).__name__.lower()

    @property
    def folder(self) -> Path:
        """Where the paths in it count from."""
        return self._folder

    def contents(self) -> dict[str, Any]:
        """The keys that were set, as a parsed file."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def to_toml(self) -> str:
        """The file's own text, comments and all, unless this is a changed copy."""
        contents = self.contents()
        return self._text if self._text and contents == self._as_loaded else tomli_w.dumps(contents)

    @classmethod
    def load(cls, source: Source, folder: Path | None = None, origin: str = "") -> Self:
        """`folder` and `origin` stand in for a file's own, where the source is a mapping."""
        if isinstance(source, Mapping):
            return cls._from_contents(source, origin or cls.__name__.lower(), folder or Path.cwd())
        path = Path(source)
        loaded = cls._from_contents(read_toml(path), str(path), path.absolute().parent)
        loaded._text, loaded._as_loaded = read_text(path), loaded.contents()
        return loaded

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any], origin: str, folder: Path) -> Self:
        contents = _tidy(contents, origin)
        version = contents.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{origin}: format_version {version} is newer than this packbench reads "
                f"({FORMAT_VERSION}). Upgrade packbench."
            )
        for key, kind in _TELLTALES.items():
            if key in contents and kind != cls.__name__.lower():
                raise InputError(
                    f"{origin} has the key {key}, as {kind} files do, but is given as the "
                    f"{cls.__name__.lower()}. Check the order of the arguments."
                )
        try:
            loaded = cls.model_validate(contents)
        except ValidationError as error:
            raise refusal(origin, _explain(error, cls)) from None
        loaded._origin, loaded._folder = origin, folder
        return loaded


def refusal(origin: str, problems: Iterable[str]) -> InputError:
    return InputError(listing(origin, problems))


def listing(origin: str, problems: Iterable[str]) -> str:
    """All the problems of one file or rig, as one message."""
    lines = list(dict.fromkeys(line for problem in problems for line in problem.splitlines()))
    if len(lines) == 1:
        return f"{origin}: {lines[0]}"
    return "\n  - ".join([f"{origin} has {len(lines)} problems:", *lines])


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A key that ends in a unit of ours is not offered one in another: that is no misspelling."""
    choices, unit = list(known), word.rpartition("_")[2]
    alike = [c for c in choices if unit not in _UNITS or c.rpartition("_")[2] == unit]
    close = get_close_matches(word, alike, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(choices)}."


def _tidy(value: Any, origin: str, key: str = "") -> Any:
    if isinstance(value, Mapping) and key not in ("commands", "diagnosers"):
        keys = [_spelt(str(name), "_") for name in value]
        if twice := {name for name in keys if keys.count(name) > 1}:
            raise InputError(f"{origin}: {min(twice)} is given twice, spelt two ways. Keep one.")
        return {k: _tidy(v, origin, k) for k, v in zip(keys, value.values(), strict=True)}
    if isinstance(value, list | tuple):
        return [_tidy(item, origin, key) for item in value]
    if isinstance(value, str) and key in _NAMED_VALUES:
        return _spelt(value, _NAMED_VALUES[key])
    return value


def _spelt(name: str, separator: str) -> str:
    return separator.join(name.lower().replace("-", " ").replace("_", " ").split())


def _explain(error: ValidationError, model: type[BaseModel]) -> Iterable[str]:
    details = error.errors()
    for detail in details:
        location, kind = detail["loc"], detail["type"]
        if kind == "too_short" and any(d["loc"][:-1][: len(location)] == location for d in details):
            continue  # Only an echo of its items' own problems.
        if kind == "extra_forbidden":
            text = f"unknown key. {did_you_mean(str(location[-1]), _keys_at(model, location))}"
        elif kind == "missing":
            text = "is missing. Add it; `packbench init` writes complete files to start from."
        elif kind == "value_error":
            text = detail["msg"].removeprefix("Value error, ").rstrip(".")
            text += "" if text.endswith("?") else "."
        elif kind == "tuple_type" and isinstance(detail["input"], Mapping):
            text = f"write [[{location[-1]}]], with double brackets."
        else:
            wanted = detail["msg"].removeprefix("Input ").replace("tuple", "list")
            text = f"{wanted}, not {detail['input']!r:.60}."
        place = "".join(f" {p + 1}" if isinstance(p, int) else f", {p}" for p in location)
        yield f"{place[2:]}: {text}" if place else text


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    keys = [part for part in location if isinstance(part, str)]
    inner = _table_in(fields[keys[0]].annotation) if keys[1:] and keys[0] in fields else None
    return _keys_at(inner, tuple(keys[1:])) if inner else list(fields)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
