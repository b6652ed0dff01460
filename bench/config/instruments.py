"""The tables of a bench file that name an instrument, one class for each role."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pydantic import (
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from bench.config.experiment import FaultSite
from packbench.settings import Keyword, Settings, with_snake_case_keys
from recordings.faults import kinds_made_by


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

    @property
    def board_channels(self) -> list[int]:
        spare = [self.spare_channel] if self.spare_channel else []
        return [*(relay.channel for relay in self.faults), *spare]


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
