"""One reading of every instrument."""

from collections.abc import Mapping, Sequence
from math import nan
from types import MappingProxyType
from typing import NamedTuple

from bench.config.channels import ChannelList
from drivers import Scan, TesterReading


class _Readings(NamedTuple):
    time_s: float
    current_a: float
    pack_voltage_v: float
    voltage_v: Sequence[float]
    temperature_c: Sequence[float]
    cell_current_a: Sequence[float]
    clipped: bool
    """The tester held the current back, to stay inside its voltage window."""


class Sample(_Readings):
    """One tick's true readings, with no injected bias. NaN where there is none."""

    signals: Mapping[str, Sequence[float]] = MappingProxyType({})
    """Every logged signal, by name. It is no field, so that a sample still unpacks into seven."""


def make_sample(
    channels: ChannelList, time_s: float, scan: Scan | None, tester: TesterReading | None
) -> Sample:
    """Join a scan and the tester's reading, either of which may be missing."""
    signals = channels.signals(scan.values if scan else [nan] * len(channels))
    sample = Sample(
        time_s,
        tester.current_a if tester else nan,
        tester.voltage_v if tester else nan,
        signals["voltage_v"],
        signals["temperature_c"],
        signals["cell_current_a"],
        bool(tester and tester.voltage_limited),
    )
    sample.signals = signals
    return sample


def invalid_channels(channels: ChannelList, scan: Scan) -> list[str]:
    """Say which channels of a scan are invalid, and why."""
    names = [channel.input.name for channel in channels]
    return [f"channel {names[index]} is invalid ({why})" for index, why in scan.invalid.items()]
