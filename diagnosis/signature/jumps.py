"""Large, lone and lasting jumps, found in the readings alone where the filters have missed them.

In a log full of scan skew or held values, the filters' variances can be too wide for the GLR test.
A cell there still keeps closely to its neighbours, which are read at nearly the same moment.
"""

import numpy as np

from diagnosis.signature import hypotheses
from diagnosis.signature.abrupt import SOONEST_S
from diagnosis.signature.fault_log import FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.kernel import JUMP_V
from diagnosis.signature.limits import (
    BLOCK_ROWS,
    CROWD,
    FANNED_V,
    GLITCH_ROWS,
    KNEE_V,
    LARGE_MOVE_V,
    LASTING_ROWS,
    MARGIN,
    UNEQUAL,
)
from diagnosis.signature.model import WINDOW_ROWS
from diagnosis.signature.moves import less_neighbours, median
from diagnosis.signature.refinement import Refinements
from diagnosis.signature.rivals import Rivals


def on_jump(j: int, bank: FilterBank, log: FaultLog, rivals: Rivals, sizing: Refinements) -> None:
    """Begin or end a fault, if module `j` has jumped as only a fault would make it."""
    rows = bank["jump_rows"]
    onset = bank.rows - rows
    first, onset_s = max(onset - BLOCK_ROWS, bank["gap_row"]), bank.time_of(onset)
    if (
        bank.time_s - onset_s < SOONEST_S
        or log.changed_s[j] >= bank.time_of(first)
        or log.blinds(j)
    ):
        return
    slots = bank.slots(first)
    levels_v = bank.window.levels[slots, :-1]
    moves_v = less_neighbours(levels_v - median(levels_v[:-rows].T))
    heights_v = median(moves_v[-rows:].T)
    height_v = float(heights_v[j])
    if abs(height_v) < max(JUMP_V, MARGIN * rivals.bleed_v):
        return
    errors = abs(moves_v[:, j] / height_v - (np.arange(len(slots)) >= onset - first))
    # One row may be a glitch, but neither of those between which it jumped.
    strayed = max(np.sort(errors)[-2], errors[-rows - 1 : 1 - rows].max())
    clean = max(strayed, np.sort(abs(heights_v))[-2] / abs(height_v)) < CROWD[1]
    # A resistance would not show at a load that was seen before without it.
    common_v = bank.window.rows["median_v"][slots] * np.sign(height_v)
    loaded_v = np.sort(common_v[-rows:])[1] - common_v[:-rows].max()
    # At a knee, one cell may answer a new load many times as far as the rest.
    at_knee = bank["slow_v"] < KNEE_V
    fanned = at_knee and abs(median(levels_v[:-rows, j])) - FANNED_V > abs(height_v) / 2
    stepped = common_v[-rows] - common_v[-rows - 2 : -rows].min() > CROWD[1] * abs(height_v)
    loaded = loaded_v > LARGE_MOVE_V / 2 and (at_knee or stepped)
    loaded |= abs(height_v) < UNEQUAL * abs(common_v[-rows] - common_v[-rows - 1])
    # The filter foresees the jump of a cell whose resistance it has learned.
    at, window = slots[-rows], bank.window
    foreseen_v = window.values[at, j] - window.innovations[at, j] - window.values[at - 1, j]
    faults = [fault for fault in log.on(j) if fault.layer != "leak"]
    if not clean or loaded or foreseen_v / height_v > 0.5 or (fanned and not faults):
        return
    short, bias = hypotheses.short(j), hypotheses.sensor_bias(j, bank.modules)
    if faults:
        if not faults[0].change.resistive and faults[0].is_undone_by(height_v):
            log.end(faults[0], onset_s)
    elif not _is_back(j, bank, height_v):
        fault = log.begin([short, bias] if height_v < 0 else [bias], "abrupt", onset_s, bank.time_s)
        fault.amplitude, fault.level_v = height_v, float(median(levels_v[:-rows, j]))
        sizing.size(fault)
    bank.reinitialise(j, abs(height_v), relaxing_v=abs(height_v))


def _is_back(j: int, bank: FilterBank, height_v: float) -> bool:
    """Whether a reading has only rejoined its usual level, as a held one does after a load step."""
    levels_v = bank.window.levels[bank.slots_since_gap(), j]
    earlier_v = levels_v[: -bank["jump_rows"]]
    return bool(abs(median(levels_v[-LASTING_ROWS:]) - median(earlier_v)) < abs(height_v) / 2)


def clear_returned(bank: FilterBank, log: FaultLog) -> None:
    """End each large step whose reading is back where it was, though its end was not seen."""
    for fault in list(log.active):
        if fault.level_v is None or fault.change.resistive or abs(fault.amplitude) < JUMP_V:
            continue
        j, slots = fault.change.channels[0], bank.slots(max(bank.rows - WINDOW_ROWS, 0))
        times_s = bank.window.rows["time_s"][slots]
        left = (bank.window.levels[slots, j] - fault.level_v) / fault.amplitude
        back = (left < 0.5) & (times_s > log.changed_s[j])
        if j < bank.modules and back[-2 * BLOCK_ROWS :].sum() >= 2 * BLOCK_ROWS - GLITCH_ROWS:
            log.end(fault, float(times_s[np.cumsum(back - 0.5).argmin() + 1]))
