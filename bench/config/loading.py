"""The top table of a bench, experiment or campaign file."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import tomli_w
from pydantic import PrivateAttr

from packbench.errors import InputError
from packbench.settings import Settings, snake_case
from packbench.text import read_text, read_toml

FORMAT_VERSION = 1
Source = str | PathLike[str] | Mapping[str, Any]
"""A file's path, or its parsed contents."""

_KEY_OF_EACH_FILE = {"pack": "bench", "step": "experiment", "experiment": "campaign"}


class ConfigFile(Settings):
    """The top table of a file, which remembers where it came from."""

    IF_MISSING: ClassVar[str] = "Add it; `packbench init` writes complete files to start from."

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
        """Return the keys that were set, as a parsed file would hold them."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def to_toml(self) -> str:
        """Return the file's text, with its comments unless this is a changed copy."""
        contents = self.contents()
        return self._text if self._text and contents == self._as_loaded else tomli_w.dumps(contents)

    @classmethod
    def load(cls, source: Source, folder: Path | None = None, origin: str = "") -> Self:
        """Read and check a file or a mapping. `folder` and `origin` are for a mapping."""
        if isinstance(source, Mapping):
            return cls._from_contents(source, origin or cls.__name__.lower(), folder or Path.cwd())
        path = Path(source)
        loaded = cls._from_contents(read_toml(path), str(path), path.absolute().parent)
        loaded._text, loaded._as_loaded = read_text(path), loaded.contents()
        return loaded

    @classmethod
    def _from_contents(cls, contents: Mapping[str, Any], origin: str, folder: Path) -> Self:
        keys = {snake_case(key): value for key, value in contents.items()}
        version = keys.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{origin}: format_version {version} is newer than this packbench reads "
                f"({FORMAT_VERSION}). Upgrade packbench."
            )
        for key, kind in _KEY_OF_EACH_FILE.items():
            if key in keys and kind != cls.__name__.lower():
                raise InputError(
                    f"{origin} has the key {key}, as {kind} files do, but is given as the "
                    f"{cls.__name__.lower()}. Check the order of the arguments."
                )
        loaded = cls.checked(contents, origin)
        loaded._origin, loaded._folder = origin, folder
        return loaded
