"""The virtual rig's wiring: from logger inputs and board contacts to the pack."""

import math
from collections.abc import Sequence

from bench.config.bench import GatesTable, LoggerTable, Relay
from bench.virtual.pack import VirtualPack
from drivers.roles import Channel


class SenseLeads:
    def __init__(self, pack: VirtualPack, wiring: LoggerTable) -> None:
        self._pack = pack
        direct = wiring.voltage_channels + wiring.temperature_channels
        self._index = {name: i for i, name in enumerate(direct + wiring.current_channels)}
        self._shunts = slice(len(direct), len(self._index))
        self._shunt_ohm = wiring.shunt_ohm

    def read_all(self) -> list[float]:
        readings = self._pack.sensors()
        if self._shunts.stop > self._shunts.start:
            readings[self._shunts] *= self._shunt_ohm
        return readings[: self._shunts.stop].tolist()

    def read(self, channels: Sequence[Channel]) -> list[float]:
        readings, index = self.read_all(), self._index
        return [readings[index[c.name]] if c.name in index else math.nan for c in channels]


class RelayContacts:
    def __init__(self, pack: VirtualPack, relays: Sequence[Relay]) -> None:
        self._pack = pack
        self._relays = relays
        self.engaged: list[Relay] = []

    def switch(self, on: frozenset[int]) -> None:
        before, self.engaged = self.engaged, [r for r in self._relays if r.channel in on]
        for site in {(r.kind, r.location) for r in {*before} ^ {*self.engaged}}:
            sizes = [r.size for r in self.engaged if (r.kind, r.location) == site]
            if not sizes:
                self._pack.clear_fault(*site)
            elif (known := [size for size in sizes if size]) and site[0] != "connection":
                self._pack.set_fault(*site, 1 / sum(1 / size for size in known))
            else:
                self._pack.set_fault(*site, sum(known) or None)


class GateContacts:
    def __init__(self, pack: VirtualPack, wiring: GatesTable) -> None:
        self._pack = pack
        self._wiring = wiring
        self.on: frozenset[int] = frozenset()

    def switch(self, on: frozenset[int]) -> None:
        self.on = on
        self._pack.set_gates(
            [channel in on for channel in self._wiring.active_channels],
            [channel in on for channel in self._wiring.bypass_channels],
        )
