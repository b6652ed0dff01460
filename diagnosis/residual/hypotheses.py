"""The faults that an alarm can be blamed on, and what is plausible for each."""

from collections.abc import Set
from typing import Literal, NamedTuple

import numpy as np

from diagnosis.residual.bank import Bank, Indices
from diagnosis.residual.cells import Cells
from diagnosis.verdicts import Candidate
from recordings import FAULT_KINDS
from recordings.faults import STUCK_SWITCHES
from recordings.model import Array

Form = Literal["additive", "stuck", "gain"]

_THROUGH_A_STATE = ("rc_resistance", "rc_capacitance")
OF_THE_CIRCUIT = (*_THROUGH_A_STATE, "open_cell")
"""Their signatures are linear approximations, and so only roughly right for a large fault."""
_SIZE_DRIFT, _SIZE_DRIFT_THROUGH_A_STATE = 0.002, 0.05
_LARGEST = {"stuck": 2.0, "gain": 1.0}


class Hypotheses(NamedTuple):
    names: dict[int, tuple[Candidate, Form]]
    """What each is reported as, and in which form it is that fault."""
    faults: Indices
    """As quantities of the bank."""
    largest: Array
    """The scale of a gross fault."""
    size_drift: Array
    """How much of its size it may change by, from row to row."""
    sign: Array
    """1 where it must be positive, else 0."""


def hypotheses_of(bank: Bank, cells: Cells, standing: Set[Candidate]) -> Hypotheses:
    """A fault that is already `standing` may also lessen. Leaks come first, so as to win a tie."""
    faults = sorted(bank.faults.tolist(), key=lambda i: not FAULT_KINDS[bank.sites[i].kind].across)
    names: dict[int, tuple[Candidate, Form]] = {i: (bank.sites[i], "additive") for i in faults}
    for index in bank.stuck.tolist():
        kind, location = bank.sites[index]
        names[index] = Candidate(STUCK_SWITCHES[kind], location), "stuck"
    # A voltage hardly changes, so there an error of gain looks like an offset, and is found as one.
    for sensor, gain in zip(bank.sensors.tolist(), bank.gains.tolist(), strict=True):
        if sensor in names and FAULT_KINDS[bank.sites[sensor].kind].unit == "A":
            names[gain] = bank.sites[sensor], "gain"
    rows = [
        (
            _LARGEST.get(form) or _largest(site.kind, cells),
            _SIZE_DRIFT_THROUGH_A_STATE if site.kind in _THROUGH_A_STATE else _SIZE_DRIFT,
            not FAULT_KINDS[site.kind].signed and site not in standing,
        )
        for site, form in names.values()
    ]
    return Hypotheses(names, np.array(list(names)), *np.array(rows, dtype=float).T)


def _largest(kind: str, cells: Cells) -> float:
    if FAULT_KINDS[kind].across:
        return cells.capacity_ah  # In siemens: a leak of about 4 C.
    by_unit = {"V": 3.0, "A": 4 * cells.capacity_ah, "K": 100.0, "F": cells.cp_f.max()}
    return by_unit.get(str(FAULT_KINDS[kind].unit), 0.1 + 10 * cells.r0_ohm.max())
