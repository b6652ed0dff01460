"""Running the bench file's `[notify]` command, to tell someone that a run has ended."""

import json
import shutil
import subprocess
from collections.abc import Mapping
from tempfile import TemporaryFile
from typing import Any

from bench.config.bench import Bench

_SHOWN_BYTES = 300


def notify(bench: Bench, outcome: Mapping[str, Any]) -> str | None:
    """Run it with the outcome as JSON on its standard input. Return any problem."""
    if bench.notify is None:
        return None
    line = json.dumps({"bench": bench.origin, **outcome}) + "\n"
    program, *arguments = bench.notify.command
    # Its output goes to a file: a child that it leaves behind would hold a pipe open.
    try:
        with TemporaryFile() as output:
            code = subprocess.run(
                [program_path(bench) or program, *arguments],
                input=line.encode(),
                stdout=output,
                stderr=output,
                cwd=bench.folder,
                timeout=bench.notify.timeout_s,
            ).returncode
            output.seek(max(0, output.tell() - _SHOWN_BYTES))
            said = " ".join(output.read().decode(errors="replace").split())
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        return f"notify: the command failed: {error}"
    return f"notify: the command ended with exit code {code}. {said}".strip() if code else None


def program_path(bench: Bench) -> str | None:
    """Find the command's program beside the bench file, or else on the search path."""
    assert bench.notify
    program = bench.notify.command[0]
    return shutil.which(str(bench.folder.absolute() / program)) or shutil.which(program)
