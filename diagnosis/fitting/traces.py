"""Turn recordings into traces: unbroken histories of one cell's current, charge and voltage."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from recordings import InputError, Recording, Signals
from recordings.model import Array

_MOST_MODULES = 8
_FEWEST_ROWS = 10
_GAP_S, _GAP_RATIO, _GAP_V = 60.0, 10.0, 0.01
_COUNTER_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Trace:
    file: str
    module: int
    time_s: Array
    current_a: Array
    voltage_v: Array
    charge_ah: Array
    """Since the first row."""
    held_a: Array
    """The mean current since the row before."""
    temperature_c: float | None

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def interval_s(self) -> Array:
        return np.diff(self.time_s, prepend=self.time_s[0])

    @property
    def span_ah(self) -> float:
        return float(np.ptp(self.charge_ah))


def read_traces(recording: Recording, notes: list[str]) -> list[Trace]:
    """A trace for each module used, and for each stretch between gaps that hide the charge."""
    file = Path(recording.path).name if recording.path else "the recording"
    signals = recording.signals
    if signals.current_a is None and signals.cell_current_a is None:
        raise InputError(f"{file}: there is no current, and a fit needs it. Use the tester's file.")
    if not signals.voltage_v.shape[1]:
        raise InputError(
            f"{file}: there is no cell voltage to fit. Name its column with --mapping."
        )
    if recording.faults:
        start_s = min(fault.start_s for fault in recording.faults)
        signals = signals[: np.searchsorted(signals.time_s, start_s)]
        notes.append(f"{file}: only the rows before its first fault, at {start_s:g} s, were used.")
    voltages_v = _without_drop_outs(signals.voltage_v)
    if recording.layout.sensing == "crossover":
        voltages_v = voltages_v - _wire_drops(signals)

    traces = []
    for module in _chosen_modules(voltages_v):
        current_a, counter_ah = _cell_current(recording, signals, module)
        columns = signals.time_s, current_a, voltages_v[:, module], counter_ah
        traces += _split(file, module + 1, columns, _temperature(signals, current_a), notes)
    if not traces:
        raise InputError(
            f"{file}: fewer than {_FEWEST_ROWS} rows have a time, a current and a voltage. "
            "See how it was read with `packbench info`."
        )
    return traces


def _without_drop_outs(voltages_v: Array) -> Array:
    known = voltages_v[np.isfinite(voltages_v)]
    usual_v = np.median(known) if known.size else np.nan
    return np.where((voltages_v > usual_v / 3) & (voltages_v < 2 * usual_v), voltages_v, np.nan)


def _wire_drops(signals: Signals) -> Array | float:
    """Cross-over sensors count each wire twice and the pack's sensor once, which sizes them."""
    modules = signals.voltage_v.shape[1]
    if signals.pack_voltage_v is None or signals.current_a is None or modules < 2:
        return 0.0
    excess_v = np.diff(signals.voltage_v.sum(axis=1) - signals.pack_voltage_v)
    steps_a = np.diff(signals.current_a)
    wire_ohm = np.nansum(excess_v * steps_a) / (np.nansum(steps_a**2) + 1e-12) / (modules - 1)
    return np.outer(signals.current_a, max(wire_ohm, 0) * np.r_[1, [2] * (modules - 2), 1])


def _chosen_modules(voltages_v: Array) -> list[int]:
    """A spread of them, with the first to fill and the first to empty: those set the ends."""
    live = np.flatnonzero(np.isfinite(voltages_v).sum(axis=0) >= _FEWEST_ROWS)
    if len(live) <= _MOST_MODULES:
        return live.tolist()
    fullest = np.nanmax(voltages_v, axis=0, initial=0)[live].argmax()
    emptiest = np.nanmin(voltages_v, axis=0, initial=np.inf)[live].argmin()
    others = np.linspace(0, len(live) - 1, _MOST_MODULES - 2).astype(int)
    return live[np.unique([fullest, emptiest, *others])].tolist()


def _cell_current(recording: Recording, signals: Signals, module: int) -> tuple[Array, Array]:
    """One cell's current, and the tester's count of its charge: NaN where there is none."""
    uncounted = np.full(len(signals), np.nan)
    if signals.cell_current_a is not None and signals.cell_current_a.shape[1] > module:
        return signals.cell_current_a[:, module], uncounted
    assert signals.current_a is not None
    share = 1 / recording.layout.parallel
    if recording.layout.circuit.modulated and signals.switches is not None:
        return signals.current_a * signals.switches[:, module], uncounted
    counter_ah = recording.extras.get("charge_ah", uncounted)[: len(signals)]
    return share * signals.current_a, share * counter_ah


