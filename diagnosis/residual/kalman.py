"""The Kalman filter that runs a bank of residuals on a pack, and calibrates them against it.

It estimates how far each healthy quantity is from nominal. What it has not yet seen,
such as a bypass switch that has never closed, keeps its wide tolerance. So every residual has a
threshold in every state, and it tightens as healthy rows come in.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from diagnosis.cell import Cell
from diagnosis.residual.bank import FAMILIES, WIRING_SHARE, Bank, Indices, Linearised
from diagnosis.residual.cells import Cells
from diagnosis.residual.inputs import UsableRow
from diagnosis.residual.noise import NOISE_SOURCES, Noise
from diagnosis.residual.options import RigValues
from diagnosis.residual.program import step_matrix
from diagnosis.residual.rig import errors_of, refuse_unknown, values_by_kind
from diagnosis.residual.sharing import Sharing
from diagnosis.residual.stuck import StuckSwitches
from diagnosis.residual.tolerances import Tolerances
from recordings import InputError
from recordings.layout import ACTIVE, SwitchState
from recordings.model import Array

_SIGNATURE_ERROR, _TIMING_ERROR = 0.05, 0.3
_FAULTY_MODEL_ERROR = 0.1
"""The error of a faulty cell's model, as a fraction of its excitation."""
_EXCITATION_FADE, _STEADY_EXCITATION = 0.7, 0.05
_LOADED_C = 0.1
_SHORTED_MODEL_ERROR, _RELAXATION_S = 0.02, 60.0
"""A short drains and polarises its module beyond the model, which then relaxes."""


class Innovations(NamedTuple):
    """One row's residuals, less their calibration, and mixed so that in health they are
    independent and of variance 1."""

    time_s: float
    residuals: Array
    signatures: Array
    transition: Array
    """How each quantity has moved the states since the last row."""
    gain: Array | None
    """How far calibration moves each quantity. None if the row was set aside."""
    whitener: Array
    """The mixing: from the bank's residuals to these."""
    responses: Array
    """How far each sensor moves at once when the load steps by an ampere."""

    def with_noise(self, sources: Array) -> Self:
        """Whiten again, with each column as one standard deviation of further noise."""
        again = _whitener(np.eye(len(sources)) + sources @ sources.T)
        return self._replace(
            residuals=again @ self.residuals,
            signatures=again @ self.signatures,
            gain=None if self.gain is None else self.gain @ again.T,
            whitener=again @ self.whitener,
        )


