"""The nominal values that the models take as known, looked up for each cell as the run goes on."""

import numpy as np

from diagnosis.cell import Cell
from recordings.model import Array

_SOC_ERROR = 0.03


class Cells:
    """Alike cells, or lumped groups of `parallel` cells, each with its own state of charge.

    The models have one RC pair. It is the cell's pair of most resistance, and the voltage of any
    other is counted as part of the source.
    """

    def __init__(
        self, cell: Cell, parallel: int, voltage_v: Array, current_a: Array, temperature_c: float
    ) -> None:
        self._cell, self._factors = cell, np.ones((7, 1))
        self._set_temperature(temperature_c)
        self.capacity_ah = cell.capacity_ah * parallel
        self._grid = np.unique([0.0, 1.0, *cell.ocv_soc, *cell.soc])
        pairs = sorted(cell.rc(self._grid), key=lambda pair: -np.median(pair[0]))
        (rp_ohm, tau_s), (minor_ohm, minor_tau_s) = [*pairs, (0 * pairs[0][0], pairs[0][1])][:2]
        self._ocv_v = cell.ocv(self._grid)
        slope = np.gradient(self._ocv_v, self._grid)
        steepest = [slope[abs(self._grid - soc) <= _SOC_ERROR].max() for soc in self._grid]
        r0_ohm = cell.r0(self._grid) / parallel
        circuit = [r0_ohm, rp_ohm / parallel, tau_s / rp_ohm * parallel, minor_ohm / parallel]
        self._table = np.array([self._ocv_v, *circuit, minor_tau_s, steepest])
        self._rises = np.diff(self._table, append=0)
        self._points = np.arange(float(len(self._grid)))
        self._soc = cell.soc_at(voltage_v - current_a * np.median(r0_ohm) * self._factors[1])
        self._minor_v, self._added_ohm, self._added_v = np.zeros((3, len(voltage_v)))
        self._look_up()

    def advance(self, current_a: Array, step_s: float, temperature_c: float) -> Array:
        """Return how far each open-circuit voltage may have moved."""
        self._set_temperature(temperature_c)
        moved = current_a * (step_s / 3600 / self.capacity_ah)
        self._soc = self._soc + moved
        settled_v = self._minor_ohm * current_a
        self._minor_v = settled_v + (self._minor_v - settled_v) * np.exp(-step_s / self._minor_s)
        self._look_up()
        return abs(moved) * self._steepest

    def correct(self, source_v: Array, r0_ohm: Array) -> Array:
        """Add what calibration has found. An error in the source is one in the state of charge.
        Return what is left of the error in resistance, which may not come near zero."""
        wanted_v = self.source_v - self._minor_v + source_v
        self._soc = np.interp(wanted_v, self._ocv_v, self._grid)
        self._added_v = wanted_v - np.interp(self._soc, self._grid, self._ocv_v)
        wanted_ohm = self._added_ohm + r0_ohm
        self._added_ohm = np.maximum(wanted_ohm, -0.8 * self.r0_ohm)
        return wanted_ohm - self._added_ohm

    def _set_temperature(self, temperature_c: float) -> None:
        if self._cell.by_temperature and np.isfinite(temperature_c):
            r0, rc = self._cell.resistance_factors(temperature_c)
            self._factors[1:5, 0] = r0, rc, 1 / rc, rc

    def _look_up(self) -> None:
        place = np.interp(self._soc, self._grid, self._points)
        point = place.astype(int)
        values = self._table[:, point] + self._rises[:, point] * (place - point)
        ocv_v, self.r0_ohm, self.rp_ohm, self.cp_f, *rest = values * self._factors
        self._minor_ohm, self._minor_s, self._steepest = rest
        self.source_v = ocv_v + self._minor_v + self._added_v
        self.calibrated_r0_ohm = self.r0_ohm + self._added_ohm
