"""What our drivers share: checked settings, and a link made from them."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from pydantic import Field, ValidationError, field_validator

from drivers.clock import Clock
from drivers.errors import InstrumentError, SettingsError
from drivers.transport.link import Dialect, Link
from drivers.transport.ports import Line, make_port
from packbench.settings import Settings, snake_case

T = TypeVar("T")


class LinkSettings(Settings):
    """The keys that every driver takes. A driver with more subclasses this."""

    TRUE_IS_ONE: ClassVar[bool] = True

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
    """Base of a driver: it checks the settings, and makes `self.link` from them.

    The link brings timeouts, pauses, the wire log, and getting back in step after a failure.
    """

    Settings: ClassVar[type[LinkSettings]] = LinkSettings
    DEFAULTS: ClassVar[Mapping[str, Any]] = {}
    """Where this instrument departs from the common settings."""

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        given = {**self.DEFAULTS, **{snake_case(key): value for key, value in settings.items()}}
        try:
            checked = self.Settings.model_validate(given)
        except ValidationError as error:
            raise SettingsError("\n".join(self.Settings.problems(error, given))) from None
        self.settings: Any = checked
        self._clock = clock
        dialect = self.dialect()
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
    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""

    def close(self) -> None:
        """Free the port. It switches nothing off."""
        self.link.close()

    def _wait(self, duration_s: float) -> None:
        self._clock.sleep_until(self._clock.now() + duration_s)


class TextDriver(Driver):
    """Base of a driver for an instrument that speaks in lines, and answers `*IDN?`."""

    MODEL: ClassVar[str]
    """What messages call the instrument."""
    IDENTITY: ClassVar[str]
    """A regular expression that is found in the reply to `*IDN?`."""
    _send_end = "\n"

    def dialect(self) -> Dialect:
        """Describe a protocol of lines, with `*IDN?` as the probe."""
        return Dialect(self.MODEL, self._line("*IDN?"), finder(self.IDENTITY), b"\n")

    def open(self) -> str:
        """Connect, check the identity and return it."""
        return self.link.open().decode("latin-1").strip()

    def _line(self, command: str) -> bytes:
        return (command + self._send_end).encode("ascii")

    def query(self, command: str, parse: Callable[[str], T], extra_s: float = 0.0) -> T:
        """Send a line and parse the reply. A `ValueError` from `parse` means it was garbled."""
        return self.link.ask(self._line(command), lambda r: parse(r.decode().strip()), extra_s)

    def send(self, command: str) -> None:
        """Send a line that gets no reply. Follow it with a query, to know that it was done."""
        self.link.tell(self._line(command))


def finder(pattern: str) -> Callable[[bytes], object]:
    """Make a test for whether a reply holds this pattern."""
    return lambda reply: re.search(pattern, reply.decode("latin-1"))


class Board(Driver):
    """A switch board whose channels are the bits of a number, lowest first."""

    @property
    def channels(self) -> int:
        """The number of its channels."""
        return self.settings.channels

    @abstractmethod
    def read(self) -> frozenset[int]:
        """Return the channels that the board says are on."""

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
