"""What stands behind each emulator: the bench plugs a virtual pack in here."""

from collections.abc import Sequence
from typing import Protocol

from drivers.roles import Channel


class Terminals(Protocol):
    """Behind a tester."""

    def drive(self, current_a: float, min_v: float, max_v: float) -> None:
        """Hold this current, clipped towards zero to stay inside the window. Off is 0 A."""

    def terminals(self) -> tuple[float, float]:
        """Measured voltage and current."""


class Inputs(Protocol):
    """Behind a logger."""

    def read(self, channels: Sequence[Channel]) -> Sequence[float]:
        """Volts or Celsius at each input. NaN where nothing is connected."""


class Contacts(Protocol):
    """Behind a relay or gate board."""

    def switch(self, on: frozenset[int]) -> None:
        """These channels, counted from 1, are now on. Called at every change."""


class Air(Protocol):
    """Behind a chamber."""

    def set_air(self, target_c: float) -> None: ...

    def air_c(self) -> float: ...
