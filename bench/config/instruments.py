"""The tables of a bench file that name an instrument, one class for each role."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from bench.config.experiment import FaultSite
from packbench.settings import Keyword, Settings, with_snake_case_keys
from recordings import Signals
from recordings.faults import kinds_made_by

_TAKEN_NAMES = {
    *Signals.__dataclass_fields__,
    *("v_pack", "tester_v", "tester_a", "shunt_a", "clipped", "setpoint_a", "charge_ah", "step"),
    *("lateness_s", "scanned_s", "scan_length_s"),
    *("bms_voltage_v", "bms_age_s", "bms_temperature_c", "bms_current_a"),
}


class InstrumentTable(Settings):
    """Keys that the bench does not know are the driver's settings, and the driver checks them."""

    model_config = ConfigDict(extra="allow")
    DRIVER_ROLE: ClassVar[str]
    """The Protocol that its driver must have, by its name in `drivers.make_driver`."""

    driver: Keyword

    @property
    def board_channels(self) -> list[int]:
        """The channels of a switch board that this table gives a job."""
        return []

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that are for the driver."""
        given = self.model_extra or {}
        return {k: v if k == "commands" else _respelt(v) for k, v in given.items()}


def _respelt(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _respelt(inner) for key, inner in with_snake_case_keys(value).items()}
    return [_respelt(item) for item in value] if isinstance(value, list | tuple) else value


class TesterTable(InstrumentTable):
    """`[tester]`: what charges and discharges the pack."""

    DRIVER_ROLE = "tester"

    watchdog_s: float = Field(4.0, ge=2, le=60)


class LoadTable(InstrumentTable):
    """`[load]`: an electronic load, which with `[supply]` or alone stands in for a tester."""

    DRIVER_ROLE = "load"

    accept_no_watchdog: bool = False
    """The user's word that, with no contactor, the current may go on if the computer dies."""


class SupplyTable(InstrumentTable):
    """`[supply]`: a bench supply behind a diode, which charges beside a load."""

    DRIVER_ROLE = "supply"


class ChannelCalibration(Settings):
    """A correction to one channel: its value is `gain` times the reading, plus `offset`."""

    gain: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _keeps_the_reading(self) -> Self:
        if not self.gain:
            raise ValueError("gain: 0 would hide the reading; give another")
        return self


def _is_a_new_signal(name: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise ValueError("give up to 40 letters, digits and underscores, as in `pressure`")
    if name in _TAKEN_NAMES or re.fullmatch(r"true_.*|[vits]\d+", name):
        raise ValueError(f"a recording has a column {name} already; choose another name")
    return name


class NamedChannel(Settings):
    """One logger input that is recorded under a name of the user's."""

    model_config = ConfigDict(coerce_numbers_to_str=True)
    channel: str
    name: Annotated[Keyword, AfterValidator(_is_a_new_signal)]
    range_v: PositiveFloat = 10.0


class NamedInput(NamedChannel, ChannelCalibration):
    """`[[logger.input]]`: a further signal, which aborts a run outside `min` to `max`."""

    unit: str = Field("V", max_length=20)
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _is_ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min should be below max")
        return self


class Interlock(NamedChannel):
    """`[[logger.interlock]]`: a loop that must be closed. A broken wire reads 0 V, and so trips."""

    min_v: float = Field(3.0, ge=0.5)
    max_v: float = 10.0

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if not self.min_v < self.max_v <= self.range_v:
            raise ValueError("max_v should be above min_v, and at most range_v")
        return self


class LoggerTable(InstrumentTable):
    """`[logger]`: what reads the cells, and which input is wired to what."""

    DRIVER_ROLE = "logger"

    model_config = ConfigDict(coerce_numbers_to_str=True)
    voltage_channels: tuple[str, ...] = ()
    temperature_channels: tuple[str, ...] = ()
    current_channels: tuple[str, ...] = ()
    voltage_range_v: PositiveFloat = 10.0
    thermocouple: str = "K"
    shunt_ohm: PositiveFloat = 0.005
    shunt_range_v: PositiveFloat = 0.1
    scan_delay_s: NonNegativeFloat | None = None
    """From a setpoint to the scan. By default 0.3 of the period, and at most 0.3 s."""
    pack_current_channel: str | None = None
    """A shunt that gives the pack's current in place of the tester, positive when charging."""
    pack_shunt_ohm: PositiveFloat = 0.005
    calibration: dict[str, ChannelCalibration] = Field(default_factory=dict)
    """By channel."""
    inputs: tuple[NamedInput, ...] = Field((), alias="input")
    interlocks: tuple[Interlock, ...] = Field((), alias="interlock")


class Relay(FaultSite):
    """A fault that is wired. The coil is powered only while the fault is on."""

    channel: PositiveInt
    contact_a: PositiveFloat = 10.0
    resistor_w: PositiveFloat | None = None

    @model_validator(mode="after")
    def _can_be_wired(self) -> Self:
        if self.kind not in (possible := kinds_made_by("relay")):
            raise ValueError(f"kind: a relay can make {', '.join(possible)}, not {self.kind}")
        if self.size is not None and self.resistor_w is None:
            raise ValueError("resistor_w is missing: give the resistor's power rating")
        return self


class RelaysTable(InstrumentTable):
    """`[relays]`: the board that switches faults, and the faults that are wired to it."""

    DRIVER_ROLE = "board"

    spare_channel: PositiveInt | None = None
    """A relay with nothing wired to it, on which the board's timed pulses are tested."""
    faults: tuple[Relay, ...] = Field((), alias="fault")
    contactor_channel: PositiveInt | None = None
    """It holds a fail-safe contactor in the main path closed, for as long as it is refreshed."""

    @property
    def board_channels(self) -> list[int]:
        others = filter(None, (self.spare_channel, self.contactor_channel))
        return [*(relay.channel for relay in self.faults), *others]


class GatesTable(InstrumentTable):
    """`[gates]`: the board that drives a reconfigurable module's MOSFETs."""

    DRIVER_ROLE = "board"

    active_channels: tuple[PositiveInt, ...] = ()
    bypass_channels: tuple[PositiveInt, ...] = ()
    dead_time_s: float = Field(0.005, ge=0, le=0.5)

    @property
    def board_channels(self) -> list[int]:
        return [*self.active_channels, *self.bypass_channels]


class ChamberTable(InstrumentTable):
    """`[chamber]`: the climate chamber, and when a soak is over."""

    DRIVER_ROLE = "chamber"

    tolerance_c: PositiveFloat = 1.0
    soak_s: NonNegativeFloat = 0.0
    """How long air and cells must have stayed within the tolerance."""
    give_up_s: PositiveFloat = 4 * 3600.0
