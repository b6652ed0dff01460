"""The compiled filter's state, and what the rest of the diagnoser may ask of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature import scan, tracking
from diagnosis.signature.state import (
    HISTORY_ROWS,
    Checkpoint,
    History,
    new_filters,
    new_history,
    new_scalars,
    new_work,
)
from recordings.model import Array


class Tracker:
    def __init__(self, modules: int) -> None:
        self.modules = modules
        self._scalars = new_scalars()
        self.now = self._scalars[0]
        self.filters = new_filters(modules)
        self.history = new_history(modules)
        self._work = new_work(modules)
        self.older = self.newer = self._snapshot()

    def expect_current(self, measured: bool) -> None:
        """Without a current, the load is counted in the volts that it drops across a module."""
        self.now["has_current"], self.now["ohm"] = measured, 0.0 if measured else 1.0

    @property
    def has_current(self) -> bool:
        return bool(self.now["has_current"])

    @property
    def rows(self) -> int:
        """How many rows have been taken. Rows are numbered by this count."""
        return int(self.now["rows"])

    @property
    def time_s(self) -> float:
        return float(self.now["time_s"])

    @property
    def lagging(self) -> bool:
        """Have steps of the load been falling inside the scans of late?"""
        return bool(self.now["skew"] > scan.LAGGING)

    @property
    def step_v(self) -> float:
        """The resolution of the module readings."""
        return min(float(self.now["step_v"]), tracking.COARSEST_V)

    @property
    def pack_step_v(self) -> float:
        return min(float(self.now["pack_step_v"]), tracking.COARSEST_PACK_V)

    @property
    def latest_terms(self) -> Array:
        return self.history.terms[(self.rows - 1) % HISTORY_ROWS]

    def track(self, start: int, columns: tuple[Array, Array, Array, Array], scores: Array) -> int:
        return tracking.track(
            start, *columns, self._scalars, self.filters, self.history, self._work, scores
        )

    def checkpoint(self) -> None:
        self.older, self.newer = self.newer, self._snapshot()

    def pool_noise(self) -> None:
        """One instrument reads all channels, so one that seems quieter has only been lucky."""
        noise = self.filters.noise[:-1]
        np.maximum(noise, 0.9 * np.sort(noise)[len(noise) // 2], out=noise)

    def start_afresh(self) -> None:
        """Let no later inquiry look behind this row."""
        self.older = self.newer = self._snapshot()
        self.now["alarm"] = 0
        self.filters.scores[:] = 0.0
        self.filters.held[:] = 0.0
        self.filters.surprise[:] = 0.0

    def slots(self, start: int, stop: int) -> NDArray[Any]:
        """Where these rows lie in the history."""
        return np.arange(start, stop) % HISTORY_ROWS

    def past(self, start: int, stop: int) -> History:
        """A copy of these rows, in order."""
        slots = self.slots(start, stop)
        return History(*(ring[slots] for ring in self.history))

    def _snapshot(self) -> Checkpoint:
        filters = self.filters
        return Checkpoint(
            self.rows, filters.weights.copy(), filters.covariance.copy(), filters.unsettled.copy()
        )
