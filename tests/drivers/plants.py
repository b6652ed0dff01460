"""The simplest things that can stand behind the emulators."""

import math
from dataclasses import replace

from drivers import TesterLimits

LIMITS = TesterLimits(
    max_charge_a=8,
    max_discharge_a=15,
    min_v=18,
    max_v=25,
    trip_min_v=16.8,
    trip_max_v=25.5,
    watchdog_s=3,
)
# Within the ratings of every load and supply.
SMALL_LIMITS = replace(LIMITS, max_charge_a=3, max_discharge_a=7)


class Plant:
    """A battery of 0.1 ohm, some logger inputs, contacts and air, all in one."""

    def __init__(self, clock):
        self.clock = clock
        self.open_circuit_v = 22.0
        self.driven = (0.0, -math.inf, math.inf)
        self.inputs = {}
        self.on = frozenset()
        self.switchings = []
        self.target_c = None
        self.air = 23.4

    def drive(self, current_a, min_v, max_v):
        self.driven = current_a, min_v, max_v

    @property
    def current_a(self):
        wanted_a, min_v, max_v = self.driven
        least_a, most_a = ((edge_v - self.open_circuit_v) / 0.1 for edge_v in (min_v, max_v))
        return min(max(wanted_a, min(least_a, 0)), max(most_a, 0))

    def terminals(self):
        return self.open_circuit_v + 0.1 * self.current_a, self.current_a

    def read(self, channels):
        return [self.inputs.get(channel.name, math.nan) for channel in channels]

    def switch(self, on):
        self.on = on
        self.switchings.append((self.clock.now(), set(on)))

    def set_air(self, target_c):
        self.target_c = target_c

    def air_c(self):
        return self.air
