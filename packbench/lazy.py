"""Public names that are imported on first use, so that commands and plug-ins start at once."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from packbench.name_clashes import refuse_hidden_packages


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Make a package's `__getattr__`, from the module in which each name is defined."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if package in ("packbench", "bench"):  # These need all the others.
            refuse_hidden_packages()
        return getattr(import_module(homes[name]), name)

    return find
