"""Steps, resolved for one pack: amperes, ticks and switch states."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import profiles
from bench.config.experiment import Experiment, Live
from bench.planning.profile_tables import load_profile
from diagnosis import Cell
from profiles import Step
from recordings import InputError, Layout
from recordings.layout import SwitchState, format_state
from recordings.model import Array

MAX_STAGES = 100_000
MAINS_HZ = 50.0
# A step that ends on a measurement is given up after moving this many pack capacities,
_PATIENCE = 1.5
# and this long at constant voltage, or at rest.
_LONGEST_HOLD_S = 6 * 3600.0


@dataclass(frozen=True)
class Stage:
    """One pass through one step."""

    place: str
    """Where the experiment asks for it, for messages: `step 2, peak_a`."""
    label: str
    step: Step
    ticks: int
    """Its length or, where it has no `duration_s`, the most that it may take."""
    demand: Callable[[Array], Array]
    """Amperes, or watts if `in_watts`, at these seconds into the stage."""
    lowest: float
    highest: float
    in_watts: bool = False
    state: SwitchState | None = None
    until_current_a: float | None = None
    names: tuple[str | int, ...] = ()
    """What a fault's `when` may call it: its number in the file, and its own and its groups'
    names."""
    chamber_c: float | None = None
    held: bool = False
    """It lasts until a script's next command, whatever `ticks` says."""

    @property
    def step_place(self) -> str:
        """`place` without its key: `step 2`."""
        return self.place.rpartition(", ")[0]

    @property
    def open_ended(self) -> bool:
        return self.step.duration_s is None and self.step.ends_on_measurement


def ticks_in(seconds: float, tick_s: float) -> int:
    """The first tick at or after this time."""
    return math.ceil(min(seconds / tick_s, 1e18) - 1e-6)


