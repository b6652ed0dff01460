"""Reading SCPI replies, and what the SCPI testers have in common."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

from drivers.base import TextDriver
from drivers.clock import Clock
from drivers.envelope import Envelope
from drivers.errors import InstrumentError, ReplyError

Setting = tuple[str, float | str]
"""A header and its value."""

OVERLOAD = 9e37
"""SCPI's infinities and its not-a-number lie beyond this."""
SECOND_LOOK_S = 0.05
"""A setting that reads back wrong is read again after this long."""

_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:(k?)[VAW])?\s*")
_STATES = {"1": "ON", "0": "OFF"}


def number(text: str) -> float:
    """Parse a number, with or without a unit, as in `-1.5E+01` and `4.2 kW`."""
    if not (found := _NUMBER.fullmatch(text)):
        raise ValueError(f"{text!r} is not a number")
    return float(found[1]) * (1000 if found[2] else 1)


def measurement(text: str) -> float:
    """Parse a reading, and refuse an overload."""
    if abs(value := number(text)) >= OVERLOAD:
        raise ValueError("an overload in place of a reading")
    return value


def state(text: str) -> bool:
    """Parse on or off."""
    if (word := _STATES.get(text, text.upper())) not in _STATES.values():
        raise ValueError(f"{text!r} is neither on nor off")
    return word == "ON"


def word(text: str) -> str:
    """Parse one word, in capitals."""
    if not re.fullmatch(r"\w+", text):
        raise ValueError(f"{text!r} is not a word")
    return _STATES.get(text, text.upper())


def fields(*parsers: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Make a parser for the replies to several queries on one line."""

    def parse(reply: str) -> list[Any]:
        if len(parts := reply.split(";")) != len(parsers):
            raise ValueError(f"{len(parts)} answers to {len(parsers)} queries")
        return [parser(part.strip()) for parser, part in zip(parsers, parts, strict=True)]

    return parse


def named_bits(register: int, names: Mapping[int, str]) -> str | None:
    """List the names of the bits that are set, if any are."""
    return ", ".join(name for bit, name in names.items() if register >> bit & 1) or None


class ScpiTester(TextDriver):
    """Base of a SCPI tester's driver.

    A rejected setting is silent, so each is read back on its own line.
    """

    _SETTINGS_A_LINE: ClassVar[int] = 2

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._envelope = Envelope()
        self._confirmed: dict[str, float | str] = {}

    @abstractmethod
    def _tolerance(self, header: str, value: float) -> float:
        """How far a value that was accepted may read back from it."""

    @abstractmethod
    def _trip(self) -> str | None: ...

    @abstractmethod
    def _errors(self) -> str: ...

    def output_on(self) -> None:
        """Switch on, and read back."""
        self._envelope.armed()
        self._refuse_if_tripped()
        self._set([("OUTP", "ON")])

    def _refuse_if_tripped(self) -> None:
        if trip := self._trip():
            raise InstrumentError(
                f"it tripped: {trip}. Find the cause, then clear it at the panel."
            )

    def _change(self, settings: Sequence[Setting]) -> None:
        """Set those that are not known to be in force."""
        self._set([(h, value) for h, value in settings if self._confirmed.get(h) != value])

    def _set(self, settings: Sequence[Setting]) -> None:
        confirmed, self._confirmed = self._confirmed, {}
        for first in range(0, len(settings), self._SETTINGS_A_LINE):
            batch = settings[first : first + self._SETTINGS_A_LINE]
            line = ";:".join(f"{header} {_text(value)};:{header}?" for header, value in batch)
            try:
                found = self.query(line, fields(*(_parser(value) for _, value in batch)))
            except ReplyError:
                self._refuse_if_cut_short(line)
                raise
            for (header, value), reading in zip(batch, found, strict=True):
                self._confirm(header, value, reading)
        self._confirmed = confirmed | dict(settings)

    def _refuse_if_cut_short(self, line: str) -> None:
        """For an instrument that drops the rest of a line, queries and all, after a refusal."""

    def _confirm(self, header: str, value: float | str, reading: Any) -> None:
        if self._agrees(header, value, reading):
            return
        # Some instruments answer with the old value until the line is done.
        self._wait(SECOND_LOOK_S)
        if self._agrees(header, value, reading := self.query(f"{header}?", _parser(value))):
            return
        why = f"it tripped: {trip}" if (trip := self._trip()) else self._errors()
        raise InstrumentError(
            f"'{header} {_text(value)}' was refused, and reads back as {reading} ({why}). "
            "Check the limits, and that the panel allows remote control."
        )

    def _agrees(self, header: str, value: float | str, reading: Any) -> bool:
        if isinstance(value, str):
            return reading.startswith(value)
        return abs(reading - value) <= self._tolerance(header, value)


def _text(value: float | str) -> str:
    return f"{value + 0.0:.4f}".rstrip("0").rstrip(".") if not isinstance(value, str) else value


def _parser(value: float | str) -> Callable[[str], Any]:
    return word if isinstance(value, str) else number
