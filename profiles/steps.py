"""One step of an experiment, as the user writes it."""

from __future__ import annotations

from typing import Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from packbench.settings import Settings

_LOADS = ("profile", "current_a", "c_rate", "power_w", "sine_a", "rest", "self_test", "steps")
_PEAKS = ("peak_a", "peak_c_rate", "peak_w")
_VOLTAGE_ENDS = ("until_cell_v", "until_pack_v")
_CURRENT_ENDS = ("until_current_a", "until_c_rate")
_TEMPERATURE_ENDS = ("until_above_c", "until_below_c")
_MEASURED_ENDS = (*_VOLTAGE_ENDS, "until_ah", "until_soc", *_TEMPERATURE_ENDS)
_ENDS = ("duration_s", *_MEASURED_ENDS)
_CONSTANT = (*_ENDS, *_CURRENT_ENDS, "hold_cell_v", "clip_cell_v", "switches")
_KEYS_OF_LOAD = {
    "profile": (*_ENDS, *_PEAKS, "clip_cell_v", "switches"),
    "current_a": _CONSTANT,
    "c_rate": _CONSTANT,
    "power_w": _CONSTANT,
    "sine_a": ("duration_s", "frequency_hz", "switches"),
    "rest": ("duration_s", *_TEMPERATURE_ENDS, "switches"),
    "self_test": (),
    "steps": (),
}


class Step(Settings):
    """One load, and when it ends. Currents and powers are positive when charging."""

    profile: str | None = None
    """A built-in cycle, or the path of a table. Without an end it plays once."""
    current_a: float | None = None
    c_rate: float | None = None
    power_w: float | None = None
    sine_a: PositiveFloat | None = None
    """The amplitude of a converter arm's load."""
    rest: bool = False
    self_test: bool = False
    """Take a reconfigurable module through the switch states that expose its faults."""
    steps: tuple[Step, ...] | None = Field(None, alias="step", min_length=1)
    """A group, to be repeated together."""

    peak_a: PositiveFloat | None = None
    """Scale the profile so that this is its largest discharge."""
    peak_c_rate: PositiveFloat | None = None
    peak_w: PositiveFloat | None = None
    frequency_hz: PositiveFloat | None = None
    hold_cell_v: PositiveFloat | None = None
    """CC-CV: taper the current to keep the highest cell at this voltage, or on discharge the
    lowest."""
    clip_cell_v: PositiveFloat | None = None
    """Hold a discharge back to keep the lowest cell at this voltage, and go on."""
    chamber_c: float | None = None
    """Give the chamber this target as the step begins. It stays until another step changes it."""
    switches: str | None = None
    """The switch state, such as `AOA-AAA`. It stays until another step changes it."""

    duration_s: PositiveFloat | None = None
    until_cell_v: PositiveFloat | None = None
    """Of the lowest cell on discharge, and the highest on charge."""
    until_pack_v: PositiveFloat | None = None
    until_ah: PositiveFloat | None = None
    """Net charge moved in this step, as a magnitude."""
    until_current_a: PositiveFloat | None = None
    until_c_rate: PositiveFloat | None = None
    until_soc: float | None = Field(None, ge=0, le=1)
    until_above_c: float | None = None
    """Of the hottest cell, as is `until_below_c`."""
    until_below_c: float | None = None
    repeat: PositiveInt = 1
    name: str | None = Field(None, min_length=1, max_length=200)
    """For the views, the report, a fault's `when`, and starting again from this step."""

    @property
    def load(self) -> str:
        """The key that sets this step's load."""
        return self.given(*_LOADS)[0]

    @property
    def ends_on_measurement(self) -> bool:
        """Whether something other than its duration can end it."""
        return bool(self.given(*_MEASURED_ENDS, *_CURRENT_ENDS))

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        loads = self.given(*_LOADS)
        if len(loads) != 1:
            raise ValueError(
                f"give exactly one of {', '.join(_LOADS[:-1])}, as in `current_a = -3.2`"
                + (f", not {' and '.join(loads)} together" if loads else "")
            )
        allowed = {self.load, "repeat", "name", "chamber_c", *_KEYS_OF_LOAD[self.load]}
        if stray := [key for key in self.given(*type(self).model_fields) if key not in allowed]:
            raise ValueError(f"{' and '.join(stray)} cannot go with {self.load}; remove it")
        for alternatives in (_PEAKS, _CURRENT_ENDS, ("hold_cell_v", "clip_cell_v")):
            if len(both := self.given(*alternatives)) > 1:
                raise ValueError(f"give one of {' and '.join(both)}, not both")
        if self.given(*_CURRENT_ENDS) and self.hold_cell_v is None:
            raise ValueError("an end by current needs a voltage to hold, as in `hold_cell_v = 4.2`")
        self._check_end()
        return self

    def _check_end(self) -> None:
        if self.duration_s is not None or self.load in ("profile", "self_test", "steps"):
            return
        if not (self.current_a or self.c_rate or self.power_w or self.given(*_TEMPERATURE_ENDS)):
            raise ValueError("this step never ends; add duration_s, as in `duration_s = 60`")
        if not self.ends_on_measurement:
            raise ValueError(f"this step never ends; add one of {', '.join(_ENDS + _CURRENT_ENDS)}")
