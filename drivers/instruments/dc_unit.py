"""What the drivers of loads and bench supplies share.

These units take one command a line, and clamp or drop a setting without an error, so each is
read back. `*RST` is never sent: it leaves some outputs on, and turns a load's Von latch back on.
"""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from drivers.base import LinkSettings, TextDriver
from drivers.clock import Clock
from drivers.envelope import Envelope
from drivers.errors import InstrumentError
from drivers.roles import TesterLimits
from drivers.scpi import SECOND_LOOK_S, number, state, word
from drivers.transport.link import Dialect
from drivers.transport.ports import is_serial_address

# The coarsest models set and show steps of 10 mV and 10 mA.
_STEP = 0.0101


class DcUnitSettings(LinkSettings):
    """The keys of a load or a supply. `sense` selects its remote sense terminals."""

    sense: bool = False


class DcUnitDriver(TextDriver):
    """Base of a load's or a supply's driver."""

    Settings = DcUnitSettings
    SERIAL_END: ClassVar[str] = "\n"
    """What ends a command on RS-232."""
    setting_s = 0.02
    reading_age_s = 0.0
    _identity = ""

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._envelope = Envelope()
        self._confirmed: dict[str, str] = {}
        """The command that is known to be in force, by the query that reads it back."""

    def dialect(self) -> Dialect:
        """Describe the protocol, with the line ending that the port requires."""
        if is_serial_address(self.settings.port.strip()):
            self._send_end = self.SERIAL_END
        return super().dialect()

    def open(self) -> str:
        """Connect, check the identity and return it."""
        self._identity = super().open()
        return self._identity

    def arm(self, limits: TesterLimits) -> None:
        """Switch off, refuse limits past its ratings, and set and read back its own stops."""
        self._envelope.prepare(limits)
        self.output_off()
        self._refuse_if_tripped()
        self._set_up(limits)
        self._envelope.limits = limits

    def output_on(self) -> None:
        """Switch on and read back, unless it shows a trip."""
        self._envelope.armed()
        self._refuse_if_tripped()
        self._switch("ON")

    def output_off(self) -> None:
        """Switch off and read back."""
        self._confirmed = {}
        self._switch("OFF")

    @abstractmethod
    def _set_up(self, limits: TesterLimits) -> None: ...

    @abstractmethod
    def _switch(self, position: str) -> None: ...

    def _trip(self) -> str | None:
        return None

    def _finish_setting(self) -> None:
        """Wait until it can take the next message."""

    @property
    def _model(self) -> str:
        """Such as `DL3021`, without the letters after it."""
        found = re.search(self.IDENTITY, self._identity)
        return found[1] if found else ""

    def _refuse_if_tripped(self) -> None:
        if trip := self._trip():
            raise InstrumentError(
                f"it tripped: {trip}. Find the cause, then clear it at the panel."
            )

    def _set(
        self, command: str, query: str, parse: Callable[[str], Any], agrees: Callable[[Any], bool]
    ) -> None:
        self.send(command)
        self._finish_setting()
        if agrees(self.query(query, parse)):
            return
        self._wait(SECOND_LOOK_S)
        if not agrees(found := self.query(query, parse)):
            raise InstrumentError(
                f"{command!r} was refused or clamped: {query!r} gives {found}. Check the limits "
                "against its ratings, and that no timer or test is running at its panel."
            )

    def _set_word(self, header: str, value: str, shown: str | None = None) -> None:
        self._set(f"{header} {value}", f"{header}?", word, lambda w: w.startswith(shown or value))

    def _set_flag(self, header: str, on: bool) -> None:
        self._set(f"{header} {'ON' if on else 'OFF'}", f"{header}?", state, lambda s: s == on)

    def _set_number(self, header: str, value: float) -> None:
        """Skip it if it is known to be in force."""
        command, query = f"{header} {value + 0.0:.3f}", f"{header}?"
        if self._confirmed.pop(query, None) != command:
            self._set(command, query, number, lambda v: math.isclose(v, value, abs_tol=_STEP))
        self._confirmed[query] = command


class LoadDriver(DcUnitDriver):
    """Base of a load's driver."""

    _LEVEL: ClassVar[str]
    _WATTS: ClassVar[Mapping[str, float]]

    def sink(self, current_a: float) -> None:
        """Set the current that it draws while it is on, and read it back."""
        self._envelope.edge_v(-_magnitude(current_a), None)
        self._set_number(self._LEVEL, current_a)

    def _check_power(self, limits: TesterLimits) -> None:
        if limits.max_v * limits.max_discharge_a > (watts := self._WATTS[self._model]):
            raise InstrumentError(
                f"{limits.max_v:g} V at {limits.max_discharge_a:g} A is past its rating of "
                f"{watts:g} W. Lower the current, or use a larger model."
            )

    def _check_level(self, limits: TesterLimits) -> None:
        """With the input off, find out whether the largest current would be clamped."""
        self._set_number(self._LEVEL, limits.max_discharge_a)
        self._set_number(self._LEVEL, 0.0)


class SupplyDriver(DcUnitDriver):
    """Base of a supply's driver."""

    _SOURCE: ClassVar[str]
    """What stands before the channel's number in a setpoint's header."""

    def source(self, current_a: float, voltage_v: float) -> None:
        """Set the current and the voltage that it stays within, and read them back."""
        self._set_levels(current_a, self._envelope.edge_v(_magnitude(current_a), voltage_v))

    def _set_levels(self, current_a: float, voltage_v: float) -> None:
        source = f"{self._SOURCE}{self.settings.channel}"
        self._set_number(f"{source}:VOLT", math.floor(voltage_v * 1000 + 1e-6) / 1000)
        self._set_number(f"{source}:CURR", current_a)

    def _check_levels(self, limits: TesterLimits) -> None:
        """With the output off, find out whether the largest setpoints would be refused."""
        self._set_levels(limits.max_charge_a, limits.max_v)
        self._set_levels(0.0, limits.max_v)


def over_voltage_v(limits: TesterLimits) -> float:
    """Return a trip level well above the pack: it is coarse, and may short a supply's output."""
    return 1.1 * limits.trip_max_v + 0.5


def _magnitude(current_a: float) -> float:
    if current_a < 0:
        raise InstrumentError(f"give a load or a supply a positive current, not {current_a:g} A.")
    return current_a
