"""Numato's USB relay and GPIO boards. A bad command gets only its echo and the prompt."""

from abc import abstractmethod
from contextlib import suppress

from drivers.clock import Clock
from drivers.emulators.base import LINK_FAULTS, Emulator
from drivers.emulators.plant import Contacts


class _Console(Emulator):
    FAULTS = (*LINK_FAULTS, "echo_without_action")
    _MESSAGE_END = b"\r"
    is_serial = True

    def __init__(self, plant: Contacts, clock: Clock, channels: int, id: str) -> None:
        super().__init__(clock)
        self._plant, self._channels, self._id = plant, channels, id
        self._all = (1 << channels) - 1
        self._latch = 0
        self._inputs = 0
        self.on: frozenset[int] = frozenset()

    @abstractmethod
    def _run(self, words: list[str]) -> str | None:
        """Raises `ValueError` at a bad argument."""

    def respond(self, message: bytes) -> bytes:
        line = message.decode("latin-1").strip("\r\n")
        result, before = None, (self._latch, self._inputs)
        match line.split():
            case ["ver"]:
                result = "00000009"
            case ["id", "get"]:
                result = self._id
            case ["id", "set", label] if len(label) == 8:
                self._id = label
            case words:
                with suppress(ValueError):
                    result = self._run(words)
        if (self._latch, self._inputs) != before and self.misbehaves("echo_without_action"):
            self._latch, self._inputs = before
        driven = self._latch & ~self._inputs
        if (on := frozenset(n + 1 for n in range(self._channels) if driven >> n & 1)) != self.on:
            self.on = on
            self._plant.switch(on)
        lines = [line] if result is None else [line, result]
        return "\n\r".join([*lines, ">"]).encode("latin-1")

    def _bit(self, index: str) -> int:
        if len(index) != (2 if self._channels > 32 else 1) or index != index.upper():
            raise ValueError(index)
        if not 0 <= (number := int(index, 10 if self._channels > 32 else 32)) < self._channels:
            raise ValueError(index)
        return 1 << number

    def _from_hex(self, digits: str) -> int:
        if len(digits) != len(self._to_hex(0)) or not digits.isalnum():
            raise ValueError(digits)
        return int(digits, 16) & self._all

    def _to_hex(self, bits: int) -> str:
        return f"{bits:0{(self._channels + 3) // 4}X}"


class NumatoRelay(_Console):
    """Emulates a Numato relay board."""

    def __init__(self, plant: Contacts, clock: Clock, *, channels: int = 8, id: str = "00000000"):
        super().__init__(plant, clock, channels, id)

    def _run(self, words: list[str]) -> str | None:
        match words:
            case ["relay", "on", index]:
                self._latch |= self._bit(index)
            case ["relay", "off", index]:
                self._latch &= ~self._bit(index)
            case ["relay", "read", index]:
                return "on" if self._latch & self._bit(index) else "off"
            case ["relay", "readall"] if self._channels > 4:
                return self._to_hex(self._latch)
            case ["relay", "writeall", digits] if self._channels > 4:
                self._latch = self._from_hex(digits)
            case ["reset"]:
                self._latch = 0
        return None


class NumatoGpio(_Console):
    """Its pins start as inputs, which the gates' pull-downs hold off."""

    def __init__(self, plant: Contacts, clock: Clock, *, id: str = "00000000") -> None:
        super().__init__(plant, clock, 16, id)
        self._inputs = self._mask = self._all

    def _run(self, words: list[str]) -> str | None:
        match words:
            case ["gpio", ("set" | "clear") as action, index]:
                bit = self._bit(index)
                self._latch = self._latch | bit if action == "set" else self._latch & ~bit
                self._inputs &= ~bit
            case ["gpio", "read", index]:
                self._inputs |= self._bit(index)
                return "0"
            case ["gpio", "readall"]:
                return self._to_hex(self._latch & ~self._inputs)
            case ["gpio", "iomask", digits]:
                self._mask = self._from_hex(digits)
            case ["gpio", "iodir", digits]:
                self._inputs = self._masked(self._inputs, digits)
            case ["gpio", "writeall", digits]:
                self._latch = self._masked(self._latch, digits)
            case ["gpio", "notify", ("on" | "off") as state]:
                return f"gpio notify {'enabled' if state == 'on' else 'disabled'}"
        return None

    def _masked(self, old: int, digits: str) -> int:
        return old & ~self._mask | self._from_hex(digits) & self._mask
