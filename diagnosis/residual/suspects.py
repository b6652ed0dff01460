"""The faults that an alarm can be blamed on, and what is plausible for each."""

from collections.abc import Set
from typing import NamedTuple

import numpy as np

from diagnosis.residual.bank import Bank, Indices
from diagnosis.residual.cells import Cells
from diagnosis.verdicts import Candidate
from recordings import FAULT_KINDS
from recordings.faults import STUCK_SWITCHES
from recordings.model import Array

THROUGH_A_STATE = ("rc_resistance", "rc_capacitance")
"""Their signatures are linear approximations, and so only roughly right for a large fault."""
_WANDER, _WANDER_THROUGH_A_STATE = 0.002, 0.05


class Suspects(NamedTuple):
    sites: dict[int, Candidate]
    faults: Indices
    """As quantities of the bank."""
    largest: Array
    """The scale of a gross fault."""
    wander: Array
    """How much of its size it may change by, from row to row."""
    sign: Array
    """1 where it must be positive, else 0."""


def reported_as(site: Candidate) -> Candidate:
    return Candidate(STUCK_SWITCHES.get(site.kind, site.kind), site.location)


def suspects_of(bank: Bank, cells: Cells, standing: Set[Candidate]) -> Suspects:
    """A fault that is already `standing` may also lessen. Leaks come first, so as to win a tie."""
    faults = sorted(bank.faults.tolist(), key=lambda i: not FAULT_KINDS[bank.sites[i].kind].across)
    sites = {fault: bank.sites[fault] for fault in faults + bank.stuck.tolist()}
    rows = [
        (
            _largest(site.kind, cells),
            _WANDER_THROUGH_A_STATE if site.kind in THROUGH_A_STATE else _WANDER,
            not FAULT_KINDS[site.kind].signed and reported_as(site) not in standing,
        )
        for site in sites.values()
    ]
    return Suspects(sites, np.array(list(sites)), *np.array(rows, dtype=float).T)


def _largest(kind: str, cells: Cells) -> float:
    if kind in STUCK_SWITCHES:
        return 2.0
    if FAULT_KINDS[kind].across:
        return cells.capacity_ah  # In siemens: a leak of about 4 C.
    by_unit = {"V": 3.0, "A": 4 * cells.capacity_ah, "K": 100.0, "F": cells.cp_f.max()}
    return by_unit.get(str(FAULT_KINDS[kind].unit), 0.1 + 10 * cells.r0_ohm.max())
