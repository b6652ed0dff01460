"""A command profile: an instrument's dialect, as its owner copies it from the manual."""

import re
from collections.abc import Callable, Mapping
from string import Formatter
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import AfterValidator, Field, model_validator

from drivers.base import TextDriver, finder
from drivers.errors import InstrumentError
from drivers.scpi import number
from drivers.transport.link import Dialect
from packbench.settings import Settings

T = TypeVar("T")

_MOST_QUEUED_ERRORS = 32


def _one_line(text: str) -> str:
    if not re.fullmatch(r"[ -~]+", text):
        raise ValueError("write a command on one line of plain ASCII, and leave none empty")
    return text


def _a_pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return text


Command = Annotated[str, AfterValidator(_one_line)]
Pattern = Annotated[str, AfterValidator(_a_pattern)]
Terminator = Literal["\n", "\r\n", "\r"]


class _Table(Settings):
    TRUE_IS_ONE: ClassVar[bool] = True


class ExpectedReply(_Table):
    """A query, and a pattern that its reply must hold."""

    query: Command
    pattern: Pattern


class ReplyField(_Table):
    """One field of a query's reply."""

    query: Command
    field: int = Field(1, ge=1)

    def text_in(self, fields: list[str]) -> str:
        """Return this field of a reply."""
        if self.field > len(fields):
            raise ValueError(f"it has no field {self.field}")
        return fields[self.field - 1]


class Exchange(_Table):
    """A command, and optionally the query that reads its setting back."""

    send: Command
    query: Command | None = None
    expect: Command | None = None
    tolerance: float = Field(0.01, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, step: Any) -> Any:
        return {"send": step} if isinstance(step, str) else step

    @model_validator(mode="after")
    def _both_or_neither(self) -> "Exchange":
        if (self.query is None) != (self.expect is None):
            raise ValueError("give both query and expect, or neither")
        return self


Exchanges = tuple[Exchange, ...]


def steps_with(samples: Mapping[str, object], needed: str | None = None) -> AfterValidator:
    """Check that a list of steps uses these placeholders only, and perhaps one without fail."""

    def check(steps: Exchanges) -> Exchanges:
        sent: set[str] = set()
        for step in steps:
            sent |= _placeholders(step.send, samples)
            for text in filter(None, (step.query, step.expect)):
                _placeholders(text, samples)
        if needed and needed not in sent:
            raise ValueError(f"no command holds {{{needed}}}")
        return steps

    return AfterValidator(check)


def _placeholders(text: str, samples: Mapping[str, object]) -> set[str]:
    found = {name: spec for _, name, spec, _ in Formatter().parse(text) if name is not None}
    for name, spec in found.items():
        if name not in samples:
            known = ", ".join(f"{{{known}}}" for known in samples) or "none"
            raise ValueError(f"{text!r} holds {{{name}}}; the placeholders here are {known}")
        if not re.fullmatch(r"\+?(0\d{1,2})?(\.\d)?[fgeE]?", spec or ""):
            raise ValueError(f"{text!r}: write a format like {{{name}:.3f}}")
    text.format_map(samples)
    return set(found)


class CommandSet(_Table):
    """What every command profile holds."""

    send_end: Terminator = "\n"
    reply_end: Terminator = "\n"
    separators: str = Field(",;", min_length=1)
    identity: ExpectedReply
    no_error: ExpectedReply | None = None
    sentinels: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _identity_is_unmistakable(self) -> "CommandSet":
        if any(re.search(self.identity.pattern, reply) for reply in ("", "0", "1", "+1.0E+00,1.0")):
            raise ValueError("identity.pattern also fits a reading; use the maker's name")
        return self


class ProfileDriver(TextDriver):
    """Base of a driver that follows a command profile."""

    @property
    def _profile(self) -> Any:
        return self.settings.commands

    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""
        identity, self._send_end = self._profile.identity, self._profile.send_end
        return Dialect(
            f"instrument matching {identity.pattern!r}",
            self._line(identity.query),
            finder(identity.pattern),
            self._profile.reply_end.encode(),
        )

    def _ask_fields(self, query: str, parse: Callable[[list[str]], T]) -> T:
        splitter = f"[{re.escape(self._profile.separators)}]"
        return self.query(
            query, lambda reply: parse([f.strip() for f in re.split(splitter, reply)])
        )

    def _send(self, step: Exchange, values: Mapping[str, object]) -> str:
        self.send(command := step.send.format_map(values))
        return command

    def _perform(self, steps: Exchanges, **values: object) -> None:
        """Send each, read back those that can be, and end on a reply."""
        sent = []
        for step in steps:
            sent.append(self._send(step, values))
            if step.query and step.expect:
                found = self.query(step.query.format_map(values), str)
                if not _agrees(found, step.expect.format_map(values), step.tolerance):
                    raise InstrumentError(
                        f"{sent[-1]!r} was refused, and reads back as {found!r}. "
                        "Check the command profile against the manual."
                    )
        if errors := self._take_errors():
            raise InstrumentError(
                f"one of {sent} was refused: {errors[0]}. "
                "Check the command profile against the manual."
            )

    def _take_errors(self) -> list[str]:
        check = self._profile.no_error or self._profile.identity
        errors: list[str] = []
        while len(errors) < _MOST_QUEUED_ERRORS:
            if re.search(check.pattern, reply := self.query(check.query, str)):
                break
            errors.append(reply)
        return errors


def _agrees(found: str, wanted: str, tolerance: float) -> bool:
    try:
        return abs(number(found) - number(wanted)) <= tolerance
    except ValueError:
        return found.upper().startswith(wanted.upper())
