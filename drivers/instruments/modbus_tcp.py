"""What the drivers that speak Modbus TCP share."""

from typing import ClassVar

from drivers import modbus
from drivers.base import Driver
from drivers.transport.link import Dialect


class ModbusTcpDriver(Driver):
    """Base of a driver that reads and writes holding registers, at the unit `settings.address`."""

    MODEL: ClassVar[str]
    IDENTITY: ClassVar[tuple[int, bytes]]
    """A register, and the constant that is found there."""
    _transaction = 0

    def dialect(self) -> Dialect:
        """Describe the protocol to the link.

        The probe reads the constant. It alone has transaction number 0.
        """
        unit, (register, constant) = self.settings.address, self.IDENTITY
        probe = modbus.message(modbus.READ_REGISTERS, register, len(constant) // 2)
        identity = bytes([modbus.READ_REGISTERS, len(constant)]) + constant
        return Dialect(
            self.MODEL,
            modbus.tcp_frame(0, unit, probe),
            lambda frame: frame == modbus.tcp_frame(0, unit, identity),
            modbus.tcp_length,
        )

    def _read(self, register: int, count: int) -> bytes:
        return self.query(modbus.message(modbus.READ_REGISTERS, register, count))

    def _write(self, register: int, data: bytes) -> None:
        self.query(modbus.message(modbus.WRITE_REGISTERS, register, len(data) // 2, data))

    def query(self, request: bytes) -> bytes:
        """Send a request, and return the data in its reply."""
        self._transaction = self._transaction % 0xFFFF + 1
        frame = modbus.tcp_frame(self._transaction, self.settings.address, request)

        def parse(reply: bytes) -> bytes:
            if reply[:4] != frame[:4]:
                raise ValueError("it answers another request")
            return modbus.answer(request, reply[modbus.TCP_HEADER.size :])

        return self.link.ask(frame, parse)
