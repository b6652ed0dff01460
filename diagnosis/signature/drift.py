"""What has crept between two snapshots of the filters, and whether a healthy pack could do it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diagnosis.signature import hypotheses
from diagnosis.signature.compiling import compiled
from diagnosis.signature.hypotheses import Change
from diagnosis.signature.limits import DISTINCT, DRIFT_V, KNEE_V, LARGEST_BLEED_V, SURE, UNEQUAL
from diagnosis.signature.moves import median
from diagnosis.signature.rivals import mirrored
from recordings import Layout
from recordings.model import Array

SMALLEST_LOOSENING = 0.08
"""As a share of a module's resistance."""

# What a healthy module's level does that the others' do not foretell.
LEVEL_NOISE_V = 3e-4
CAPACITY_SPREAD = 0.006
"""Times the fall of the common voltage."""
BEND = 0.04
"""Times the spread of the levels: the open-circuit voltage is not straight across it."""
FANNING = 0.5
"""How far the levels may fan out or close up together, as the slope of that voltage changes."""


class Snapshot(NamedTuple):
    """How each channel stands at one moment, with the load's quick effects taken out."""

    time_s: float
    common_v: float
    steady_load: bool
    level_v: Array
    level_variance: Array
    recent_v: Array
    """The levels that the last few rows read."""
    timed_v: Array
    """The running integral of the trends: how far time, as against charge, has moved the level."""
    ohm: Array
    ohm_variance: Array

    @property
    def read_v(self) -> Array:
        """The level as the readings themselves show it."""
        return median(self.recent_v.T)


class Drift:
    """The difference between two snapshots."""

    def __init__(self, then: Snapshot, now: Snapshot, steady: Array) -> None:
        """`steady` is 1 for each channel that has had no abrupt change between them, else 0."""
        self._then, self._now, self._steady = then, now, steady
        self._modules = len(steady) - 1
        self.moved_v, self._variance = np.empty((2, self._modules))
        """Of each module, beyond what the others foretell."""
        fall_v, unsure = now.common_v - then.common_v, then.level_variance + now.level_variance
        self.score, self._parting_v = _unforetold(
            then.level_v, now.level_v, unsure, steady, fall_v, self.moved_v, self._variance
        )
        # A pack sensor's error of gain shrinks with the voltage.
        by_gain_v = then.level_v[-1] * fall_v / then.common_v
        self._pack_v = now.level_v[-1] - then.level_v[-1] - by_gain_v
        self._pack_variance = unsure[-1] + LEVEL_NOISE_V**2 + (1.0 - steady[-1])

    def growth(self, change: Change) -> float:
        """How far a change's amplitude has grown."""
        j = change.location - 1
        if change.resistive:
            rises = self._now.ohm - self._then.ohm
            return float(np.mean([rises[channel] for channel, share in change.moves if share > 0]))
        if change.kind == "voltage_sensor" and self._pack_variance < self._variance[j] * SURE:
            return float(-self._pack_v)
        return float(self.moved_v[j])

    def faults(self, layout: Layout, ohm: float) -> Iterator[tuple[Change, ...]]:
        """The candidates of each fault that shows. `ohm` is a module's resistance, or 0."""
        if ohm and (loose := self._loosening(layout, ohm)):
            yield (loose,)
        if found := self._open_wire() or self._bias() or self._lone_drift():
            yield found

    def _open_wire(self) -> tuple[Change, ...]:
        """Two neighbours have parted, equally and oppositely."""
        if self._parting_v < LARGEST_BLEED_V:
            return ()
        then, now = self._then, self._now
        moves_v = (now.level_v - then.level_v) * self._steady
        j = int(abs(moves_v[1:-1] - moves_v[:-2]).argmax())
        unsure_v = sum(then.level_variance[j : j + 2] + now.level_variance[j : j + 2]) ** 0.5
        # Two cells may also part as the common voltage passes through a knee.
        passed_v = abs(now.common_v - then.common_v) * (then.common_v < KNEE_V)
        if self._parting_v < max(SURE * unsure_v, 2 * passed_v):
            return ()
        for each_v in (moves_v, (now.read_v - then.read_v) * self._steady):
            if not mirrored(each_v - median(each_v[:-1]), j, j + 1, then.read_v, then.common_v):
                return ()
        return (hypotheses.open_wire(j),)

    def _bias(self) -> tuple[Change, ...]:
        """The sum has parted from the pack sensor, by as much as one reading has moved."""
        pack_v = self._pack_v
        if pack_v**2 < max(SURE**2 * self._pack_variance, DRIFT_V**2):
            return ()
        ratios = (self.moved_v**2 - (self.moved_v + pack_v) ** 2) / self._variance / 2
        second, best = np.argsort(ratios)[-2:].tolist()
        clear = ratios[best] > max(ratios[second] + DISTINCT / 2, 1.0)
        if clear and abs(self.moved_v[best] + pack_v) < abs(pack_v) / 2:
            return (hypotheses.sensor_bias(best, self._modules),)
        return ()

    def _lone_drift(self) -> tuple[Change, ...]:
        """One module has moved alone, and with time. A small cell falls behind with charge."""
        if self.score < SURE:
            return ()
        j = int((self.moved_v**2 / self._variance).argmax())
        moved_v, timed_v = self.moved_v[j], self._now.timed_v - self._then.timed_v
        # In a short string, the line through the others may be all that has moved.
        bare_v = (self._now.level_v - self._then.level_v)[:-1]
        if abs(moved_v) < DRIFT_V or (bare_v[j] - median(bare_v)) * moved_v <= 0:
            return ()
        timed = (timed_v[j] - median(timed_v[:-1])) / moved_v > 0.5
        # Under a steady load time and charge go together.
        steady = self._then.steady_load and self._now.steady_load
        if not timed and not (steady and self._now.common_v > KNEE_V):
            return ()
        bias = hypotheses.sensor_bias(j, self._modules)
        blind = moved_v**2 < (SURE - 1) ** 2 * self._pack_variance
        if moved_v < 0 and self._pack_v**2 < min(9 * self._pack_variance, moved_v**2 / 9):
            return (hypotheses.short(j), bias) if blind else (hypotheses.short(j),)
        return (bias,) if blind and moved_v > 0 and self.score > 2 * SURE else ()

    def _loosening(self, layout: Layout, ohm: float) -> Change | None:
        """A wire's resistance has risen."""
        rises, floor = self._now.ohm - self._then.ohm, SMALLEST_LOOSENING * ohm
        if rises.max() < floor:
            return None
        unsure = np.sqrt(self._then.ohm_variance + self._now.ohm_variance) + 1.0 - self._steady
        sure = rises * (rises > np.maximum(floor, SURE * unsure))
        wire = int(np.minimum(sure[:-2], sure[1:-1]).argmax())
        low, high = sorted(sure[wire : wire + 2])
        # Two emptying modules gain resistance too, but the pack sensor sees that once each.
        if SURE * unsure[-1] < low:
            confirmed = abs(rises[-1] + low) < low / 2
        else:
            others = np.delete(rises[:-1] * self._steady[:-1], [wire, wire + 1])
            crossover = layout.sensing == "crossover"
            confirmed = crossover and low > max(2 * floor, 2 * SURE * others.std())
        if low > high / 2 and confirmed:
            return hypotheses.crossed_wire(wire, self._modules)
        # Warming alone changes all the wires that only the pack sensor spans.
        large = sure[-1] > max(2 * floor, hypotheses.SMALLEST_RISE * abs(self._then.ohm[-1]))
        if layout.sensing == "cell" and large and unsure[-1] < floor / 2:
            return hypotheses.unseen_wire(self._modules)
        return None


