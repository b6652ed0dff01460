"""An emulator's side of SCPI: exact short or long mnemonics, compound lines, an error queue."""

import math
import re
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, ClassVar

from drivers.clock import Clock
from drivers.emulators.base import LINK_FAULTS, Emulator

Handler = Callable[[str], str | None]
"""From a command's arguments to its reply."""

Parser = Callable[[str], Any]

UNKNOWN, UNEXPECTED_PARAMETER, EXECUTION = -100, -108, -200
BAD_PARAMETER, CONFLICT, OUT_OF_RANGE, ILLEGAL_VALUE = -220, -221, -222, -224
_MESSAGES = {
    0: "No error",
    UNKNOWN: "Command error",
    UNEXPECTED_PARAMETER: "Parameter not allowed",
    EXECUTION: "Execution error",
    -201: "Invalid while in local",
    BAD_PARAMETER: "Parameter error",
    CONFLICT: "Settings conflict",
    OUT_OF_RANGE: "Data out of range",
    -223: "Too much data",
    ILLEGAL_VALUE: "Illegal parameter value",
    -225: "Out of memory",
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)\s*(K?)[VAWS]?")


class Refusal(Exception):
    """A command was refused, with this SCPI error code."""

    def __init__(self, code: int) -> None:
        self.code = code


def quantity(text: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Parse a number, `MIN` or `MAX`, and refuse one outside the range."""
    if text in ("MIN", "MINIMUM", "MAX", "MAXIMUM") and math.isfinite(high - low):
        return low if text.startswith("MIN") else high
    if not (found := _QUANTITY.fullmatch(text)):
        raise Refusal(BAD_PARAMETER)
    if not low - 1e-9 <= (value := float(found[1]) * (1000 if found[2] else 1)) <= high + 1e-9:
        raise Refusal(OUT_OF_RANGE)
    return value


def choice(text: str, *options: str) -> str:
    """Return the option that this text spells."""
    for option in options:
        if _pattern(option).fullmatch(text):
            return option
    raise Refusal(ILLEGAL_VALUE)


def switch(text: str) -> bool:
    """Parse on or off."""
    return choice(text, "ON", "OFF", "1", "0") in ("ON", "1")


def arguments(text: str, count: int) -> Sequence[str]:
    """Split a command's arguments, and refuse any other number of them."""
    if len(parts := [part.strip() for part in text.split(",")]) != count:
        raise Refusal(BAD_PARAMETER)
    return parts


def short_form(mnemonic: str) -> str:
    """Return a header's short form, without its optional parts."""
    return re.sub(r"\[.*?\]|[a-z]", "", mnemonic)


@cache
def _pattern(header: str) -> re.Pattern[str]:
    """From the manuals' notation, as in `[SOURce:]VOLTage?`."""
    text = re.sub(r"[*?]", r"\\\g<0>", header).replace("[", "(?:").replace("]", ")?")
    return re.compile(re.sub(r"[a-z]+", lambda tail: f"(?:{tail[0].upper()})?", text))


class ScpiEmulator(Emulator):
    """Base of an emulator that takes SCPI commands."""

    FAULTS: ClassVar[tuple[str, ...]] = (*LINK_FAULTS, "rejected_setting")
    _REPLY_END: ClassVar[str] = "\n"
    _REPLY_SEPARATOR: ClassVar[str] = ";"
    _REFUSAL_ENDS_LINE: ClassVar[bool] = False
    _QUEUE_LENGTH: ClassVar[int] = 10
    _CODE_FORMAT: ClassVar[str] = "d"

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._errors: list[int] = []
        self._values: dict[str, Any] = {}
        """The plain settings, by their headers' short forms."""
        self._defaults: dict[str, Any] = {}
        self._commands: list[tuple[re.Pattern[str], Handler]] = []
        self._resolved: dict[str, Handler] = {}

    def _on(self, header: str, handler: Handler) -> None:
        self._commands.append((_pattern(header), handler))

    def _on_bare(self, header: str, action: Callable[[], object]) -> None:
        """A command or query that takes no arguments."""

        def handle(text: str) -> str | None:
            if text:
                raise Refusal(UNEXPECTED_PARAMETER)
            result = action()
            return str(result) if header.endswith("?") else None

        self._on(header, handle)

    def _setting(
        self, header: str, default: Any, parse: Parser, show: Callable[[Any], str]
    ) -> None:
        key = short_form(header)
        self._values[key] = self._defaults[key] = default
        self._on(header, lambda text: self._store(key, parse(text)))
        self._on_bare(f"{header}?", lambda: show(self._values[key]))

    def _choice_setting(self, header: str, *options: str) -> None:
        """The first option is the default."""
        self._setting(header, options[0], lambda text: choice(text, *options), str)

    def _flag(self, header: str, default: bool = False) -> None:
        self._setting(header, default, switch, lambda on: str(int(on)))

    def _number_setting(self, header: str, default: float, low: float, high: float) -> None:
        self._setting(header, default, partial(quantity, low=low, high=high), "{:.7g}".format)

    def _store(self, key: str, value: Any) -> None:
        self._values[key] = value

    def respond(self, message: bytes) -> bytes:
        """Act on one whole message, and return the reply."""
        commands = [c.strip() for c in message.decode("latin-1").upper().split(";") if c.strip()]
        if not (replies := self._run_line(commands)):
            return b""
        return (self._REPLY_SEPARATOR.join(replies) + self._REPLY_END).encode("latin-1")

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        replies, path = [], ""
        for command in commands:
            header, _, text = command.partition(" ")
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            try:
                if (reply := self._run(header, text.strip())) is not None:
                    replies.append(reply)
            except Refusal as refusal:
                self._refuse(refusal.code)
                if self._REFUSAL_ENDS_LINE:
                    break
        return replies

    def _run(self, header: str, text: str) -> str | None:
        if header not in self._resolved:
            matches = (handler for pattern, handler in self._commands if pattern.fullmatch(header))
            if (handler := next(matches, None)) is None:
                raise Refusal(UNKNOWN)
            self._resolved[header] = handler
        if text and not header.endswith("?") and self.misbehaves("rejected_setting"):
            raise Refusal(EXECUTION)
        return self._resolved[header](text)

    def _refuse(self, code: int) -> None:
        if len(self._errors) < self._QUEUE_LENGTH:
            self._errors.append(code)

    def _next_error(self) -> str:
        code = self._errors.pop(0) if self._errors else 0
        return f'{code:{self._CODE_FORMAT}},"{_MESSAGES[code]}"'
