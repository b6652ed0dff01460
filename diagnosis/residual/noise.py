"""How much the residuals scatter from row to row, measured as the run goes on."""

from collections.abc import Mapping

import numpy as np

from diagnosis.residual.bank import SENSORS, Bank
from recordings.model import Array

# Standard deviations: the one assumed at first, and the least that is believed. Currents are in C.
_SENSOR_NOISE = {
    "voltage_sensor": (3e-3, 1e-4),
    "current_sensor": (8e-3, 4e-4),
    "temperature_sensor": (0.2, 0.02),
    "pack_current_sensor": (8e-3, 4e-4),
    "pack_voltage_sensor": (1e-2, 2e-4),
}
# The same for errors that come with a change of load, as fractions of that change.
_SKEW = (0.3, 2e-3)
_MODEL_ERROR = (0.2, 1e-2)

_MODEL_ERRORS = ("one_cell_model", "all_cells_model")
NOISE_SOURCES = (*SENSORS, *(f"{kind}_timing" for kind in SENSORS), *_MODEL_ERRORS)

_CALIBRATED_ROWS = 50.0
"""Deviations from a calibration count for as much as this many rows of the run."""
_LONGEST_MEMORY = 150.0
_MOST_OVER_ASSUMED = 30.0
_LARGEST_SQUARE = 16.0


class Noise:
    """Alike sources share a variance: each kind of sensor, its skew against the others, and the
    cell model's error. Each variance follows the share of the scatter that its sources explain."""

    def __init__(self, bank: Bank, capacity_ah: float) -> None:
        self._bank = bank
        kinds = [kind for kind in SENSORS if len(bank.of(kind))]
        self._sizes = [len(bank.of(kind)) for kind in kinds]
        self._ocv = bank.of("cell_ocv")
        units = [capacity_ah if "current" in kind else 1 for kind in kinds]
        sensors = [
            np.multiply(_SENSOR_NOISE[k], unit) for k, unit in zip(kinds, units, strict=True)
        ]
        self._variance, self._least = (
            np.array([*sensors, *[_SKEW] * len(kinds), _MODEL_ERROR, _MODEL_ERROR]).T ** 2
        )
        self._most = self._variance * _MOST_OVER_ASSUMED**2
        self._names = [*kinds, *(f"{kind}_timing" for kind in kinds), *_MODEL_ERRORS]
        self._assumed = self._variance[: len(kinds)].copy()
        sizes = [*self._sizes, *self._sizes, len(self._ocv), 1]
        self._group = np.repeat(np.arange(len(sizes)), sizes)
        self._starts = np.cumsum([0, *self._sizes[:-1]])
        self._skews = np.array([bank.sites[i].kind != "temperature_sensor" for i in bank.sensors])
        self._finest_step = np.full(len(kinds), np.inf)
        self._seen = np.zeros(len(sizes))
        self._last_scores = np.zeros(len(self._group))
        self._sources = np.zeros((0, len(self._group)))

    @property
    def voltage_v(self) -> float:
        return self._variance[0] ** 0.5

    @property
    def model_error(self) -> Array:
        """Of one cell, and of all together."""
        return np.sqrt(self._variance[-2:])

    def deviations(self) -> dict[str, float]:
        """The standard deviation of each source that the rows have shown."""
        shown = zip(self._names, np.sqrt(self._variance).tolist(), self._seen > 1, strict=True)
        return {name: deviation for name, deviation, seen in shown if seen}

    def start_from(self, deviations: Mapping[str, float]) -> None:
        """Take these, from a calibration, in place of the assumed ones."""
        for index, name in enumerate(self._names):
            if name in deviations:
                self._variance[index], self._seen[index] = deviations[name] ** 2, _CALIBRATED_ROWS

    def covariance(self, signatures: Array, changes: Array, excitation_v: Array) -> Array:
        """`changes` is of each sensor since the last row, as far as the load explains it.
        `excitation_v` is how hard each cell's model is being worked."""
        sensors, cells = signatures[:, self._bank.sensors], signatures[:, self._ocv] * excitation_v
        sources = [sensors, sensors * (changes * self._skews), cells, cells.sum(1, keepdims=True)]
        self._sources = np.concatenate(sources, axis=1) * np.sqrt(self._variance)[self._group]
        return self._sources @ self._sources.T

    def note_steps(self, changes: Array) -> None:
        """A coarse sensor can stand still for long, and yet is no better than its steps."""
        steps = np.minimum.reduceat(np.where(changes > 1e-12, changes, np.inf), self._starts)
        self._finest_step = np.minimum(self._finest_step, steps)
        rounding = np.where(np.isfinite(self._finest_step), self._finest_step**2 / 6, 0)
        floor = np.minimum(rounding, self._assumed)
        self._variance[: len(floor)] = np.maximum(self._variance[: len(floor)], floor)

    def learn(self, whitener: Array, unexplained: Array) -> None:
        """`unexplained` has been whitened: if the variances are right, its own are 1."""
        sources = whitener @ self._sources
        shares = np.einsum("ij,ij->j", sources, sources)
        scores = unexplained @ sources / np.sqrt(shares + 1e-30)
        squares = scores**2
        # Sensors are judged by differences, so that a creeping fault is not taken for noise.
        sensors = len(self._bank.sensors)
        squares[:sensors] = (scores - self._last_scores)[:sensors] ** 2 / 2
        self._last_scores = scores
        # Nor may one cell alone pass for an error of the model.
        if len(cells := squares[2 * sensors : -1]) > 1:
            np.minimum(cells, np.sort(cells)[-2], out=cells)
        expected = np.bincount(self._group, shares)
        found = np.bincount(self._group, shares * np.minimum(squares, _LARGEST_SQUARE))
        self._seen += expected
        memory = np.minimum(2 + 0.15 * self._seen, _LONGEST_MEMORY)
        grown = self._variance * (memory + found) / (memory + expected)
        self._variance = np.minimum(np.maximum(grown, self._least), self._most)
