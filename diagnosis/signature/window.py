"""Recent rows of a few channels, filtered again so that signatures can be fitted to them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature import kalman
from diagnosis.signature.state import STEP, TERMS, Checkpoint, History
from diagnosis.signature.tracker import Tracker
from recordings.model import Array

INCIDENT_ROWS = 6
"""Outliers this close together belong to one incident. Earlier incidents were glitches."""
END_CHANNELS = 2
"""So many channels at either end of a scan can lag the rest without forming a run."""


class Window:
    """The filters make a channel's errors white and of unit variance. They do the same to the
    signature of a fault, after which fitting it is ordinary least squares."""

    def __init__(
        self,
        tracker: Tracker,
        origin: Checkpoint,
        channels: Sequence[int],
        agility: Array,
        *,
        stop: int | None = None,
        suspect_from: int | None = None,
    ) -> None:
        self.origin, self.channels = origin, list(channels)
        self.modules = tracker.modules
        self.past = past = tracker.past(origin.row, stop or tracker.rows)
        self.time_s: Array = past.rows["time_s"]
        self.variances = past.variances[:, self.channels]
        self.agility = agility
        is_module = np.array(self.channels) < self.modules
        for column, channel in enumerate(self.channels):
            # A module's reading enters every other channel, so their rows go too.
            spoilt = ~is_module | is_module[column]
            rows = np.flatnonzero(_unreliable(past, channel, tracker.lagging, suspect_from))
            self.variances[rows[:, None], spoilt] = np.inf
        leverage, precision = kalman.gains(
            np.ascontiguousarray(origin.covariance[:, :, self.channels]),
            agility[self.channels],
            origin.unsettled[self.channels],
            past,
            self.variances.copy(),
        )
        self._gains = (leverage * precision[:, None, :]).transpose(2, 0, 1).copy()
        self.shares = self._shares(tracker.filters.trusted)
        # Taking out the common voltage has taken some of the noise with it.
        self._scale = np.sqrt(precision * (1.0 - self.shares[self.channels])).T
        self.errors = self._errors()
        """Channels by rows."""

    def __len__(self) -> int:
        return len(self.time_s)

    def whiten(self, column: int, series: Array, weights: Array | None = None) -> Array:
        """What the filter of the window's `column`th channel leaves of each column of `series`."""
        series = np.array(series, order="C")
        start = np.zeros((TERMS, series.shape[1])) if weights is None else weights.copy()
        kalman.follow(start, self.past.rows, self.past.terms, self._gains[column], series)
        return series * self._scale[column, :, None]

    def seen(self, patterns: Array) -> Array:
        """How far changes move the window's channels, once the common voltage is taken out.

        `patterns` is changes by all channels.
        """
        is_module = np.array(self.channels) < self.modules
        return patterns[:, self.channels] - np.outer(patterns @ self.shares, is_module)

    def whitened(self, shapes: Array) -> Array:
        """Shapes by rows, as shapes by channels by rows."""
        columns = range(len(self.channels))
        return np.array([self.whiten(column, shapes.T) for column in columns]).transpose(2, 0, 1)

    def _shares(self, trusted: Array) -> Array:
        """Each channel's share in the reference that all are compared with."""
        typical = np.minimum(self.past.variances[-INCIDENT_ROWS:].min(axis=0), 1.0)
        shares = trusted / np.maximum(typical, np.median(typical[:-1]))
        return shares / shares.sum()

    def _errors(self) -> Array:
        past = self.past
        doubtful = past.outliers.copy()
        doubtful[:, self.channels] = np.isinf(self.variances)
        reference = (past.values - past.errors * doubtful) @ self.shares
        reference_weights = self.origin.weights @ self.shares
        errors = np.empty((len(self.channels), len(self)))
        for column, channel in enumerate(self.channels):
            is_module = channel < self.modules
            values = past.values[:, channel] - is_module * reference
            weights = self.origin.weights[:, channel] - is_module * reference_weights
            errors[column] = self.whiten(column, values[:, None], weights[:, None])[:, 0]
        return errors


def _unreliable(
    past: History, channel: int, lagging: bool, suspect_from: int | None
) -> NDArray[np.bool_]:
    """The rows at which a channel's reading was a glitch, or taken across a step of the load."""
    unreliable = np.zeros(len(past.rows), np.bool_)
    if not past.outliers[:, channel].any():
        return unreliable
    modules = past.errors.shape[1] - 1
    if channel < modules and min(channel, modules - 1 - channel) < END_CHANNELS:
        unreliable = _out_of_step(past, channel, lagging)
    if channel == modules:
        # A pack sensor that is read a row early or late sees every step as a glitch.
        marks = past.outliers[:, channel]
        unreliable[1:-1] = marks[1:-1] & ~marks[:-2] & ~marks[2:]
    outliers = np.flatnonzero(past.outliers[:, channel] & ~unreliable)
    if suspect_from is None:
        breaks = np.flatnonzero(np.diff(outliers, append=len(unreliable)) > INCIDENT_ROWS)
        suspect_from = outliers[breaks[-1]] + 1 if len(breaks) else 0
    unreliable[outliers[outliers < suspect_from]] = True
    return unreliable


def _out_of_step(past: History, channel: int, lagging: bool) -> NDArray[np.bool_]:
    """An end channel read early misses the latest step; one read late shows the next already."""
    steps, errors = past.terms[:, STEP], past.errors[:, channel]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = errors / np.array([-steps, np.append(steps[1:], np.nan)])
    outliers, recent = past.outliers[:, channel], slice(-2 * INCIDENT_ROWS, None)
    end = 0 if channel < END_CHANNELS else -2
    outliers = outliers & (past.errors[:, end] * errors > errors**2 / 2)
    if not (lagging or past.rows["skew_v"][-5 * INCIDENT_ROWS :].any()):
        whole = (abs(shares - 1.0) < 0.25).any(axis=0) & outliers
        # A fault can match a step by chance, but not most of the time.
        return whole & (2 * whole[recent].sum() > outliers[recent].sum())
    partly = ((shares > 0.0) & (shares < 1.3)).any(axis=0)
    partly[-1] = True  # The next step is yet to be seen.
    return partly & outliers
