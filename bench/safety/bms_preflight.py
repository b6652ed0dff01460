"""Before a run: the BMS must be heard, make sense, and have its contactor closed."""

import math
from collections.abc import Iterator

from bench.rig.bms import Bms
from bench.rig.rig import Rig
from recordings.can import some_of

# Time for an adapter to open, and for the BMS to precharge once it is asked to close.
_STARTING_S, _POLL_S = 5.0, 0.05


def bms_problems(rig: Rig, bms: Bms) -> list[str]:
    """Begin to listen, and wait until it is ready. Return what is wrong if it does not get so."""
    identity = bms.open()
    give_up_s = rig.clock.now() + _STARTING_S + bms.signals.table.stale_s
    while (problem := _not_ready(bms)) and rig.clock.now() < give_up_s:
        rig.clock.sleep_until(rig.clock.now() + _POLL_S)
    problems = [problem] if problem else []
    if implausible := list(_implausible(bms)):
        problems.append(
            f"{some_of(implausible, '; ')}. Check that {bms.signals.dbc.name} is of this BMS's "
            "release, and that the signals are the right ones."
        )
    if not problems:
        rig.identities["bms"] = identity
    return [f"bms: {problem}" for problem in problems]


def _not_ready(bms: Bms) -> str | None:
    signals = bms.signals
    if not bms.counts["heard"]:
        why = bms.source.problem or "no frame came"
        return f"{bms.source.identity}: {why}. Check the adapter, the bitrate and the BMS's power."
    wanted = [*(signal.key for signal in signals.measurements), *filter(None, [signals.contactor])]
    if missing := [key for key in wanted if math.isnan(bms.value(key))]:
        misfits = f", and {n:,} frames did not fit the DBC" if (n := bms.counts["misfits"]) else ""
        return (
            f"no fresh value of {some_of(missing)}{misfits}. Check the DBC or, if they are "
            f"sent less often than every {signals.table.stale_s:g} s, raise stale_s."
        )
    cells = zip(signals.cells, bms.cells_v(), strict=True)
    if invalid := [cell.key for cell, volts in cells if math.isnan(volts)]:
        return f"it marks {some_of(invalid)} as invalid. Check its leads, and valid_when."
    if bms.says_open:
        return (
            f"its contactor is open: {signals.contactor} is {bms.value(str(signals.contactor)):g}. "
            "Reset the BMS, ask it to close with [[bms.send]], or correct closed_when."
        )
    return None


def _implausible(bms: Bms) -> Iterator[str]:
    signals = bms.signals
    for meaning, group in (("cell voltage", signals.cells), ("temperature", signals.temperatures)):
        for signal in group:
            value = bms.value(signal.key)
            if not math.isnan(value) and (why := signal.implausibility(value, meaning)):
                yield why
