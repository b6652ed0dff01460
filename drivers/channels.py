"""Checks on a logger's channels. Their names come from users, and go into commands."""

import re
from collections.abc import Sequence

from drivers.errors import InstrumentError
from drivers.roles import Channel


def check_channels(channels: Sequence[Channel], pattern: str, example: str, types: str) -> None:
    """Refuse channels that a logger cannot have.

    `types` are the letters of the thermocouples that the logger knows.
    """
    if not channels:
        raise InstrumentError("the logger was given no channel.")
    names = [channel.name for channel in channels]
    for channel in channels:
        if not re.fullmatch(pattern, channel.name, re.ASCII):
            raise InstrumentError(f"{channel.name!r} is not a channel; write it like {example}.")
        if names.count(channel.name) > 1:
            raise InstrumentError(f"channel {channel.name} is listed twice.")
        if channel.quantity == "temperature" and channel.thermocouple not in list(types):
            raise InstrumentError(
                f"{channel.thermocouple!r} is not a thermocouple; choose from {', '.join(types)}."
            )


def range_for(channel: Channel, ranges_v: Sequence[float]) -> float:
    """Return the smallest range that holds the one asked for."""
    for range_v in ranges_v:
        if 0 < channel.range_v <= range_v:
            return range_v
    raise InstrumentError(
        f"channel {channel.name} has no range of {channel.range_v:g} V; "
        f"the largest is {ranges_v[-1]:g} V."
    )
