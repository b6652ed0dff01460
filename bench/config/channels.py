"""The list of channels: which input of which logger gives which signal."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from bench.config.instruments import LoggerTable
from drivers import Channel


class LoggedSignal(NamedTuple):
    """A signal that a logger reads, with one channel for each sensor."""

    key: str
    """The key of `[logger]` that names its channel, or lists them."""
    unit: str
    input: Callable[[LoggerTable, str], Channel]
    """How the logger is to set up the input of this name."""
    gain: Callable[[LoggerTable], float] = lambda _: 1.0
    """From what the logger reads to the signal's unit."""


LOGGED_SIGNALS = {
    "voltage_v": LoggedSignal(
        "voltage_channels",
        "V",
        lambda logger, name: Channel(name, range_v=logger.voltage_range_v),
    ),
    "temperature_c": LoggedSignal(
        "temperature_channels",
        "C",
        lambda logger, name: Channel(name, "temperature", thermocouple=logger.thermocouple),
    ),
    "cell_current_a": LoggedSignal(
        "current_channels",
        "A",
        lambda logger, name: Channel(name, range_v=logger.shunt_range_v),
        lambda logger: 1 / logger.shunt_ohm,
    ),
    "shunt_a": LoggedSignal(
        "pack_current_channel",
        "A",
        lambda logger, name: Channel(name, range_v=logger.shunt_range_v),
        lambda logger: 1 / logger.pack_shunt_ohm,
    ),
}
_DIGITS = {"V": ".4f", "C": ".1f", "A": ".3f"}


class WiredChannel(NamedTuple):
    """One input of one logger. Its signal is `gain` times its reading, plus `offset`."""

    instrument: str
    input: Channel
    signal: str
    sensor: int
    """Which of the signal's sensors it is, from 0."""
    gain: float = 1.0
    offset: float = 0.0
    unit: str = "V"
    low: float = -math.inf
    """A named signal's limits. Those of the cells' own signals are in `Limits`."""
    high: float = math.inf
    is_interlock: bool = False

    def show(self, value: float) -> str:
        """Write a value with its unit."""
        return f"{value:{_DIGITS.get(self.unit, '.4g')}} {self.unit}"

    def problem(self, value: float) -> str | None:
        """Say why this value ends a run. Only an interlock's does so by being missing."""
        if self.is_interlock and not self.low <= value <= self.high:
            reads = "has no reading" if math.isnan(value) else f"reads {value:.2f} V"
            return (
                f"the interlock {self.signal} is open: channel {self.input.name} {reads}, not "
                f"{self.low:g} to {self.high:g} V"
            )
        if value < self.low or value > self.high:
            key, limit = ("min", self.low) if value < self.low else ("max", self.high)
            return f"{self.signal} read {self.show(value)}, past its {key} ({limit:g} {self.unit})"
        return None


def _channels_of(instrument: str, logger: LoggerTable) -> Iterator[WiredChannel]:
    """Each is given as its signal's first sensor."""
    for signal, logged in LOGGED_SIGNALS.items():
        names = getattr(logger, logged.key) or ()
        for name in [names] if isinstance(names, str) else names:
            wired = logged.input(logger, name)
            yield WiredChannel(instrument, wired, signal, 0, logged.gain(logger), unit=logged.unit)
    for named in logger.inputs:
        low = -math.inf if named.min is None else named.min
        high = math.inf if named.max is None else named.max
        wired = Channel(named.channel, range_v=named.range_v)
        scale = named.gain, named.offset, named.unit
        yield WiredChannel(instrument, wired, named.name, 0, *scale, low, high)
    for loop in logger.interlocks:
        wired, held = Channel(loop.channel, range_v=loop.range_v), (loop.min_v, loop.max_v)
        yield WiredChannel(instrument, wired, loop.name, 0, 1.0, 0.0, "V", *held, True)


def _calibrated(channel: WiredChannel, logger: LoggerTable) -> WiredChannel:
    for name, by in logger.calibration.items():
        if same_channel(name, channel.input.name):
            offset = channel.offset * by.gain + by.offset
            return channel._replace(gain=channel.gain * by.gain, offset=offset)
    return channel


def same_channel(one: str, other: str) -> bool:
    """Tell whether two spellings name one input."""
    return one.strip().upper() == other.strip().upper()


class ChannelList:
    """Every channel of a bench, in the order in which its loggers' scans are joined."""

    def __init__(self, loggers: Mapping[str, LoggerTable]) -> None:
        self._channels: list[WiredChannel] = []
        self._positions: dict[str, list[int]] = {signal: [] for signal in LOGGED_SIGNALS}
        for instrument, logger in loggers.items():
            for channel in _channels_of(instrument, logger):
                positions = self._positions.setdefault(channel.signal, [])
                self._channels.append(_calibrated(channel, logger)._replace(sensor=len(positions)))
                positions.append(len(self._channels) - 1)
        self.counts = {name: len(self.inputs_of(name)) for name in loggers}
        """The number of channels of each logger."""
        self.named = [channel for channel in self._channels if channel.signal not in LOGGED_SIGNALS]
        """The user's own inputs and interlocks."""
        self._scaled = [
            (position, channel.gain, channel.offset)
            for position, channel in enumerate(self._channels)
            if (channel.gain, channel.offset) != (1, 0)
        ]

    def __iter__(self) -> Iterator[WiredChannel]:
        return iter(self._channels)

    def __len__(self) -> int:
        return len(self._channels)

    @property
    def widths(self) -> dict[str, int]:
        """The number of sensors of each signal that has any."""
        return {signal: len(found) for signal, found in self._positions.items() if found}

    def of_signal(self, signal: str) -> list[WiredChannel]:
        """List a signal's channels, by sensor."""
        return [self._channels[position] for position in self._positions[signal]]

    def inputs_of(self, instrument: str) -> list[Channel]:
        """List what one logger is to scan."""
        return [channel.input for channel in self._channels if channel.instrument == instrument]

    def signals(self, readings: Iterable[float]) -> dict[str, Sequence[float]]:
        """Scale one reading of every channel, and sort them by signal."""
        values = list(readings)
        for position, gain, offset in self._scaled:
            values[position] = values[position] * gain + offset
        return {signal: [values[p] for p in found] for signal, found in self._positions.items()}

    def described(self) -> list[dict[str, Any]]:
        """List every channel as plain data, for the recording. Sensors count from 1 there."""
        return [
            {
                "instrument": channel.instrument,
                "channel": channel.input.name,
                "signal": channel.signal,
                "sensor": channel.sensor + 1,
                "gain": channel.gain,
                "offset": channel.offset,
                "unit": channel.unit,
                **({"min": channel.low} if math.isfinite(channel.low) else {}),
                **({"max": channel.high} if math.isfinite(channel.high) else {}),
            }
            for channel in self._channels
        ]
