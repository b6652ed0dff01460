"""A Keysight DAQ970A: a 34972A with another identity and other cards."""

from collections.abc import Sequence

from drivers.clock import Clock
from drivers.emulators.keysight_34970a import Keysight34970a
from drivers.emulators.plant import Inputs
from drivers.emulators.scpi import choice


class KeysightDaq970a(Keysight34970a):
    """Emulates a DAQ970A. What it calls its slots is unconfirmed, hence `first_slot`."""

    _REPLY_END = "\n"

    def __init__(
        self,
        plant: Inputs,
        clock: Clock,
        *,
        cards: Sequence[str] = ("DAQM901A", "DAQM901A", "DAQM901A"),
        first_slot: int = 1,
    ) -> None:
        super().__init__(plant, clock, cards=cards, serial=False)
        self._slots = [str(n * first_slot) for n in (1, 2, 3)]

    def _identity(self) -> str:
        return "Keysight Technologies,DAQ970A,MY00000001,A.02.04-00.16-11.29-00.02-02-01"

    def _card_type(self, text: str) -> str:
        card = self._cards[self._slots.index(choice(text, *self._slots))]
        return f"Keysight Technologies,{card},0,0"
