"""The kinds of fault, and one injected episode of one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from recordings.layout import Layout, Topology


class FaultKind(NamedTuple):
    place: Literal["module", "wire", "sensor", "cell", "pack"]
    unit: str | None
    """Of the size. None where an injected fault has no size."""
    topologies: tuple[Topology, ...]
    signed: bool = False
    across: bool = False
    """The size is a resistance across something, so a smaller one is a worse fault."""

    def locations(self, layout: Layout) -> int:
        """How many places a pack has for this kind. They count from 1."""
        return {
            "module": layout.series,
            "wire": layout.series - 1,
            "sensor": layout.voltage_sensors,
            "cell": layout.cells,
            "pack": 1,
        }[self.place]


_FIXED: tuple[Topology, ...] = ("series-parallel",)
_MODULE: tuple[Topology, ...] = ("reconfigurable",)
_SWITCHED: tuple[Topology, ...] = ("reconfigurable", "converter-arm")

FAULT_KINDS: dict[str, FaultKind] = {
    "short": FaultKind("module", "ohm", _FIXED, across=True),
    "connection": FaultKind("wire", "ohm", _FIXED),
    "open_cell": FaultKind("module", None, _FIXED),
    "voltage_sensor": FaultKind("sensor", "V", _FIXED + _SWITCHED, signed=True),
    "stuck_sensor": FaultKind("sensor", None, _FIXED),
    "sensor_gain": FaultKind("sensor", "V/V", _FIXED, signed=True),
    "open_sense_wire": FaultKind("wire", "V", _FIXED, signed=True),
    "current_sensor": FaultKind("cell", "A", _SWITCHED, signed=True),
    "temperature_sensor": FaultKind("cell", "K", _MODULE, signed=True),
    "pack_current_sensor": FaultKind("pack", "A", _SWITCHED, signed=True),
    "pack_voltage_sensor": FaultKind("pack", "V", _SWITCHED, signed=True),
    "cell_ocv": FaultKind("cell", "V", _SWITCHED, signed=True),
    "cell_resistance": FaultKind("cell", "ohm", _SWITCHED),
    "rc_resistance": FaultKind("cell", "ohm", _SWITCHED),
    "rc_capacitance": FaultKind("cell", "F", _SWITCHED, signed=True),
    "contact_resistance": FaultKind("cell", "ohm", _MODULE),
    "positive_busbar": FaultKind("cell", "ohm", _MODULE),
    "negative_busbar": FaultKind("cell", "ohm", _MODULE),
    "active_resistance": FaultKind("cell", "ohm", _MODULE),
    "bypass_resistance": FaultKind("cell", "ohm", _MODULE),
    "active_leak": FaultKind("cell", "ohm", _MODULE, across=True),
    "bypass_leak": FaultKind("cell", "ohm", _MODULE, across=True),
    "active_stuck_open": FaultKind("cell", None, _MODULE),
    "active_stuck_closed": FaultKind("cell", None, _MODULE),
    "bypass_stuck_open": FaultKind("cell", None, _MODULE),
    "bypass_stuck_closed": FaultKind("cell", None, _MODULE),
}

STUCK_SWITCHES = {
    "active_stuck_open": "active_resistance",
    "active_stuck_closed": "active_leak",
    "bypass_stuck_open": "bypass_resistance",
    "bypass_stuck_closed": "bypass_leak",
}
"""A stuck switch is the extreme of another kind, and is diagnosed as that kind."""

SENSING_FAULTS = {"stuck_sensor": (0,), "sensor_gain": (0,), "open_sense_wire": (0, 1)}
"""These are diagnosed as a `voltage_sensor`, at their location plus each of these numbers."""


@dataclass(frozen=True)
class Fault:
    """One episode of an injected fault: the truth that verdicts are scored against."""

    kind: str
    location: int
    size: float | None
    start_s: float
    end_s: float | None = None
    """None: until the run ends."""
    ramp_s: float = 0.0
    """Time taken to reach `size`. A resistance across something ramps in conductance."""
    commanded_s: float | None = None
    """When the bench switched it on. This and the rest are None outside our own recordings."""
    confirmed_s: float | None = None
    """When the measurements first showed that it had happened."""
    released_s: float | None = None
    """When it was off: for a relay, when its board was read back. None if that was never seen."""
    release_confirmed_s: float | None = None
    not_injected: str | None = None
    """Why it did not happen, though it was planned. Such a fault is not scored."""


class Site(Protocol):
    """Anything that says what a fault is, and where."""

    @property
    def kind(self) -> str: ...
    @property
    def location(self) -> int: ...
    @property
    def size(self) -> float | None: ...


def describe(fault: Site) -> str:
    """A fault in words, as in `short of 9.1 ohm at module 5`."""
    kind = FAULT_KINDS[fault.kind]
    size = "" if fault.size is None else f" of {fault.size:g} {kind.unit}"
    return f"{fault.kind}{size} at {kind.place} {fault.location}"


def not_injected(faults: Iterable[Fault]) -> list[str]:
    """A sentence for each of these that was planned and did not happen."""
    return [
        f"the {describe(fault)}, due at {fault.start_s:g} s, was not injected: {fault.not_injected}"
        for fault in faults
        if fault.not_injected
    ]
