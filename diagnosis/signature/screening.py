"""Which rows and readings can be used at all, and what the instruments' resolution is."""

import numpy as np

from diagnosis.signature import scan
from diagnosis.signature.compiling import inner
from diagnosis.signature.state import LAGS_S, Filters
from recordings.model import Array

GAP_STEPS, GAP_S = 8.0, 20.0
"""A gap is longer than both this many usual steps and this many seconds."""
SET_BACK_ROWS = 3
"""After so many rows from the past, the clock is taken to have been set back."""
LOWEST_V, HIGHEST_V = 0.3, 1e4
PLAUSIBLE = 0.6
"""A reading further than this share from the common voltage is a drop-out or an overload."""
PLAUSIBLE_PACK = 0.2
ROUNDING_V = 1e-7


@inner
def screen(now: np.void, filters: Filters, volts: Array, present: Array, spare: Array) -> bool:
    """Keep the modules' possible readings. False if too few are left."""
    modules, typical = len(volts), now["common_v"]
    count = 0
    for j in range(modules):
        count += abs(volts[j] - typical) < PLAUSIBLE * typical
    if 2 * count <= modules:
        count = 0
        for j in range(modules):
            spare[count] = volts[j]
            count += LOWEST_V < volts[j] < HIGHEST_V
        if 2 * count <= modules or (now["rows"] > 0 and count < modules):
            return False
        typical = scan.ranked(spare, count, count // 2)
        if now["rows"] == 0:
            now["common_v"] = now["medium_v"] = now["slow_v"] = now["resting_v"] = typical
    voters, finest, changed = 0.0, now["step_v"], False
    for j in range(modules):
        present[j] = abs(volts[j] - typical) < PLAUSIBLE * typical
        if present[j]:
            change = abs(volts[j] - filters.reading[j])
            changed |= change > 0
            finest = change if ROUNDING_V < change < finest else finest
            filters.reading[j] = volts[j]
            voters += filters.trusted[j]
        else:
            filters.missing[j] += 1.0
    now["step_v"], now["changed"] = finest, changed
    return voters >= 2


@inner
def screen_pack(now: np.void, filters: Filters, pack_v: float, present: Array) -> None:
    """The last channel needs the pack sensor and every module's reading."""
    modules = len(present) - 1
    total = count = 0.0
    for j in range(modules):
        total += filters.reading[j]
        count += present[j]
    present[modules] = count == modules and abs(pack_v - total) < PLAUSIBLE_PACK * total
    if present[modules]:
        change = abs(pack_v - now["pack_v"])
        if ROUNDING_V < change < now["pack_step_v"]:
            now["pack_step_v"] = change
        now["pack_v"] = pack_v
        filters.reading[modules] = pack_v - total


@inner
def keep_time(now: np.void, row: np.void, time_s: float) -> bool:
    """False for a row with no time of its own. A clock that was set back counts as a gap."""
    step_s = time_s - now["time_s"] if now["rows"] else 0.0
    timed = abs(time_s) < np.inf
    if not timed or (now["rows"] and step_s <= 0):
        now["misordered"] += 1
        now["stale"] += 1
        if not timed or step_s == 0 or now["stale"] < SET_BACK_ROWS:
            return False
    now["stale"] = 0
    usual_s = now["usual_step_s"]
    row["after_gap"] = step_s < 0 or (now["rows"] > 1 and step_s > max(GAP_STEPS * usual_s, GAP_S))
    if now["rows"] == 1:
        now["usual_step_s"] = abs(step_s)
    elif step_s > 0:
        now["usual_step_s"] += 0.1 * (min(step_s, 3 * usual_s) - usual_s)
    now["gaps"] += row["after_gap"]
    row["step_s"] = min(abs(step_s), 3 * LAGS_S[-1])
    row["time_s"] = now["time_s"] = time_s
    return True
