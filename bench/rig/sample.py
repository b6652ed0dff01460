"""One reading of every instrument."""

from collections.abc import Iterator, Mapping, Sequence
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
    channels: ChannelList,
    time_s: float,
    scans: Mapping[str, Scan | None],
    tester: TesterReading | None,
) -> Sample:
    """Join each logger's scan and the tester's reading, any of which may be missing."""
    readings: list[float] = []
    for name, count in channels.counts.items():
        readings += scan.values if (scan := scans.get(name)) else [nan] * count
    signals = channels.signals(readings)
    current_a = tester.current_a if tester else nan
    if shunt := signals["shunt_a"]:
        signals["tester_a"], current_a = [current_a], shunt[0]
    sample = Sample(
        time_s,
        current_a,
        tester.voltage_v if tester else nan,
        signals["voltage_v"],
        signals["temperature_c"],
        signals["cell_current_a"],
        bool(tester and tester.voltage_limited),
    )
    sample.signals = signals
    return sample


def invalid_channels(channels: ChannelList, logger: str, scan: Scan) -> list[str]:
    """Say which channels of a logger's scan are invalid, and why."""
    names = [channel.name for channel in channels.inputs_of(logger)]
    return [f"channel {names[index]} is invalid ({why})" for index, why in scan.invalid.items()]


def input_problems(
    channels: ChannelList, sample: Sample, scans: Mapping[str, Scan | None]
) -> Iterator[str]:
    """Yield each named signal that is past a limit, and each interlock that is open.

    A logger that did not answer at all says nothing of either: that is an outage.
    """
    for channel in channels.named:
        problem = channel.problem(sample.signals[channel.signal][0])
        if problem and scans.get(channel.instrument):
            yield problem
