"""What each role of instrument does in the preflight check, in a run and in the safe state."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from bench.config.bench import role_of
from bench.config.limits import Limits
from bench.errors import Abort
from bench.rig.holds import BRIEF_PULSE_S
from bench.rig.rig import Rig
from drivers import InstrumentError, WatchdogBoard


class RoleDuties(NamedTuple):
    """Each job is given the rig and the instrument's name, and raises `InstrumentError`."""

    make_safe: Callable[[Rig, str, bool], object] | None = None
    """Switch off and read back. The flag asks for the cells to be isolated."""
    waits_for: tuple[str, ...] = ()
    """The roles that must have had their try at the safe state first, however slow they are."""
    preflight: Callable[[Rig, str, Limits, float], object] | None = None
    """Get ready for a run with these limits and this period."""
    read: Callable[[Rig, str], object] | None = None
    """The exchange that a run repeats. It is timed before the run."""
    before_energising: Callable[[Rig, str], object] | None = None
    upkeep: Callable[[Rig, str], object] | None = None
    """Called about once a second while the run lasts."""
    stop: Callable[[Any], object] | None = None
    """Called with the driver once the rig is safe. It may fail."""


def _switch_off(rig: Rig, name: str, _: bool) -> None:
    rig.instruments[name].output_off()


def _read_board(rig: Rig, name: str) -> None:
    rig.instruments[name].read()


def _secure_gates(rig: Rig, _: str, isolate_cells: bool) -> None:
    assert rig.gates
    (rig.gates.open_all if isolate_cells else rig.gates.make_harmless)()


def _verify_gates(rig: Rig, _: str) -> None:
    assert rig.gates
    rig.gates.verify()


def _start_watchdog(rig: Rig, name: str) -> None:
    if isinstance(board := rig.instruments[name], WatchdogBoard):
        board.start_watchdog(BRIEF_PULSE_S)


def _start_logger(rig: Rig, name: str, _: Limits, period_s: float) -> None:
    rig.instruments[name].start(rig.channels.inputs_of(name), period_s)


def _check_air(rig: Rig, name: str, limits: Limits, _: float) -> None:
    try:
        limits.check_air(rig.instruments[name].temperature_c())
    except Abort as crossed:
        raise InstrumentError(f"{crossed}. Bring it inside them first.") from None


# In the order of the safe state.
ROLES = {
    "tester": RoleDuties(make_safe=_switch_off, read=lambda rig, _: rig.tester.measure()),
    "supply": RoleDuties(make_safe=_switch_off),
    "load": RoleDuties(make_safe=_switch_off, read=lambda rig, _: rig.tester.measure()),
    "relays": RoleDuties(
        make_safe=lambda rig, name, _: rig.instruments[name].write(()),
        read=_read_board,
        before_energising=_start_watchdog,
    ),
    # The MOSFETs should not break a current that a slow tester is about to end.
    "gates": RoleDuties(
        make_safe=_secure_gates,
        waits_for=("tester", "supply", "load"),
        read=_read_board,
        upkeep=_verify_gates,
    ),
    "logger": RoleDuties(
        preflight=_start_logger,
        read=lambda rig, name: rig.instruments[name].scan(),
        stop=lambda logger: logger.stop(),
    ),
    "chamber": RoleDuties(preflight=_check_air),
}


def roles_in(rig: Rig) -> Iterator[tuple[str, RoleDuties]]:
    """Yield the name and the role of each of a rig's instruments, in the safe state's order."""
    order = list(ROLES)
    for name in sorted(rig.instruments, key=lambda name: order.index(role_of(name))):
        yield name, ROLES[role_of(name)]
