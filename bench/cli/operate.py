"""`status`, `pause`, `resume` and `skip`: an operator's controls, from another terminal."""

import time
from collections.abc import Callable
from typing import Annotated, Any

import typer

from bench.cli.common import JsonFlag, print_json, say

BenchFile = Annotated[str, typer.Argument(help="The bench file.")]
_PATIENCE_S = 10.0
_STALE_S = 3.0


def status(bench: BenchFile, json: JsonFlag = False) -> None:
    """Show what the holder of a bench is doing. It opens no port.

    \b
    Example: packbench status bench.toml
    """
    from bench import load_bench
    from bench.safety.lock import BenchLock
    from bench.safety.operator import OperatorClient

    loaded = load_bench(bench)
    lock = None if loaded.virtual else BenchLock(loaded)
    published = OperatorClient(lock).status() if lock else {}
    found: dict[str, Any] = {"running": bool(published), "locked": bool(lock and lock.locked_out())}
    found |= dict.fromkeys(("output_on", "time_s", "step"))
    if published:
        found |= {**published["run"], "age_s": round(time.time() - published["written"], 1)}
    if loaded.virtual:
        say(f"{loaded.origin} is virtual, so its runs cannot be seen from here. Try `emulate`.")
    if json:
        print_json(found)
    elif not loaded.virtual:
        print(*_in_words(loaded.origin, found), sep="\n")


def _in_words(origin: str, found: dict[str, Any]) -> list[str]:
    lines = [f"{origin} is locked until `packbench safe --unlock`."] if found["locked"] else []
    if not found["running"]:
        return [*lines, f"Nothing holds {origin}. Its instruments were not asked."]
    if found["age_s"] > _STALE_S:
        lines.append(f"THIS IS {found['age_s']:g} S OLD: the holder may be hung or suspended.")
    if "readings" not in found:
        paused = " The next run will start paused." if found["paused"] else ""
        return [*lines, f"{origin} is held, between runs.{paused}"]
    lines.append(f"{found['title']}, recording to {found['file']}")
    return lines + [f"  {name}: {text}" for name, text in found["readings"].items()]


def pause(bench: BenchFile) -> None:
    """Take the current to zero, release the faults and stop the plan's clock. Sampling goes on.

    \b
    Example: packbench pause bench.toml
    """
    run = _ask(bench, "pause", lambda _, now: now["paused"] or not now.get("step"))
    if run.get("step"):
        print(f"Paused at {run['time_s']:g} s. The output is still on: this is not the safe state.")
    else:
        print("No step is being played just now. The next will start paused.")


def resume(bench: BenchFile) -> None:
    """Go on from where a pause stopped the plan.

    \b
    Example: packbench resume bench.toml
    """
    _ask(bench, "resume", lambda _, now: not now["paused"])
    print("It is not paused.")


def skip(bench: BenchFile) -> None:
    """End the step that is being played, and go on with the next.

    \b
    Example: packbench skip bench.toml
    """
    _ask(bench, "skip", lambda before, now: now.get("step") != before.get("step"))
    print("The step was skipped.")


RunStatus = dict[str, Any]


def _ask(bench: str, verb: str, is_done: Callable[[RunStatus, RunStatus], bool]) -> RunStatus:
    """Return the run's status once it shows that the request was carried out."""
    from bench import RunAborted, load_bench
    from bench.safety.lock import BenchLock
    from bench.safety.operator import OperatorClient
    from packbench.errors import InputError

    if (loaded := load_bench(bench)).virtual:
        raise InputError(f"{loaded.origin} is virtual. To rehearse this, use `packbench emulate`.")
    client = OperatorClient(BenchLock(loaded))
    if not (before := client.status()):
        raise InputError(f"Nothing holds {loaded.origin}, so there is nothing to {verb}.")
    request, accepted = client.ask(verb), False
    give_up_s = time.monotonic() + _PATIENCE_S
    while time.monotonic() < give_up_s:
        time.sleep(0.02)
        if not (now := client.status()):
            if verb == "skip" and not request.exists():  # It was the last step.
                return {}
            raise RunAborted(f"What held {loaded.origin} has just ended.")
        if refusal := now["answers"].get(request.stem):
            raise InputError(f"{loaded.origin}: {refusal}.")
        accepted = request.stem in now["answers"]
        if accepted and is_done(before["run"], now["run"]):
            return now["run"]
    request.unlink(missing_ok=True)
    state = "was taken, but has not been seen to act" if accepted else "was not answered"
    raise RunAborted(f"The request {state}. To be sure, run `packbench safe {loaded.origin}`.")
