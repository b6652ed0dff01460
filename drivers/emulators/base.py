"""What every emulator has: a way to cut bytes into messages, timers, and fault switches."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from drivers.clock import Clock
from drivers.errors import SettingsError

LINK_FAULTS = ("late_reply", "split_reply", "missing_reply", "garbled_reply", "idle_disconnect")


class Emulator(ABC):
    """Base of an emulator, which answers messages as an instrument does."""

    FAULTS: ClassVar[tuple[str, ...]] = LINK_FAULTS
    """The fault switches that apply to it."""
    SECOND_CLIENT: ClassVar[Literal["served", "refused", "evicts"]] = "refused"
    _MESSAGE_END: ClassVar[bytes] = b"\n"
    is_serial = False
    """A serial instrument cannot see a reconnection, so a late reply outlives one."""
    idle_s = math.inf
    """It drops a connection that is idle for this long."""
    reply_s = 0.005
    """How long it takes over any request that it answers."""
    deaf_s = 0.0
    """It drops a message that comes this soon after one that it did not answer."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._faults: dict[str, float] = {}

    def set_fault(self, name: str, times: int | None = None) -> None:
        """Misbehave at the next `times` chances, or until the fault is cleared."""
        if name not in self.FAULTS:
            raise SettingsError(f"it has no fault {name!r}; choose from {', '.join(self.FAULTS)}.")
        self._faults[name] = math.inf if times is None else times

    def clear_fault(self, name: str) -> None:
        """Switch a fault off."""
        self.set_fault(name, 0)

    def misbehaves(self, name: str) -> bool:
        """Tell whether this fault strikes now, and use up one of its times."""
        if name not in self._faults or self._faults[name] <= 0:
            return False
        self._faults[name] -= 1
        return True

    @property
    def is_healthy(self) -> bool:
        """Whether every fault switch is off."""
        return not any(self._faults.values())

    def message_length(self, data: bytes) -> int:
        """Return the length of the first message, or 0 if it is too early to say."""
        return data.find(self._MESSAGE_END) + 1

    @abstractmethod
    def respond(self, message: bytes) -> bytes:
        """Act on one whole message, and return the reply, which may be empty."""

    def reply_time_s(self, message: bytes, reply: bytes) -> float:
        """Return the time from this message to the end of its reply."""
        return self.reply_s

    def due_s(self) -> float:
        """Return when it next must act, or infinity."""
        return math.inf

    def tick(self) -> None:  # noqa: B027
        """Do what falls due with no traffic."""
