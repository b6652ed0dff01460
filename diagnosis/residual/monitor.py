"""Runs a bank of residuals on a pack, and calibrates them against it.

A Kalman filter estimates how far each healthy quantity is from nominal. What it has not yet seen,
such as a bypass switch that has never closed, keeps its wide tolerance. So every residual has a
threshold in every state, and it tightens as healthy rows come in.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from diagnosis.cell import Cell
from diagnosis.residual.bank import FAMILIES, Bank, Indices, Linearised
from diagnosis.residual.cells import Cells
from diagnosis.residual.noise import Noise
from diagnosis.residual.program import step_matrix
from diagnosis.residual.sharing import Sharing
from diagnosis.residual.stuck import StuckSwitches
from diagnosis.residual.tolerances import Tolerances
from recordings.layout import SwitchState
from recordings.model import Array

_SIGNATURE_DOUBT, _TIMING_DOUBT = 0.05, 0.3
_DISTRUST = 0.1
"""The error of a faulty cell's model, as a fraction of its strain."""
_STRAIN_FADE, _STEADY_STRAIN = 0.7, 0.05


class Row(NamedTuple):
    """One row's residuals, less their calibration, and mixed so that in health they are
    independent and of variance 1."""

    time_s: float
    residuals: Array
    signatures: Array
    transition: Array
    """How each quantity has moved the states since the last row."""
    gain: Array | None
    """How far calibration moves each quantity. None if the row was set aside."""


