"""Signatures for active switches that are stuck, which are beyond a linear model's reach.

A resistance shows in proportion to its current, and a switch stuck open has none. A leak shows in
proportion to its voltage, and a switch stuck closed has almost none. So each has a signature of its
own, of size 1 when stuck: the whole of the gap in voltage, or the whole of the cell's current.
"""

import numpy as np

from diagnosis.residual.bank import Bank, Linearised
from recordings.model import Array

_NO_CURRENT_C = 0.005
_NO_VOLTAGE_V, _NO_VOLTAGE_OHM = 3e-3, 0.05
_OPEN_OHM = 1.0
"""Where a switch is plainly not stuck, it is expected to act as this, or `_NO_VOLTAGE_OHM`."""
_GAP_ERROR, _LARGEST_ERROR_V = 0.15, 1.5e-3


class StuckSwitches:
    def __init__(self, bank: Bank, capacity_ah: float) -> None:
        self._open, self._closed = bank.of("active_stuck_open"), bank.of("active_stuck_closed")
        self._resistances, self._voltmeters = (
            bank.of("active_resistance"),
            bank.of("voltage_sensor"),
        )
        self._ocv = bank.of("cell_ocv")
        self._no_current_a = _NO_CURRENT_C * capacity_ah

    def mark(self, now: Linearised) -> Array | float:
        """Write the signatures. Return the scatter that they bring, as the gap is uncalibrated."""
        signatures, current_a, across_v = now.signatures, now.cell_current_a, now.across_v[-1]
        closed = abs(across_v) < _NO_VOLTAGE_V + _NO_VOLTAGE_OHM * abs(current_a)
        signatures[:, self._closed] *= np.where(closed, current_a, across_v / _NO_VOLTAGE_OHM)
        signatures[:, self._open] = signatures[:, self._resistances] * _OPEN_OHM
        if not (idle := abs(current_a) < self._no_current_a).any():
            return 0.0
        loops = ~signatures[:, self._ocv].any(axis=1, keepdims=True)
        per_volt = -signatures[:, self._voltmeters[idle]] * loops
        gap_v = -now.residuals @ per_volt / (np.square(per_volt).sum(axis=0) + 1e-30)
        signatures[:, self._open[idle]] = per_volt * gap_v
        sources = per_volt * np.minimum(_GAP_ERROR * abs(gap_v), _LARGEST_ERROR_V)
        return sources @ sources.T
