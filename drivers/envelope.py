"""The limits that a tester is armed with, and the trip levels that follow from them."""

import math
from dataclasses import astuple

from drivers.errors import InstrumentError
from drivers.roles import TesterLimits

# The tester's own current trip lies this far above the armed limit.
_TRIP_MARGIN, _LEAST_MARGIN_A = 0.1, 0.5


def trip_current_a(limit_a: float) -> float:
    """Return the level for a current trip, a margin above this limit."""
    return limit_a + max(_TRIP_MARGIN * limit_a, _LEAST_MARGIN_A)


class Envelope:
    """The limits that a tester was armed with, held against every setpoint."""

    def __init__(self) -> None:
        self.limits: TesterLimits | None = None

    def prepare(self, limits: TesterLimits) -> None:
        """Disarm, and refuse limits that no tester could hold."""
        self.limits = None
        if not all(0 <= value < math.inf for value in astuple(limits)) or not (
            limits.trip_min_v <= limits.min_v < limits.max_v <= limits.trip_max_v
        ):
            raise InstrumentError(f"a tester needs finite, positive, ordered limits: {limits}.")

    def armed(self) -> TesterLimits:
        """Return the limits, or raise if it is not armed."""
        if self.limits is None:
            raise InstrumentError("the tester is not armed. Call arm() first.")
        return self.limits

    def edge_v(self, current_a: float, limit_v: float | None) -> float:
        """Refuse a current past the limits, and return the voltage at which it must yield."""
        limits = self.armed()
        if not -limits.max_discharge_a - 1e-9 <= current_a <= limits.max_charge_a + 1e-9:
            raise InstrumentError(
                f"{current_a:g} A is outside the armed limits, {-limits.max_discharge_a:g} to "
                f"{limits.max_charge_a:g} A."
            )
        if limit_v is None:
            return limits.max_v if current_a > 0 else limits.min_v
        if math.isnan(limit_v):
            raise InstrumentError("the voltage limit is not a number.")
        return min(max(limit_v, limits.min_v), limits.max_v)
