"""What faults and gates do to the circuit and its sensors."""

from collections.abc import Mapping, Sequence

import numpy as np

from bench.virtual.circuit import OPEN_OHM, Records
from recordings import FAULT_KINDS, InputError, Layout
from recordings.model import Array

Faults = Mapping[tuple[str, int], float | None]
"""Sizes, by kind and location."""

_SMALLEST_OHM = 1e-6
_ADDED_TO = {
    "cell_ocv": "added_ocv_v",
    "cell_resistance": "added_r0_ohm",
    "rc_resistance": "added_r1_ohm",
    "rc_capacitance": "added_c1_f",
    "contact_resistance": "contact_ohm",
    "positive_busbar": "positive_ohm",
    "negative_busbar": "negative_ohm",
}
_SWITCHES = ("active", "bypass")
_SCANNED = ("voltage_sensor", "temperature_sensor", "current_sensor")
_AT_THE_TERMINALS = ("pack_voltage_sensor", "pack_current_sensor")


def check_fault(kind: str, location: int, size: float | None, layout: Layout) -> None:
    known = FAULT_KINDS.get(kind)
    if known is None or layout.topology not in known.topologies:
        raise InputError(f"a {layout.topology} pack has no fault {kind!r}.")
    if not 1 <= location <= known.locations(layout):
        raise InputError(f"{kind}: give a location from 1 to {known.locations(layout)}.")
    if known.unit and (size is None or np.isnan(size) or (size < 0 and not known.signed)):
        raise InputError(f"{kind}: {size} cannot be its size, in {known.unit}.")


class Wiring:
    """Applies faults and gate states to the circuit.

    Keeps the healthy values, and rewrites the units from them at each change.
    """

    def __init__(self, layout: Layout, units: Records, sensor_bias: Array, pack_bias: Array):
        self._layout = layout
        self._units, self._healthy = units, units.copy()
        self._sensor_bias, self._pack_bias = sensor_bias, pack_bias
        self._gates = np.array([[True], [False]]).repeat(layout.cells, axis=1)
        self._faults: Faults = {}
        self._rewire()

    def set_gates(self, active: Sequence[bool], bypass: Sequence[bool]) -> None:
        self._gates[:] = active, bypass
        self._rewire()

    def set_faults(self, faults: Faults) -> None:
        self._faults = faults
        self._rewire()

    def _rewire(self) -> None:
        for field in _ADDED_TO.values():
            self._units[field] = self._healthy[field]
        self._sensor_bias[:] = self._pack_bias[:] = 0
        # Rows: the active switches, then the bypasses. A unit's two are of one make.
        self._closed = self._gates.copy()
        self._closed_ohm = np.tile(self._healthy["active_ohm"], (2, 1))
        self._leak_s = np.zeros_like(self._closed_ohm)
        self._leak_s[0] = 1 / OPEN_OHM
        self._leak_s[1] = 1 / OPEN_OHM if self._layout.circuit.gated else 0
        for (kind, location), size in self._faults.items():
            self._apply(kind, location - 1, size or 0.0)
        conductance_s = self._closed / np.maximum(self._closed_ohm, 1e-12) + self._leak_s
        self._units["active_ohm"], self._units["bypass_s"] = 1 / conductance_s[0], conductance_s[1]

    def _apply(self, kind: str, index: int, size: float) -> None:
        parallel, sensors = self._layout.parallel, self._layout.voltage_sensors
        # Whole names, so that a new kind cannot be taken for an old one that it resembles.
        switch = _SWITCHES.index("bypass" if kind.startswith("bypass") else "active")
        match kind:
            case _ if kind in _ADDED_TO:
                self._units[_ADDED_TO[kind]][index] += size
            case _ if kind in _SCANNED:
                self._sensor_bias[_SCANNED.index(kind) * sensors + index] += size
            case _ if kind in _AT_THE_TERMINALS:
                self._pack_bias[_AT_THE_TERMINALS.index(kind)] += size
            case "short":
                self._leak_s[1, index * parallel] += 1 / max(size, _SMALLEST_OHM)
            case "connection":
                self._units["positive_ohm"][(index + 1) * parallel] += size
            case "open_cell":
                self._closed[0, (index + 1) * parallel - 1] = False
            case "active_resistance" | "bypass_resistance":
                self._closed_ohm[switch, index] += size
            case "active_leak" | "bypass_leak":
                self._leak_s[switch, index] += 1 / max(size, _SMALLEST_OHM)
            case "active_stuck_open" | "bypass_stuck_open":
                self._closed[switch, index] = False
            case "active_stuck_closed" | "bypass_stuck_closed":
                self._closed[switch, index] = True
            case _:
                raise NotImplementedError(f"the virtual pack cannot make a {kind}")
