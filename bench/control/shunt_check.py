"""A shunt that is reversed, open or mis-scaled must not pass for the pack's current."""

from collections import deque
from itertools import pairwise
from math import isnan

from bench.errors import Abort

_WINDOW_S = 30.0
# A load's own reading lags by a second or two, so the two are compared by the charge they count.
_LAG_S = 3.0
_TOLERANCE, _FLOOR_A = 0.25, 0.1


class ShuntCheck:
    """Compares the shunt with the tester's own reading, over the last half minute."""

    def __init__(self) -> None:
        self._rows: deque[tuple[float, float, float]] = deque()

    def check(self, time_s: float, shunt_a: float, tester_a: float) -> None:
        """Raise `Abort` if they have counted clearly different charges."""
        if isnan(shunt_a + tester_a):
            return
        rows = self._rows
        rows.append((time_s, shunt_a, tester_a))
        while rows[0][0] < time_s - _WINDOW_S:
            rows.popleft()
        apart_as = allowed_as = 0.0
        for (start_s, by_shunt, by_tester), (end_s, _, _) in pairwise(rows):
            apart_as += (by_shunt - by_tester) * (end_s - start_s)
            allowed_as += (_TOLERANCE * abs(by_tester) + _FLOOR_A) * (end_s - start_s)
        amperes = [reading for row in rows for reading in row[1:]]
        if abs(apart_as) > allowed_as + _LAG_S * (max(amperes) - min(amperes)):
            raise Abort(
                f"the shunt reads {shunt_a:.2f} A, but the tester {tester_a:.2f} A. Check "
                "pack_shunt_ohm and the shunt's leads; it must read positive when charging"
            )
