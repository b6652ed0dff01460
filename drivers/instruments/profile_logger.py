"""Any logger that speaks in lines, driven by its owner's command profile."""

import math
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, model_validator

from drivers.base import LinkSettings
from drivers.channels import check_channels
from drivers.errors import InstrumentError
from drivers.instruments.command_set import (
    Command,
    CommandSet,
    Exchanges,
    ProfileDriver,
    steps_with,
)
from drivers.roles import Channel, Scan
from drivers.scpi import OVERLOAD, number

_RUN = {"channels": "1", "period_s": 1.0}


class LoggerCommands(CommandSet):
    """The command profile of a logger."""

    prepare: Annotated[Exchanges, steps_with(_RUN)] = ()
    voltage_channel: Annotated[Exchanges, steps_with({"channel": "1", "range_v": 1.0})] = ()
    temperature_channel: Annotated[
        Exchanges, steps_with({"channel": "1", "thermocouple": "K"})
    ] = ()
    start: Annotated[Exchanges, steps_with(_RUN)] = ()
    stop: Annotated[Exchanges, steps_with({})] = ()
    before_scan: Annotated[Exchanges, steps_with({})] = ()
    scan: Command
    first_field: int = Field(1, ge=1)
    fields_a_channel: int = Field(1, ge=1)
    voltage_counts: float | None = Field(None, gt=0)
    temperature_scale: float = Field(1, gt=0)

    @model_validator(mode="after")
    def _scan_is_a_template(self) -> "LoggerCommands":
        if {*self.scan.replace("{channel}", "").replace("{channels}", "")} & {"{", "}"}:
            raise ValueError("the placeholders of scan are {channel} and {channels}")
        return self


class ProfileLogger(ProfileDriver):
    """Drives a logger by its command profile."""

    _channels: Sequence[Channel] = ()

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        commands: LoggerCommands

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """Set these channels up, to be scanned once a period."""
        check_channels(channels, r"\w{1,32}", "CH1_1 or 101", "BCEJKNRST")
        profile, self._channels = self._profile, ()
        names = [channel.name for channel in channels]
        self._names = ",".join(names)
        if "{channel}" not in profile.scan and names != sorted(names, key=_panel_order):
            raise InstrumentError(
                "a logger answers in the order of its inputs, so wire and list the channels in "
                "rising order, or put {channel} in the profile's scan."
            )
        self._take_errors()
        self._perform(profile.prepare, channels=self._names, period_s=period_s)
        for channel in channels:
            self._perform(
                getattr(profile, f"{channel.quantity}_channel"),
                channel=channel.name,
                range_v=channel.range_v,
                thermocouple=channel.thermocouple,
            )
        self._perform(profile.start, channels=self._names, period_s=period_s)
        self._channels = tuple(channels)

    def scan(self) -> Scan:
        """Read every channel now."""
        if not self._channels:
            raise InstrumentError("the logger is not started. Call start() first.")
        if self._profile.before_scan:
            self._perform(self._profile.before_scan)
        if "{channel}" in self._profile.scan:
            raw = [value for c in self._channels for value in self._fetch(c.name, 1)]
        else:
            raw = self._fetch("", len(self._channels))
        invalid = {
            index: f"the logger's sentinel {value:g}"
            for index, value in enumerate(raw)
            if value in self._profile.sentinels or abs(value) >= OVERLOAD
        }
        scales = map(self._scale, self._channels)
        values = [value * scale for value, scale in zip(raw, scales, strict=True)]
        return Scan([math.nan if i in invalid else v for i, v in enumerate(values)], invalid)

    def stop(self) -> None:
        """Stop sampling."""
        self._channels = ()
        self._perform(self._profile.stop)

    def _fetch(self, channel: str, count: int) -> list[float]:
        profile = self._profile

        def parse(fields: list[str]) -> list[float]:
            values = fields[profile.first_field - 1 :: profile.fields_a_channel]
            if len(values) != count:
                raise ValueError(f"{len(values)} values for {count} channels")
            return [number(value) for value in values]

        return self._ask_fields(profile.scan.format(channel=channel, channels=self._names), parse)

    def _scale(self, channel: Channel) -> float:
        if channel.quantity == "temperature":
            return self._profile.temperature_scale
        counts = self._profile.voltage_counts
        return channel.range_v / counts if counts else 1.0


def _panel_order(name: str) -> list[str]:
    """So that CH1_2 comes before CH1_10."""
    return [part.rjust(32) for part in name.split("_")]
