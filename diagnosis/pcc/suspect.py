"""One step in the readings, and what the rows after it say about its cause (24 to 27)."""

import math
from dataclasses import dataclass

from diagnosis.pcc.patterns import UNDONE

_LASTING = 0.75
_POLARISING = 0.15
"""An open cell's reading creeps by up to this share of its first step in each row."""


@dataclass(eq=False)
class Suspect:
    sensors: range
    moved: range
    """With any neighbour that moved alike, so that the pair of the two stays normal."""
    row: int
    onset_s: float
    step_v: float
    limit_v: float
    current_a: float
    change_a: float
    """Of the current, in the row of the step."""
    healthy_v: float
    module_ohm: float
    excess_ohm: float
    """The sensors' resistance above the others', before the step."""
    biased: bool | None = None
    """Whether the pack's sensor missed the step. None: it cannot tell."""
    rows_since: int = 0
    detected_row: int | None = None
    # Sums over the later rows, of their steps and their changes of current.
    _volts_squared: float = 0.0
    _amperes_squared: float = 0.0
    _product: float = 0.0
    # How far the reading has moved since the step, and the sum of that over the rows.
    _moved_v: float = 0.0
    _moved_sum_v: float = 0.0

    @property
    def is_wire(self) -> bool:
        return len(self.sensors) == 2

    def undone_by(self, step_v: float) -> bool:
        return abs(self.step_v + step_v) < UNDONE * abs(self.step_v)

    def follow(self, step_v: float, change_a: float) -> None:
        self.rows_since += 1
        self._volts_squared += step_v**2
        self._amperes_squared += change_a**2
        self._product += step_v * change_a
        self._moved_v += step_v
        self._moved_sum_v += self._moved_v

    def has_lasted(self) -> bool:
        """Whether most of the limit is left of the step, on average. Noise leaves half."""
        left_v = self.step_v + self._moved_sum_v / self.rows_since
        return left_v * math.copysign(1, self.step_v) > _LASTING * self.limit_v

    def onset_ohm(self, least: float = 0.0, most: float = math.inf) -> float | None:
        """The added resistance that would make the step, if one in this range does. It may have
        come earlier, at a standstill, and then it shows in the change of current."""
        fits = [self.step_v / a for a in (self.current_a, self.change_a) if a]
        return next((ohm for ohm in fits if least < ohm < most), None)

    def best_ohm(self, onset_ohm: float) -> float:
        """From the later rows, once the current has moved about as far as it stood at the onset."""
        moved = self._amperes_squared > (self.current_a / 2) ** 2 and self._product > 0
        return self._product / self._amperes_squared if moved else onset_ohm

    def short_ohm(self) -> float | None:
        beta = -self.healthy_v / self.step_v - 1
        return beta * self.module_ohm if beta > 0 and self.module_ohm > 0 else None

    def follows_current(self, ohm: float) -> bool | None:
        """Whether the later steps are those of a resistance, or of a short. None: too early."""
        as_short_ohm = self.module_ohm * self.step_v / self.healthy_v if self.healthy_v else 0.0
        apart_v = abs(ohm - as_short_ohm) * math.sqrt(self._amperes_squared)
        creep_v = _POLARISING * abs(self.step_v) * math.sqrt(self.rows_since)
        open_v, short_v = self._distance_v(ohm), self._distance_v(as_short_ohm)
        if apart_v < max(self.limit_v, creep_v) or min(open_v, short_v) > max(open_v, short_v) / 2:
            return None
        return open_v < short_v

    def _distance_v(self, ohm: float) -> float:
        squared = self._volts_squared - 2 * ohm * self._product + ohm**2 * self._amperes_squared
        return math.sqrt(max(squared, 0.0))