class Monitor:
    def __init__(self, bank: Bank, cell: Cell, time_s: float, readings: Array) -> None:
        self._bank, layout = bank, bank.layout
        signals = np.array([reading.signal for reading in bank.readings])
        self._currents = np.isin(signals, ["current_a", "cell_current_a"])
        lumped = layout.parallel if layout.topology == "series-parallel" else 1
        current_a = readings[signals == "current_a"] * lumped / layout.parallel
        self.cells = Cells(cell, lumped, readings[signals == "voltage_v"], current_a)
        self._constants = bank.constants(cell.capacity_ah)
        self._noise = Noise(bank, self.cells.capacity_ah)
        self._tolerances = Tolerances(bank, self.cells)
        switched = layout.topology == "reconfigurable"
        self._sharing = Sharing(bank) if switched else None
        self._stuck = StuckSwitches(bank, self.cells.capacity_ah) if switched else None
        self._ocv, self._r0 = bank.of("cell_ocv"), bank.of("cell_resistance")
        self._reads_volts = ~self._currents[bank.sensed]
        self._reads_load = np.isin(bank.sensors, bank.of("pack_current_sensor"))
        self._parallel = layout.parallel // lumped
        self._reads_pack = np.isin(bank.sensors, bank.of("pack_voltage_sensor"))

        self._states = np.zeros(bank.states)
        for state in ("Tc", "Ts"):
            self._states[bank.of(state)] = readings[signals == "temperature_c"]
        self._errors = np.zeros(bank.size)
        self._covariance = self._tolerances.at_start.copy()
        self._time_s, self._step_s, self._readings = time_s, np.inf, readings
        self._last: Linearised | None = None
        self._strain_a = np.zeros(layout.voltage_sensors)
        self._jump_a, self._blind = 0.0, False
        self._stepper = np.zeros((bank.states, bank.states))
        self.faulty = np.zeros(layout.voltage_sensors, dtype=bool)
        """Cells whose circuit is known to have changed."""
        self._scores = np.zeros(0)

    def measure(self, time_s: float, state: SwitchState, readings: Array) -> Row:
        """Residuals that need a missing reading are left out."""
        missing = np.isnan(readings)
        readings = np.where(missing, self._readings, readings)
        transition = self._advance(time_s)
        if self._sharing and (doubt_ohm := self._sharing.enter(state, self._errors)):
            self._covariance += self._tolerances.of_all_wiring * doubt_ohm**2
        cells = self.cells
        looked_up = [cells.source_v, cells.calibrated_r0_ohm, cells.rp_ohm, cells.cp_f]
        nominal = [*np.concatenate(looked_up).tolist(), *self._constants]
        now = self._bank.evaluate(state, readings, nominal, self._states)
        if self._last:  # The load may have changed at any time since the last row.
            mistimed = _TIMING_DOUBT * self._stepper @ (now.rates - self._last.rates)
            self._covariance[: len(mistimed), : len(mistimed)] += mistimed[:, None] * mistimed
        if missing.any():
            now = self._without(now, missing)
        of_gaps = self._stuck.mark(now) if self._stuck else 0.0
        residuals = -now.residuals - now.signatures @ self._errors
        shared = self._covariance @ now.signatures.T
        covariance = now.signatures @ shared + self._scatter(now, readings, residuals) + of_gaps
        self._last, self._readings = now, readings
        self._blind = bool((missing & self._currents).any())

        self._scores = abs(residuals) / np.sqrt(covariance.diagonal())
        self._whitener = whitener = _whitener(covariance)
        return Row(
            time_s, whitener @ residuals, whitener @ now.signatures, transition, shared @ whitener.T
        )

    def largest_scores(self) -> list[float]:
        """Of each family in the latest row, the largest residual in its own standard deviations."""
        largest = [math.nan] * len(FAMILIES)
        families = self._last.families.tolist() if self._last else []
        for family, score in zip(families, self._scores.tolist(), strict=True):
            if not score <= largest[family]:
                largest[family] = score
        return largest

    def calibrate(self, row: Row, unexplained: Array) -> None:
        """Learn from the row just measured, of which a known fault leaves `unexplained`."""
        self._noise.learn(self._whitener, unexplained)
        if row.gain is not None:
            self._errors += row.gain @ row.residuals
            self._covariance -= row.gain @ row.gain.T

    def settle(self) -> None:
        """Move what has been learnt into the cells' look-up, and so into the signatures.
        Not during an episode, when some of it is the fault."""
        errors = self._errors
        errors[self._r0] = self.cells.correct(errors[self._ocv], errors[self._r0])
        errors[self._ocv] = 0

    def accept(self, errors: Array, doubts: Array) -> None:
        """Take these errors as the pack's new normal. Each column of `doubts` is uncertain."""
        self._errors += errors
        self._covariance += doubts @ doubts.T

    def start_again(self, row: Row, faults: Indices, largest: Array) -> None:
        """Let any of these faults, at any size that this row suggests, become the new normal."""
        reach = np.linalg.norm(row.signatures[:, faults], axis=0) + 1e-30
        sizes = np.minimum(np.linalg.norm(row.residuals) / reach, largest) * (reach > 1e-9)
        self._covariance += self._tolerances.at_start
        self._covariance[faults, faults] += sizes**2

    def _advance(self, time_s: float) -> Array:
        count, last = self._bank.states, self._last
        if last is None:
            return np.zeros((count, self._bank.size))
        step_s, self._time_s = time_s - self._time_s, time_s
        self._stepper = stepper = step_matrix(last.rate_slopes[:, :count], step_s)
        moved, transition = stepper @ last.rates, stepper @ last.rate_slopes
        self._states += moved
        self._errors[:count] += transition @ self._errors
        self._covariance[:count] += transition @ self._covariance
        self._covariance[:, :count] += self._covariance @ transition.T

        cells = self.cells
        along_curve_v = cells.advance(last.cell_current_a, step_s)
        alone, together = self._noise.model_error
        strain_v = self._strain_a * cells.r0_ohm * min(1, step_s)
        strayed_v = 0.2 * along_curve_v + 0.5 * alone * strain_v
        strayed_v += self.faulty * (along_curve_v + _DISTRUST * strain_v)
        if self._blind or step_s > 2.5 * self._step_s:  # The current meanwhile is unknown.
            strayed_v += (cells.r0_ohm + cells.rp_ohm) * cells.capacity_ah * min(step_s, 100) ** 0.5
        self._step_s = step_s
        self._covariance += self._tolerances.drift(
            step_s, last.cell_current_a, moved, strayed_v, along_curve_v + together * strain_v
        )
        return transition

    def _scatter(self, now: Linearised, readings: Array, residuals: Array) -> Array:
        """Noise, and the doubt about how a fault would show."""
        step_a = abs(now.cell_current_a - (self._last or now).cell_current_a)
        steady_a = _STEADY_STRAIN * abs(now.cell_current_a)
        self._strain_a = np.maximum(step_a + steady_a, _STRAIN_FADE * self._strain_a)
        changes = abs(readings - self._readings)[self._bank.sensed]
        self._noise.note_steps(changes)
        jump_a = max(step_a.max(), changes[self._reads_load].max() / self._parallel)
        largest_a, self._jump_a = max(jump_a, self._jump_a), jump_a  # A channel may lag a row.
        by_load = np.where(self._reads_volts, largest_a * self.cells.r0_ohm.max(), largest_a)
        by_load[self._reads_pack] = largest_a * self.cells.r0_ohm.sum() / self._parallel
        strain_v = self._strain_a * self.cells.r0_ohm
        scatter = self._noise.covariance(now.signatures, by_load, strain_v)
        if self._sharing:
            scatter += self._sharing.scatter(now, self._errors, self._noise.voltage_v)
        return scatter + np.diag((_SIGNATURE_DOUBT * residuals) ** 2 + 1e-12)

    def _without(self, now: Linearised, missing: Array) -> Linearised:
        dead = self._bank.sensors[missing[self._bank.sensed]]
        kept = ~now.signatures[:, dead].any(axis=1)
        return now._replace(
            residuals=now.residuals[kept],
            signatures=now.signatures[kept],
            families=now.families[kept],
        )


def _whitener(covariance: Array) -> Array:
    """The inverse of the Cholesky factor. LAPACK is called directly, as this runs on every row."""
    if not len(covariance):
        return covariance
    factor, failed = dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the residuals' covariance is not positive")
    return dtrtri(factor, lower=True)[0]
