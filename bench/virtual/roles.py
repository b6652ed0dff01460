"""What stands behind each role of instrument on a virtual bench."""

from collections.abc import Callable
from typing import Any, NamedTuple

from bench.config.bench import Bench, role_of
from bench.virtual.instruments import VirtualBoard, VirtualChamber, VirtualLogger
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, PowerLeads, RelayContacts, SenseLeads
from drivers import Clock
from drivers.emulators import InProcessTester


class Hookup(NamedTuple):
    """One instrument, and all that it could be wired to."""

    name: str
    table: Any
    bench: Bench
    pack: VirtualPack
    leads: PowerLeads


class VirtualRole(NamedTuple):
    plant: Callable[[Hookup], Any]
    """Makes what the instrument is wired to."""
    in_process: Callable[[Any, Any, Clock], Any] | None = None
    """Makes the instrument with no wire, from its plant and its table."""


def _sense_leads(at: Hookup) -> SenseLeads:
    return SenseLeads(at.pack, [c for c in at.bench.channels() if c.instrument == at.name])


def _board(contacts: GateContacts | RelayContacts, table: Any, _: Clock) -> VirtualBoard:
    return VirtualBoard(contacts, max(table.board_channels, default=0))


VIRTUAL_ROLES = {
    "tester": VirtualRole(
        lambda at: at.leads if at.bench.contactor() or at.bench.bms else at.pack,
        lambda terminals, _, clock: InProcessTester(terminals, clock),
    ),
    "load": VirtualRole(lambda at: at.leads.shared.load),
    "supply": VirtualRole(lambda at: at.leads.shared.supply),
    "logger": VirtualRole(_sense_leads, lambda leads, *_: VirtualLogger(leads)),
    "relays": VirtualRole(lambda at: RelayContacts(at.pack, at.table, at.leads), _board),
    "gates": VirtualRole(lambda at: GateContacts(at.pack, at.table), _board),
    "chamber": VirtualRole(lambda at: at.pack, lambda pack, *_: VirtualChamber(pack)),
}


def plants_of(bench: Bench, pack: VirtualPack, leads: PowerLeads) -> dict[str, Any]:
    """Wire each of a bench's instruments to the pack."""
    return {
        name: VIRTUAL_ROLES[role_of(name)].plant(Hookup(name, table, bench, pack, leads))
        for name, table in bench.instruments().items()
    }
