"""Guards that tests hold.

In a copy of the checkout, one guard at a time is weakened and the bench's tests are run until one
fails. The loosenings are listed in `benchmarks/_mutants.py`. The rest are every `if` that raises or
reports a problem, and every call to a guard, in `bench/safety`, `bench/control` and the plan's
checks. It takes about half an hour. Target: none survives.
"""

import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import table
from benchmarks._mutants import Mutant, mutants

ROOT = Path(__file__).parents[1]
PLAN, RUN, SUPERVISION = (
    f"safety/test_{name}.py" for name in ("plan_limits", "run_limits", "supervision")
)
# The quick ones first.
TESTS = [
    *(RUN, PLAN, SUPERVISION, "test_gates.py", "test_claims.py", "test_taper.py", "test_runs.py"),
    *("test_refusals.py", "test_wire.py", "test_first_day.py", "test_kills.py", "test_holding.py"),
]
LIKELIEST = {
    PLAN: ("checks", "tick_time"),
    SUPERVISION: ("addresses", "by_hand", "custody", "guardian", "holder", "lock", "safe_state"),
    "test_gates.py": ("gates",),
    "test_taper.py": ("taper",),
}
_TESTS_FAILED = 1


def run_tests(copy: Path, first: list[str]) -> int:
    """Return pytest's exit code."""
    files = [f"tests/bench/{name}" for name in dict.fromkeys([*first, *TESTS])]
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--timeout=60", *files]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def is_caught(copy: Path, mutant: Mutant) -> bool:
    path = copy / mutant.file
    original = path.read_bytes()
    path.write_text(mutant.source, encoding="utf-8")
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    code = run_tests(copy, [name for name, stems in LIKELIEST.items() if path.stem in stems])
    path.write_bytes(original)
    shutil.rmtree(path.parent / "__pycache__", ignore_errors=True)
    caught = code == _TESTS_FAILED
    print(f"{mutant.file}:{mutant.line} {'caught' if caught else 'SURVIVED'}", file=sys.stderr)
    return caught


def measure() -> str:
    with TemporaryDirectory() as scratch:
        copy = Path(
            shutil.copytree(ROOT, Path(scratch, "copy"), ignore=shutil.ignore_patterns(".*"))
        )
        tried = list(mutants(copy))
        if run_tests(copy, []):
            raise RuntimeError("The tests fail with no mutation, so they would catch every one.")
        survivors = [mutant for mutant in tried if not is_caught(copy, mutant)]
    rows = []
    for kind, count in Counter(mutant.kind for mutant in tried).items():
        places = [f"`{m.file}:{m.line}`" for m in survivors if m.kind == kind]
        rows.append([kind, count, count - len(places), ", ".join(places) or "none"])
    return table(["Mutation", "Tried", "Caught", "Survived"], rows)
