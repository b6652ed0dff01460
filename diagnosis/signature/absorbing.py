"""Put an accepted change into the filters, so that its end and later faults are seen."""

from collections.abc import Sequence

import numpy as np

from diagnosis.signature import kalman
from diagnosis.signature.fitting import Step
from diagnosis.signature.state import (
    FAST,
    LOAD,
    OFFSET,
    PRIOR,
    SLOPE,
    SLOW,
    SWING,
    TERMS,
    TREND,
    History,
)
from diagnosis.signature.tracker import Tracker
from diagnosis.signature.window import Window
from recordings.model import Array

OPEN_CELL_AGILITY = 300.0
"""A module that has lost a cell empties at its own pace, and soon differs from the rest."""


def absorb(tracker: Tracker, window: Window, steps: Sequence[Step], in_step: bool) -> None:
    """Filter the moved channels again, with the weights set free at each onset."""
    in_step &= tracker.has_current
    steps = sorted(steps, key=lambda step: step.onset)
    # Where half of the modules moved, the common voltage may have gone with them.
    unmoved = window.shares * ~np.any([s.change.pattern(tracker.modules) for s in steps], axis=0)
    dragged = window.past.errors @ unmoved / (unmoved.sum() or 1.0)
    dragged[: steps[0].onset] = 0.0
    for column, channel in enumerate(window.channels):
        moving = [step for step in steps if channel in dict(step.change.moves)]
        if moving:
            values = window.past.values[:, channel] - (channel < tracker.modules) * dragged
            _refilter(tracker, window, column, values, moving, in_step)
    tracker.start_afresh()


def release(tracker: Tracker, channels: Sequence[int], errors: Array) -> None:
    """Let these channels follow errors that nothing explains."""
    filters, ohm = tracker.filters, float(tracker.now["ohm"])
    for channel in channels:
        filters.covariance[OFFSET, OFFSET, channel] += 4 * errors[channel] ** 2
        filters.covariance[LOAD, LOAD, channel] += (0.1 * ohm) ** 2
        filters.unsettled[channel] += errors[channel] ** 2
        filters.agility[channel] *= 4
    tracker.start_afresh()


def _refilter(
    tracker: Tracker,
    window: Window,
    column: int,
    values: Array,
    steps: Sequence[Step],
    in_step: bool,
) -> None:
    channel, past, filters = window.channels[column], window.past, tracker.filters
    weights = window.origin.weights[:, [channel]].copy()
    covariance = window.origin.covariance[:, :, [channel]].copy()
    unsettled = window.origin.unsettled[[channel]]
    agility = filters.agility[[channel]]
    start = 0
    for step in (*steps, None):
        rows = slice(start, step.onset if step else len(window))
        variances = window.variances[rows, [column]].copy()
        part = History._make(each[rows] for each in past)
        leverage, precision = kalman.gains(covariance, agility, unsettled, part, variances)
        gain = leverage[:, :, 0] * precision
        kalman.follow(weights, part.rows, part.terms, gain, values[rows, None].copy())
        if step:
            start = step.onset
            freedom = _freedom(step, float(tracker.now["ohm"]), in_step)
            covariance[:, :, 0] += np.diag(freedom**2)
            weights[LOAD if step.change.resistive else OFFSET] += (
                step.amplitude * dict(step.change.moves)[channel]
            )
            if step.change.internal or (step.change.resistive and not in_step):
                unsettled += step.height_v**2
    filters.weights[:, channel] = weights[:, 0]
    filters.covariance[:, :, channel] = covariance[:, :, 0]
    filters.unsettled[channel] = unsettled[0]


def _freedom(step: Step, ohm: float, in_step: bool) -> Array:
    """How far each weight may have jumped."""
    freedom, size = np.zeros(TERMS), abs(step.amplitude)
    if not step.change.resistive:
        freedom[OFFSET] = size
        if step.change.kind == "short":
            # The short carries more current while the module's voltage is high.
            freedom[TREND], freedom[SWING] = 0.03 * size, size / 3
        return freedom
    freedom[LOAD] = size
    if step.change.kind == "open_cell" or not in_step:
        freedom[OFFSET], freedom[TREND] = step.height_v, PRIOR[TREND]
        freedom[SLOPE] = 2 * size / kalman.DISCHARGE_V_S
        freedom[FAST : SLOW + 1] = size
        freedom[SWING:] = min(size / max(ohm, 1e-9), 1.0) / 3
    return freedom
