"""Waveshare Modbus RTU Relay. From its wiki and public drivers; it has not met hardware."""

from collections.abc import Collection
from typing import ClassVar

from pydantic import Field

from drivers import modbus
from drivers.base import Board, LinkSettings
from drivers.errors import InstrumentError
from drivers.transport.link import Dialect

_ON, _OFF = 0xFF00, 0x0000
_PULSE_ON = 0x0200
_PULSE_STEP_S = 0.1
# Switch that one relay off; failing that, replace its pulse with the shortest.
_WAYS_TO_END_A_PULSE = ((0, _OFF, 0.0), (_PULSE_ON, 1, 1.5 * _PULSE_STEP_S))
_READ_VERSION = modbus.message(modbus.READ_REGISTERS, 0x8000, 1)
_ADVICE = "Check that the relay is in normal mode, and does not follow an input."


class WaveshareRelay(Board):
    """Drives a Waveshare relay board."""

    DEFAULTS: ClassVar = {"pause_s": 0.004}
    max_pulse_s = 0x7FFF * _PULSE_STEP_S

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        address: int = Field(1, ge=1, le=255)
        channels: int = Field(8, ge=1, le=32)

    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""
        return Dialect(
            "Waveshare relay board",
            modbus.rtu_frame(self.settings.address, _READ_VERSION),
            _answers_the_probe,
            self._reply_length,
        )

    def open(self) -> str:
        """Connect, check the identity and return it."""
        reply = self.link.open()
        self.read()
        version = "" if reply[1] & modbus.REFUSED else f" V{int.from_bytes(reply[3:5]) / 100:.2f}"
        return f"Waveshare Modbus RTU Relay{version}, address {self.settings.address}"

    def read(self) -> frozenset[int]:
        """Return the channels that the board says are on."""
        coils = self.query(modbus.READ_COILS, 0, self.channels)
        return self._on_in(int.from_bytes(coils, "little"))

    def set(self, channel: int, on: bool) -> None:
        """Switch one channel, and read it back."""
        self._bits([channel])
        self.query(modbus.WRITE_COIL, channel - 1, _ON if on else _OFF)
        self._settle({channel} if on else frozenset(), among={channel})

    def write(self, on: Collection[int]) -> None:
        """Switch these channels on and all others off, and read them back."""
        coils = self._bits(on).to_bytes((self.channels + 7) // 8, "little")
        self.query(modbus.WRITE_COILS, 0, self.channels, coils)
        self._settle(on, among=range(1, self.channels + 1))

    def pulse(self, channel: int, duration_s: float) -> None:
        """Switch a channel on for a time that the board itself keeps."""
        self._bits([channel])
        if not _PULSE_STEP_S / 2 < duration_s <= self.max_pulse_s:
            raise InstrumentError(
                f"a pulse lasts 0.1 to {self.max_pulse_s:.1f} s, not {duration_s:g} s."
            )
        steps, sent_s = round(duration_s / _PULSE_STEP_S), self._clock.now()
        self.query(modbus.WRITE_COIL, _PULSE_ON + channel - 1, steps)
        found = self.read() & {channel}
        if self._clock.now() - sent_s < (steps - 1) * _PULSE_STEP_S:
            self._confirm({channel}, found, _ADVICE)

    def _settle(self, wanted: Collection[int], among: Collection[int]) -> None:
        """Read back. What ends a running pulse is not documented, so try each way in turn."""
        found = self.read().intersection(among)
        for offset, value, wait_s in _WAYS_TO_END_A_PULSE:
            if stuck := sorted(found.difference(wanted)):
                for channel in stuck:
                    self.query(modbus.WRITE_COIL, offset + channel - 1, value)
                self._wait(wait_s)
                found = self.read().intersection(among)
        self._confirm(wanted, found, _ADVICE)

    def query(self, function: int, address: int, value: int, data: bytes = b"") -> bytes:
        """Send a request, and return the data in its reply."""
        request = modbus.message(function, address, value, data)

        def parse(frame: bytes) -> bytes:
            if not modbus.is_intact(frame):
                raise ValueError("bad CRC")
            return modbus.answer(request, frame[1:-2])

        return self.link.ask(modbus.rtu_frame(self.settings.address, request), parse)

    def _reply_length(self, data: bytes) -> int:
        """A byte that cannot start a frame counts as one, to be dropped."""
        if data[0] != self.settings.address:
            return 1
        if len(data) < 3:
            return 0
        if data[1] in (modbus.READ_COILS, modbus.READ_REGISTERS) and data[2] <= 4:
            return 5 + data[2]
        if data[1] in (modbus.WRITE_COIL, modbus.WRITE_COILS):
            return 8
        return 5 if modbus.REFUSED < data[1] <= modbus.REFUSED | modbus.WRITE_COILS else 1


def _answers_the_probe(frame: bytes) -> bool:
    """A refusal will do, as early firmware may keep its version in another register."""
    return modbus.is_intact(frame) and frame[1] & ~modbus.REFUSED == modbus.READ_REGISTERS
