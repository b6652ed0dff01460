"""Set up .venv if need be, then do a job: python dev.py demo|test|lint|docs|benchmarks [ARGS]"""

import hashlib
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if sys.platform == "win32" else "bin")

# Job: the extras that it needs, and its commands. Many tests wait, so three share two cores.
JOBS = {
    "demo": ("", [["packbench", "demo", "--out", "demo", "--force"]]),
    "test": ("[dev]", [["python", "-m", "pytest", "-n", "3", "--dist", "worksteal"]]),
    "lint": (
        "[dev]",
        [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    ),
    "docs": ("[dev]", [["mkdocs", "build", "--strict"]]),
    "benchmarks": ("[dev,peers]", [["python", "-m", "benchmarks"]]),
}


def call(program: str, *arguments: str) -> None:
    if code := subprocess.call([str(SCRIPTS / program), *arguments], cwd=ROOT):
        sys.exit(code)


def install(extras: str) -> None:
    wanted = (ROOT / "pyproject.toml").read_bytes() + extras.encode()
    stamp = VENV / f"installed-{hashlib.sha256(wanted).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Installing packbench{extras} into .venv, which takes a minute or two.", flush=True)
    if not SCRIPTS.exists():
        venv.create(VENV, with_pip=True)
    call("python", "-m", "pip", "install", "-q", "--disable-pip-version-check", "-e", f".{extras}")
    stamp.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("packbench needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    extras, commands = JOBS[sys.argv[1]]
    install(extras)
    for command in commands:
        call(*command, *sys.argv[2:])


if __name__ == "__main__":
    main()
