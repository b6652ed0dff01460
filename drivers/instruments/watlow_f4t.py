"""Watlow F4T over Modbus TCP, data map 1. From its user's guide; it has not met hardware."""

import math
import struct

from pydantic import Field

from drivers import modbus
from drivers.base import LinkSettings
from drivers.errors import InstrumentError
from drivers.instruments.modbus_tcp import ModbusTcpDriver

_HARDWARE_ID, _F4T = 0, 124
_PART_NUMBER, _PART_NUMBER_LENGTH = 16, 15
_CONTROL_MODE, _AUTO = 2730, 10
_LINK_UNIT, _CELSIUS, _FAHRENHEIT = 6730, 15, 30
_FIRST_EVENT, _ON = 16594, 63
_BELIEVABLE_C = (-273.0, 2000.0)


class WatlowF4t(ModbusTcpDriver):
    """Drives a Watlow F4T."""

    MODEL = "Watlow F4T"
    IDENTITY = _HARDWARE_ID, modbus.swap_words(_F4T.to_bytes(4))

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        address: int = Field(1, ge=0, le=255)
        setpoint_register: int = Field(2782, ge=0, le=65534)
        temperature_register: int = Field(2820, ge=0, le=65534)
        mode_register: int = Field(_CONTROL_MODE, ge=0, le=65535)
        start_event: int | None = Field(None, ge=1, le=4)

    def open(self) -> str:
        """Connect, check the identity and return it."""
        self.link.open()
        part = self._read(_PART_NUMBER, _PART_NUMBER_LENGTH).replace(b"\0", b"")
        return f"Watlow F4T {part.decode('latin-1').strip()}"

    def set_temperature(self, temperature_c: float) -> None:
        """Set the target, and start the chamber."""
        if not _BELIEVABLE_C[0] < temperature_c < _BELIEVABLE_C[1]:
            raise InstrumentError(f"{temperature_c} is not a temperature.")
        target = temperature_c * 1.8 + 32 if self._speaks_fahrenheit() else temperature_c
        register = self.settings.setpoint_register
        self._write(register, modbus.swap_words(struct.pack(">f", target)))
        if not math.isclose(found := self._read_float(register), target, abs_tol=0.01):
            raise InstrumentError(
                f"it answered but did not act: its setpoint is {found:g}, not {target:g}. "
                "Check its setpoint limits."
            )
        self._choose(self.settings.mode_register, _AUTO)
        if event := self.settings.start_event:
            self._choose(_FIRST_EVENT + 2 * (event - 1), _ON)

    def temperature_c(self) -> float:
        """Return the measured air temperature."""
        fahrenheit = self._speaks_fahrenheit()
        value = self._read_float(self.settings.temperature_register)
        air_c = (value - 32) / 1.8 if fahrenheit else value
        if not _BELIEVABLE_C[0] < air_c < _BELIEVABLE_C[1]:
            raise InstrumentError(f"it gives no data, but {value:g}. Check its sensor.")
        return air_c

    def _speaks_fahrenheit(self) -> bool:
        """The link has a unit of its own, apart from the display's."""
        if (unit := int.from_bytes(self._read(_LINK_UNIT, 1))) not in (_CELSIUS, _FAHRENHEIT):
            raise InstrumentError(f"{unit} is no temperature unit. Set its Modbus data map to 1.")
        return unit == _FAHRENHEIT

    def _choose(self, register: int, choice: int) -> None:
        self._write(register, choice.to_bytes(2))
        if (found := int.from_bytes(self._read(register, 1))) != choice:
            raise InstrumentError(
                f"it answered but did not act: register {register} holds {found}, not {choice}."
            )

    def _read_float(self, register: int) -> float:
        return struct.unpack(">f", modbus.swap_words(self._read(register, 2)))[0]
