"""Failures that `packbench emulate` can stage, so that a lab can rehearse them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from bench.virtual.plant import RelayContacts
from drivers.emulators import Emulator
from packbench.errors import InputError, did_you_mean

_SLOWEST_S = 60.0


@dataclass
class Mishaps:
    trip_after_s: float | None = None
    """Counted from when the tester's output comes on."""
    welds: Sequence[int] = ()
    reply_s: Mapping[str, float] = field(default_factory=dict)
    _on_since_s: float | None = None

    @classmethod
    def parse(cls, trip_after_s: float | None, welds: Sequence[int], slow: Sequence[str]) -> Self:
        """Read the command's options."""
        reply_s = {}
        for text in slow:
            name, _, seconds = text.partition("=")
            try:
                reply_s[name.strip().lower()] = value = float(seconds)
            except ValueError:
                value = math.nan
            if not 0 <= value <= _SLOWEST_S:
                raise InputError(f"--slow {text}: give up to {_SLOWEST_S:g} s, as in logger=0.4.")
        return cls(trip_after_s, welds, reply_s)

    def prepare(self, emulators: Mapping[str, Emulator], relays: RelayContacts) -> None:
        """Stage those that hold from the start."""
        for name, seconds in self.reply_s.items():
            if name not in emulators:
                raise InputError(f"--slow: the rig has no {name}. {did_you_mean(name, emulators)}")
            emulators[name].reply_s = seconds
        wired = [relay.channel for relay in relays.wired]
        if unknown := set(self.welds) - set(wired):
            raise InputError(f"--weld: no fault is wired to relay {min(unknown)}. Choose {wired}.")
        relays.welding = frozenset(self.welds)

    def update(self, tester: Any, now_s: float) -> None:
        """Trip the tester when its time has come."""
        if self.trip_after_s is None or not tester.output_on:
            self._on_since_s = None
        elif self._on_since_s is None:
            self._on_since_s = now_s
        elif now_s - self._on_since_s >= self.trip_after_s:
            tester.set_fault("trip", 1)
            self.trip_after_s = None
