"""Compile kernels with numba, cached on every source that they are built from.

numba's own cache watches only the file that defines a kernel, so an edit to a function or constant
that the kernel imports would go unnoticed.
"""

import ast
import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` for a function that Python calls. It is cached where a folder is writable."""

    def decorate(function: Any) -> Any:
        source = Path(inspect.getfile(function))
        package = function.__module__.partition(".")[0]
        # numba names its cache files after the function.
        function.__qualname__ += "_" + _digest(source, package)
        try:
            return njit(cache=True, no_cfunc_wrapper=True, **options)(function)  # type: ignore[call-overload]
        except RuntimeError:  # Nowhere to write.
            return njit(no_cfunc_wrapper=True, **options)(function)  # type: ignore[call-overload]

    return decorate


def subroutine(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` for a function that only kernels call, which compiles faster."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)  # type: ignore[call-overload]


def _digest(source: Path, package: str) -> str:
    """Hash a file and all that it imports from its own package, directly or not."""
    root = next((folder for folder in source.parents if folder.name == package), source).parent
    found, waiting = {source}, [source]
    while waiting:
        for module in _imports(waiting.pop()):
            stem = root.joinpath(*module.split("."))
            for file in (stem.with_suffix(".py"), stem / "__init__.py"):
                if module.partition(".")[0] == package and file not in found and file.is_file():
                    found.add(file)
                    waiting.append(file)
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(found))).hexdigest()[:12]


@cache
def _imports(source: Path) -> tuple[str, ...]:
    """The dotted names that a file imports at its top level. Some are not modules."""

    def names(node: ast.stmt) -> Iterator[str]:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)

    return tuple(name for node in ast.parse(source.read_bytes()).body for name in names(node))
