"""The virtual rig's wiring: from logger inputs and board contacts to the pack."""

import math
from collections.abc import Sequence

import numpy as np

from bench.config.channels import WiredChannel
from bench.config.instruments import GatesTable, Relay, RelaysTable
from bench.virtual.pack import VirtualPack
from drivers import Channel
from drivers.emulators import SharedTerminals
from recordings import FAULT_KINDS

_NO_DEMAND = (0.0, -math.inf, math.inf)


class SenseLeads:
    """From a logger's inputs to the pack's sensors. An input with no sensor reads NaN."""

    def __init__(self, pack: VirtualPack, channels: Sequence[WiredChannel]) -> None:
        self._pack = pack
        self._index = {channel.input.name: index for index, channel in enumerate(channels)}
        positions = [pack.position_of(channel.signal, channel.sensor) for channel in channels]
        self._positions = np.array([position or 0 for position in positions], dtype=np.intp)
        self._gains = np.array([channel.gain for channel in channels])
        self._offsets = np.array([channel.offset for channel in channels])
        self._others = [(i, c.signal) for i, c in enumerate(channels) if positions[i] is None]
        self.values = {signal: _usual_value(channels[index]) for index, signal in self._others}
        """What each input reads that the pack has no model of. A rehearsal may change them."""
        unscaled = (self._gains == 1).all() and not self._offsets.any()
        self._is_direct = unscaled and positions == list(range(len(positions)))

    def read_all(self) -> list[float]:
        """Read every input, in the logger's own units."""
        if self._is_direct:
            return self._pack.sensors()[: len(self._index)].tolist()
        values = self._pack.sensors()[self._positions]
        for index, signal in self._others:
            values[index] = (
                self._pack.terminals()[1] if signal == "shunt_a" else self.values[signal]
            )
        return ((values - self._offsets) / self._gains).tolist()

    def read(self, channels: Sequence[Channel]) -> list[float]:
        """Read these inputs."""
        readings, index = self.read_all(), self._index
        return [readings[index[c.name]] if c.name in index else math.nan for c in channels]


def _usual_value(channel: WiredChannel) -> float:
    """Midway between its limits or, with one or none, what a sensor at 1 V would give."""
    if math.isfinite(channel.low) and math.isfinite(channel.high):
        return (channel.low + channel.high) / 2
    return min(max(channel.gain + channel.offset, channel.low), channel.high)


class PowerLeads:
    """From the tester to the pack's terminals, through the contactor if there is one."""

    def __init__(self, pack: VirtualPack, has_contactor: bool, diode_v: float = 0.0) -> None:
        self._pack = pack
        self._demand = _NO_DEMAND
        self.closed = not has_contactor
        self.bms_closed = True
        self.shared = SharedTerminals(self, diode_v)
        """For a supply and a load, which are both across these leads."""

    def drive(self, current_a: float, min_v: float, max_v: float) -> None:
        """Pass a demand on to the pack, if the contactor is closed."""
        self._demand = current_a, min_v, max_v
        self._pack.drive(*(self._demand if self.closed and self.bms_closed else _NO_DEMAND))

    def terminals(self) -> tuple[float, float]:
        """Measure the voltage and the current on the tester's side."""
        return self._pack.terminals() if self.closed and self.bms_closed else (0.0, 0.0)

    def switch(self, closed: bool) -> None:
        """Close or open the contactor."""
        self.closed = closed
        self.drive(*self._demand)

    def switch_bms(self, closed: bool) -> None:
        """Close or open the BMS's own contactor, which is in series with the rig's."""
        self.bms_closed = closed
        self.drive(*self._demand)


class RelayContacts:
    """From a relay board's channels to the faults that are wired to them."""

    def __init__(self, pack: VirtualPack, table: RelaysTable, leads: PowerLeads) -> None:
        self._pack, self._leads, self._contactor = pack, leads, table.contactor_channel
        self.wired = table.faults
        self.welding: frozenset[int] = frozenset()
        """The channels whose contacts never open again, once they have closed."""
        self.on: frozenset[int] = frozenset()
        self.engaged: list[Relay] = []

    def switch(self, on: frozenset[int]) -> None:
        if self._contactor:
            welded = self._contactor in self.welding and self._leads.closed
            self._leads.switch(self._contactor in on or welded)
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
