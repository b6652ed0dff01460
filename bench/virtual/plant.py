"""The virtual rig's wiring: from logger inputs and board contacts to the pack."""

import math
from collections.abc import Sequence

import numpy as np

from bench.config.channels import WiredChannel
from bench.config.instruments import GatesTable, Relay
from bench.virtual.pack import VirtualPack
from drivers import Channel
from recordings import FAULT_KINDS


class SenseLeads:
    """From a logger's inputs to the pack's sensors. An input with no sensor reads NaN."""

    def __init__(self, pack: VirtualPack, channels: Sequence[WiredChannel]) -> None:
        self._pack = pack
        self._index = {channel.input.name: index for index, channel in enumerate(channels)}
        positions = [pack.position_of(channel.signal, channel.sensor) for channel in channels]
        self._positions = np.array(positions, dtype=np.intp)
        self._gains = np.array([channel.gain for channel in channels])
        self._is_direct = positions == list(range(len(positions))) and (self._gains == 1).all()

    def read_all(self) -> list[float]:
        """Read every input, in the logger's own units."""
        if self._is_direct:
            return self._pack.sensors()[: len(self._index)].tolist()
        return (self._pack.sensors()[self._positions] / self._gains).tolist()

    def read(self, channels: Sequence[Channel]) -> list[float]:
        """Read these inputs."""
        readings, index = self.read_all(), self._index
        return [readings[index[c.name]] if c.name in index else math.nan for c in channels]


class RelayContacts:
    """From a relay board's channels to the faults that are wired to them."""

    def __init__(self, pack: VirtualPack, relays: Sequence[Relay]) -> None:
        self._pack = pack
        self.wired = relays
        self.welding: frozenset[int] = frozenset()
        """The channels whose contacts never open again, once they have closed."""
        self.on: frozenset[int] = frozenset()
        self.engaged: list[Relay] = []

    def switch(self, on: frozenset[int]) -> None:
        self.on, before = on, self.engaged
        closed = on | (self.welding & {relay.channel for relay in before})
        self.engaged = [relay for relay in self.wired if relay.channel in closed]
        for site in {(r.kind, r.location) for r in {*before} ^ {*self.engaged}}:
            sizes = [r.size for r in self.engaged if (r.kind, r.location) == site]
            if not sizes:
                self._pack.clear_fault(*site)
            elif len(known := [size for size in sizes if size]) > 1 and FAULT_KINDS[site[0]].across:
                self._pack.set_fault(*site, 1 / sum(1 / size for size in known))
            else:
                self._pack.set_fault(*site, sum(known) or None)


class GateContacts:
    """From a gate board's channels to a reconfigurable module's MOSFETs."""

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
