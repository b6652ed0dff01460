"""Keysight DAQ970A and DAQ973A. From pages of the programming guide; it has not met hardware."""

from typing import ClassVar

from drivers.errors import LinkError
from drivers.instruments.keysight_34970a import Keysight34970a, card_name


class KeysightDaq970a(Keysight34970a):
    """Drives the 34970A's successor, which takes the same commands and other cards."""

    MODEL = "Keysight DAQ970A or DAQ973A"
    IDENTITY = r",DAQ97[03]A,"
    _CARD_CHANNELS: ClassVar = {"DAQM901A": 20, "DAQM902A": 16}

    def _zero_once(self, channels: str) -> None:
        """Autozero stays on, as its command on this model is unconfirmed."""

    def _card_in(self, slot: int) -> str:
        """Whether the first slot is called 1 or 100 is unconfirmed, so both are tried."""
        try:
            return self.query(f"SYST:CTYP? {slot}", card_name)
        except LinkError:
            self._do("*CLS")
            return super()._card_in(slot)
