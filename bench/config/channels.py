"""The list of channels: which input of which logger gives which signal."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from bench.config.instruments import LoggerTable
from drivers import Channel


class LoggedSignal(NamedTuple):
    """A signal that a logger reads, with one channel for each sensor."""

    key: str
    """The key of `[logger]` that lists its channels."""
    shown_as: str
    """The format of one reading, for people."""
    input: Callable[[LoggerTable, str], Channel]
    """How the logger is to set up the input of this name."""
    gain: Callable[[LoggerTable], float] = lambda _: 1.0
    """From what the logger reads to the signal's unit."""


LOGGED_SIGNALS = {
    "voltage_v": LoggedSignal(
        "voltage_channels",
        "{:.4f} V",
        lambda logger, name: Channel(name, range_v=logger.voltage_range_v),
    ),
    "temperature_c": LoggedSignal(
        "temperature_channels",
        "{:.1f} C",
        lambda logger, name: Channel(name, "temperature", thermocouple=logger.thermocouple),
    ),
    "cell_current_a": LoggedSignal(
        "current_channels",
        "{:.3f} A",
        lambda logger, name: Channel(name, range_v=logger.shunt_range_v),
        lambda logger: 1 / logger.shunt_ohm,
    ),
}


class WiredChannel(NamedTuple):
    """One input of one logger. Its signal is `gain` times its reading, plus `offset`."""

    instrument: str
    input: Channel
    signal: str
    sensor: int
    """Which of the signal's sensors it is, from 0."""
    gain: float = 1.0
    offset: float = 0.0
    shown_as: str = "{:.4g}"


class ChannelList:
    """Every channel of a bench, in the order in which its loggers' scans are joined."""

    def __init__(self, loggers: Mapping[str, LoggerTable]) -> None:
        self._channels: list[WiredChannel] = []
        self._positions: dict[str, list[int]] = {signal: [] for signal in LOGGED_SIGNALS}
        for instrument, logger in loggers.items():
            for signal, logged in LOGGED_SIGNALS.items():
                for name in getattr(logger, logged.key):
                    self._add(instrument, logged.input(logger, name), signal, logger, logged)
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

    def _add(
        self, instrument: str, input: Channel, signal: str, table: LoggerTable, kind: LoggedSignal
    ) -> None:
        positions = self._positions[signal]
        gain, sensor = kind.gain(table), len(positions)
        positions.append(len(self._channels))
        self._channels.append(
            WiredChannel(instrument, input, signal, sensor, gain, 0.0, kind.shown_as)
        )
