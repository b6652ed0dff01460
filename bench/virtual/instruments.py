"""Instruments that call a virtual pack in process, with no wire between: for speed."""

from collections.abc import Collection, Sequence

from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, RelayContacts, SenseLeads
from drivers import Channel, Scan


class _Virtual:
    def open(self) -> str:
        return "packbench virtual instrument"

    def close(self) -> None:
        """There is no port to free."""


class VirtualLogger(_Virtual):
    def __init__(self, leads: SenseLeads) -> None:
        self._leads = leads

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """It always reads every lead."""

    def scan(self) -> Scan:
        return Scan(self._leads.read_all(), {})

    def stop(self) -> None:
        """It scans only when asked."""


class VirtualBoard(_Virtual):
    def __init__(self, contacts: GateContacts | RelayContacts, channels: int) -> None:
        self._contacts = contacts
        self.channels = channels

    def set(self, channel: int, on: bool) -> None:
        self.write(self.read() | {channel} if on else self.read() - {channel})

    def write(self, on: Collection[int]) -> None:
        self._contacts.switch(frozenset(on))

    def read(self) -> frozenset[int]:
        return self._contacts.on


class VirtualChamber(_Virtual):
    def __init__(self, pack: VirtualPack) -> None:
        self.set_temperature = pack.set_air
        self.temperature_c = pack.air_c
