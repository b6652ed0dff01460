"""The safe state: output off, then fault relays released, then MOSFETs in a legal state."""

from collections.abc import Callable
from contextlib import ExitStack, suppress

from bench.config.bench import Bench
from bench.control.rig import Rig, hardware_rig, rig_failure
from bench.safety.lock import BenchBusy, BenchLock

_PASSES = 3
_TIME_TO_STOP_S = 1.5
UNSAFE_ADVICE = "THE RIG MAY NOT BE SAFE: use the hardware stop, then run `packbench safe`."


def make_safe(rig: Rig, beat: Callable[[], None] = lambda: None) -> list[str]:
    """Take every step, each read back, whatever the others do. Return those that failed.

    Each is tried once before any is tried again, so a dead tester does not keep a short closed.
    """
    steps: dict[str, Callable[[], None]] = {"tester": rig.tester.output_off}
    if relays := rig.relays:
        steps["relays"] = lambda: relays.write(())
    if rig.gates:
        steps["gates"] = rig.gates.make_legal
    failures: dict[str, str] = {}
    for _ in range(_PASSES):
        failures = {}
        for role, step in steps.items():
            try:
                beat()
                rig.open(role)
                beat()
                step()
            except Exception as error:  # Even a driver's bug must not skip the next step.
                failures[role] = f"{role}: {error}"
                rig.close(role)
        steps = {role: steps[role] for role in failures}
    return list(failures.values())


def make_bench_safe(bench: Bench, stop_others: bool = True) -> None:
    """By hand. A run that holds the bench is asked to stop, but is not waited for long.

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
