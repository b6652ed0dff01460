"""All that the compiled filter remembers from row to row.

A *channel* is one module's reading less the pack's common voltage. One more channel, the last,
is the pack sensor less the sum of the modules.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recordings.model import Array

# A channel is a weighted sum of these terms, bar TREND and SLOPE: they are the rates at which
# OFFSET moves with time and with charge.
OFFSET, TREND, SLOPE, LOAD, FAST, MEDIUM, SLOW, SWING, STEP = range(9)
TERMS = 9
LAGS_S = (8.0, 40.0, 200.0)
"""FAST, MEDIUM and SLOW are the load low-passed at these, which span a cell's polarisation.
SWING and STEP are the common voltage's recent and latest change, which stand in for a current
that is missing or out of step."""

PRIOR = (1.0, 2e-5, 3e-4, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05)
"""Standard deviation of each weight before any data: wide enough for any cell."""

HISTORY_ROWS = 512
CHECKPOINT_ROWS = 128
"""Onsets are sought back to the last checkpoint but one."""

MEMORIES = (0.5, 0.875, 0.97)
"""Of the running means of the errors that raise an alarm: about 2, 8 and 32 rows."""

# One row of the history. `charge` moved since the row before, `fall` is the common voltage's slow
# rate, `skew_v` how far runs of channels stood apart, and `distrust_v` an error to allow for when
# learning. `ohm` is a module's rough resistance, per unit of load.
_ROW = np.dtype(
    [
        (name, "f8")
        for name in (
            "time_s",
            "step_s",
            "common_v",
            "ohm",
            "charge",
            "fall",
            "skew_v",
            "distrust_v",
        )
    ]
    + [("after_gap", "?"), ("repeated", "?")],
    align=True,
)
_COUNTS = (
    *("rows", "listen_from", "due_row", "alarm", "misordered"),
    *("gaps", "unusable", "skewed", "stale", "changed", "has_current"),
)
_LEVELS = (
    *("time_s", "usual_step_s", "common_v", "load", "load_power", "pack_v"),
    *("medium_v", "slow_v", "resting_v", "moved_v", "moved_a", "ohm"),
    *("step_v", "pack_step_v", "first_v", "last_v", "skew", "scatter", "moving_rows"),
)
_SCALARS = np.dtype([(name, "i8") for name in _COUNTS] + [(name, "f8") for name in _LEVELS])


class Filters(NamedTuple):
    """One Kalman filter a channel. Channels run along the last axis, so that loops vectorise."""

    weights: Array
    covariance: Array
    """Only the lower triangle is kept."""
    noise: Array
    """Variance of a reading at steady load."""
    roughness: Array
    """Further variance, per squared volt that the common voltage has just moved."""
    expected: Array
    """Variance of the latest error."""
    agility: Array
    """How much faster than usual the weights wander, as a ratio of variances."""
    unsettled: Array
    """The square of a recent jump, fading: a cell goes on relaxing after one."""
    trusted: Array
    """1 where the channel counts towards the common voltage, else 0."""
    scores: Array
    """Running means of the errors (first half), and of the errors times the load."""
    surprise: Array
    """The latest error, in standard deviations."""
    held: Array
    """For how many rows running the error has been too large to learn from."""
    reading: Array
    missing: Array
    """How many readings were empty or impossible."""


class Work(NamedTuple):
    """Room for the sums of one row. Nothing here outlives it."""

    present: Array
    predicted: Array
    gain: Array
    """How far a reading moves when the common voltage moves by a volt."""
    raw_errors: Array
    """Before skew is taken out."""
    doubt: Array
    """Variance of the prediction."""
    inverse: Array
    """Of the error's variance."""
    precision: Array
    """The same, less what is not to be learned from."""
    surprise: Array
    concern: Array
    """The surprise, discounted if the error is too small to matter."""
    moves: Array
    """This and the next three are for the modules alone."""
    shared: Array
    tolerance: Array
    voting: Array
    leverage: Array
    spare: Array


class History(NamedTuple):
    """The latest rows, in a ring."""

    rows: NDArray[Any]
    terms: Array
    values: Array
    errors: Array
    variances: Array
    """Of the readings. Infinite for one that is missing."""
    outliers: NDArray[np.bool_]


class Checkpoint(NamedTuple):
    """The filters as they stood before `row`."""

    row: int
    weights: Array
    covariance: Array
    unsettled: Array


def new_scalars() -> NDArray[Any]:
    scalars = np.zeros(1, _SCALARS)
    scalars["step_v"] = scalars["pack_step_v"] = np.inf
    return scalars


def new_filters(modules: int) -> Filters:
    channels = modules + 1
    scale = np.append(np.ones(modules), modules)
    return Filters(
        weights=np.zeros((TERMS, channels)),
        covariance=np.diag(np.square(PRIOR))[:, :, None] * scale**2,
        noise=1e-3**2 * scale,
        roughness=0.02**2 * scale,
        expected=np.ones(channels),
        agility=np.ones(channels),
        unsettled=np.zeros(channels),
        trusted=np.append(np.ones(modules), 0.0),
        scores=np.zeros((2 * len(MEMORIES), channels)),
        surprise=np.zeros(channels),
        held=np.zeros(channels),
        reading=np.zeros(channels),
        missing=np.zeros(channels),
    )


def new_work(modules: int) -> Work:
    rows = [*np.zeros((9, modules + 1)), *np.zeros((4, modules))]
    return Work(*rows, np.zeros((TERMS, modules + 1)), np.zeros(modules))  # type: ignore[call-arg]


def new_history(modules: int) -> History:
    shape = (HISTORY_ROWS, modules + 1)
    return History(
        rows=np.zeros(HISTORY_ROWS, _ROW),
        terms=np.zeros((HISTORY_ROWS, TERMS)),
        values=np.zeros(shape),
        errors=np.zeros(shape),
        variances=np.zeros(shape),
        outliers=np.zeros(shape, np.bool_),
    )
