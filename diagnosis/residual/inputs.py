"""What the residuals need of a pack and its signals, and which rows they can use."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from diagnosis.cell import Cell
from diagnosis.residual.bank import Bank, bank_for
from diagnosis.verdicts import Observation, Pack
from recordings import InputError, Layout, Signals
from recordings.layout import SwitchState, broken_rule
from recordings.model import Array

MAX_SENSORS = {"series-parallel": 200, "converter-arm": 100, "reconfigurable": 64}
_LARGEST_READING = 1e5
_DROPPED_OUT, _OVERLOADED = 0.3, 3.0
"""Of the cell's lowest and highest voltage."""


class UsableRow(NamedTuple):
    """A usable row."""

    time_s: float
    state: SwitchState
    readings: Array
    temperature_c: float
    """The median of the cells', which one faulty sensor cannot move; else the air's, or NaN."""


def check_pack(pack: Pack) -> Cell:
    """Return the pack's cell. Refuse a pack that has none, or is too large."""
    if pack.cell is None:
        raise InputError(
            "residual needs a model of the cell. Give --bench with your bench file, or --cell with "
            "a built-in name or a file from `packbench fit`."
        )
    if pack.layout.voltage_sensors > (most := MAX_SENSORS[pack.layout.topology]):
        raise InputError(
            f"residual takes at most {most} voltage sensors on a {pack.layout.topology} pack, and "
            f"this has {pack.layout.voltage_sensors}. Diagnose it in parts, or by another method."
        )
    return pack.cell


def bank_of(layout: Layout, block: Signals) -> Bank:
    """The residuals that these signals allow."""
    needed = {"current_a": "the pack's current"}
    if layout.circuit.switched:
        needed["switches"] = "the state of the switches"
    for signal, meaning in needed.items():
        if getattr(block, signal) is None:
            raise InputError(f"it needs {meaning}. Record it as {signal}.")

    def one_each(values: Array | None) -> bool:
        return values is not None and values.shape[1:] == (layout.voltage_sensors,)

    for signal in ("voltage_v", "switches"):
        if (values := getattr(block, signal)) is not None and not one_each(values):
            raise InputError(
                f"residual: {signal} should have {layout.voltage_sensors} columns for this pack. "
                "Check its layout."
            )
    return bank_for(
        layout,
        one_each(block.cell_current_a),
        one_each(block.temperature_c),
        block.pack_voltage_v is not None,
    )


class Screen:
    """Turns readings that cannot be real into NaN, and leaves out rows that cannot be placed."""

    def __init__(self, bank: Bank, cell: Cell) -> None:
        self.bank = bank
        self._signals = np.array([reading.signal for reading in bank.readings])
        voltages = self._signals == "voltage_v"
        self._lowest = np.where(voltages, _DROPPED_OUT * cell.min_v, -_LARGEST_READING)
        self._highest = np.where(voltages, _OVERLOADED * cell.max_v, _LARGEST_READING)
        self._time_s = -math.inf
        self.observations: dict[str, Observation] = {}

    def rows(self, block: Signals) -> Iterator[tuple[int, UsableRow]]:
        """Each usable row, with its index."""
        table, temperature_c = self.bank.table(block), _temperatures_c(block)
        table[(table < self._lowest) | (table > self._highest)] = math.nan
        holes = np.isnan(table[:, self.bank.sensed]).sum(axis=1)
        for index, time_s in enumerate(block.time_s.tolist()):
            state = () if block.switches is None else tuple(block.switches[index].tolist())
            if holes[index]:
                self._observe("dropout", "readings are missing or out of range", time_s)
            if not self._time_s < time_s < math.inf:
                self._observe(
                    "time", "rows whose time does not advance were left out", self._time_s
                )
            elif not self._is_legal(state):
                self._observe("switches", "rows in no legal switch state were left out", time_s)
            else:
                self._time_s = time_s
                yield index, UsableRow(time_s, state, table[index], temperature_c[index])

    def _is_legal(self, state: SwitchState) -> bool:
        layout = self.bank.layout
        return set(state) <= {-1, 0, 1} and not (
            layout.circuit.gated and broken_rule(state, layout)
        )

    def fill_first(self, readings: Array) -> bool:
        """Fill the holes of a row from alike sensors, and say if it is fit to start from."""
        for index in np.flatnonzero(np.isnan(readings)):
            signal = self._signals[index]
            alike = readings[
                self._signals == ("temperature_c" if signal == "ambient_c" else signal)
            ]
            if len(alike := alike[~np.isnan(alike)]):
                readings[index] = np.median(alike)
            elif signal in ("voltage_v", "current_a"):
                return False
            else:
                readings[index] = 0.0
        return True

    def _observe(self, kind: str, what: str, time_s: float) -> None:
        first_s = time_s if math.isfinite(time_s) else None
        self.observations.setdefault(kind, Observation(kind, f"{what}.", time_s=first_s))


def _temperatures_c(block: Signals) -> list[float]:
    if block.temperature_c is None:
        return [math.nan] * len(block) if block.ambient_c is None else block.ambient_c.tolist()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty rows.
        return np.nanmedian(block.temperature_c, axis=1).tolist()
