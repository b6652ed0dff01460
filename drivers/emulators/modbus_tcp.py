"""An emulator's side of Modbus TCP, for holding registers."""

import struct
from abc import abstractmethod
from typing import ClassVar

from drivers import modbus
from drivers.emulators.base import LINK_FAULTS, Emulator


class ModbusTcpEmulator(Emulator):
    """Base of an emulator whose state is a map of registers."""

    FAULTS: ClassVar[tuple[str, ...]] = (*LINK_FAULTS, "rejected_setting", "echo_without_action")
    SECOND_CLIENT = "served"

    def message_length(self, data: bytes) -> int:
        """Return the length of the first message, or 0 if it is too early to say."""
        return modbus.tcp_length(data)

    def respond(self, message: bytes) -> bytes:
        """Act on one whole message, and return the reply."""
        if len(request := message[modbus.TCP_HEADER.size :]) < 5:
            return b""
        transaction, _, _, unit = modbus.TCP_HEADER.unpack_from(message)
        if isinstance(reply := self._answer(request), int):
            reply = bytes([request[0] | modbus.REFUSED, reply])
        return modbus.tcp_frame(transaction, unit, reply)

    def _answer(self, request: bytes) -> bytes | int:
        """The reply, or the code of a refusal."""
        function, address, count = struct.unpack_from(">BHH", request)
        if function == modbus.READ_REGISTERS:
            data = self._block_at(address)[: 2 * count]
            if not count or len(data) < 2 * count:
                return modbus.BAD_ADDRESS
            return bytes([function, len(data)]) + data
        if function not in (modbus.WRITE_REGISTER, modbus.WRITE_REGISTERS):
            return modbus.BAD_FUNCTION
        if self.misbehaves("rejected_setting"):
            return modbus.BAD_VALUE
        if self.misbehaves("echo_without_action"):
            return request[:5]
        data = request[3:5] if function == modbus.WRITE_REGISTER else request[6:]
        return self._write(address, data) or request[:5]

    @abstractmethod
    def _block_at(self, address: int) -> bytes:
        """The value that starts at this register, or nothing."""

    @abstractmethod
    def _write(self, address: int, data: bytes) -> int | None:
        """Return the code of a refusal, if any."""
