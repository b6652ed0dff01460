"""A load and a supply wired to the same pack, the supply through a diode."""

import math
from collections.abc import Callable
from typing import NamedTuple

from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import OFF


class _Side(NamedTuple):
    drive: Callable[[float, float, float], None]
    terminals: Callable[[], tuple[float, float]]


class SharedTerminals:
    """Gives a load's and a supply's emulator a plant each, in front of one pack.

    The diode's drop is constant here. A unit that is on has a voltage edge, even at no current.
    """

    def __init__(self, pack: Terminals, diode_v: float = 0.4) -> None:
        self._pack, self._diode_v = pack, diode_v
        self._sinking = self._sourcing = OFF
        self.load: Terminals = _Side(self._sink, self._at_the_load)
        self.supply: Terminals = _Side(self._source, self._at_the_supply)
        self.times_both_on = 0
        """How many changes have left both units on."""

    def _sink(self, current_a: float, min_v: float, max_v: float) -> None:
        self._sinking = current_a, min_v, max_v
        self._drive()

    def _source(self, current_a: float, min_v: float, max_v: float) -> None:
        self._sourcing = current_a, min_v, max_v
        self._drive()

    def _drive(self) -> None:
        self.times_both_on += OFF not in (self._sinking, self._sourcing)
        (sink_a, floor_v, _), (source_a, _, setpoint_v) = self._sinking, self._sourcing
        if (current_a := sink_a + source_a) > 0:
            self._pack.drive(current_a, -math.inf, setpoint_v - self._diode_v)
        else:
            self._pack.drive(current_a, floor_v, math.inf)

    def _at_the_load(self) -> tuple[float, float]:
        volts, amps = self._pack.terminals()
        return volts, 0.0 if self._sinking == OFF else min(0.0, amps - self._sourcing[0])

    def _at_the_supply(self) -> tuple[float, float]:
        if self._sourcing == OFF:
            return 0.0, 0.0
        volts, amps = self._pack.terminals()
        return min(volts + self._diode_v, self._sourcing[2]), max(0.0, amps - self._sinking[0])
