import importlib
import sys

import pytest
from numba.core.caching import _CacheLocator

KERNEL = """
from diagnosis.compiling import kernel
from scaled.steps import scale

@kernel()
def run(x):
    return scale(x)
"""
STEPS = """
from diagnosis.compiling import subroutine
from scaled.constants import FACTOR

@subroutine()
def scale(x):
    return FACTOR * x
"""


@pytest.fixture
def kernel_with(tmp_path, monkeypatch):
    """Import afresh a kernel whose constant lies two files away."""
    folder = tmp_path / "scaled"
    folder.mkdir()
    for name, text in {"__init__": "", "kernel": KERNEL, "steps": STEPS}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor):
        (folder / "constants.py").write_text(f"FACTOR = {factor}")
        importlib.invalidate_caches()
        for name in [name for name in sys.modules if name.partition(".")[0] == "scaled"]:
            del sys.modules[name]
        return importlib.import_module("scaled.kernel").run

    return load


def test_an_edit_to_an_imported_constant_is_compiled_in(kernel_with):
    assert kernel_with(2)(1) == 2
    assert kernel_with(3)(1) == 3


def test_an_unchanged_kernel_comes_from_the_cache(kernel_with):
    kernel_with(2)(1)
    again = kernel_with(2)
    assert again(1) == 2
    assert sum(again.stats.cache_hits.values()) == 1


def test_a_kernel_runs_where_nothing_is_writable(kernel_with, monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(_CacheLocator, "ensure_cache_path", refuse)
    run = kernel_with(2)
    assert (run(1), run.stats.cache_path) == (2, None)
