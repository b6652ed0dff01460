"""What a car draws from its battery in following a speed."""

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from packbench.settings import Settings
from profiles.profile import Array

_GRAVITY_M_S2 = 9.81
_AIR_KG_M3 = 1.2


class Vehicle(Settings):
    """A car on a level road. The defaults are a compact electric one."""

    mass_kg: PositiveFloat = 1600.0
    rolling_resistance: NonNegativeFloat = 0.01
    drag_area_m2: NonNegativeFloat = 0.65
    """Drag coefficient times frontal area."""
    efficiency: float = Field(default=0.9, gt=0, le=1)
    """Between battery and wheels, either way."""
    regeneration: float = Field(default=0.7, ge=0, le=1)
    """The share of braking done by the motor."""
    auxiliary_w: NonNegativeFloat = 0.0
    max_power_w: PositiveFloat | None = None
    """The most that the drive takes from the battery, or returns to it."""

    def battery_power_w(self, time_s: Array, speed_kmh: Array) -> Array:
        """Negative discharges."""
        speed = speed_kmh / 3.6
        force = (
            self.mass_kg * (np.gradient(speed, time_s) + _GRAVITY_M_S2 * self.rolling_resistance)
            + _AIR_KG_M3 / 2 * self.drag_area_m2 * speed**2
        )
        wheels = force * speed
        drive = wheels * np.where(
            wheels > 0, 1 / self.efficiency, self.efficiency * self.regeneration
        )
        limit = self.max_power_w or np.inf
        return 0.0 - (np.clip(drive, -limit, limit) + self.auxiliary_w)  # a stop is 0, not -0
