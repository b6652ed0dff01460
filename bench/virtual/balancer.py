"""A passive balancer, which bleeds the high modules of a virtual pack through their sense leads."""

import math

import numpy as np

from bench.config.simulation import Simulation
from bench.virtual.circuit import Records
from recordings import InputError, Layout
from recordings.model import Array


class Balancer:
    """Odd and even modules take turns, since neighbours share a lead."""

    def __init__(self, layout: Layout, simulation: Simulation, units: Records, now_s: float):
        if simulation.balance_ohm and layout.circuit.switched:
            raise InputError(f"a {layout.topology} pack has no balancer. Remove balance_ohm.")
        self._simulation = simulation
        self._modules = units[:: layout.parallel]
        self._turns = 0
        self.next_turn_s = now_s if simulation.balance_ohm else math.inf
        self.lead_drop_v: Array | None = None
        """What the balancing currents add to each reading. None while there are none."""

    def take_turn(self) -> None:
        settings, voltage_v = self._simulation, self._modules["terminal_v"]
        limit_v = max(settings.balance_above_v, voltage_v.min() + settings.balance_margin_v)
        bled = (voltage_v > limit_v) & (np.arange(len(voltage_v)) % 2 == self._turns % 2)
        self._modules["bleed_s"] = bled / (settings.balance_ohm + 2 * settings.sense_lead_ohm)
        drop_v = self._modules["bleed_s"] * voltage_v * settings.sense_lead_ohm
        self.lead_drop_v = np.convolve(drop_v, [1, -2, 1])[1:-1] if bled.any() else None
        self._turns += 1
        self.next_turn_s += settings.balance_turn_s
