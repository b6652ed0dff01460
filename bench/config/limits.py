"""The envelope that a run must stay inside."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bench.errors import Abort
from packbench.errors import refusal

if TYPE_CHECKING:
    from bench.config.bench import Bench
    from diagnosis import Cell

# The tester clips at a window this far inside the limits that abort, so that clipping comes first.
WINDOW_MARGIN_V = 0.05
# A measured current may pass its limit by this factor, for the sensor's own error.
CURRENT_TOLERANCE = 1.05
# Limits further than this outside the cell's own range are taken for a mistake.
_FURTHEST_OVER_V, _FURTHEST_UNDER_V = 0.15, 0.5


@dataclass(frozen=True)
class Limits:
    """The limits that abort a run, and the window inside them at which the tester clips."""

    cell_min_v: float
    cell_max_v: float
    window_min_v: float
    window_max_v: float
    charge_a: float
    discharge_a: float
    cell_charge_a: float
    cell_discharge_a: float
    min_c: float
    max_c: float

    @classmethod
    def of(cls, bench: Bench, cell: Cell) -> Limits:
        given, parallel = bench.limits, bench.pack.parallel
        low_v = given.cell_min_v or cell.min_v - 2 * WINDOW_MARGIN_V
        high_v = given.cell_max_v or cell.max_v + WINDOW_MARGIN_V
        limits = cls(
            cell_min_v=low_v,
            cell_max_v=high_v,
            window_min_v=round(max(cell.min_v, low_v + WINDOW_MARGIN_V), 6),
            window_max_v=round(min(cell.max_v, high_v - WINDOW_MARGIN_V), 6),
            charge_a=given.charge_a or cell.max_charge_a * parallel,
            discharge_a=given.discharge_a or cell.max_discharge_a * parallel,
            cell_charge_a=cell.max_charge_a,
            cell_discharge_a=cell.max_discharge_a,
            min_c=given.min_c,
            max_c=given.max_c,
        )
        problems = []
        rated = f"the cell's range of {cell.min_v:g} to {cell.max_v:g} V"
        if high_v > cell.max_v + _FURTHEST_OVER_V:
            problems.append(f"limits, cell_max_v: {high_v:g} V is far above {rated}. Lower it.")
        if low_v < cell.min_v - _FURTHEST_UNDER_V:
            problems.append(f"limits, cell_min_v: {low_v:g} V is far below {rated}. Raise it.")
        if limits.window_min_v >= limits.window_max_v:
            problems.append("limits: cell_min_v and cell_max_v leave no room. Move them apart.")
        if given.min_c >= given.max_c:
            problems.append("limits: min_c should be below max_c.")
        if problems:
            raise refusal(bench.origin, problems)
        return limits

    def __str__(self) -> str:
        return (
            f"{self.cell_min_v:g} to {self.cell_max_v:g} V a cell, {self.discharge_a:g} A "
            f"discharging, {self.charge_a:g} A charging, {self.min_c:g} to {self.max_c:g} C"
        )

    def check_current(self, current_a: float) -> None:
        if current_a > self.charge_a * CURRENT_TOLERANCE:
            raise Abort(f"the current, {current_a:.2f} A, is over charge_a ({self.charge_a:g} A)")
        if -current_a > self.discharge_a * CURRENT_TOLERANCE:
            raise Abort(
                f"the current, {current_a:.2f} A, is over discharge_a ({self.discharge_a:g} A)"
            )

    def check_air(self, celsius: float) -> None:
        if celsius < self.min_c:
            raise _crossed("the chamber's air", celsius, "C", "min_c", self.min_c)
        if celsius > self.max_c:
            raise _crossed("the chamber's air", celsius, "C", "max_c", self.max_c)

    def check_cells(
        self, voltages: Sequence[float], temperatures: Sequence[float], currents: Sequence[float]
    ) -> None:
        """Invalid (NaN) readings pass here: the sampler times them."""
        for number, volts in enumerate(voltages, 1):
            if volts < self.cell_min_v:
                raise _crossed(f"voltage {number}", volts, "V", "cell_min_v", self.cell_min_v)
            if volts > self.cell_max_v:
                raise _crossed(f"voltage {number}", volts, "V", "cell_max_v", self.cell_max_v)
        for number, celsius in enumerate(temperatures, 1):
            if celsius < self.min_c:
                raise _crossed(f"temperature {number}", celsius, "C", "min_c", self.min_c)
            if celsius > self.max_c:
                raise _crossed(f"temperature {number}", celsius, "C", "max_c", self.max_c)
        for number, amperes in enumerate(currents, 1):
            rating = self.cell_charge_a if amperes > 0 else self.cell_discharge_a
            if abs(amperes) > rating * CURRENT_TOLERANCE:
                raise _crossed(f"cell {number}'s current", amperes, "A", "of the cell", rating)


def _crossed(what: str, value: float, unit: str, name: str, limit: float) -> Abort:
    return Abort(f"{what} read {value:.3f} {unit}, past the limit {name} ({limit:g} {unit})")
