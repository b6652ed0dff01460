"""What calibration cannot know of a reconfigurable module's wiring.

Cells in parallel carry nearly the same current, so healthy rows say little about what their wiring
does to a current that is shared unevenly, or that leaks. No sensor sees how bypass switches
side by side share theirs, either. These deviations are added to the residuals' scatter.
"""

import numpy as np

from diagnosis.residual.bank import CURRENT, VOLTAGE, Bank, Linearised
from diagnosis.residual.tolerances import WIRING
from recordings.layout import ACTIVE, BYPASSED, SwitchState
from recordings.model import Array

# The least uncertainty about a whole branch, and about the part of it that a leak flows through.
_BRANCH_OHM, _CONTACT_OHM = 7e-4, 2e-3
_APART = 4.0
"""Times the voltage noise, added to the cell models' residuals. Were they used to cancel the noise
of a loop's, they would bring in the current sensors' noise, and it would be learnt as wiring."""
_LONG_STAY_ROWS = 30


class Sharing:
    def __init__(self, bank: Bank) -> None:
        self._rows = bank.layout.series
        self._wiring, self._bypasses = bank.of(*WIRING), bank.of("bypass_resistance")
        self._voltmeters, self._ocv = bank.of("voltage_sensor"), bank.of("cell_ocv")
        self._met: set[SwitchState] = set()
        self._state: SwitchState = ()
        self._stay_rows = 0

    def enter(self, state: SwitchState, errors: Array) -> float:
        """Return the uncertainty, in ohms, to add to all the wiring: after long in one state it
        seems better known than it is for a new one."""
        if state == self._state:
            self._stay_rows += 1
            return 0.0
        overfitted = state not in self._met and self._stay_rows > _LONG_STAY_ROWS
        self._state, self._stay_rows = state, 0
        self._met.add(state)
        codes = np.reshape(state, (self._rows, -1))
        active, bypassed = codes == ACTIVE, codes == BYPASSED
        self._side_by_side = (bypassed & (bypassed.sum(axis=1, keepdims=True) > 1)).ravel()
        row = np.repeat(np.arange(self._rows), codes.shape[1])
        peers = (row[:, None] == row) & active.ravel() & active.reshape(-1, 1)
        self._less_mean = np.diag(active.ravel()) - peers / np.maximum(1, peers.sum(axis=1))
        return 2 * self._error_ohm(errors) * overfitted

    def scatter(self, now: Linearised, errors: Array, noise_v: float) -> Array:
        cells, error_ohm = now.signatures[:, self._ocv], self._error_ohm(errors)
        loops = (now.families == VOLTAGE) & ~cells.any(axis=1)
        uneven_v = self._less_mean @ now.cell_current_a * error_ohm
        sources = np.concatenate(
            [
                now.signatures[:, self._voltmeters] * (loops[:, None] * uneven_v),
                now.signatures[:, self._bypasses] * (self._side_by_side * error_ohm),
                cells * (_APART * noise_v),
            ],
            axis=1,
        )
        stray_a = abs(now.residuals[now.families == CURRENT]).max(initial=0)
        return sources @ sources.T + np.diag(loops * (stray_a * max(_CONTACT_OHM, error_ohm)) ** 2)

    def _error_ohm(self, errors: Array) -> float:
        """Wiring that is far from nominal is the less well known."""
        return abs(errors[self._wiring]).max(initial=_BRANCH_OHM)
