"""Instruments that call a virtual pack in process, with no wire between: for speed."""

import math
from collections.abc import Collection, Sequence

from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, SenseLeads
from drivers.roles import Channel, Scan, TesterLimits, TesterReading

# The current counts as held back if it falls this far short, this close to the window's edge.
_SHORTFALL, _NEAR_EDGE = 0.99, 0.002


class _Virtual:
    def open(self) -> str:
        return "packbench virtual instrument"

    def close(self) -> None:
        """There is no port to free."""


class VirtualTester(_Virtual):
    def __init__(self, pack: VirtualPack) -> None:
        self._pack = pack
        self._armed_v = self._window_v = (-math.inf, math.inf)
        self._setpoint_a = 0.0
        self._on = False

    def arm(self, limits: TesterLimits) -> None:
        self._armed_v = limits.min_v, limits.max_v

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        low_v, high_v = self._window_v = self._armed_v
        if limit_v is not None:
            self._window_v = (low_v, limit_v) if current_a > 0 else (limit_v, high_v)
        self._setpoint_a = current_a
        self._drive()

    def output_on(self) -> None:
        self._on = True
        self._drive()

    def output_off(self) -> None:
        self._on = False
        self._drive()

    def measure(self) -> TesterReading:
        voltage_v, current_a = self._pack.terminals()
        wanted_a, (low_v, high_v) = self._setpoint_a, self._window_v
        at_edge = (
            voltage_v > high_v * (1 - _NEAR_EDGE)
            if wanted_a > 0
            else voltage_v < low_v * (1 + _NEAR_EDGE)
        )
        limited = self._on and at_edge and abs(current_a) < _SHORTFALL * abs(wanted_a)
        return TesterReading(voltage_v, current_a, self._on, None, limited)

    def _drive(self) -> None:
        self._pack.drive(self._setpoint_a if self._on else 0.0, *self._window_v)


class VirtualLogger(_Virtual):
    def __init__(self, leads: SenseLeads) -> None:
        self._leads = leads

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """It always reads every lead."""

    def scan(self) -> Scan:
        return Scan(self._leads.read_all(), {})

    def stop(self) -> None:
        """It scans only when asked."""


class VirtualGateBoard(_Virtual):
    def __init__(self, contacts: GateContacts, channels: int) -> None:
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
