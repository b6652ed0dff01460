"""The tester regulates the pack's voltage, but it is the fullest cell that must not pass its own.

So each tick's voltage limit is the pack's voltage plus the room that is left: how far the pack can
move before some cell reaches the target. That takes each cell's share of a move, which is measured
at the last step in the current. The tester's own loop holds the limit between ticks.
"""

import math
from collections.abc import Sequence

from bench.planning.plan import Plan
from bench.rig.sample import Sample
from recordings.layout import ACTIVE, SwitchState

# While the tester holds the limit, it is moved by this part of the room each tick. That is stable
# if a share is up to five times what it is taken for, and if the logger lags by a tick.
_GAIN = 0.4
# Until it is measured, a cell's share is taken as this many times an even one.
_UNMEASURED_SHARE = 1.5
_TELLING_STEP_V = 0.01
_ARRIVED_V = 0.005
# How far a tester's reading may lie from the limit that it holds, as a fraction.
_READBACK_ERROR = 0.002


class Taper:
    """Finds the limit that puts the highest cell at a target or, on discharge, the lowest."""

    def __init__(self, plan: Plan, at_rest: Sample) -> None:
        self._plan = plan
        self._sample = at_rest
        self._sample_state: SwitchState | None = None
        self._step: tuple[Sample, Sample] | None = None
        self._telling_step_v = _TELLING_STEP_V * plan.layout.series
        self._aim: tuple[float, int, SwitchState | None] | None = None
        self._limit_v = math.nan
        self._fresh = self._comparable = True
        self._is_capped = False
        self.drop_v = 0.0
        """How far the charger's terminals are above the pack's, as behind a diode."""

    def forget_shares(self) -> None:
        """After a fault or a cell is switched. The step that this causes is not the load's."""
        self._step, self._comparable = None, False

    def observe(self, sample: Sample, state: SwitchState | None) -> None:
        before = self._sample
        if math.isnan(sample.pack_voltage_v + sum(sample.voltage_v)):
            return
        moved_v = abs(sample.pack_voltage_v - before.pack_voltage_v)
        if moved_v > self._telling_step_v and self._comparable:
            self._step = before, sample
        self._sample, self._sample_state = sample, state
        self._fresh = self._comparable = True

    def limit_v(self, target_v: float, sign: int, state: SwitchState | None) -> float:
        """The tester's voltage limit for this tick. `sign` is 1 when charging, and else -1."""
        same_aim, self._aim = self._aim == (target_v, sign, state), (target_v, sign, state)
        if self._fresh or not same_aim:
            self._move_limit(target_v, sign, state, same_aim)
        # The drop shrinks with the current, so it never takes the limit past an even pack's.
        evenly_v = target_v * self._plan.cells_in_series(state)
        limit_v = min(self._limit_v + self.drop_v, evenly_v) if sign > 0 else self._limit_v
        self._is_capped = limit_v == evenly_v
        return limit_v

    def _move_limit(
        self, target_v: float, sign: int, state: SwitchState | None, same_aim: bool
    ) -> None:
        self._fresh = False
        cells, pack_v = self._plan.cells_in_series(state), self._pack_v(state)
        room_v = min(
            sign * (target_v - volts) / share
            for volts, share in zip(self._sample.voltage_v, self._shares(state, cells), strict=True)
            if share
        )
        if same_aim and self._sample.clipped:
            slack_v = _READBACK_ERROR * pack_v
            pack_v = min(max(self._limit_v, pack_v - slack_v), pack_v + slack_v)
            room_v *= _GAIN
        self._limit_v = sign * min(round(sign * pack_v + room_v, 4), sign * target_v * cells)

    def rest(self) -> None:
        """This tick has no limit of ours."""
        self._aim = None

    def has_arrived(self) -> bool:
        """Whether a current that is held back is so by the target, and not just by caution."""
        if self._aim is None:
            return True
        target_v, sign, _ = self._aim
        nearest_v = min(sign * (target_v - volts) for volts in self._sample.voltage_v)
        return nearest_v < _ARRIVED_V or self._is_capped

    def _shares(self, state: SwitchState | None, cells: int) -> Sequence[float]:
        """Each sensor's part of a move in the pack's voltage. 0 for a cell that is switched out."""
        if self._step is None:
            shares = [min(1.0, _UNMEASURED_SHARE / cells)] * len(self._sample.voltage_v)
        else:
            before, after = self._step
            moved_v, even = after.pack_voltage_v - before.pack_voltage_v, 1 / cells
            pairs = zip(before.voltage_v, after.voltage_v, strict=True)
            shares = [max(even, (new - old) / moved_v) for old, new in pairs]
        if state is None:
            return shares
        return [share * (code == ACTIVE) for share, code in zip(shares, state, strict=True)]

    def _pack_v(self, state: SwitchState | None) -> float:
        """The last reading or, if the switches are about to change, what it would have been."""
        if state is None or state == self._sample_state:
            return self._sample.pack_voltage_v
        return self._plan.circuit.pack_voltage(self._sample.voltage_v, state)
