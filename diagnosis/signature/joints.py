"""A joint so bad that it shows at the first load, before any filter has learned the pack."""

import numpy as np

from diagnosis.signature import hypotheses
from diagnosis.signature.compiling import compiled
from diagnosis.signature.fault_log import FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.limits import CROWD
from diagnosis.signature.model import LOAD
from recordings.model import Array

JOINT_V, JOINT_RESISTANCES = 0.1, 4.0
"""A bad joint adds this much voltage, and so many times a module's resistance. A busbar between
two blocks of cells adds less, and is a standing difference."""


def find_bad_joint(bank: FilterBank, log: FaultLog) -> None:
    """Report a module that, in the window, is level with the others at rest and far off loaded."""
    if not bank["has_current"] or _widest_range(bank.window.values[: bank.rows]) < JOINT_V:
        return
    loads = bank.window.regressors[: bank.rows, LOAD]
    if loads.max() - loads.min() < abs(loads).max() / 2:
        return
    slots = bank.slots_since_gap()
    values, load_a = bank.window.values[slots, :-1], bank.window.regressors[slots, LOAD]
    ranges_v = values.max(axis=0) - values.min(axis=0)
    second, j = np.argsort(ranges_v)[-2:].tolist()
    spread_a = load_a - load_a.mean()
    alone = ranges_v[second] < CROWD[1] * ranges_v[j]
    if ranges_v[j] < JOINT_V or not alone or not spread_a.any() or log.changed_s[j] > -np.inf:
        return
    volts = values[:, j] - np.median(values, axis=1)
    ohm, typical_ohm = (
        (each * spread_a).sum() / np.square(spread_a).sum()
        for each in (volts, bank.window.rows["median_v"][slots])
    )
    loaded_v = ohm * load_a[abs(load_a).argmax()]
    level_at_rest = abs(volts.mean() - ohm * load_a.mean()) < CROWD[1] * abs(loaded_v)
    large = abs(loaded_v) > JOINT_V and ohm > JOINT_RESISTANCES * typical_ohm > 0
    if large and level_at_rest:
        fault = log.begin([hypotheses.spanned_wire(j)], "joint", None, bank.time_s)
        fault.amplitude = ohm
        log.resize(fault, ohm)


@compiled
def _widest_range(values: Array) -> float:
    """Over the rows, of any module. It is compiled, as most calls end with it."""
    widest = 0.0
    for j in range(values.shape[1] - 1):
        lowest = highest = values[0, j]
        for k in range(len(values)):
            lowest, highest = min(lowest, values[k, j]), max(highest, values[k, j])
        widest = max(widest, highest - lowest)
    return widest
