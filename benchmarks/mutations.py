"""Guards that tests hold.

In a copy of the checkout, one guard at a time is weakened and the bench's tests are run until one
fails, those that come nearest to the guard first. The loosenings are listed in
`benchmarks/_mutants.py`. The rest are every `if` that raises or reports a problem, and every call
to a guard, in the limits, the plan's checks, `bench/rig`, `bench/safety` and `bench/control`. It
takes about 45 minutes, and needs POSIX. Target: none survives.
"""

import json
import os
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks import Skipped, table
from benchmarks._mutants import Mutant, mutants

ROOT = Path(__file__).parents[1]
IN_PROCESS = [
    f"tests/bench/{name}"
    for name in (
        *("safety", "test_gates.py", "test_claims.py", "test_taper.py", "test_runs.py"),
        *("test_refusals.py", "test_wire.py", "test_first_day.py", "test_rigs.py"),
        *("test_supply_load.py", "test_conditions.py", "test_connection.py", "test_fault_kinds.py"),
        "test_bms_in_the_loop.py",
    )
]
IN_REAL_TIME = ["tests/bench/test_kills.py", "tests/bench/test_holding.py"]
_OPTIONS = ["-x", "-q", "--timeout=120", "-p", "no:cacheprovider"]

Pytest = Callable[[Sequence[str]], Any]


@contextmanager
def pytest_in(copy: Path) -> Iterator[Pytest]:
    # A mutant may have its original's size and second, so nothing is taken from a cache.
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command, pipe = [sys.executable, "-m", "benchmarks._test_runner"], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=copy, env=environment, stdin=pipe, stdout=pipe, text=True
    ) as runner:

        def run(arguments: Sequence[str]) -> Any:
            assert runner.stdout
            print(json.dumps(arguments), file=runner.stdin, flush=True)
            return json.loads(runner.stdout.readline())

        yield run


def nearest_tests(mutant: Mutant, lines: Mapping[str, Sequence[str]]) -> list[str]:
    """The tests that reach the mutant's file, led by those that reach rare lines near it."""
    prefix = f"{mutant.file}:"
    reached = {
        test: [int(at.removeprefix(prefix)) for at in each if at.startswith(prefix)]
        for test, each in lines.items()
    }
    visits = Counter(line for each in reached.values() for line in each)
    remoteness = {
        test: min(visits[line] * (1 + abs(line - mutant.line)) for line in each)
        for test, each in reached.items()
        if each
    }
    return sorted(remoteness, key=remoteness.__getitem__)


def is_caught(copy: Path, mutant: Mutant, run: Pytest, lines: Mapping[str, Sequence[str]]) -> bool:
    path = copy / mutant.file
    original = path.read_bytes()
    path.write_text(mutant.source, encoding="utf-8")
    rounds = filter(None, (nearest_tests(mutant, lines), IN_REAL_TIME))
    by = next(filter(None, (run([*_OPTIONS, *tests])["failed"] for tests in rounds)), None)
    path.write_bytes(original)
    print(f"{mutant.file}:{mutant.line} {by or 'SURVIVED'}", file=sys.stderr, flush=True)
    return bool(by)


def measure() -> str:
    if sys.platform == "win32":
        raise Skipped("needs POSIX, to fork")
    with TemporaryDirectory() as scratch:
        ignored = shutil.ignore_patterns(".*", "*.pyc")
        copy = Path(shutil.copytree(ROOT, Path(scratch, "copy"), ignore=ignored))
        tried = list(mutants(copy))
        with pytest_in(copy) as run:
            # Under the tracer, compiling the kernels can take minutes.
            unmutated = run(["--lines", *_OPTIONS, "--timeout=900", *IN_PROCESS])
            if unmutated["code"] or run([*_OPTIONS, *IN_REAL_TIME])["code"]:
                raise RuntimeError(
                    "The tests fail with no mutation, so they would catch every one."
                )
            survivors = [m for m in tried if not is_caught(copy, m, run, unmutated["lines"])]
    rows = []
    for kind, count in Counter(mutant.kind for mutant in tried).items():
        places = [f"`{m.file}:{m.line}`" for m in survivors if m.kind == kind]
        rows.append([kind, count, count - len(places), ", ".join(places) or "none"])
    return table(["Mutation", "Tried", "Caught", "Survived"], rows)