@compiled
def _unforetold(
    then_v: Array,
    now_v: Array,
    unsure: Array,
    used: Array,
    fall_v: float,
    moved_v: Array,
    variance: Array,
) -> tuple[float, float]:
    """Fit the moves as a line in the earlier levels, leaving out each module in turn.

    Fill in what is left of each move, and its variance in a healthy pack. Return the largest in
    standard deviations, and the most by which two neighbours have parted.
    """
    modules, count, level_sum, move_sum = len(moved_v), 0.0, 0.0, 0.0
    for j in range(modules):
        count += used[j]
        level_sum += used[j] * then_v[j]
        move_sum += used[j] * (now_v[j] - then_v[j])
    spread = along = parting_v = 0.0
    for j in range(modules):
        level = then_v[j] - level_sum / count
        moved_v[j] = used[j] * (now_v[j] - then_v[j] - move_sum / count)
        spread += used[j] * level**2
        along += level * moved_v[j]
        parting_v = max(parting_v, abs(moved_v[j] - moved_v[max(j - 1, 0)]))
    usual = LEVEL_NOISE_V**2 + (CAPACITY_SPREAD * fall_v) ** 2 + BEND**2 * spread / count
    stiffness = spread + usual / FANNING**2
    fanned, energy, score = along / stiffness, 0.0, 0.0
    for j in range(modules):
        moved_v[j] -= used[j] * (then_v[j] - level_sum / count) * fanned
        energy += moved_v[j] ** 2
    # A module far from the rest meets a change of slope before them.
    for j in range(modules):
        level = then_v[j] - level_sum / count
        free = max(1.0 - used[j] * (1.0 / count + level**2 / stiffness), 1e-3)
        others = (energy - moved_v[j] ** 2 / free) / max(count - 3, 1.0)
        variance[j] = max(usual + unsure[j] + (UNEQUAL * fanned * level) ** 2, others) / free
        moved_v[j] /= free
        score = max(score, abs(moved_v[j]) / variance[j] ** 0.5)
    return score, parting_v
