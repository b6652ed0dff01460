"""Numato USB relay boards. From the vendor's sample code; it has not met hardware."""

import string
from collections.abc import Collection
from typing import Literal

from pydantic import Field

from drivers.instruments.numato import ADVICE, NumatoBoard, NumatoSettings

# Some boards of up to this many relays lack `readall` and `writeall`.
_SMALL_BOARD = 4
_LETTERED_BOARD = 32


class NumatoRelay(NumatoBoard):
    """Drives a Numato relay board.

    Channel 1 is relay 0. It cannot time a pulse, so a relay stays on if the host dies.
    """

    MODEL = "Numato USB relay board"

    class Settings(NumatoSettings):
        """The keys of its table in a bench file."""

        channels: int = Field(8, ge=1, le=64)
        index_digits: Literal[2, 3] | None = None

    def open(self) -> str:
        """Connect, check the identity and return it."""
        identity = super().open()
        self.read()
        return identity

    def read(self) -> frozenset[int]:
        """Return the channels that the board says are on."""
        if self.channels > _SMALL_BOARD:
            return self._read_all("relay readall")
        return frozenset(filter(self._is_on, range(1, self.channels + 1)))

    def set(self, channel: int, on: bool) -> None:
        """Switch one channel, and read it back."""
        self._bits([channel])
        self._switch(channel, on)
        self._confirm([channel] * on, [channel] * self._is_on(channel), ADVICE)

    def write(self, on: Collection[int]) -> None:
        """Switch these channels on and all others off, and read them back."""
        bits = self._bits(on)
        if self.channels > _SMALL_BOARD:
            self.query(f"relay writeall {bits:0{(self.channels + 3) // 4}x}", "")
        else:
            for channel in sorted(range(1, self.channels + 1), key=lambda channel: channel in on):
                self._switch(channel, channel in on)
        self._confirm(on, self.read(), ADVICE)

    def _switch(self, channel: int, on: bool) -> None:
        self.query(f"relay {'on' if on else 'off'} {self._index(channel)}", "")

    def _is_on(self, channel: int) -> bool:
        return self.query(f"relay read {self._index(channel)}", "on|off") == "on"

    def _index(self, channel: int) -> str:
        if self.settings.index_digits or self.channels > _LETTERED_BOARD:
            return f"{channel - 1:0{self.settings.index_digits or 2}}"
        return (string.digits + string.ascii_uppercase)[channel - 1]