class StagePlanner:
    """Turns steps into stages, and collects the problems of those that it cannot."""

    def __init__(self, experiment: Experiment, layout: Layout, cell: Cell, tick_s: float) -> None:
        self._experiment = experiment
        self._layout = layout
        self._cell = cell
        self._tick_s = tick_s
        self._capacity_ah = cell.capacity_ah * layout.parallel
        self.problems: list[str] = []

    def stages(self, first_state: SwitchState | None = None) -> tuple[Stage, ...]:
        """Expand every step. `first_state` holds until one of them sets the switches."""
        stages = self._expand(self._experiment.steps, "")
        if (state := first_state or self._layout.circuit.usual_state) is None:
            return tuple(stages)
        for index, stage in enumerate(stages):
            if stage.state is None:
                stages[index] = replace(stage, state=state)
            elif stage.step.switches:
                state = stage.state
        return tuple(stages)

    def probes(self, states: Sequence[SwitchState], place: str) -> list[Stage]:
        """Hold each switch state under the test load."""
        live = self._experiment.live or Live()
        step = Step(current_a=live.test_c_rate * self._cell.capacity_ah, duration_s=live.hold_s)
        held = self._constant(step, place)
        return [
            replace(held, state=state, label=f"test in {format_state(state, self._layout)}")
            for state in states
        ]

    def _expand(self, steps: Sequence[Step], parent: str) -> list[Stage]:
        stages: list[Stage] = []
        for number, step in enumerate(steps, 1):
            place = f"{parent}step {number}"
            try:
                once = self._one_pass(step, place)
            except InputError as error:
                self.problems.append(f"{place}, {error}")
                continue
            once = _labelled(once, step, () if parent else (number,))
            if len(stages) + len(once) * step.repeat > MAX_STAGES:
                self.problems.append(f"{place}, repeat: over {MAX_STAGES:,} steps. Use fewer.")
                return []
            stages += once * step.repeat if once else []
        return stages

    def _one_pass(self, step: Step, place: str) -> list[Stage]:
        if step.steps:
            return self._expand(step.steps, f"{place}, ")
        if step.self_test:
            if not self._layout.circuit.gated:
                raise InputError("self_test: this pack has no switches to test. Remove the step.")
            from diagnosis.residual import self_test_states

            return self.probes(self_test_states(self._layout), "live, test_c_rate")
        make = self._profile if step.profile else self._sine if step.sine_a else self._constant
        key = next(iter(step.given("peak_a", "peak_c_rate", "peak_w")), step.load)
        stage = make(step, f"{place}, {key}")
        if step.switches is None:
            return [stage]
        try:
            return [replace(stage, state=self._layout.circuit.parse_state(step.switches))]
        except InputError as error:
            raise InputError(f"switches: {error}") from None

    def _profile(self, step: Step, place: str) -> Stage:
        name = str(step.profile)
        try:
            profile = load_profile(name, self._experiment.vehicle, self._experiment.folder)
            profile = self._scaled(profile, step)
        except (InputError, profiles.ProfileError) as error:
            raise InputError(f"profile: {error}") from None
        in_watts = profile.quantity == "power_w"
        duration_s = step.duration_s or profile.duration_s
        if step.duration_s is None and step.ends_on_measurement:
            mean = float(profile.at(np.linspace(0, profile.duration_s, 10_000)).mean())
            duration_s = self._patience_s(mean, in_watts)
        lowest, highest = float(profile.values.min()), float(profile.values.max())
        label = f"{profile.name}, {lowest:.3g} to {highest:.3g} {'W' if in_watts else 'A'}"
        return Stage(
            place, label, step, self._ticks(duration_s), profile.at, lowest, highest, in_watts
        )

    def _scaled(self, profile: profiles.Profile, step: Step) -> profiles.Profile:
        if step.peak_w:
            return replace(profile.scaled(step.peak_w), quantity="power_w")
        peak_a = step.peak_a or (step.peak_c_rate or 0) * self._capacity_ah
        if not peak_a and profile.unscaled:
            peak_a = self._capacity_ah
        return replace(profile.scaled(peak_a), quantity="current_a") if peak_a else profile

    def _constant(self, step: Step, place: str) -> Stage:
        in_watts = step.power_w is not None
        value = step.power_w or step.current_a or (step.c_rate or 0.0) * self._capacity_ah
        duration_s = step.duration_s or self._patience_s(value, in_watts) + (
            _LONGEST_HOLD_S if step.hold_cell_v else 0.0
        )
        label = f"{value:.4g} {'W' if in_watts else 'A'}" if value else "rest"
        label += f", then hold {step.hold_cell_v:g} V" if step.hold_cell_v else ""
        label += f", clipped at {step.clip_cell_v:g} V" if step.clip_cell_v else ""
        until_a = step.until_current_a or (step.until_c_rate or 0) * self._capacity_ah or None
        demand = partial(np.full_like, fill_value=value)
        ticks = self._ticks(duration_s)
        return Stage(place, label, step, ticks, demand, value, value, in_watts, None, until_a)

    def _sine(self, step: Step, place: str) -> Stage:
        peak_a, hertz = step.sine_a or 0.0, step.frequency_hz or MAINS_HZ
        if hertz * self._tick_s > 0.125:
            raise InputError(
                f"sine_a: {hertz:g} Hz needs sample_period_s = {0.125 / hertz:g} or less."
            )
        label, ticks = f"{peak_a:g} A at {hertz:g} Hz", self._ticks(step.duration_s or 0.0)
        return Stage(place, label, step, ticks, partial(_sine, -peak_a, hertz), -peak_a, peak_a)

    def _patience_s(self, mean_demand: float, in_watts: bool) -> float:
        if not mean_demand:  # A rest that ends on a temperature.
            return _LONGEST_HOLD_S
        mean_a = abs(mean_demand) / (self._cell.max_v * self._layout.series if in_watts else 1.0)
        return _PATIENCE * self._capacity_ah * 3600 / max(mean_a, 1e-12)

    def _ticks(self, duration_s: float) -> int:
        return max(1, ticks_in(duration_s, self._tick_s))


def _labelled(stages: list[Stage], step: Step, number: tuple[int, ...]) -> list[Stage]:
    """Give a step's stages its number and name, and the first of them its chamber target."""
    names: tuple[str | int, ...] = (*number, step.name) if step.name else number
    prefix = f"{step.name}: " if step.name else ""
    named = [replace(s, names=s.names + names, label=prefix + s.label) for s in stages]
    if named and named[0].chamber_c is None:
        named[0] = replace(named[0], chamber_c=step.chamber_c)
    return named


def _sine(peak_a: float, hertz: float, time_s: Array) -> Array:
    return peak_a * np.sin(2 * np.pi * hertz * time_s)
