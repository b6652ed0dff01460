"""LabJack T7's digital lines, over Modbus TCP. From its register map; it has not met hardware."""

import struct
from collections.abc import Collection

from pydantic import Field

from drivers.base import Board, LinkSettings
from drivers.errors import InstrumentError
from drivers.instruments.modbus_tcp import ModbusTcpDriver

_PRODUCT, _FIRMWARE, _SERIAL = 60000, 60004, 60028
_STATE, _DIRECTION, _SHIELD = 2800, 2850, 2900
_WATCHDOG, _TIMEOUT, _STRICT, _STRICT_KEY, _FEED = 61600, 61604, 61610, 61612, 61614
_REBOOT, _SET_LINES, _THEN_STATE, _THEN_DIRECTION, _THEN_SHIELD = 61620, 61630, 61632, 61634, 61636
_KEY = 0x7062
_LINES = 23
_EVERY_LINE = (1 << _LINES) - 1
_LONGEST_TIMEOUT_S = 3600
_ADVICE = "Check active_low, that nothing else drives the line, and that its watchdog is fed."


class LabjackT7(ModbusTcpDriver, Board):
    """Drives lines from FIO0 up as channels, under the T7's watchdog.

    A line that is on is shielded from every write but the one that switches it off, so a line
    that the watchdog dropped never comes back. Single lines' registers are never read, as that
    turns them into inputs.
    """

    MODEL = "LabJack T7"
    IDENTITY = 55100, bytes.fromhex("00112233")
    _held: frozenset[int] = frozenset()
    """The channels that were switched on from here, and not off since."""

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        # It has no default, as the wrong one would make the safe state switch everything on.
        active_low: bool
        channels: int = Field(8, ge=1, le=_LINES)
        address: int = Field(1, ge=0, le=255)

    def open(self) -> str:
        """Connect, check that it is a T7, and return its identity."""
        self.link.open()
        (product,), (firmware,) = (
            struct.unpack(">f", self._read(register, 2)) for register in (_PRODUCT, _FIRMWARE)
        )
        if product != 7:
            raise InstrumentError(f"{self.settings.port} is a LabJack T{product:g}, not a T7.")
        return f"LabJack T7, serial {self._get(_SERIAL)}, firmware {firmware:.4f}"

    def read(self) -> frozenset[int]:
        """Return the channels whose terminals are at the active level."""
        return self._on_in(self._levels(self._get(_STATE)))

    def set(self, channel: int, on: bool) -> None:
        """Switch one channel, and read it back."""
        self._switch({channel} if on else (), among={channel})

    def write(self, on: Collection[int]) -> None:
        """Switch these channels on and all others off in one command, and read them back."""
        self._switch(on, among=range(1, self.channels + 1))

    def start_watchdog(self, timeout_s: float) -> None:
        """Have every channel go off after at most this long unfed. It outlasts a reboot."""
        if not 1 <= timeout_s <= _LONGEST_TIMEOUT_S:
            raise InstrumentError(
                f"its watchdog takes 1 to {_LONGEST_TIMEOUT_S} s, not {timeout_s:g} s."
            )
        ours = (1 << self.channels) - 1
        wanted = {
            _TIMEOUT: int(timeout_s),
            _STRICT: 1,
            _STRICT_KEY: _KEY,
            _REBOOT: 0,
            _SET_LINES: 1,
            _THEN_STATE: self._levels(0),
            _THEN_DIRECTION: ours,
            _THEN_SHIELD: _EVERY_LINE ^ ours,
        }
        # They may be kept in flash, which wears.
        changes = [(at, value) for at, value in wanted.items() if self._get(at) != value]
        if changes or self._get(_WATCHDOG) != 1:
            for register, value in ((_WATCHDOG, 0), *changes, (_WATCHDOG, 1)):
                self._put(register, value)
                if (found := self._get(register)) != value:
                    raise InstrumentError(
                        f"it answered but did not act: register {register} holds {found}, "
                        f"not {value}. Check its firmware's version."
                    )
        self._put(_FEED, _KEY)

    def feed_watchdog(self) -> None:
        """Start the timeout again, unless a channel has dropped."""
        if dropped := sorted(self._held - (self.read() & self._on_in(self._get(_DIRECTION)))):
            raise InstrumentError(
                f"channel {dropped[0]} has dropped: its watchdog expired, or it was restarted."
            )
        self._put(_FEED, _KEY)

    def _switch(self, on: Collection[int], among: Collection[int]) -> None:
        levels = self._levels(self._bits(on))
        self._held -= frozenset(among).difference(on)
        written = self._bits(frozenset(among) - self._held)
        self._put(_SHIELD, _EVERY_LINE ^ written)
        self._put(_STATE, levels)
        if written & ~self._get(_DIRECTION):
            # The levels went first too, so that no line drives an old one as it becomes an output.
            self._put(_DIRECTION, written)
            self._put(_STATE, levels)
        self._confirm(on, self.read().intersection(among), _ADVICE)
        self._held |= frozenset(on)

    def _levels(self, bits: int) -> int:
        """From the channels that are on to the lines that are high, or back."""
        return bits ^ ((1 << self.channels) - 1) if self.settings.active_low else bits

    def _get(self, register: int) -> int:
        return int.from_bytes(self._read(register, 2))

    def _put(self, register: int, value: int) -> None:
        self._write(register, value.to_bytes(4))