class ParameterFilter:
    """Call `measure` and then `update` for each row, the first included."""

    def __init__(self, bank: Bank, cell: Cell, first: UsableRow, rig: RigValues | None) -> None:
        self._bank, layout, readings = bank, bank.layout, first.readings
        signals = np.array([reading.signal for reading in bank.readings])
        self._currents = np.isin(signals, ["current_a", "cell_current_a"])
        lumped = 1 if layout.circuit.switched else layout.parallel
        current_a = readings[signals == "current_a"] * lumped / layout.parallel
        voltage_v = readings[signals == "voltage_v"]
        self.cells = Cells(cell, lumped, voltage_v, current_a, first.temperature_c)
        r0_ohm = float(np.median(cell.r0_ohm))
        self._constants = bank.constants(cell.capacity_ah, r0_ohm)
        self._wiring_ohm = WIRING_SHARE * r0_ohm
        self._noise = Noise(bank, self.cells.capacity_ah)
        self._tolerances = Tolerances(bank, self.cells)
        gated = layout.circuit.gated
        self._sharing = Sharing(bank) if gated else None
        self._stuck = StuckSwitches(bank, self.cells.capacity_ah) if gated else None
        self._ocv, self._r0 = bank.of("cell_ocv"), bank.of("cell_resistance")
        self._voltmeters, self._shunts = bank.of("voltage_sensor"), bank.of("current_sensor")
        self._reads_volts = ~self._currents[bank.sensed]
        self._reads_load = np.isin(bank.sensors, bank.of("pack_current_sensor"))
        self._parallel = layout.parallel // lumped
        self._loaded_a = _LOADED_C * cell.capacity_ah * layout.parallel
        self._reads_pack = np.isin(bank.sensors, bank.of("pack_voltage_sensor"))

        self._states = np.zeros(bank.states)
        for state in ("Tc", "Ts"):
            self._states[bank.of(state)] = readings[signals == "temperature_c"]
        self._errors = np.zeros(bank.size)
        self._covariance = self._tolerances.at_start.copy()
        self._time_s, self._step_s, self._readings = first.time_s, np.inf, readings
        self._last: Linearised | None = None
        self._excitation_a = np.zeros(layout.voltage_sensors)
        self._jump_a, self._blind = 0.0, False
        self._stepper = np.zeros((bank.states, bank.states))
        self.faulty = np.zeros(layout.voltage_sensors, dtype=bool)
        """Cells whose circuit is known to have changed."""
        self._shorted_a = np.zeros(layout.voltage_sensors)
        self._scores = np.zeros(0)
        self._calibrated_states: set[SwitchState] | None = None
        """While the wiring has its calibrated tolerance, the states for which that holds."""
        if rig:
            self._start_from(rig)

    def measure(self, sample: UsableRow) -> Innovations:
        """Predict this row. Residuals that need a missing reading are left out."""
        time_s, state, readings, temperature_c = sample
        missing = np.isnan(readings)
        readings = np.where(missing, self._readings, readings)
        transition = self._advance(time_s, temperature_c)
        if self._sharing and (error_ohm := self._sharing.enter(state, self._errors)):
            self._covariance += self._tolerances.of_all_wiring * error_ohm**2
        if self._calibrated_states is not None and state not in self._calibrated_states:
            self._covariance += self._tolerances.of_wiring
            self._calibrated_states = None
        cells = self.cells
        looked_up = [cells.source_v, cells.calibrated_r0_ohm, cells.rp_ohm, cells.cp_f]
        nominal = [*np.concatenate(looked_up).tolist(), *self._constants]
        now = self._bank.evaluate(state, readings, nominal, self._states)
        if self._last:  # The load may have changed at any time since the last row.
            mistimed = _TIMING_ERROR * self._stepper @ (now.rates - self._last.rates)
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
        whitener = _whitener(covariance)
        return Innovations(
            time_s,
            whitener @ residuals,
            whitener @ now.signatures,
            transition,
            shared @ whitener.T,
            whitener,
            self._responses(state),
        )

    @property
    def is_loaded(self) -> bool:
        """Whether the latest row's current is enough to show a resistance."""
        return abs(self._readings[self._bank.load_reading]) > self._loaded_a

    def largest_scores(self) -> list[float]:
        """Of each family in the latest row, the largest residual in its own standard deviations."""
        largest = [math.nan] * len(FAMILIES)
        families = self._last.families.tolist() if self._last else []
        for family, score in zip(families, self._scores.tolist(), strict=True):
            if not score <= largest[family]:
                largest[family] = score
        return largest

    def update(self, row: Innovations, unexplained: Array) -> None:
        """Learn from the row just measured, of which a known fault leaves `unexplained`."""
        self._noise.learn(row.whitener, unexplained)
        if row.gain is not None:
            self._errors += row.gain @ row.residuals
            self._covariance -= row.gain @ row.gain.T

    def allow_for_short(self, module: int, siemens: float) -> None:
        """Let the source of this module, counted from 0, stray while it is shorted and after."""
        short_a = siemens * self.cells.source_v[module]
        self._shorted_a[module] = max(self._shorted_a[module], short_a)

    def settle(self) -> None:
        """Move what has been learnt into the cells' look-up, and so into the signatures.
        Not during an episode, when some of it is the fault."""
        errors = self._errors
        errors[self._r0] = self.cells.correct(errors[self._ocv], errors[self._r0])
        errors[self._ocv] = 0

    def accept(self, errors: Array, deviations: Array) -> None:
        """Take these errors as the pack's new normal. Each column of `deviations` is uncertain."""
        self._errors += errors
        self._covariance += deviations @ deviations.T

    def start_again(self, row: Innovations, faults: Indices, largest: Array) -> None:
        """Let any of these faults, at any size that this row suggests, become the new normal."""
        reach = np.linalg.norm(row.signatures[:, faults], axis=0) + 1e-30
        sizes = np.minimum(np.linalg.norm(row.residuals) / reach, largest) * (reach > 1e-9)
        self._covariance += self._tolerances.at_start
        self._covariance[faults, faults] += sizes**2

    def learnt(self) -> dict[str, Any]:
        """What it knows of the rig, as fields of `RigValues`."""
        return values_by_kind(self._bank, self._errors, self._wiring_ohm) | {
            "cell_resistance": self.cells.calibrated_r0_ohm / self.cells.r0_ohm,
            "noise": self._noise.deviations(),
        }

    def _start_from(self, rig: RigValues) -> None:
        circuit = self._bank.layout.circuit
        if len(rig.cell_resistance) != len(self._r0):
            raise InputError(f"the calibration's cell_resistance needs {len(self._r0)} values.")
        refuse_unknown("noise", rig.noise, NOISE_SOURCES)
        self._noise.start_from(rig.noise)
        self._errors = errors_of(self._bank, rig, self._wiring_ohm)
        self._errors[self._r0] = (np.array(rig.cell_resistance) - 1) * self.cells.r0_ohm
        self._covariance = self._tolerances.calibrated.copy()
        if circuit.gated:
            self._calibrated_states = set(map(circuit.parse_state, rig.states))

    def _advance(self, time_s: float, temperature_c: float) -> Array:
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
        along_curve_v = cells.advance(last.cell_current_a, step_s, temperature_c)
        alone, together = self._noise.model_error
        excitation_v = self._excitation_a * cells.r0_ohm * min(1, step_s)
        strayed_v = 0.2 * along_curve_v + 0.5 * alone * excitation_v
        strayed_v += self.faulty * (along_curve_v + _FAULTY_MODEL_ERROR * excitation_v)
        strayed_v += _SHORTED_MODEL_ERROR * self._shorted_a * cells.r0_ohm * min(step_s, 100) ** 0.5
        self._shorted_a *= math.exp(-step_s / _RELAXATION_S)
        if self._blind or step_s > 2.5 * self._step_s:  # The current meanwhile is unknown.
            strayed_v += (cells.r0_ohm + cells.rp_ohm) * cells.capacity_ah * min(step_s, 100) ** 0.5
        self._step_s = step_s
        self._covariance += self._tolerances.drift(
            step_s, last.cell_current_a, moved, strayed_v, along_curve_v + together * excitation_v
        )
        return transition

    def _scatter(self, now: Linearised, readings: Array, residuals: Array) -> Array:
        """Noise, and the uncertainty about how a fault would show."""
        step_a = abs(now.cell_current_a - (self._last or now).cell_current_a)
        steady_a = _STEADY_EXCITATION * abs(now.cell_current_a)
        self._excitation_a = np.maximum(step_a + steady_a, _EXCITATION_FADE * self._excitation_a)
        changes = abs(readings - self._readings)[self._bank.sensed]
        self._noise.note_steps(changes)
        jump_a = max(step_a.max(), changes[self._reads_load].max() / self._parallel)
        largest_a, self._jump_a = max(jump_a, self._jump_a), jump_a  # A channel may lag a row.
        by_load = np.where(self._reads_volts, largest_a * self.cells.r0_ohm.max(), largest_a)
        by_load[self._reads_pack] = largest_a * self.cells.r0_ohm.sum() / self._parallel
        excitation_v = self._excitation_a * self.cells.r0_ohm
        scatter = self._noise.covariance(now.signatures, by_load, excitation_v)
        if self._sharing:
            scatter += self._sharing.scatter(now, self._errors, self._noise.voltage_v)
        return scatter + np.diag((_SIGNATURE_ERROR * residuals) ** 2 + 1e-12)

    def _responses(self, state: SwitchState) -> Array:
        """A row's active cells share a step by their conductances."""
        # Voltages that lag from the first row make a resistance seem smaller than it is.
        r0_ohm = np.maximum(self.cells.calibrated_r0_ohm, self.cells.r0_ohm)
        siemens = ((np.equal(state, ACTIVE) if state else 1) / r0_ohm).reshape(-1, self._parallel)
        shares = (siemens / (siemens.sum(axis=1, keepdims=True) + 1e-30)).ravel()
        responses = np.zeros(self._bank.size)
        responses[self._voltmeters] = shares * r0_ohm
        responses[self._shunts] = shares[: len(self._shunts)]
        responses = responses[self._bank.sensors]
        responses[self._reads_load], responses[self._reads_pack] = 1.0, shares**2 @ r0_ohm
        return responses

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
