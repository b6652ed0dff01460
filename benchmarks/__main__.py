"""Run the benchmarks: python -m benchmarks [NAME ...] [--write]"""

import argparse
import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks import Skipped

FOLDER = Path(__file__).parent
FIGURES = FOLDER.parent / "docs" / "figures.md"


def at_commit() -> str:
    """Say which commit is being measured, where git can tell."""
    try:
        asked = ["git", "rev-parse", "--short", "HEAD"]
        return f", at commit {subprocess.check_output(asked, cwd=FOLDER, text=True).strip()}"
    except (OSError, subprocess.CalledProcessError):
        return ""


def section(name: str) -> str:
    module = import_module(f"benchmarks.{name}")
    heading, _, method = (inspect.getdoc(module) or name).partition("\n\n")
    command = f"`python -m benchmarks {name}`{at_commit()}"
    return f"## {heading.rstrip('.')}\n\n{command}\n\n{method}\n\n{module.measure()}\n"


def write(name: str, text: str) -> None:
    page = FIGURES.read_text(encoding="utf-8")
    marked = f"<!-- {name} -->\n{text}<!-- /{name} -->"
    page, found = re.subn(f"<!-- {name} -->.*<!-- /{name} -->", lambda _: marked, page, flags=re.S)
    FIGURES.write_text(page if found else f"{page}\n{marked}\n", encoding="utf-8")


def main() -> None:
    names = [m.name for m in pkgutil.iter_modules([str(FOLDER)]) if not m.name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {', '.join(names)}")
    parser.add_argument("--write", action="store_true", help="rewrite docs/figures.md")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"no benchmark {', '.join(unknown)}; choose from {', '.join(names)}")
    for name in options.names or names:
        try:
            text = section(name)
        except Skipped as reason:
            print(f"{name} skipped: {reason}", file=sys.stderr)
            continue
        print(text, flush=True)
        if options.write:
            write(name, text)


if __name__ == "__main__":
    main()
