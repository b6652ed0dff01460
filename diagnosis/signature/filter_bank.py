"""The one owner of the Kalman filters' state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature import kalman, kernel, response
from diagnosis.signature.compiling import padded
from diagnosis.signature.limits import LARGE_MOVE_V, ROUNDING, SMALLEST_V
from diagnosis.signature.model import (
    FAST_LOAD,
    LOAD,
    OFFSET,
    PRIOR,
    ROW,
    SCALARS,
    STEP,
    SWING,
    TERMS,
    WINDOW_ROWS,
    Filters,
    MarkedRows,
    RecentRows,
    Scratch,
)
from diagnosis.signature.response import TypicalModule
from recordings.model import Array

FIRST_NOISE_V, FIRST_LOAD_NOISE = 1e-3, 0.02
WARM_UP_ROWS = 10
"""No alarm is raised before so many rows."""

Indices = NDArray[np.intp]
_PLACES = {name: place for place, name in enumerate(SCALARS.names or ())}
_SLOTS = np.arange(2 * WINDOW_ROWS) % WINDOW_ROWS


class FilterBank:
    """Runs one filter a channel. Others read its `window` and `filters`, and never write them."""

    def __init__(self, modules: int) -> None:
        self.modules, channels = modules, modules + 1
        # The last channel sums the errors of all the others.
        scale = np.append(np.ones(modules), modules)
        covariance, process_noise_scale = padded(TERMS, TERMS, channels), padded(channels)
        covariance[:, :, :channels] = np.diag(np.square(PRIOR))[:, :, None] * scale**2
        process_noise_scale[:channels] = 1.0
        self.filters = Filters(
            weights=padded(TERMS, channels),
            covariance=covariance,
            noise=FIRST_NOISE_V**2 * scale,
            load_noise_gain=FIRST_LOAD_NOISE**2 * scale,
            process_noise_scale=process_noise_scale,
            disturbance=padded(channels),
            last_normalised=np.zeros(channels),
            outlier_rows=np.zeros(channels),
            alarm_sums=np.zeros((2 * len(kernel.ALARM_MEMORIES), channels)),
            step_products=np.zeros(channels),
            muted_until=np.full(channels, float(WARM_UP_ROWS)),
        )
        self.window = RecentRows(
            rows=np.zeros(WINDOW_ROWS, ROW),
            regressors=np.zeros((WINDOW_ROWS, TERMS)),
            levels=np.zeros((WINDOW_ROWS, channels)),
            values=np.zeros((WINDOW_ROWS, channels)),
            noise=np.zeros((WINDOW_ROWS, channels)),
            innovations=np.zeros((WINDOW_ROWS, channels)),
            precisions=np.zeros((WINDOW_ROWS, channels)),
            gains=padded(WINDOW_ROWS, TERMS, channels),
        )
        scratch = *np.zeros((3, channels)), *padded(4, channels), padded(TERMS, channels)
        self._scratch = Scratch(*scratch)
        self._states = np.zeros(1, SCALARS)
        self._states["pack_resolution_v"] = 1.0
        self._scalars: Any = self._states.item()
        self._moments = response.new_moments()
        self._fitted: tuple[float, TypicalModule | None] = 0.0, None
        self.rows = 0
        """How many it has taken."""

    def step(self, block: MarkedRows, rows: range, until_rows: int, statistics: Array) -> int:
        """Take rows until an alarm or a count of rows taken. Return the next row."""
        arrays = self._states, self.filters, self.window, self._scratch, self._moments
        row = kernel.run(block, rows.start, rows.stop, until_rows, *arrays, statistics)
        self._scalars = self._states.item()
        self.rows = self["rows"]
        return row

    def __getitem__(self, name: str) -> Any:
        """One of `model.SCALARS`."""
        return self._scalars[_PLACES[name]]

    @property
    def time_s(self) -> float:
        """Of the latest row."""
        return self.time_of(self.rows - 1)

    def time_of(self, row: int) -> float:
        """Of a row in the window."""
        return self.window.rows["time_s"].item(row % WINDOW_ROWS)

    @property
    def from_bms(self) -> bool:
        """The readings are as coarse as a battery management system's."""
        return self["resolution_v"] > SMALLEST_V

    @property
    def fine_pack_sensor(self) -> bool:
        """A laboratory's: the shape of a step too small for it can tell a short from a bias."""
        return self["pack_resolution_v"] < LARGE_MOVE_V / 2 and not self.from_bms

    @property
    def often_skewed(self) -> bool:
        """A step of the load has fallen inside more than one scan in a window."""
        return self["skewed_rows"] > self.rows / WINDOW_ROWS

    @property
    def regressors(self) -> Array:
        """Of the latest row."""
        return self.window.regressors[(self.rows - 1) % WINDOW_ROWS]

    @property
    def steady_load(self) -> bool:
        """No change of the load in the window has moved the cells by much."""
        loads = self.window.regressors[:, LOAD]
        return bool((loads.max() - loads.min()) * self["ohm"] < LARGE_MOVE_V / 2)

    def typical(self) -> TypicalModule | None:
        """The median module's circuit. None without a current that has stepped."""
        stepped = response.stepped(self._moments)
        if stepped != self._fitted[0] and self["has_current"]:
            rounding = ROUNDING * self["resolution_v"] ** 2
            noise = max(self.filters.noise[self.modules // 2], 2 * rounding)
            step_s = self.window.rows["step_s"][(self.rows - 1) % WINDOW_ROWS]
            self._fitted = stepped, response.fit(self._moments, noise, step_s)
        return self._fitted[1] if self["has_current"] else None

    @property
    def ohm(self) -> float:
        """A module's resistance in the unit of `load`, roughly if need be. 0 if unknown."""
        return typical.ohm if (typical := self.typical()) else self["ohm"]

    def slots(self, first: int, stop: int | None = None) -> Indices:
        """Where the window holds these rows."""
        start = first % WINDOW_ROWS
        return _SLOTS[start : start + (self.rows if stop is None else stop) - first]

    def slots_since_gap(self, most_rows: int = WINDOW_ROWS) -> Indices:
        """Where the window holds the latest rows, as far back as the last gap."""
        return self.slots(max(self.rows - most_rows, self["gap_row"]))

    def load(self) -> Array:
        """For each slot, the current when the voltages were read. In volts if there is none."""
        regressors, typical = self.window.regressors, self.typical()
        if typical is None or typical.in_step:
            return regressors[:, LOAD].copy()
        return regressors[:, FAST_LOAD] + regressors[:, SWING] / typical.ohm

    def combine(self, mix: Array) -> tuple[Array, Array]:
        """A weighted sum of each channel's weights, and its variance."""
        sums = np.empty((2, len(self._scratch.predicted)))
        kalman.project(*self.filters[:2], mix, sums[0], self._scratch.p_h, sums[1])
        return sums[0, : self.modules + 1], sums[1, : self.modules + 1]

    def resistances(self) -> tuple[Array, Array]:
        """Each channel's resistance beyond the median module's, and its variance."""
        mix = np.zeros(TERMS)
        mix[LOAD], mix[STEP:] = 1.0, self.ohm
        ohm, variance = self.combine(mix)
        ohm[:-1] -= np.sort(ohm[:-1])[(self.modules - 1) // 2]
        return ohm, variance

    def step_shares(self) -> Array:
        """How much further than the median each channel has lately moved at the load's steps."""
        return self.filters.step_products / (response.stepped(self._moments) + LARGE_MOVE_V**2)

    def shift(self, channel: int, weights: Array) -> None:
        """Add a known change to a channel's weights."""
        self.filters.weights[:, channel] += weights

    def reinitialise(
        self,
        channels: int | Indices,
        offset_v: float | Array,
        ohm: float | Array = 0.0,
        relaxing_v: float | Array = 0.0,
    ) -> None:
        """Doubt some channels' offset and resistance by so much, and test no earlier row again."""
        covariance, disturbance = self.filters.covariance, self.filters.disturbance
        load_a = self.regressors[LOAD]
        covariance[OFFSET, OFFSET, channels] += offset_v**2 + (ohm * load_a) ** 2
        covariance[LOAD, OFFSET, channels] -= ohm**2 * load_a
        covariance[LOAD, LOAD, channels] += ohm**2
        disturbance[channels] = np.maximum(disturbance[channels], relaxing_v**2)
        self.filters.alarm_sums[:, channels] = self.window.precisions[:, channels] = 0.0

    def forget_dynamics(self, channel: int) -> None:
        """Learn a module's polarisation and capacity afresh, as when it has lost a cell."""
        for term in range(OFFSET + 2, TERMS):
            spread = PRIOR[term] * (5 if term == SWING else 1) * (term != LOAD)
            self.filters.covariance[term, term, channel] += spread**2

    def mute(self, channels: int | Indices, rows: int) -> None:
        """Raise no alarm on some channels for so many rows."""
        self.filters.muted_until[channels] = self.rows + rows + 1
