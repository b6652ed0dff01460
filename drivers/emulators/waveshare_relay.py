"""A Waveshare Modbus RTU Relay. What it does to a running pulse is unconfirmed, hence options."""

import math
import struct
from typing import Literal

from drivers import modbus
from drivers.clock import Clock
from drivers.emulators.base import LINK_FAULTS, Emulator
from drivers.emulators.plant import Contacts

_ON, _OFF, _TOGGLE = 0xFF00, 0x0000, 0x5500
_ALL, _PULSE_ON, _PULSE_OFF = 0x00FF, 0x0200, 0x0400
_BROADCAST = 0
_BYTE_S = 10 / 9600  # 8N1


class WaveshareRelay(Emulator):
    """Emulates a Waveshare relay board."""

    FAULTS = (*LINK_FAULTS, "rejected_setting", "bad_crc", "echo_without_action")
    is_serial = True
    reply_s = 0.0

    def __init__(
        self,
        plant: Contacts,
        clock: Clock,
        *,
        channels: int = 8,
        address: int = 1,
        second_pulse: Literal["restarts", "ignored"] = "restarts",
        off_cancels_pulse: bool = True,
        version_register: int = 0x8000,
    ) -> None:
        super().__init__(clock)
        self._plant, self._channels, self._address = plant, channels, address
        self._restarts = {"restarts": True, "ignored": False}[second_pulse]
        self._off_cancels_pulse = off_cancels_pulse
        self._registers = {version_register: 300, 0x4000: address}
        self.on: frozenset[int] = frozenset()
        self._pulses: dict[int, tuple[float, bool]] = {}
        """When each channel's ends, and its state after."""

    def reply_time_s(self, message: bytes, reply: bytes) -> float:
        """Return the time from this message to the end of its reply."""
        return self.reply_s + (len(message) + len(reply)) * _BYTE_S

    def due_s(self) -> float:
        """Return when it next must act, or infinity."""
        return min((end_s for end_s, _ in self._pulses.values()), default=math.inf)

    def tick(self) -> None:
        """Do what falls due with no traffic."""
        if self._pulses and (now_s := self.clock.now()) >= self.due_s():
            ended = [channel for channel, (end_s, _) in self._pulses.items() if end_s <= now_s]
            self._switch({channel: self._pulses.pop(channel)[1] for channel in ended})

    def message_length(self, data: bytes) -> int:
        """Return the length of the first frame.

        Silence ends a frame on the real line, and here the end of what has come.
        """
        several = len(data) > 6 and data[1] in (modbus.WRITE_COILS, modbus.WRITE_REGISTERS)
        length = 9 + data[6] if several else 8
        return length if modbus.is_intact(data[:length]) and len(data) > length else len(data)

    def respond(self, message: bytes) -> bytes:
        """Act on one whole message, and return the reply."""
        if not modbus.is_intact(message) or message[0] not in (self._address, _BROADCAST):
            return b""
        request = message[1:-2]
        reply = self._answer(request) if len(request) >= 5 else modbus.BAD_VALUE
        if isinstance(reply, int):
            reply = bytes([request[0] | modbus.REFUSED, reply])
        if message[0] == _BROADCAST:
            return b""
        frame = modbus.rtu_frame(self._address, reply)
        return frame[:-1] + bytes([frame[-1] ^ 0xFF]) if self.misbehaves("bad_crc") else frame

    def _answer(self, request: bytes) -> bytes | int:
        """The reply, or the code of a refusal."""
        function, address, value = struct.unpack_from(">BHH", request)
        if function == modbus.READ_REGISTERS:
            found = self._registers.get(address) if value == 1 else None
            return modbus.BAD_ADDRESS if found is None else struct.pack(">BBH", function, 2, found)
        if function not in (modbus.READ_COILS, modbus.WRITE_COIL, modbus.WRITE_COILS):
            return modbus.BAD_FUNCTION
        if function != modbus.WRITE_COIL and not address < address + value <= self._channels:
            return modbus.BAD_ADDRESS
        size = (value + 7) // 8
        if function == modbus.READ_COILS:
            coils = sum(1 << n for n in range(value) if address + n + 1 in self.on)
            return bytes([function, size]) + coils.to_bytes(size, "little")
        if self.misbehaves("rejected_setting"):
            return modbus.BAD_VALUE
        if self.misbehaves("echo_without_action"):
            return request[:5]
        if function == modbus.WRITE_COIL:
            return self._write_coil(address, value) or request
        if len(request) != 6 + size:
            return modbus.BAD_VALUE
        coils = int.from_bytes(request[6:], "little")
        self._write({address + n + 1: bool(coils >> n & 1) for n in range(value)})
        return request[:5]

    def _write_coil(self, address: int, value: int) -> int | None:
        page, channel = address & 0xFF00, (address & 0xFF) + 1
        if address != _ALL and (channel > self._channels or page not in (0, _PULSE_ON, _PULSE_OFF)):
            return modbus.BAD_ADDRESS
        if not (1 <= value <= 0x7FFF if page else value in (_ON, _OFF, _TOGGLE)):
            return modbus.BAD_VALUE
        if not page:
            targets = range(1, self._channels + 1) if address == _ALL else [channel]
            self._write({n: n not in self.on if value == _TOGGLE else bool(value) for n in targets})
        elif self._restarts or channel not in self._pulses:
            self._pulses[channel] = self.clock.now() + value / 10, page == _PULSE_OFF
            self._switch({channel: page == _PULSE_ON})
        return None

    def _write(self, states: dict[int, bool]) -> None:
        if self._off_cancels_pulse:
            self._pulses = {n: pulse for n, pulse in self._pulses.items() if n not in states}
        self._switch({n: on for n, on in states.items() if n not in self._pulses})

    def _switch(self, states: dict[int, bool]) -> None:
        on = frozenset(n for n in self.on | states.keys() if states.get(n, True))
        if on != self.on:
            self.on = on
            self._plant.switch(on)
