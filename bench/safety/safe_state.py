"""The safe state: output off, then fault relays released, then no MOSFET closed in error."""

from collections.abc import Callable

from bench.control.rig import Rig

_PASSES = 3
UNSAFE_ADVICE = "THE RIG MAY NOT BE SAFE: use the hardware stop, then run `packbench safe`."


def make_safe(
    rig: Rig, beat: Callable[[], None] = lambda: None, *, isolate_cells: bool = False
) -> list[str]:
    """Take every step, each read back, whatever the others do. Return those that failed.

    Each is tried once before any is tried again, so a dead tester does not keep a short closed.
    """
    steps: dict[str, Callable[[], None]] = {"tester": rig.tester.output_off}
    if relays := rig.relays:
        steps["relays"] = lambda: relays.write(())
    if rig.gates:
        steps["gates"] = rig.gates.open_all if isolate_cells else rig.gates.make_harmless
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
