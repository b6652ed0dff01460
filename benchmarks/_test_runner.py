"""Runs pytest many times in forks of one process, which has the slow imports behind it.

python -m benchmarks._test_runner: reads a JSON list of pytest's arguments a line, and answers each
with the exit code, the test that failed and, after `--lines`, the lines that each test reached.
"""

import json
import os
import sys
import threading
from collections.abc import Generator
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile
from types import FrameType
from typing import Any

import pytest

# None of them imports a module that is mutated.
_SLOW = (
    "numpy",
    "pandas",
    "h5py",
    "numba",
    "scipy.linalg",
    "hypothesis",
    "pydantic",
    "typer",
    "diagnosis",
)


class LinesReached:
    """A pytest plugin that notes each test's lines."""

    def __init__(self) -> None:
        self.by_test: dict[str, set[str]] = {}
        self._root, self._lines = str(Path("bench").absolute()), set[str]()

    def trace(self, frame: FrameType, _: str, __: object) -> Any:
        name = frame.f_code.co_filename
        if not name.startswith(self._root) or "virtual" in name:
            return None
        self._lines.add(f"bench{name[len(self._root) :]}:{frame.f_lineno}")
        return self.trace

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Generator[None, object, object]:
        self._lines = self.by_test[item.nodeid] = set()
        threading.settrace(self.trace)
        sys.settrace(self.trace)
        return (yield)


class FirstFailure:
    """A pytest plugin that notes which test failed."""

    test: str | None = None

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed and self.test is None:
            self.test = report.nodeid


def _run(arguments: list[str]) -> dict[str, Any]:
    reached, failure, traced = LinesReached(), FirstFailure(), arguments[0] == "--lines"
    code = pytest.main(arguments[traced:], [failure, reached] if traced else [failure])
    lines = {test: list(at) for test, at in reached.by_test.items()}
    return {"code": int(code), "failed": failure.test, "lines": lines}


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for name in _SLOW:
        import_module(name)
    for line in sys.stdin:
        with TemporaryFile("w+") as result:
            if not (child := os.fork()):
                json.dump(_run(json.loads(line)), result)
                result.flush()
                os._exit(0)
            os.waitpid(child, 0)
            result.seek(0)
            print(result.read() or '{"code": -1, "failed": null}', file=answers, flush=True)


if __name__ == "__main__":
    main()
