"""A Watlow F4T with one loop, on Modbus TCP."""

import math
import struct

from drivers import modbus
from drivers.clock import Clock
from drivers.emulators.modbus_tcp import ModbusTcpEmulator
from drivers.emulators.plant import Air

_SETPOINT, _MODE, _UNIT = 2782, 2730, 6730
_AUTO, _OFF, _ON, _CELSIUS, _FAHRENHEIT = 10, 62, 63, 15, 30
_EVENTS = (16594, 16596, 16598, 16600)
_CHOICES = {
    _MODE: (_AUTO, 54, _OFF),
    _UNIT: (_CELSIUS, _FAHRENHEIT),
    **dict.fromkeys(_EVENTS, (_OFF, _ON)),
}
_RANGE_C = (-75.0, 185.0)


class WatlowF4t(ModbusTcpEmulator):
    """Emulates a Watlow F4T."""

    FAULTS = (*ModbusTcpEmulator.FAULTS, "no_data")

    def __init__(
        self, plant: Air, clock: Clock, *, fahrenheit: bool = True, start_event: int | None = None
    ) -> None:
        """With `start_event`, the chamber runs only while that event output is on."""
        super().__init__(clock)
        self._plant, self._start_event = plant, start_event
        self._setpoint_c = 23.0
        self._chosen = dict.fromkeys(_CHOICES, _OFF)
        self._chosen[_UNIT] = _FAHRENHEIT if fahrenheit else _CELSIUS

    def _block_at(self, address: int) -> bytes:
        if address in self._chosen:
            return self._chosen[address].to_bytes(2)
        if address in (_SETPOINT, 2810):
            return self._encode(self._setpoint_c)
        if address in (2820, 27586):
            return self._encode(math.nan if self.misbehaves("no_data") else self._plant.air_c())
        part_number = "F4T-EMULATOR".ljust(15, "\0").encode("utf-16-be")
        return {0: modbus.swap_words((124).to_bytes(4)), 16: part_number}.get(address, b"")

    def _write(self, address: int, data: bytes) -> int | None:
        if address == _SETPOINT and len(data) == 4:
            (value,) = struct.unpack(">f", modbus.swap_words(data))
            target_c = (value - 32) / 1.8 if self._chosen[_UNIT] == _FAHRENHEIT else value
            if not _RANGE_C[0] <= target_c <= _RANGE_C[1]:
                return modbus.BAD_VALUE
            self._setpoint_c = target_c
        elif address not in _CHOICES or len(data) != 2:
            return modbus.BAD_ADDRESS
        elif int.from_bytes(data) not in _CHOICES[address]:
            return modbus.BAD_VALUE
        else:
            self._chosen[address] = int.from_bytes(data)
        started = not self._start_event or self._chosen[_EVENTS[self._start_event - 1]] == _ON
        if started and self._chosen[_MODE] == _AUTO:
            self._plant.set_air(self._setpoint_c)
        return None

    def _encode(self, celsius: float) -> bytes:
        value = celsius * 1.8 + 32 if self._chosen[_UNIT] == _FAHRENHEIT else celsius
        return modbus.swap_words(struct.pack(">f", value))
