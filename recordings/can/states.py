"""The changes of a BMS's flags and states, as a recording's events hold them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from recordings.model import Event

STATE_EVENT = "bms"


class StateChange(NamedTuple):
    """A signal's new value, which is NaN once it has gone stale."""

    time_s: float
    signal: str
    value: float
    beside: Mapping[str, float]
    """The signals that say where an alarm is, as they stood then."""

    @property
    def message(self) -> str:
        """As in `CellSpread = 1, LowestCell = 5`."""
        values = {self.signal: self.value, **self.beside}
        return ", ".join(f"{name} = {value:.12g}" for name, value in values.items())


class MappedAlarm(NamedTuple):
    """One flag, and the verdict that it stands for."""

    signal: str
    value: float | None
    """When it is on. None: any but 0."""
    kinds: tuple[str, ...]
    location: int | None
    location_signal: str | None
    counts_from: int

    def is_on(self, value: float) -> bool:
        """Tell whether the flag is raised at this value."""
        return abs(value) > 0 if self.value is None else math.isclose(value, self.value)


def state_changes(events: "Iterable[Event]") -> Iterator[StateChange]:
    """Yield the changes among these events. Each signal's first gives its starting value."""
    for event in events:
        if event.kind == STATE_EVENT:
            (signal, value), *beside = (part.split(" = ") for part in event.message.split(", "))
            yield StateChange(event.time_s, signal, float(value), {n: float(v) for n, v in beside})