def _temperature(signals: Signals, current_a: Array) -> float | None:
    """The temperature at the larger steps in current, as that is where resistances show."""
    if signals.temperature_c is None or not signals.temperature_c.size:
        return None
    steps_a = np.abs(np.diff(current_a, prepend=current_a[0]))
    at_steps = signals.temperature_c[steps_a >= np.nanmax(steps_a, initial=0) / 4]
    plausible = at_steps[(at_steps > -60) & (at_steps < 120)]
    return float(np.median(plausible)) if plausible.size else None


def _split(
    file: str,
    module: int,
    columns: tuple[Array, Array, Array, Array],
    temperature_c: float | None,
    notes: list[str],
) -> list[Trace]:
    usable = np.isfinite(columns[:3]).all(axis=0)
    if usable.sum() < _FEWEST_ROWS:
        return []
    time_s, current_a, voltage_v, counter_ah = (column[usable] for column in columns)
    interval_s = np.maximum(np.diff(time_s), 0)
    lowest_a, highest_a = np.sort([current_a[:-1], current_a[1:]], axis=0)
    integrated_ah = (lowest_a + highest_a) / 2 * interval_s / 3600
    gaps = _gaps(interval_s, voltage_v)
    counted_ah = _counted(counter_ah, integrated_ah, gaps)
    counted = np.isfinite(counted_ah)
    if np.isfinite(counter_ah).any() and not counted.any():
        notes.append(f"{file}: its charge counter disagrees with its current, and was not used.")

    moved_ah = np.where(counted, counted_ah, integrated_ah)
    held_a = np.clip(3600 * moved_ah / np.maximum(interval_s, 1e-9), lowest_a, highest_a)
    held_a = np.r_[current_a[0], held_a]
    charge_ah = np.r_[0.0, np.cumsum(moved_ah)]
    time_s = time_s[0] + np.r_[0.0, np.cumsum(interval_s)]
    breaks = np.flatnonzero(gaps & ~counted) + 1
    if len(breaks):
        notes.append(
            f"{file}: the charge moved in its unlogged stretches is unknown, "
            "so the state of charge after each was found from the voltage."
        )
    stretches = (slice(*ends) for ends in pairwise([0, *breaks, len(time_s)]))
    return [
        Trace(
            file,
            module,
            time_s[rows],
            current_a[rows],
            voltage_v[rows],
            charge_ah[rows] - charge_ah[rows.start],
            held_a[rows],
            temperature_c,
        )
        for rows in stretches
        if rows.stop - rows.start >= _FEWEST_ROWS
    ]


def _gaps(interval_s: Array, voltage_v: Array) -> np.ndarray:
    """Intervals far longer than their neighbours, across which the cell changed."""
    neighbours_s = np.maximum(np.r_[interval_s[1:], 0], np.r_[0, interval_s[:-1]])
    long = interval_s > np.maximum(_GAP_S, _GAP_RATIO * neighbours_s)
    return long & (np.abs(np.diff(voltage_v)) > _GAP_V)


def _counted(counter_ah: Array, integrated_ah: Array, gaps: np.ndarray) -> Array:
    """The counter's steps: NaN where it was reset, and throughout if it counts something else."""
    steps_ah = np.diff(counter_ah)
    expected_ah = np.abs(integrated_ah) + 1e-3 * np.nanmax(np.abs(counter_ah), initial=0)
    reset = (np.abs(counter_ah[1:]) <= 2 * expected_ah) & (np.abs(steps_ah) > 4 * expected_ah)
    steps_ah[reset] = np.nan
    # Signs are checked one at a time: an unsigned counter is right in one of them.
    logged = np.isfinite(steps_ah) & ~gaps & (integrated_ah != 0)
    allowed_ah = _COUNTER_TOLERANCE * np.abs(integrated_ah[logged]).sum()
    for rows in (logged & (integrated_ah > 0), logged & (integrated_ah < 0)):
        if abs((steps_ah - integrated_ah)[rows].sum()) > allowed_ah:
            return np.full_like(steps_ah, np.nan)
    return steps_ah
