"""Which switch states to hold, under a small load, to tell faults apart or to find them."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from diagnosis.residual.bank import FAMILIES, Bank, bank_for
from diagnosis.verdicts import Candidate
from recordings import Layout
from recordings.faults import STUCK_SWITCHES
from recordings.layout import ACTIVE, BYPASSED, OPEN, SwitchState, broken_rule
from recordings.model import Array

# Signatures are compared at one ordinary operating point, since only their directions matter.
_CELL = {"source_v": 3.7, "r0_ohm": 0.02, "rp_ohm": 0.01, "cp_f": 1000.0}
_CAPACITY_AH, _LOAD_A, _HOLD_S = 2.5, -2.5, 5.0
_SCALES = {"current": 1 / _CELL["r0_ohm"], "voltage": 1.0, "temperature": np.inf}
"""What is worth one volt. Heat is too slow to tell anything within a test."""
_VISIBLE, _APART = 0.05, 0.3
"""A fraction of the fault's strongest signature, and the sine of the angle between two."""


def isolating_states(candidates: Iterable[Candidate], layout: Layout) -> list[SwitchState]:
    """The fewest legal states that separate every pair of candidates that a state can.

    A state separates two faults if only one shows in it, or if their signatures point different
    ways. Each state alters one row. None bypasses a row where an active switch may be leaking,
    as that would short the cell.
    """
    if not layout.circuit.gated:
        return []
    bank = bank_for(layout, True, True, True)
    sites = sorted({Candidate(STUCK_SWITCHES.get(kind, kind), at) for kind, at in candidates})
    if len(sites) < 2:
        return []
    states = list(dict.fromkeys(_trial_states(sites, layout)))
    faults = [bank.sites.index(site) for site in sites]
    signatures = [_signatures(bank, state)[:, faults] for state in states]
    strongest = np.max([np.linalg.norm(each, axis=0) for each in signatures], axis=0)
    separates = np.array([_separated(each / (strongest + 1e-300)) for each in signatures])
    return [states[index] for index in _fewest(separates[:, separates.any(axis=0)])]


def self_test_states(layout: Layout) -> list[SwitchState]:
    """States that open every active switch, and then close each bypass alone in its row.

    Together with all cells active they expose every fault that the module can show.
    """
    positions = range(layout.parallel)
    opened = [_row(layout, at, OPEN, ACTIVE) * layout.series for at in positions]
    working = (ACTIVE,) * layout.parallel
    bypassed = [
        sum(
            (
                _row(layout, at, BYPASSED, OPEN) if row % 2 == turn else working
                for row in range(layout.series)
            ),
            (),
        )
        for turn in range(min(2, layout.series))
        for at in positions
    ]
    return [state for state in opened + bypassed if not broken_rule(state, layout)]


def _row(layout: Layout, position: int, code: int, others: int) -> SwitchState:
    return tuple(code if at == position else others for at in range(layout.parallel))


def _trial_states(sites: Sequence[Candidate], layout: Layout) -> Iterator[SwitchState]:
    """The gentlest first."""
    usual = (ACTIVE,) * layout.cells
    yield usual
    rows = sorted({(site.location - 1) // layout.parallel for site in sites})
    leaking = {(at - 1) // layout.parallel for kind, at in sites if kind == "active_leak"}
    for code, others in ((OPEN, ACTIVE), (ACTIVE, OPEN), (BYPASSED, OPEN)):
        for row in (row for row in rows if code != BYPASSED or row not in leaking):
            start, end = row * layout.parallel, (row + 1) * layout.parallel
            for position in range(layout.parallel):
                state = usual[:start] + _row(layout, position, code, others) + usual[end:]
                if not broken_rule(state, layout):
                    yield state


def _signatures(bank: Bank, state: SwitchState) -> Array:
    """Residuals by quantities, in volts or their like, at the end of a hold."""
    layout = bank.layout
    active = np.reshape(state, (layout.series, -1)) == ACTIVE
    current_a = (_LOAD_A * active / np.maximum(1, active.sum(axis=1, keepdims=True))).ravel()
    values = {
        "cell_current_a": current_a,
        "voltage_v": _CELL["source_v"] + _CELL["r0_ohm"] * current_a,
        "current_a": [_LOAD_A],
        "pack_voltage_v": [_CELL["source_v"] * active.any(axis=1).sum()],
    }
    readings = [values[name][at or 0] if name in values else 0.0 for name, at in bank.readings]
    nominal = [
        *np.repeat(list(_CELL.values()), layout.cells),
        *bank.constants(_CAPACITY_AH, _CELL["r0_ohm"]),
    ]
    states = np.zeros(bank.states)
    states[bank.of("vp")] = _CELL["rp_ohm"] * current_a / 2
    now = bank.evaluate(state, np.array(readings), nominal, states)
    signatures = now.signatures + now.signatures[:, : bank.states] @ now.rate_slopes * _HOLD_S
    return signatures / np.array([_SCALES[FAMILIES[family]] for family in now.families])[:, None]


def _separated(signatures: Array) -> list[bool]:
    """For each pair of columns."""
    lengths = np.linalg.norm(signatures, axis=0)
    visible, directions = lengths > _VISIBLE, signatures / (lengths + 1e-300)
    apart = (directions.T @ directions) ** 2 < 1 - _APART**2
    return [
        visible[a] != visible[b] or (visible[a] and apart[a, b])
        for a, b in combinations(range(len(lengths)), 2)
    ]


def _fewest(covers: Array) -> list[int]:
    """The fewest rows that cover every column, and of those the earliest."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    if not covers.size:
        return []
    costs = 1 + np.arange(len(covers)) / len(covers) ** 2
    covered = LinearConstraint(covers.T.astype(float), lb=1)
    chosen = milp(costs, constraints=covered, integrality=np.ones(len(costs)), bounds=Bounds(0, 1))
    return np.flatnonzero(chosen.x > 0.5).tolist()
