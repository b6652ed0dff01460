"""The state-space model of a healthy pack, and the arrays that hold it.

A *channel* is one module's reading less the common voltage. One more channel, the last, is the
pack sensor less the sum of the modules. Each channel is a weighted sum of the same regressors, and
its weights are the state of a Kalman filter. docs/signature.md has the equations.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.signature.compiling import inner
from recordings.model import Array

OFFSET, TREND, SLOPE, LOAD, FAST_LOAD, SLOW_LOAD, STEP, SWING = range(8)
TERMS = SWING + 1
"""TREND and SLOPE are the rates at which OFFSET moves with time and with charge. STEP and SWING
are changes of the common voltage, which stand in for a current that is missing or out of step."""

FAST_S, SLOW_S = 20.0, 200.0
"""Time constants that span a cell's polarisation."""
DISCHARGE_V_S = 300.0
"""A cell's resistance times its capacity, which is within a factor of two of this for most."""
PRIOR = (1.0, 2e-5, 3e-4, *[0.1] * (TERMS - LOAD))
"""The standard deviation of each weight before any data."""
WINDOW_ROWS = 64


def _fields(kind: str, names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names.split()]


ROW = np.dtype(_fields("f8", "time_s step_s charge_as median_v common_v skew_v"))
"""What is kept of a recent row, beside its arrays."""
SCALARS = np.dtype(
    _fields("i8", "rows gap_row alarm jump jump_rows glitches skewed_rows")
    + _fields("i8", "moving_rows missing_rows has_current")
    + _fields("f8", "common_v fast_v slow_v resolution_v pack_v pack_resolution_v ohm load_power")
    + _fields("f8", "lowest_a highest_a learned_range_a")
    + _fields("f8", "first_v last_v lag_count lag_variance scatter_variance skew_v unsure_v")
)
"""The state that all channels share."""


class MarkedRows(NamedTuple):
    """A block's rows with their marks, as kernels take them. See `readings.Marks`."""

    time_s: Array
    voltage_v: Array
    pack_v: Array
    present: NDArray[np.bool_]
    """Rows by modules: the reading is valid, and is no gross event."""
    fresh: NDArray[np.bool_]
    after_gap: NDArray[np.bool_]
    step_s: Array
    median_v: Array
    resolution_v: Array
    current_a: Array


class Filters(NamedTuple):
    """One Kalman filter a channel. Channels run along the last axis, so that loops vectorise.

    The arrays that `kalman` works on are padded with idle channels, whose covariance stays zero.
    """

    weights: Array
    covariance: Array
    """Only the lower triangle is kept."""
    noise: Array
    """The variance of a reading at steady load."""
    load_noise_gain: Array
    """Further variance, per squared volt that the common voltage has just moved."""
    process_noise_scale: Array
    disturbance: Array
    """The square of a recent jump, fading. It adds process noise: a cell relaxes after a jump."""
    last_normalised: Array
    outlier_rows: Array
    """For how many rows running the innovation has been too large to learn from."""
    alarm_sums: Array
    """Running means of the normalised innovations: plain, and times the load."""
    step_products: Array
    """Over recent steps of the load, the sum of the level's step times the median's."""
    muted_until: Array
    """The count of rows before which the channel raises no alarm."""


class RecentRows(NamedTuple):
    """The window of the GLR test: the latest rows, in a ring."""

    rows: NDArray[Any]
    regressors: Array
    levels: Array
    """The readings less their median, and the pack less their sum, untouched by any filter."""
    values: Array
    """The channels, less scan skew."""
    noise: Array
    innovations: Array
    precisions: Array
    """One over each innovation's variance. Zero for a reading that is not to be tested."""
    gains: Array


class Scratch(NamedTuple):
    """Room for the sums of one row."""

    present: Array
    variance: Array
    added_variance: Array
    predicted: Array
    prediction_variance: Array
    residuals: Array
    """Readings less predictions, before scan skew is taken out."""
    spare: Array
    p_h: Array
    """The covariance times the regressors."""


@inner
def lowpass(level: float, value: float, step_s: float, lag_s: float) -> float:
    """One step of a first-order lag."""
    return value + (level - value) * math.exp(-step_s / lag_s)


@inner
def faded(variance: float, kept: float) -> float:
    """A share of a variance, or zero before it becomes subnormal, which is slow."""
    return variance * kept if variance > 1e-20 else 0.0
