"""Failures that `packbench emulate` can stage, so that a lab can rehearse them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from bench.config.channels import WiredChannel
from bench.virtual.emulation import EmulatedRig
from packbench.errors import InputError, did_you_mean

_SLOWEST_S = 60.0


@dataclass
class Mishaps:
    """The failures to stage, and when."""

    trip_after_s: float | None = None
    """Counted from when the output comes on, as is `open_after_s`."""
    welds: Sequence[int] = ()
    reply_s: Mapping[str, float] = field(default_factory=dict)
    open_after_s: float | None = None
    _on_since_s: float | None = None

    @classmethod
    def parse(
        cls,
        trip_after_s: float | None,
        welds: Sequence[int],
        slow: Sequence[str],
        open_after_s: float | None = None,
    ) -> Self:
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
        return cls(trip_after_s, welds, reply_s, open_after_s)

    def prepare(self, rig: EmulatedRig) -> None:
        """Stage those that hold from the start, and refuse what this rig cannot have."""
        for name, seconds in self.reply_s.items():
            if name not in rig.emulators:
                hint = did_you_mean(name, rig.emulators)
                raise InputError(f"--slow: the rig has no {name}. {hint}")
            rig.emulators[name].reply_s = seconds
        wired = [relay.channel for _, relay in rig.bench.wired_faults()]
        wired += (rig.bench.contactor() or ())[1:]
        if unknown := set(self.welds) - set(wired):
            raise InputError(f"--weld: nothing is wired to relay {min(unknown)}. Choose {wired}.")
        for board in rig.boards:
            board.welding = frozenset(self.welds)
        if self.open_after_s is not None and not _interlocks(rig):
            raise InputError("--open-after: the rig has no [[logger.interlock]]. Add one.")

    def update(self, rig: EmulatedRig, now_s: float) -> None:
        """Trip the tester and open the interlocks, when their time has come."""
        if self.trip_after_s is None and self.open_after_s is None:
            return
        if not rig.truth()["output_on"]:
            self._on_since_s = None
            return
        self._on_since_s = now_s if self._on_since_s is None else self._on_since_s
        on_for_s = now_s - self._on_since_s
        if self.trip_after_s is not None and on_for_s >= self.trip_after_s:
            (rig.emulators.get("tester") or rig.emulators["load"]).set_fault("trip", 1)
            self.trip_after_s = None
        if self.open_after_s is not None and on_for_s >= self.open_after_s:
            for channel in _interlocks(rig):
                rig.plants[channel.instrument].values[channel.signal] = 0.0


def _interlocks(rig: EmulatedRig) -> list[WiredChannel]:
    return [channel for channel in rig.bench.channels() if channel.is_interlock]
