"""The kinds of fault, and one injected episode of one."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Protocol

from recordings.layout import ACTIVE, BYPASSED, OPEN, Layout, TopologyName


class FaultKind(NamedTuple):
    """What a kind of fault is, how the bench makes it, and when it can be seen."""

    place: Literal["module", "wire", "sensor", "cell", "pack"]
    unit: str | None
    """Of the size. None where an injected fault has no size."""
    topologies: tuple[TopologyName, ...]
    signed: bool = False
    across: bool = False
    """The size is a resistance across something, so a smaller one is a worse fault."""
    made_by: Literal["relay", "bias", "circuit", "front end"] = "circuit"
    """A relay, a bias added in software, or only a virtual pack's circuit or front end."""
    signal: str | None = None
    """The one to which a bias is added."""
    needs_current: bool = False
    """It shows only while current flows."""
    needs_state: tuple[int, ...] = ()
    """It shows only while its cell's switches are in one of these states."""
    diagnosed_as: str | None = None
    """The kind of verdict that names it, if that is not its own."""
    spoils: tuple[int, ...] = ()
    """For a fault in the sensing: the readings that it spoils, counted from its location."""

    def locations(self, layout: Layout) -> int:
        """Count the places that a pack has for this kind. They are numbered from 1."""
        return {
            "module": layout.series,
            "wire": layout.series - 1,
            "sensor": layout.voltage_sensors,
            "cell": layout.cells,
            "pack": 1,
        }[self.place]


_FIXED: tuple[TopologyName, ...] = ("series-parallel",)
_MODULE: tuple[TopologyName, ...] = ("reconfigurable",)
_SWITCHED: tuple[TopologyName, ...] = ("reconfigurable", "converter-arm")
# -1 is also a converter arm's cell inserted backwards, which carries current.
_INSERTED = (ACTIVE, BYPASSED)

_bias = partial(FaultKind, signed=True, made_by="bias")
_sensing = partial(FaultKind, made_by="front end", diagnosed_as="voltage_sensor", spoils=(0,))
_in_the_path = partial(FaultKind, needs_current=True)
_in_the_cell = partial(FaultKind, "cell", needs_current=True, needs_state=_INSERTED)
_leak = partial(FaultKind, unit="ohm", across=True, made_by="relay")
_stuck = partial(FaultKind, "cell", None, _MODULE)

FAULT_KINDS: dict[str, FaultKind] = {
    "short": _leak("module", topologies=_FIXED),
    "connection": _in_the_path("wire", "ohm", _FIXED, made_by="relay"),
    "open_cell": _in_the_path("module", None, _FIXED, made_by="relay"),
    "voltage_sensor": _bias("sensor", "V", _FIXED + _SWITCHED, signal="voltage_v"),
    "stuck_sensor": _sensing("sensor", None, _FIXED),
    "sensor_gain": _sensing("sensor", "V/V", _FIXED, signed=True),
    "open_sense_wire": _sensing("wire", "V", _FIXED, signed=True, spoils=(0, 1)),
    "current_sensor": _bias("cell", "A", _SWITCHED, signal="cell_current_a"),
    "temperature_sensor": _bias("cell", "K", _MODULE, signal="temperature_c"),
    "pack_current_sensor": _bias("pack", "A", _SWITCHED, signal="current_a"),
    "pack_voltage_sensor": _bias("pack", "V", _SWITCHED, signal="pack_voltage_v"),
    "cell_ocv": FaultKind("cell", "V", _SWITCHED, signed=True),
    "cell_resistance": _in_the_cell("ohm", _SWITCHED),
    "rc_resistance": _in_the_cell("ohm", _SWITCHED),
    "rc_capacitance": _in_the_cell("F", _SWITCHED, signed=True),
    "contact_resistance": _in_the_cell("ohm", _MODULE),
    "positive_busbar": _in_the_path("cell", "ohm", _MODULE),
    "negative_busbar": _in_the_path("cell", "ohm", _MODULE),
    "active_resistance": _in_the_path("cell", "ohm", _MODULE, needs_state=(ACTIVE,)),
    "bypass_resistance": _in_the_path("cell", "ohm", _MODULE, needs_state=(BYPASSED,)),
    "active_leak": _leak("cell", topologies=_MODULE, needs_state=(OPEN, BYPASSED)),
    "bypass_leak": _leak("cell", topologies=_MODULE, needs_state=(OPEN, ACTIVE)),
    "active_stuck_open": _stuck(diagnosed_as="active_resistance"),
    "active_stuck_closed": _stuck(diagnosed_as="active_leak"),
    "bypass_stuck_open": _stuck(diagnosed_as="bypass_resistance"),
    "bypass_stuck_closed": _stuck(diagnosed_as="bypass_leak"),
}
"""Every kind of fault that can be injected, by name."""

STUCK_SWITCHES = {
    name: kind.diagnosed_as
    for name, kind in FAULT_KINDS.items()
    if kind.diagnosed_as and not kind.spoils
}
"""A stuck switch is the extreme of another kind, and is diagnosed as that kind."""

SENSING_FAULTS = {name: kind.spoils for name, kind in FAULT_KINDS.items() if kind.spoils}
"""These are diagnosed as a `voltage_sensor`, at their location plus each of these numbers."""


def kinds_made_by(maker: str) -> list[str]:
    """List the names of the kinds whose `made_by` is this."""
    return [name for name, kind in FAULT_KINDS.items() if kind.made_by == maker]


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
