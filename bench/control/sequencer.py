"""Walks through the stages: what the load should be at each tick, and when a stage is over."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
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
_NOTABLY_SHORT_V = 0.025


class Demand(NamedTuple):
    current_a: float
    limit_v: float | None
    state: SwitchState | None
    clipped: bool = False
    """The step asked for a charge, which this rig cannot give."""


class _Pass:
    """A stage being played."""

    def __init__(self, stage: Stage, tick_s: float) -> None:
        self.stage = stage
        self.elapsed_ticks = 0
        self.charge_ah = 0.0
        self.reached_end = False
        self.settled_from = 0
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
    """Plays stages one after another, by the plan's clock."""

    def __init__(
        self,
        plan: Plan,
        at_rest: Sample,
        on_stage: Callable[[Stage], None],
        warn: Callable[[str], None],
    ):
        self._plan = plan
        self._on_stage, self._warn = on_stage, warn
        self._waiting = deque(plan.stages)
        self._playing: deque[_Pass] = deque()
        self._announced: _Pass | None = None
        self._tick = 0
        self._cell_voltage_v = at_rest.pack_voltage_v / plan.layout.series
        self._state: SwitchState | None = None
        self.taper = Taper(plan, at_rest)
        self._converter = plan.circuit.modulated
        # A supply's limit has first to climb over its diode.
        self._settling_ticks = _SETTLING_TICKS * (5 if plan.bench.supply else 1)
        self._can_charge = plan.bench.can_charge
        self._current_a = 0.0
        self.ticks_planned: float = math.inf if plan.scripted else plan.ticks
        self.charge_ah = 0.0
        self.stage_number = plan.first_step - 1
        self.stage = plan.stages[0]
        self.first_soc = _first_soc(plan, at_rest)

    @property
    def soc(self) -> float:
        """The pack's state of charge, by counting what the tester has moved."""
        capacity_ah = self._plan.cell.capacity_ah * self._plan.layout.parallel
        return self.first_soc + self.charge_ah / capacity_ah

    @property
    def is_at_rest(self) -> bool:
        """Whether a script's load asks for no current, now or later."""
        stages = (*(playing.stage for playing in self._playing), *self._waiting)
        return not any(stage.lowest or stage.highest for stage in stages)

    @property
    def is_done(self) -> bool:
        """Whether a script's last load has been played, or will have been by the next tick."""
        playing = self._announced
        if playing is None or self._waiting or list(self._playing) != [playing]:
            return False
        if playing.stage.held:
            return playing.stage.step is self._plan.stages[0].step
        out_of_time = playing.elapsed_ticks + 1 >= playing.stage.ticks
        next_ah = self._current_a * self._plan.tick_s / 3600
        has_ended = playing.reached_end or self._moved_its_charge(playing, next_ah)
        return has_ended or (out_of_time and not playing.stage.open_ended)

    def replace_with(self, stages: Sequence[Stage]) -> None:
        """Drop what is playing and what is to come, and play these."""
        self._playing.clear()
        self._waiting = deque(stages)

    def skip(self) -> None:
        """End the stage that is playing, at the next tick."""
        if self._announced:
            self._announced.reached_end = True

    def resume(self) -> None:
        """After a pause, the tester has to reach its setpoint again."""
        if self._announced:
            self._announced.settled_from = self._announced.elapsed_ticks + self._settling_ticks

    def interrupt_with(self, stages: Sequence[Stage]) -> None:
        """Play these next, then carry on from the same place."""
        self._playing.extendleft(_Pass(stage, self._plan.tick_s) for stage in reversed(stages))
        self.ticks_planned += sum(stage.ticks for stage in stages)

    def demand(self, tick: int, paused: bool = False) -> Demand | None:
        """Return the load for this tick of the plan, or None when the last stage is over."""
        if (playing := self._advance(tick)) is None:
            return None
        stage, limits = playing.stage, self._plan.limits
        if playing is not self._announced:
            self._announced, playing.settled_from = playing, self._settling_ticks
            self.stage_number, self.stage = self.stage_number + 1, stage
            self._on_stage(stage)
        current_a, cells = (
            0.0 if paused else playing.value(),
            self._plan.cells_in_series(stage.state),
        )
        if stage.in_watts:
            current_a /= max(self._cell_voltage_v, limits.window_min_v) * cells
        if cannot := current_a > 0 and not self._can_charge:
            current_a = 0.0
        self._current_a = current_a
        if self._converter:
            return Demand(current_a, None, stage.state or self._modulate(playing))
        if stage.state != self._state:
            self._state = stage.state
            self.taper.forget_shares()
        return Demand(current_a, self._limit_v(stage, current_a, cells), stage.state, cannot)

    def observe(self, sample: Sample, paused: bool = False) -> None:
        """Learn from a sample, and see whether it ends the stage."""
        playing = self._announced
        assert playing
        stage = playing.stage
        self.taper.observe(sample, stage.state)
        if not math.isnan(sample.current_a):
            self._current_a = sample.current_a
            self._cell_voltage_v = sample.pack_voltage_v / self._plan.cells_in_series(stage.state)
        if paused:
            return
        if self._has_ended(playing, sample):
            playing.reached_end = True
        elif sample.clipped and playing.value() < 0 and not _floor_v(stage):
            raise Abort(
                f"the pack is empty: at {sample.pack_voltage_v:.2f} V it has reached its lower "
                f"voltage limit in {stage.step_place}. End the step sooner, or with until_cell_v"
            )

    def _limit_v(self, stage: Stage, current_a: float, cells: int) -> float | None:
        hold_v, limits = stage.step.hold_cell_v, self._plan.limits
        if current_a > 0:
            return self.taper.limit_v(hold_v or limits.window_max_v, 1, stage.state)
        if current_a < 0 and (floor_v := _floor_v(stage)):
            return self.taper.limit_v(floor_v, -1, stage.state)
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
        while self._playing or self._waiting or self._plan.scripted:
            if not self._playing:
                stage = self._waiting.popleft() if self._waiting else self._rest()
                self._playing.append(_Pass(stage, self._plan.tick_s))
            playing = self._playing[0]
            playing.elapsed_ticks += overrun
            overrun = playing.elapsed_ticks - playing.stage.ticks
            if playing.reached_end or self._moved_its_charge(playing):
                self.ticks_planned += overrun
                overrun = 0
            elif overrun < 0 or playing.stage.held:
                return playing
            elif playing.stage.open_ended:
                raise Abort(f"{playing.stage.step_place} has not ended in a plausible time")
            self._playing.popleft()
        return None

    def _rest(self) -> Stage:
        """Between a script's loads the pack rests, with the switches as they are."""
        return replace(self._plan.stages[0], state=self.stage.state)

    @staticmethod
    def _moved_its_charge(playing: _Pass, more_ah: float = 0.0) -> bool:
        until_ah = playing.stage.step.until_ah
        return until_ah is not None and abs(playing.charge_ah + more_ah) >= until_ah

    def _has_ended(self, playing: _Pass, sample: Sample) -> bool:
        stage, step = playing.stage, playing.stage.step
        sign = 1 if stage.lowest >= 0 else -1
        if step.until_soc is not None and sign * (self.soc - step.until_soc) >= 0:
            return True
        if step.until_above_c is not None and any(
            celsius >= step.until_above_c for celsius in sample.temperature_c
        ):
            return True
        if step.until_below_c is not None and all(
            celsius <= step.until_below_c for celsius in sample.temperature_c
        ):
            return True
        if step.until_cell_v or step.until_pack_v:
            # At the window's edge the tester holds the voltage just short of its target.
            is_held = step.hold_cell_v or (sign < 0 and step.clip_cell_v)
            held_back = sample.clipped and sign * playing.value() > 0 and not is_held
            cell_v, pack_v = step.until_cell_v or math.nan, step.until_pack_v or math.nan
            held_back = held_back and self.taper.has_arrived()
            if held_back or sign * (sample.pack_voltage_v - pack_v) >= 0:
                return True
            if any(sign * (volts - cell_v) >= 0 for volts in sample.voltage_v):
                return True
        if stage.until_current_a is None or playing.elapsed_ticks < playing.settled_from:
            return False
        if not abs(sample.current_a) <= stage.until_current_a:
            return False
        short_v = (step.hold_cell_v or 0) - max(sample.voltage_v)
        if sign > 0 and self._plan.bench.supply and short_v > _NOTABLY_SHORT_V:
            self._warn(
                f"{stage.step_place} ended {1000 * short_v:.0f} mV a cell short of hold_cell_v, "
                "since the supply is not raised to make up for its diode"
            )
        return True

    def _modulate(self, playing: _Pass) -> SwitchState:
        """Nearest-level modulation. The first submodule in moves on each period, to share wear."""
        count, hertz = self._plan.layout.cells, playing.stage.step.frequency_hz or MAINS_HZ
        periods = playing.elapsed_ticks * self._plan.tick_s * hertz
        level = round(_MODULATION_INDEX * count * math.sin(2 * math.pi * periods))
        sign = 1 if level > 0 else -1
        return tuple(sign if (k - int(periods)) % count < abs(level) else 0 for k in range(count))


def _floor_v(stage: Stage) -> float | None:
    """The voltage at which a discharge holds the lowest cell, if it does."""
    return stage.step.hold_cell_v or stage.step.clip_cell_v


def _first_soc(plan: Plan, at_rest: Sample) -> float:
    if plan.bench.virtual:
        return fmean(plan.experiment.soc)
    return float(plan.cell.soc_at(fmean(at_rest.voltage_v)))
