"""A LabJack T7's digital lines and watchdog, on Modbus TCP."""

import math
import struct

from drivers import modbus
from drivers.clock import Clock
from drivers.emulators.modbus_tcp import ModbusTcpEmulator
from drivers.emulators.plant import Contacts

_LINES = 23
_EVERY_LINE = (1 << _LINES) - 1
_ONE_LINE, _STATE, _DIRECTION, _SHIELD = 2000, 2800, 2850, 2900
_WATCHDOG, _TIMEOUT, _STRICT, _KEY, _FEED = 61600, 61604, 61610, 61612, 61614
_REBOOT, _SET_LINES, _THEN_STATE, _THEN_DIRECTION, _THEN_SHIELD = 61620, 61630, 61632, 61634, 61636
_STORED = (_WATCHDOG, _TIMEOUT, 61606, _STRICT, _KEY, _REBOOT, *range(_SET_LINES, 61638, 2))
_CONSTANTS = {
    55100: bytes.fromhex("00112233"),
    60000: struct.pack(">f", 7),
    60004: struct.pack(">f", 1.0299),
    60028: (470000001).to_bytes(4),
}


class LabjackT7(ModbusTcpEmulator):
    """Emulates a T7 with `channels` lines wired so that an input is off.

    That is an active-low stage on each or, without `active_low`, a pull-down.
    """

    FAULTS = (*ModbusTcpEmulator.FAULTS, "reboot")
    reply_s = 0.002

    def __init__(
        self, plant: Contacts, clock: Clock, *, channels: int = 8, active_low: bool = True
    ) -> None:
        super().__init__(clock)
        self._plant, self._channels, self._active_low = plant, channels, active_low
        self._registers = dict.fromkeys((_STATE, _DIRECTION, _SHIELD, *_STORED), 0)
        self._fed_s = clock.now()
        self.on: frozenset[int] = frozenset()
        self.stored_writes = 0
        """How often a setting that outlasts a reboot was written."""

    def due_s(self) -> float:
        """Return when the watchdog expires."""
        running = self._registers[_WATCHDOG] and self._registers[_TIMEOUT]
        return self._fed_s + self._registers[_TIMEOUT] if running else math.inf

    def tick(self) -> None:
        """Let the watchdog act, as it does again at each expiry."""
        registers, expired = self._registers, self.clock.now() >= self.due_s()
        if expired:
            self._fed_s = self.clock.now()
        if expired and registers[_SET_LINES]:
            self._merge(_STATE, registers[_THEN_STATE], registers[_THEN_SHIELD])
            self._merge(_DIRECTION, registers[_THEN_DIRECTION], registers[_THEN_SHIELD])
        if (expired and registers[_REBOOT]) or self.misbehaves("reboot"):
            registers[_SHIELD] = 0
            self._merge(_DIRECTION, 0, 0)
            self._merge(_STATE, 0, 0)

    def respond(self, message: bytes) -> bytes:
        """Act on a request. Outside strict mode, any request feeds the watchdog."""
        if not self._registers[_STRICT]:
            self._fed_s = self.clock.now()
        return super().respond(message)

    def _block_at(self, address: int) -> bytes:
        if 0 <= (line := address - _ONE_LINE) < _LINES:
            self._merge(_DIRECTION, 0, _EVERY_LINE ^ 1 << line)
            return (self._levels() >> line & 1).to_bytes(2)
        if address in self._registers:
            return (self._levels() if address == _STATE else self._registers[address]).to_bytes(4)
        return _CONSTANTS.get(address, b"")

    def _write(self, address: int, data: bytes) -> int | None:
        registers, value = self._registers, int.from_bytes(data)
        if len(data) != 4 or address not in (*registers, _FEED):
            return modbus.BAD_ADDRESS
        if address in (_STATE, _DIRECTION):
            self._merge(address, value, registers[_SHIELD])
        elif address in _STORED[1:] and registers[_WATCHDOG]:
            return modbus.BAD_VALUE  # Assumed: the maker only says to switch it off first.
        elif address != _FEED:
            registers[address] = value
            self.stored_writes += address in _STORED
        if address == _WATCHDOG or (address, value) == (_FEED, registers[_KEY]):
            self._fed_s = self.clock.now()
        return None

    def _levels(self) -> int:
        outputs = self._registers[_DIRECTION]
        pulled_up = _EVERY_LINE if self._active_low else _EVERY_LINE ^ ((1 << self._channels) - 1)
        return self._registers[_STATE] & outputs | pulled_up & ~outputs

    def _merge(self, register: int, value: int, shield: int) -> None:
        old = self._registers[register]
        self._registers[register] = (old & shield | value & ~shield) & _EVERY_LINE
        levels = self._levels()
        on = frozenset(n + 1 for n in range(self._channels) if levels >> n & 1 != self._active_low)
        if on != self.on:
            self.on = on
            self._plant.switch(on)
