"""Walks through the stages: what the load should be at each tick, and when a stage is over."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bench.control.taper import Taper
from bench.errors import Abort
from bench.planning.plan import Plan
from bench.planning.stages import MAINS_HZ, Stage
from bench.rig.sample import Sample
from recordings.layout import SwitchState

_CHUNK_TICKS = 2048
_MODULATION_INDEX = 0.95
# The tester lags its setpoint, so a stage's first readings say nothing of its end by current.
_SETTLING_TICKS = 2


class Demand(NamedTuple):
    current_a: float
    limit_v: float | None
    state: SwitchState | None


class _Pass:
    """A stage being played."""

    def __init__(self, stage: Stage, tick_s: float) -> None:
        self.stage = stage
        self.elapsed_ticks = 0
        self.charge_ah = 0.0
        self.reached_end = False
        self._tick_s = tick_s
        self._chunk_start = -_CHUNK_TICKS
        self._chunk: list[float] = []

    def value(self) -> float:
        if self.elapsed_ticks >= self._chunk_start + _CHUNK_TICKS:
            self._chunk_start = self.elapsed_ticks
            ticks = np.arange(self._chunk_start, self._chunk_start + _CHUNK_TICKS)
            self._chunk = self.stage.demand(np.round(ticks * self._tick_s, 9)).tolist()
        return self._chunk[self.elapsed_ticks - self._chunk_start]


class Sequencer:
    def __init__(self, plan: Plan, at_rest: Sample, on_stage: Callable[[Stage], None]):
        self._plan = plan
        self._on_stage = on_stage
        self._waiting = deque(plan.stages)
        self._playing: deque[_Pass] = deque()
        self._announced: _Pass | None = None
        self._tick = 0
        self._cell_voltage_v = at_rest.pack_voltage_v / plan.layout.series
        self._state: SwitchState | None = None
        self.taper = Taper(plan, at_rest)
        self._converter = plan.circuit.modulated
        self._current_a = 0.0
        self.ticks_planned = plan.ticks
        self.charge_ah = 0.0
        self.stage_number = 0

    def interrupt_with(self, stages: Sequence[Stage]) -> None:
        """Play these next, then carry on from the same place."""
        self._playing.extendleft(_Pass(stage, self._plan.tick_s) for stage in reversed(stages))
        self.ticks_planned += sum(stage.ticks for stage in stages)

    def demand(self, tick: int) -> Demand | None:
        """None when the last stage is over."""
        if (playing := self._advance(tick)) is None:
            return None
        stage, limits = playing.stage, self._plan.limits
        if playing is not self._announced:
            self._announced = playing
            self.stage_number += 1
            self._on_stage(stage)
        current_a, cells = playing.value(), self._plan.cells_in_series(stage.state)
        if stage.in_watts:
            current_a /= max(self._cell_voltage_v, limits.window_min_v) * cells
        self._current_a = current_a
        if self._converter:
            return Demand(current_a, None, stage.state or self._modulate(playing))
        if stage.state != self._state:
            self._state = stage.state
            self.taper.forget_shares()
        return Demand(current_a, self._limit_v(stage, current_a, cells), stage.state)

    def observe(self, sample: Sample) -> None:
        playing = self._announced
        assert playing
        stage = playing.stage
        self.taper.observe(sample, stage.state)
        if not math.isnan(sample.current_a):
            self._current_a = sample.current_a
            self._cell_voltage_v = sample.pack_voltage_v / self._plan.cells_in_series(stage.state)
        if self._has_ended(playing, sample):
            playing.reached_end = True
        elif sample.clipped and playing.value() < 0 and not stage.step.hold_cell_v:
            raise Abort(
                f"the pack is empty: at {sample.pack_voltage_v:.2f} V it has reached its lower "
                f"voltage limit in {stage.step_place}. End the step sooner, or with until_cell_v"
            )

    def _limit_v(self, stage: Stage, current_a: float, cells: int) -> float | None:
        hold_v, limits = stage.step.hold_cell_v, self._plan.limits
        if current_a > 0:
            return self.taper.limit_v(hold_v or limits.window_max_v, 1, stage.state)
        if current_a < 0 and hold_v:
            return self.taper.limit_v(hold_v, -1, stage.state)
        self.taper.rest()
        return limits.window_min_v * cells if current_a else None

    def _advance(self, tick: int) -> _Pass | None:
        passed, self._tick = tick - self._tick, tick
        moved_ah = self._current_a * passed * self._plan.tick_s / 3600
        self.charge_ah += moved_ah
        if self._announced:
            self._announced.elapsed_ticks += passed
            self._announced.charge_ah += moved_ah
        overrun = 0
        while self._playing or self._waiting:
            if not self._playing:
                self._playing.append(_Pass(self._waiting.popleft(), self._plan.tick_s))
            playing = self._playing[0]
            playing.elapsed_ticks += overrun
            overrun = playing.elapsed_ticks - playing.stage.ticks
            if playing.reached_end or self._moved_its_charge(playing):
                self.ticks_planned += overrun
                overrun = 0
            elif overrun < 0:
                return playing
            elif playing.stage.open_ended:
                raise Abort(f"{playing.stage.step_place} has not ended in a plausible time")
            self._playing.popleft()
        return None

    @staticmethod
    def _moved_its_charge(playing: _Pass) -> bool:
        until_ah = playing.stage.step.until_ah
        return until_ah is not None and abs(playing.charge_ah) >= until_ah

    def _has_ended(self, playing: _Pass, sample: Sample) -> bool:
        stage, step = playing.stage, playing.stage.step
        if step.until_cell_v or step.until_pack_v:
            sign = 1 if stage.lowest >= 0 else -1
            # At the window's edge the tester holds the voltage just short of its target.
            held_back = sample.clipped and sign * playing.value() > 0 and not step.hold_cell_v
            cell_v, pack_v = step.until_cell_v or math.nan, step.until_pack_v or math.nan
            held_back = held_back and self.taper.has_arrived()
            if held_back or sign * (sample.pack_voltage_v - pack_v) >= 0:
                return True
            if any(sign * (volts - cell_v) >= 0 for volts in sample.voltage_v):
                return True
        if stage.until_current_a is None or playing.elapsed_ticks < _SETTLING_TICKS:
            return False
        return abs(sample.current_a) <= stage.until_current_a

    def _modulate(self, playing: _Pass) -> SwitchState:
        """Nearest-level modulation. The first submodule in moves on each period, to share wear."""
        count, hertz = self._plan.layout.cells, playing.stage.step.frequency_hz or MAINS_HZ
        periods = playing.elapsed_ticks * self._plan.tick_s * hertz
        level = round(_MODULATION_INDEX * count * math.sin(2 * math.pi * periods))
        sign = 1 if level > 0 else -1
        return tuple(sign if (k - int(periods)) % count < abs(level) else 0 for k in range(count))
