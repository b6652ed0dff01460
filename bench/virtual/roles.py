"""What stands behind each role of instrument on a virtual bench."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bench.config.bench import Bench
from bench.virtual.instruments import VirtualBoard, VirtualChamber, VirtualLogger
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, RelayContacts, SenseLeads
from drivers import Clock
from drivers.emulators import InProcessTester


class VirtualRole(NamedTuple):
    plant: Callable[[VirtualPack, Bench, str], Any]
    """Makes what the instrument of this name is wired to."""
    in_process: Callable[[Any, Any, Clock], Any]
    """Makes the instrument with no wire, from its plant and its table."""


def _leads(pack: VirtualPack, bench: Bench, name: str) -> SenseLeads:
    return SenseLeads(pack, [channel for channel in bench.channels() if channel.instrument == name])


def _board(contacts: GateContacts | RelayContacts, table: Any, _: Clock) -> VirtualBoard:
    return VirtualBoard(contacts, max(table.board_channels, default=0))


def _table(bench: Bench, name: str) -> Any:
    return bench.instruments()[name]


VIRTUAL_ROLES = {
    "tester": VirtualRole(
        lambda pack, *_: pack, lambda pack, _, clock: InProcessTester(pack, clock)
    ),
    "logger": VirtualRole(_leads, lambda leads, *_: VirtualLogger(leads)),
    "relays": VirtualRole(
        lambda pack, bench, name: RelayContacts(pack, _table(bench, name).faults), _board
    ),
    "gates": VirtualRole(lambda pack, bench, name: GateContacts(pack, _table(bench, name)), _board),
    "chamber": VirtualRole(lambda pack, *_: pack, lambda pack, *_: VirtualChamber(pack)),
}


def plants_of(bench: Bench, pack: VirtualPack) -> dict[str, Any]:
    """Wire each of a bench's instruments to the pack."""
    return {name: VIRTUAL_ROLES[name].plant(pack, bench, name) for name in bench.instruments()}
