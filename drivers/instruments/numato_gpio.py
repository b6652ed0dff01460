"""Numato 16-channel USB GPIO. From the vendor's sample code; it has not met hardware."""

from collections.abc import Collection

from pydantic import Field

from drivers.instruments.numato import ADVICE, NumatoBoard, NumatoSettings


class NumatoGpio(NumatoBoard):
    """Drives a Numato GPIO board.

    Channel 1 is GPIO 0. `gpio read` is never sent, as it turns a pin into an input.
    """

    MODEL = "Numato USB GPIO"
    _are_outputs = False

    class Settings(NumatoSettings):
        """The keys of its table in a bench file."""

        channels: int = Field(16, ge=1, le=16)

    def open(self) -> str:
        """Connect, check the identity and return it."""
        self._are_outputs = False
        identity = super().open()
        self.query("gpio notify off")
        self.read()
        return identity

    def read(self) -> frozenset[int]:
        """Return the channels that the board says are on."""
        return self._read_all("gpio readall")

    def set(self, channel: int, on: bool) -> None:
        """Switch one channel, and read it back."""
        self._bits([channel])
        self.write(self.read() | {channel} if on else self.read() - {channel})

    def write(self, on: Collection[int]) -> None:
        """Switch these channels on and all others off, and read them back."""
        levels = f"gpio writeall {self._bits(on):04x}"
        were_outputs, self._are_outputs = self._are_outputs, False
        if not were_outputs:
            # The levels go first too, so that no pin drives an old one as it becomes an output.
            for command in (
                f"gpio iomask {(1 << self.channels) - 1:04x}",
                levels,
                "gpio iodir 0000",
            ):
                self.query(command, "")
        self.query(levels, "")
        self._confirm(on, self.read(), f"{ADVICE} It may also have lost power.")
        self._are_outputs = True
