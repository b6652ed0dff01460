"""Between the cells and the logged voltages: sense leads, front-end chips, and their faults."""

import math

import numpy as np

from bench.config.simulation import Simulation
from bench.virtual.meters import Meter
from bench.virtual.wiring import Faults
from recordings.model import Array

_FLOATING_S = 60.0
"""The time constant with which a tap drifts off once its wire is open."""


class FrontEnd:
    """Acts on the first `sensors` channels of a meter, which are the voltages."""

    def __init__(
        self, sensors: int, simulation: Simulation, meter: Meter, random: np.random.Generator
    ) -> None:
        self._sensors, self._meter, self._hold_s = sensors, meter, simulation.hold_s
        chips = np.arange(sensors) // simulation.chip_channels
        self._chip_gain = 1 + simulation.chip_gain_error * random.standard_normal(sensors)[chips]
        self._ideal = not (simulation.chip_gain_error or simulation.hold_s)
        self._faults: Faults = {}
        self._since_s: dict[tuple[str, int], float] = {}
        self._last = np.full(sensors, np.nan)
        self._scan = np.full(sensors, np.nan)
        """In which round of renewals each held value was read."""

    def set_faults(self, faults: Faults, now_s: float) -> None:
        self._faults = faults
        self._since_s = {site: self._since_s.get(site, now_s) for site in faults}

    def read(self, truth: Array, lead_drop_v: Array | None, now_s: float) -> Array:
        if self._ideal and not self._faults and lead_drop_v is None:
            self._last = self._meter.read(truth)
            return self._last.copy()
        seen, repeated = truth.copy(), self._held(now_s)
        volts = seen[: self._sensors]
        volts += 0.0 if lead_drop_v is None else lead_drop_v
        volts *= self._chip_gain
        for (kind, location), size in self._faults.items():
            if kind == "stuck_sensor":
                repeated[location - 1] = True
            elif kind == "sensor_gain":
                volts[location - 1] *= 1 + (size or 0.0)
            elif kind == "open_sense_wire":
                floated = -math.expm1((self._since_s[kind, location] - now_s) / _FLOATING_S)
                volts[location - 1 : location + 1] += np.array([1, -1]) * floated * (size or 0.0)
            else:
                raise NotImplementedError(f"the virtual front end cannot make a {kind}")
        readings, last_v = self._meter.read(seen), self._last[: self._sensors]
        np.copyto(readings[: self._sensors], last_v, where=repeated & np.isfinite(last_v))
        self._last = readings.copy()
        return readings

    def _held(self, now_s: float) -> np.ndarray:
        """Which voltages have not been renewed since the last scan."""
        if not self._hold_s:
            return np.zeros(self._sensors, dtype=bool)
        before = self._scan
        self._scan = np.floor(now_s / self._hold_s - np.arange(self._sensors) / self._sensors)
        return self._scan == before
