"""Making a bench safe on request."""

from contextlib import ExitStack, suppress
from pathlib import Path

from bench.config.bench import Bench, PackTable, RelaysTable, TesterTable
from bench.control.rig import hardware_rig, rig_failure
from bench.safety.lock import BenchBusy, BenchLock
from bench.safety.safe_state import UNSAFE_ADVICE, make_safe
from recordings import InputError
from recordings.layout import format_state
from recordings.text import read_toml

_TIME_TO_STOP_S = 1.5
_ENOUGH_TO_CONNECT = ("driver", "port", "baud", "address", "channels", "commands")


def make_bench_safe(bench: Bench, stop_others: bool = True) -> str:
    """By hand. A run that holds the bench is asked to stop, but is not waited for long.
    Returns the state that was reached, in words.

    Without `stop_others`, such a run is left alone and `BenchBusy` is raised.
    """
    rig, lock = hardware_rig(bench), BenchLock(bench)
    with ExitStack() as stack:
        if stop_others:
            with suppress(BenchBusy, OSError):
                lock.ask_holder_to_stop()
                stack.enter_context(lock.held(wait_s=_TIME_TO_STOP_S))
        else:
            stack.enter_context(lock.held())
        stack.callback(rig.close)
        if failures := make_safe(rig):
            raise rig_failure(rig, [*failures, UNSAFE_ADVICE])
        reached = "the output is off and every fault relay is released"
        if rig.gates is None:
            return reached
        state = rig.gates.read()
        switches = format_state(state, bench.layout) if state else "all open"
        return f"{reached}; the switches are {switches}"


def salvage(path: Path) -> Bench:
    """The tester and relay board of a bench file that has a mistake somewhere else."""
    contents, tables = read_toml(path), {}
    for role, table in (("tester", TesterTable), ("relays", RelaysTable)):
        if isinstance(given := contents.get(role), dict):
            with suppress(ValueError):
                tables[role] = table(
                    **{key: given[key] for key in _ENOUGH_TO_CONNECT if key in given}
                )
    if "tester" not in tables or "simulation" in contents or "base" in contents:
        raise InputError(f"{path} names no real tester.")
    unknown_pack = PackTable(cell="", series=1)
    bench = Bench.model_construct(pack=unknown_pack, **tables)  # type: ignore[arg-type]
    bench._origin, bench._folder = str(path), path.absolute().parent
    return bench
