"""What has crept between two surveys, and whether a healthy pack could have done it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diagnosis.signature.changes import Change, changes_at
from diagnosis.signature.survey import Survey
from recordings import Layout
from recordings.model import Array

SURE = 5.0
"""Standard deviations of healthy drift."""
SMALLEST_BIAS_V, SMALLEST_SAG_V = 3e-3, 4e-3
SMALLEST_RISE = 0.08
"""Of a connection, as a share of a module's resistance."""

# What a healthy module's level does that the others' do not foretell.
LEVEL_WANDER_V = 3e-4
CAPACITY_SPREAD = 0.006
"""Times the fall of the common voltage."""
BEND = 0.04
"""Times the spread of the levels: the open-circuit voltage is not straight across it."""
FANNING = 0.5
"""How far the levels may fan out or close up together, as the slope of that voltage changes."""
AHEAD = 0.2
"""Times its own fanning: a module far from the rest meets a change of slope before them."""
WITH_TIME = 0.5
"""The share of a drift that must go with time. A small cell falls behind with charge instead."""


class Creep(NamedTuple):
    change: Change
    rivals: tuple[Change, ...] = ()


class Drift:
    def __init__(self, then: Survey, now: Survey, steady: Array) -> None:
        """`steady` is 1 for each channel that has had no abrupt change between them, else 0."""
        self._then, self._now, self._steady = then, now, steady
        self._modules = len(steady) - 1
        self.moved_v, self.variance = self._unforetold()
        """Of each module, beyond what the others foretell."""
        # A pack sensor's error of gain shrinks with the voltage.
        fall = now.common_v - then.common_v
        by_gain = then.level_v[-1] * fall / then.common_v
        self.pack_v = now.level_v[-1] - then.level_v[-1] - by_gain
        self._pack_variance = (
            now.level_variance[-1]
            + then.level_variance[-1]
            + LEVEL_WANDER_V**2
            + (by_gain / 3) ** 2
            + (3e-4 * self._modules * fall) ** 2
            + (1.0 - steady[-1])
        )

    @property
    def score(self) -> float:
        return float((abs(self.moved_v) / np.sqrt(self.variance)).max())

    def sag_v(self, change: Change) -> float:
        return float(self.moved_v[change.location - 1])

    def bias_v(self, change: Change) -> float:
        """From the pack sensor or from the other modules, whichever is the surer."""
        by_pack = self._pack_variance < self.variance[change.location - 1] * SURE
        return float(-self.pack_v) if by_pack else self.sag_v(change)

    def rise(self, change: Change) -> float:
        """The resistance that a connection has gained."""
        rises = self._rises()
        return float(np.mean([rises[channel] for channel, share in change.moves if share > 0]))

    def creeps(self, layout: Layout, ohm: float | None, timed_v: Array) -> Iterator[Creep]:
        """`timed_v` is how far each channel's trend with time has carried it."""
        if ohm:
            yield from self._loosening(layout, ohm)
        if biased := self._bias():
            yield biased
        else:
            yield from self._lone_drift(timed_v)

    def _unforetold(self) -> tuple[Array, Array]:
        """Fit the moves as a line in the earlier levels, leaving out each module in turn."""
        then, now, used = self._then, self._now, self._steady[:-1]
        count = used.sum()
        level = then.level_v[:-1] - then.level_v[:-1] @ used / count
        move = now.level_v[:-1] - then.level_v[:-1]
        move -= move @ used / count
        spread = level**2 @ used
        usual = (
            LEVEL_WANDER_V**2
            + (CAPACITY_SPREAD * (now.common_v - then.common_v)) ** 2
            + BEND**2 * spread / count
        )
        stiffness = spread + usual / FANNING**2
        fanned = ((level * move) @ used) / stiffness
        left = used * (move - level * fanned)
        free = np.maximum(1.0 - used * (1.0 / count + level**2 / stiffness), 1e-3)
        others = (left @ left - left**2 / free) / max(count - 3, 1)
        unsure = then.level_variance[:-1] + now.level_variance[:-1]
        ahead = (AHEAD * fanned * level) ** 2
        return left / free, np.maximum(usual + unsure + ahead, others) / free

    def _bias(self) -> Creep | None:
        """The sum has parted from the pack sensor, by as much as one reading has moved."""
        if self.pack_v**2 < max(SURE**2 * self._pack_variance, SMALLEST_BIAS_V**2):
            return None
        gains = (self.moved_v**2 - (self.moved_v + self.pack_v) ** 2) / self.variance / 2
        second, best = np.argsort(gains)[-2:]
        misfit = (self.moved_v[best] + self.pack_v) ** 2
        if gains[best] < 6 or gains[best] - gains[second] < 6 or misfit > self.pack_v**2 / 4:
            return None
        return Creep(self._change("voltage_sensor", int(best)))

    def _lone_drift(self, timed_v: Array) -> Iterator[Creep]:
        scores = self.moved_v / np.sqrt(self.variance)
        module = int(abs(scores).argmax())
        moved_v = self.moved_v[module]
        if abs(scores[module]) < SURE or abs(moved_v) < SMALLEST_SAG_V:
            return
        if (timed_v[module] - np.median(timed_v[:-1])) / moved_v < WITH_TIME:
            return
        bias = self._change("voltage_sensor", module)
        blind = moved_v**2 < SURE**2 * self._pack_variance
        if moved_v < 0 and self.pack_v**2 < min(9 * self._pack_variance, moved_v**2 / 9):
            yield Creep(self._change("short", module), (bias,) if blind else ())
        elif blind and scores[module] > 2 * SURE:
            yield Creep(bias)

    def _loosening(self, layout: Layout, ohm: float) -> Iterator[Creep]:
        rises, floor = self._rises(), SMALLEST_RISE * ohm
        unsure = np.sqrt(self._then.ohm_variance + self._now.ohm_variance) + 1.0 - self._steady
        sure = rises * (rises > np.maximum(floor, SURE * unsure))
        if not sure.any():
            return
        wire = int(np.minimum(sure[:-2], sure[1:-1]).argmax())
        low, high = sorted(sure[wire : wire + 2])
        others = np.delete(rises[:-1] * self._steady[:-1], [wire, wire + 1])
        # Two emptying modules gain resistance too, but the pack sensor sees that once each.
        if SURE * unsure[-1] < low:
            confirmed = abs(rises[-1] + low) < low / 3
        else:
            confirmed = low > max(2 * floor, 2 * SURE * others.std())
        if low > 0.75 * high and confirmed:
            yield Creep(Change.across_wire(wire + 1, self._modules))
        # Warming alone changes all the wires that only the pack sensor spans.
        # And a pack sensor that is read at another instant shows a resistance that is not there.
        elif (
            layout.sensing == "cell"
            and unsure[-1] < floor / 2
            and sure[-1] > max(2 * floor, abs(self._then.ohm[-1]) / 3)
        ):
            yield Creep(self._change("connection", self._modules))

    def _rises(self) -> Array:
        rises = self._now.ohm - self._then.ohm
        rises[:-1] -= np.partition(rises[:-1], (self._modules - 1) // 2)[(self._modules - 1) // 2]
        return rises

    def _change(self, kind: str, channel: int) -> Change:
        return next(each for each in changes_at(channel, self._modules) if each.kind == kind)
