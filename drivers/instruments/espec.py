"""Espec chambers (P300, SCP-220, GL). From the vendor's library; it has not met hardware."""

import math
from collections.abc import Callable
from typing import ClassVar, TypeVar

from pydantic import Field

from drivers.base import LinkSettings, TextDriver, finder
from drivers.errors import InstrumentError
from drivers.scpi import number, word
from drivers.transport.link import Dialect

T = TypeVar("T")

_SETTING_PAUSE_S = 0.5
# The sensors' types, the controller and the top temperature, as in "T,T,GL,185.0".
_TYPE = r"^(?!OK|NA)[A-Z]\w*\s*,.*,\s*\d+\.\d+\s*$"


class Espec(TextDriver):
    """Drives an Espec chamber."""

    MODEL = "Espec chamber"
    DEFAULTS: ClassVar = {"pause_s": 0.2}
    _send_end = "\r\n"

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        address: int | None = Field(None, ge=1, le=16)

    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""
        return Dialect(self.MODEL, self._line("TYPE?"), finder(_TYPE), b"\n")

    def open(self) -> str:
        """Connect, check the identity and return it."""
        kind = super().open()
        return f"Espec {self._query('ROM?', str)} ({kind})"

    def set_temperature(self, temperature_c: float) -> None:
        """Set the target, and start the chamber."""
        if not math.isfinite(temperature_c):
            raise InstrumentError(f"{temperature_c} is not a temperature.")
        target = f"{temperature_c:.1f}"
        self._set(f"TEMP, S{target}")
        if (found_c := self._query("TEMP?", _setpoint)) != float(target):
            raise InstrumentError(f"it answered but did not act: its setpoint is {found_c:g} C.")
        self._set("MODE,CONSTANT")
        if (mode := self._query("MODE?", word)) != "CONSTANT":
            raise InstrumentError(f"it answered but did not act: its mode is {mode}.")

    def temperature_c(self) -> float:
        """Return the measured air temperature."""
        air_c, alarms = self._query("MON?", _air_and_alarms)
        if alarms:
            codes = self._query("ALARM?", str).partition(",")[2]
            raise InstrumentError(f"it tripped, with alarm {codes}. See its panel.")
        return air_c

    def _line(self, command: str) -> bytes:
        address = self.settings.address
        return super()._line(f"{address},{command}" if address else command)

    def _query(self, command: str, parse: Callable[[str], T]) -> T:
        def unless_refused(reply: str) -> T:
            if reply.startswith("NA"):
                raise InstrumentError(
                    f"{command!r} was refused: {reply.partition(':')[2].strip()}. Check the "
                    "chamber's own limits, and that its panel allows remote changes."
                )
            return parse(reply)

        return self.query(command, unless_refused)

    def _set(self, command: str) -> None:
        self._query(command, _accepted)
        self.link.rest(_SETTING_PAUSE_S)


def _accepted(reply: str) -> None:
    if not reply.startswith("OK"):
        raise ValueError("neither OK nor NA")


def _setpoint(reply: str) -> float:
    _, setpoint, _, _ = reply.split(",")
    return number(setpoint)


def _air_and_alarms(reply: str) -> tuple[float, int]:
    air, *_, mode, alarms = reply.split(",")
    if not mode.strip()[:1].isalpha():
        raise ValueError("it names no mode")
    return number(air), int(alarms)
