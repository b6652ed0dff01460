"""A load against time."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from packbench.errors import InputError

Array = NDArray[np.float64]

# A tick such as 3 x 0.1 s must not fall a rounding error short of the row that starts there.
_SLACK_S = 1e-7


class ProfileError(InputError):
    """A name or a table gives no profile. The message names the place and the remedy."""


@dataclass(frozen=True, eq=False)
class Profile:
    """A load against time.

    Values that each hold from their time until the next. Negative discharges.
    """

    name: str
    time_s: Array
    """When each value starts, from 0."""
    values: Array
    duration_s: float
    quantity: Literal["current_a", "power_w"] = "current_a"
    unscaled: bool = False
    """The values are a shape only, until `scaled` gives them a size."""

    def at(self, times_s: ArrayLike) -> Array:
        """The value in force at each time. The profile repeats."""
        within_s = (np.asarray(times_s, dtype=float) + _SLACK_S) % self.duration_s
        return self.values[np.searchsorted(self.time_s, within_s, side="right") - 1]

    def scaled(self, peak: float) -> "Profile":
        """The same shape, with a largest discharge of magnitude `peak`."""
        if not 0 < peak < np.inf:
            raise ProfileError(f"the peak is a magnitude above zero, such as 12.8, not {peak:g}.")
        deepest = -self.values.min()
        if deepest <= 0:
            raise ProfileError(
                f"{self.name} never discharges, so it has no peak to scale. "
                "Make discharge negative in the table, or leave the peak out."
            )
        return replace(self, values=self.values / deepest * peak, unscaled=False)
