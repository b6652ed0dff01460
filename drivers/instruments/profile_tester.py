"""Any tester that speaks in lines, driven by its owner's command profile."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from drivers.base import LinkSettings
from drivers.clock import Clock
from drivers.envelope import Envelope
from drivers.errors import InstrumentError
from drivers.instruments.command_set import (
    CommandSet,
    Exchanges,
    ProfileDriver,
    ReplyField,
    steps_with,
)
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import measurement

_LIMITS = dict.fromkeys((field.name for field in fields(TesterLimits)), 1.0)
_SETPOINT = _LIMITS | {"current_a": 1.0, "limit_v": 1.0}
_SOME = Field(min_length=1)


class Quantity(ReplyField):
    """A number in a reply, and the factor that gives volts or amperes."""

    scale: float = 1


class Output(ReplyField):
    """The output's state in a reply, and the words for on and off."""

    on: tuple[str, ...] = ("1", "ON")
    off: tuple[str, ...] = ("0", "OFF")


class Flag(ReplyField):
    """A number in a reply, in which any bit of `mask` means yes."""

    mask: int = -1


class TesterCommands(CommandSet):
    """The command profile of a tester."""

    __test__ = False

    arm: Annotated[Exchanges, _SOME, steps_with(_LIMITS)]
    charge: Annotated[Exchanges, steps_with(_SETPOINT, "current_a")]
    discharge: Annotated[Exchanges, steps_with(_SETPOINT, "current_a")]
    rest: Annotated[Exchanges, _SOME, steps_with(_LIMITS)]
    output_on: Annotated[Exchanges, _SOME, steps_with({})]
    output_off: Annotated[Exchanges, _SOME, steps_with({})]
    voltage: Quantity
    current: Quantity
    output: Output
    trip: Flag | None = None
    voltage_limited: Flag | None = None


class ProfileTester(ProfileDriver):
    """Drives a tester by its command profile."""

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        commands: TesterCommands

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._envelope = Envelope()

    def arm(self, limits: TesterLimits) -> None:
        """Switch off, then set and read back limits, trips and watchdog."""
        self._envelope.prepare(limits)
        self._refuse_if_tripped()
        self.output_off()
        self._take_errors()
        self._perform(self._profile.arm + self._profile.rest, **_rounded(**asdict(limits)))
        self._envelope.limits = limits

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Hold this current until the pack reaches `limit_v`, or the armed window's edge."""
        edge_v, profile = self._envelope.edge_v(current_a, limit_v), self._profile
        limits = asdict(self._envelope.armed())
        values = _rounded(**limits, current_a=abs(current_a), limit_v=edge_v)
        steps = profile.charge if current_a > 0 else profile.discharge
        self._perform(steps if values["current_a"] else profile.rest, **values)

    def output_on(self) -> None:
        """Switch on, and read back."""
        self._envelope.armed()
        self._refuse_if_tripped()
        self._perform(self._profile.output_on)
        self._confirm_output(True)

    def output_off(self) -> None:
        """Switch off, and read back.

        Every command goes out, whatever becomes of the others.
        """
        for step in self._profile.output_off:
            self._send(step, {})
        self._confirm_output(False)

    def measure(self) -> TesterReading:
        """Read voltage, current and state, which also feeds the watchdog."""
        found = self._read("voltage", "current", "output", "trip", "voltage_limited")
        trip = f"its trip status is {found['trip']}" if found.get("trip") else None
        limited = bool(found.get("voltage_limited"))
        on = found["output"] and not trip
        return TesterReading(found["voltage"], found["current"], on, trip, limited)

    def _refuse_if_tripped(self) -> None:
        if status := self._read("trip").get("trip"):
            raise InstrumentError(
                f"it tripped, with status {status}. Find the cause, then clear it at the panel."
            )

    def _confirm_output(self, on: bool) -> None:
        if self._read("output")["output"] != on:
            raise InstrumentError(
                f"switching the output {'on' if on else 'off'} was refused. "
                "Check the command profile against the manual."
            )

    def _read(self, *names: str) -> dict[str, Any]:
        """A query that several of these share is sent once."""
        parts = {name: part for name in names if (part := getattr(self._profile, name))}
        found: dict[str, Any] = {}
        for query in dict.fromkeys(part.query for part in parts.values()):
            sharing = {name: part for name, part in parts.items() if part.query == query}
            found |= self._ask_fields(query, partial(self._parse, sharing))
        return found

    def _parse(self, parts: Mapping[str, ReplyField], reply: list[str]) -> dict[str, Any]:
        return {name: self._value(part, part.text_in(reply)) for name, part in parts.items()}

    def _value(self, part: ReplyField, text: str) -> float:
        if isinstance(part, Quantity):
            if (value := measurement(text)) in self._profile.sentinels:
                raise ValueError("a sentinel in place of a reading")
            return value * part.scale
        if isinstance(part, Flag):
            return int(measurement(text)) & part.mask
        assert isinstance(part, Output)
        if text.upper() not in map(str.upper, part.on + part.off):
            raise ValueError(f"{text!r} is in neither output.on nor output.off")
        return text.upper() not in map(str.upper, part.off)


def _rounded(**values: float) -> dict[str, float]:
    return {name: round(value, 4) for name, value in values.items()}
