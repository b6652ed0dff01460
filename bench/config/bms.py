"""The `[bms]` table of a bench file: the device under test, and its CAN bus."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from bench.config.experiment import Kind, SignalValue
from bench.config.instruments import LoggerTable
from packbench.settings import OneOrMany, Settings, with_snake_case_keys

EMULATED_DBC, MOST_EMULATED_CELLS = "emulated", 24
Patterns = Annotated[tuple[str, ...], OneOrMany]
"""Signals' names, in which `*` and `?` stand for any characters and any one."""

_EMULATED_SIGNALS = {
    "dbc": EMULATED_DBC,
    "cells": "Cell??",
    "temperatures": "Temperature?",
    "temperature_sensors": 4,
    "current": "PackCurrent",
    "contactor": "Contactor",
    "alarm": [
        {"signal": "CellSpread", "kind": "short", "location": "LowestCell"},
        {"signal": "UnderVoltage", "kind": "short", "location": "LowestCell"},
        {"signal": "Over*"},
    ],
}


class BmsAlarm(Settings):
    """`[[bms.alarm]]`: a flag that is recorded and, given a `kind`, scored as a verdict."""

    signal: str
    equals: SignalValue | None = None
    """Its value when on. By default, any but 0."""
    kind: Annotated[tuple[Kind, ...], OneOrMany] = ()
    location: PositiveInt | str | None = None
    """A number, a signal that gives it, or `each` for one flag a place. By default, anywhere."""
    counts_from: int = Field(1, ge=0, le=1)
    """What the signal of the location calls the first."""


class SentMessage(Settings):
    """`[[bms.send]]`: a message of the DBC that the bench sends again and again."""

    message: str
    signals: dict[str, float | str]
    period_s: float = Field(ge=0.01, le=60)


class EmulatedBmsTable(Settings):
    """`[bms.emulated]`: the thresholds of a virtual bench's BMS, and the bugs that it is given."""

    period_s: float = Field(0.1, ge=0.01, le=10)
    over_v: PositiveFloat = 4.25
    under_v: PositiveFloat = 2.7
    over_c: float = 55.0
    spread_v: PositiveFloat = 0.05
    debounce_s: NonNegativeFloat = 0.5
    opens_after_s: NonNegativeFloat = 10.0
    """How long an alarm stands before the contactor opens."""
    bugs: Annotated[tuple[Literal["late_flag", "stuck_reading", "silence"], ...], OneOrMany] = ()
    filler_hz: float = Field(0.0, ge=0, le=50_000)
    """Numbered frames that `emulate` adds, to load the bus."""


class BmsTable(Settings):
    """`[bms]`: how to reach the BMS, and what its signals mean."""

    interface: str | None = None
    channel: str | int | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    """Further arguments of python-can's `Bus`, such as `bitrate`."""
    dbc: str
    cells: Patterns = ()
    cells_valid: Patterns = ()
    """A flag for each cell, which is `valid_when` while its reading can be used."""
    valid_when: SignalValue = 1.0
    temperatures: Patterns = ()
    temperature_sensors: PositiveInt | None = None
    """How many of those that match are fitted. By default, all."""
    current: str | None = None
    current_sign: Literal["charge-positive", "discharge-positive"] = "charge-positive"
    contactor: str | None = None
    closed_when: Annotated[tuple[SignalValue, ...], OneOrMany, Field(min_length=1)] = (1.0,)
    stale_s: float = Field(1.0, gt=0, le=30)
    alarms: tuple[BmsAlarm, ...] = Field((), alias="alarm")
    sends: tuple[SentMessage, ...] = Field((), alias="send")
    emulated: EmulatedBmsTable | None = None

    def as_logger(self, cells: int) -> LoggerTable:
        """Describe it as the only logger of a rig."""
        sensors = (self.temperature_sensors or 0) if self.temperatures else 0
        return LoggerTable(
            driver="bms",
            voltage_channels=tuple(f"cell {n + 1}" for n in range(cells)),
            temperature_channels=tuple(f"temperature {n + 1}" for n in range(sensors)),
        )

    @model_validator(mode="before")
    @classmethod
    def _know_our_own_signals(cls, contents: Any) -> Any:
        if not isinstance(contents, Mapping):
            return contents
        contents = with_snake_case_keys(contents)
        return _EMULATED_SIGNALS | contents if "emulated" in contents else contents

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if not self.emulated and (self.interface is None or self.channel is None):
            raise ValueError(
                'give python-can\'s interface and channel, as in interface = "socketcan" and '
                'channel = "can0"; or on a virtual bench, add [bms.emulated]'
            )
        if self.emulated and self.emulated.period_s >= self.stale_s:
            raise ValueError("stale_s should be longer than the emulated period_s")
        return self
