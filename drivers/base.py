"""What our drivers share: checked settings, and a link made from them."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from drivers.clock import Clock
from drivers.errors import InstrumentError, SettingsError
from drivers.transport.link import Dialect, Link
from drivers.transport.ports import Line, make_port

T = TypeVar("T")


class Table(BaseModel):
    """A table from a user's file, in which a misspelt key must not vanish."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        known = list(cls.model_fields)
        if isinstance(table, Mapping) and (unknown := [key for key in table if key not in known]):
            meant = [near for key in unknown for near in get_close_matches(str(key), known, 1)]
            advice = f"did you mean {', '.join(meant)}? " if meant else ""
            raise ValueError(
                f"unknown key {', '.join(map(repr, unknown))}; {advice}"
                f"the keys are {', '.join(known)}"
            )
        return table


class LinkSettings(Table):
    port: str
    timeout_s: float = Field(1.0, gt=0, le=60)
    pause_s: float = Field(0.0, ge=0, le=5)
    baud: int = Field(9600, gt=0, le=4_000_000)
    xonxoff: bool = False
    wire_log: Path | None = None

    @field_validator("wire_log")
    @classmethod
    def _can_be_a_file(cls, path: Path | None) -> Path | None:
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError("give a file in a folder that exists")
        return path


class Driver(ABC):
    Settings: ClassVar[type[LinkSettings]] = LinkSettings
    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    """Where this instrument departs from the common settings."""

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        try:
            checked = self.Settings.model_validate({**self.DEFAULTS, **settings})
        except ValidationError as error:
            raise SettingsError(" ".join(map(_problem, error.errors()))) from None
        self.settings: Any = checked
        self._clock = clock
        dialect = self._dialect()
        last_byte = None if callable(dialect.reply_end) else dialect.reply_end[-1:]
        line = Line(checked.timeout_s, checked.baud, checked.xonxoff, last_byte)
        self.link = Link(
            make_port(checked.port.strip(), line),
            dialect,
            clock,
            address=checked.port,
            timeout_s=checked.timeout_s,
            pause_s=checked.pause_s,
            wire_log=checked.wire_log,
        )

    @abstractmethod
    def _dialect(self) -> Dialect: ...

    def close(self) -> None:
        self.link.close()

    def _wait(self, duration_s: float) -> None:
        self._clock.sleep_until(self._clock.now() + duration_s)


def _problem(error: Any) -> str:
    place = ".".join(map(str, error["loc"]))
    text = "this key is required" if error["type"] == "missing" else error["msg"]
    text = text.removeprefix("Value error, ").replace("a valid tuple", "a list")
    return f"{place}{': ' if place else ''}{text[0].lower()}{text[1:]}."


class TextDriver(Driver):
    """For an instrument that speaks in lines."""

    MODEL: ClassVar[str]
    IDENTITY: ClassVar[str]
    """Found in the reply to `*IDN?`."""
    _send_end = "\n"

    def _dialect(self) -> Dialect:
        return Dialect(self.MODEL, self._line("*IDN?"), finder(self.IDENTITY), b"\n")

    def open(self) -> str:
        return self.link.open().decode("latin-1").strip()

    def _line(self, command: str) -> bytes:
        return (command + self._send_end).encode("ascii")

    def _ask(self, command: str, parse: Callable[[str], T], extra_s: float = 0.0) -> T:
        return self.link.ask(self._line(command), lambda r: parse(r.decode().strip()), extra_s)


def finder(pattern: str) -> Callable[[bytes], object]:
    return lambda reply: re.search(pattern, reply.decode("latin-1"))


class Board(Driver):
    """A switch board whose channels are the bits of a number, lowest first."""

    @property
    def channels(self) -> int:
        return self.settings.channels

    @abstractmethod
    def read(self) -> frozenset[int]: ...

    def _bits(self, on: Collection[int]) -> int:
        for channel in on:
            if not 1 <= channel <= self.channels:
                raise InstrumentError(
                    f"the board has no channel {channel}; choose from 1 to {self.channels}."
                )
        return sum(1 << (channel - 1) for channel in frozenset(on))

    def _on_in(self, bits: int) -> frozenset[int]:
        return frozenset(n + 1 for n in range(self.channels) if bits >> n & 1)

    @staticmethod
    def _confirm(wanted: Collection[int], found: Collection[int], advice: str) -> None:
        if wrong := sorted({*wanted} ^ {*found}):
            states = ", ".join(f"channel {n} is {'on' if n in found else 'off'}" for n in wrong)
            raise InstrumentError(f"the board answered but did not switch: {states}. {advice}")
