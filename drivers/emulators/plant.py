"""What stands behind each emulator: the bench plugs a virtual pack in here."""

from collections.abc import Sequence
from typing import Protocol

from drivers.roles import Channel


class Terminals(Protocol):
    """The plant behind a tester, a load or a supply."""

    def drive(self, current_a: float, min_v: float, max_v: float) -> None:
        """Hold this current, clipped towards zero to stay inside the window. Off is 0 A."""

    def terminals(self) -> tuple[float, float]:
        """Return the measured voltage and current."""


class Inputs(Protocol):
    """The plant behind a logger."""

    def read(self, channels: Sequence[Channel]) -> Sequence[float]:
        """Return volts or Celsius at each input, and NaN where nothing is connected."""


class Contacts(Protocol):
    """The plant behind a relay or gate board."""

    def switch(self, on: frozenset[int]) -> None:
        """Take note of the channels that are now on, counted from 1. Called at every change."""


class Air(Protocol):
    """The plant behind a chamber."""

    def set_air(self, target_c: float) -> None:
        """Start moving the air towards this temperature."""

    def air_c(self) -> float:
        """Return the air's temperature."""
