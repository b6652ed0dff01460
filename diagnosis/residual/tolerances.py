"""How far a healthy pack may be from nominal, and how fast that may change."""

import numpy as np

from diagnosis.residual.bank import CIRCUIT, Bank, Indices
from diagnosis.residual.cells import Cells
from recordings.model import Array

WIRING = (
    "contact_resistance",
    "active_resistance",
    "bypass_resistance",
    "positive_busbar",
    "negative_busbar",
    "connection",
)

# Standard deviations, of each alone and of all alike together.
_WIRING_OHM = (3e-3, 2e-2)
_CIRCUIT = (0.2, 1.0)
_CIRCUIT_DRIFT = (2e-3, 1e-2)
"""In a second. Cells mostly warm up together."""

_OCV_V, _GAIN, _START_K = 0.1, 0.005, 2.0
_OFFSETS = {"voltage_sensor": 5e-3, "temperature_sensor": 1.0, "pack_voltage_sensor": 0.05}
_OFFSET_C = 0.01
_SLOW_DRIFT = 1e-3
"""Of wiring and sensors in a second, as a fraction of their tolerance."""
_OCV_DRIFT_V, _HEAT_DRIFT_K = 5e-5, 0.03
_SELF_HEATING = 1e-4
"""The change in a cell's resistance in a second at 1 C."""

_REPEATABILITY = 0.15
"""How far wiring and sensors may move between runs, as a fraction of their tolerance."""
_CALIBRATED_WIRING_OHM, _CALIBRATED_CELL = 5e-4, 0.04
"""The same for all alike wiring together, and as a fraction for one cell's resistance."""


class Tolerances:
    """Covariances over a bank's quantities."""

    def __init__(self, bank: Bank, cells: Cells) -> None:
        self._ocv, self._heat = bank.of("cell_ocv"), bank.of("Tc", "Ts")
        self._circuit = bank.of(*CIRCUIT)

        steady = np.zeros(bank.size)
        steady[bank.of(*WIRING)], steady[bank.gains] = _WIRING_OHM[0], _GAIN
        for kind, offset in _OFFSETS.items():
            steady[bank.of(kind)] = offset
        steady[bank.of("current_sensor", "pack_current_sensor")] = _OFFSET_C * cells.capacity_ah
        circuit = np.concatenate([cells.r0_ohm, cells.rp_ohm, cells.cp_f])
        by_kind = np.split(np.arange(len(circuit)), 3)

        alone = steady.copy()
        alone[self._ocv], alone[self._heat], alone[self._circuit] = (
            _OCV_V,
            _START_K,
            _CIRCUIT[0] * circuit,
        )
        alone[bank.of("vp")] = cells.rp_ohm * cells.capacity_ah
        self.of_all_wiring = np.zeros((bank.size, bank.size))
        """For a uncertainty of 1 ohm that alike parts share."""
        for kind in WIRING:
            _add_together(self.of_all_wiring, bank.of(kind), 1.0)
        self.at_start = np.diag(alone**2) + self.of_all_wiring * _WIRING_OHM[1] ** 2
        for part in by_kind:
            _add_together(self.at_start, self._circuit[part], _CIRCUIT[1] * circuit[part])

        wiring = np.isin(np.arange(bank.size), bank.of(*WIRING))
        self.of_wiring = self.at_start * np.outer(wiring, wiring)
        """The wiring's part of `at_start`."""

        known = steady > 0
        known[np.r_[bank.of("temperature_sensor"), bank.gains_of("temperature_sensor")]] = False
        self.calibrated = self.at_start * np.outer(~known, ~known)
        """In place of `at_start`, where a calibration gives the starting values."""
        self.calibrated += np.diag((_REPEATABILITY * steady * known) ** 2)
        self.calibrated += self.of_all_wiring * _CALIBRATED_WIRING_OHM**2
        r0 = self._circuit[by_kind[0]]
        self.calibrated[r0, r0] -= (_CIRCUIT[0] ** 2 - _CALIBRATED_CELL**2) * cells.r0_ohm**2

        alone = _SLOW_DRIFT * steady
        alone[self._ocv], alone[self._heat] = _OCV_DRIFT_V, _HEAT_DRIFT_K
        alone[self._circuit] = _CIRCUIT_DRIFT[0] * circuit
        self._each_second = np.diag(alone**2)
        for part in by_kind:
            _add_together(self._each_second, self._circuit[part], _CIRCUIT_DRIFT[1] * circuit[part])
        self._heating = circuit.reshape(3, -1) * _SELF_HEATING / cells.capacity_ah**2
        self._ocv_block = np.ix_(self._ocv, self._ocv)

    def drift(
        self, step_s: float, current_a: Array, moved: Array, ocv_v: Array, common_v: Array
    ) -> Array:
        """Over one step, in which the states `moved`. The sources may have strayed by `ocv_v`
        each, and by `common_v` together."""
        drift = self._each_second * step_s
        diagonal = drift.ravel()[:: len(drift) + 1]
        diagonal[self._ocv] += ocv_v**2
        diagonal[self._circuit] += (self._heating * (current_a**2 * step_s)).ravel() ** 2
        diagonal[self._heat] += moved[self._heat] ** 2
        drift[self._ocv_block] += common_v[:, None] * common_v
        return drift


def _add_together(covariance: Array, members: Indices, deviation: Array | float) -> None:
    covariance[np.ix_(members, members)] += np.outer(deviation, deviation)
