"""Give the cells' currents the sign of the pack's, and check that they add up to it."""

import numpy as np
from numpy.typing import NDArray

from recordings.importers.column_map import ColumnMap
from recordings.importers.response import REFERENCE_VOLTAGE, is_correlated
from recordings.importers.spool import Spool
from recordings.layout import ACTIVE
from recordings.model import Array

CELLS = "cell_current_a"
_LAG_ROWS = 3
"""Changes are taken over this many rows, since a logger's scan may lag the tester."""
_FLOWING_A = 0.05
_SUM_TOLERANCE = 0.1


def sum_branches(column_map: ColumnMap, spool: Spool, total: str) -> None:
    """Add the pack's current as `total`, for a file that has only its branches'."""
    ways = _directions(spool, REFERENCE_VOLTAGE)
    if (ways > 0).any():
        _reverse_shunts(column_map, spool, ways < 0)
    spool.put(total, (block.sum(axis=1) for block in spool.read(CELLS)))
    column_map.note(column_map.uses[CELLS], "branches in parallel, whose sum is the current")


def sign_cell_currents(column_map: ColumnMap, spool: Spool, pack_reversed: bool) -> None:
    """Cells whose load steps say nothing follow those that do; or else the pack's column."""
    columns, has_pack = column_map.uses[CELLS], "current_a" in spool
    ways = _directions(spool, "current_a" if has_pack else REFERENCE_VOLTAGE)
    common = np.sign(ways.sum()) or (np.sign(_share(spool)) if has_pack and not ways.any() else 0)
    if reverse := bool(common < 0 if common else pack_reversed):
        spool.put(CELLS, (0 - block for block in spool.read(CELLS)))
        column_map.note(columns, "positive on discharge, so their sign was reversed")
    elif pack_reversed:
        column_map.note(columns, "positive when charging, unlike the pack's, so kept as they are")
    _reverse_shunts(column_map, spool, ways > 0 if reverse else ways < 0)
    share = _share(spool) if has_pack else 0
    if share and abs(share / max(round(share), 1) - 1) > _SUM_TOLERANCE:
        column_map.note(
            columns,
            f"add up to {share:.2f} times the pack's current, not a whole multiple; check their "
            "units and shunts, and that no branch is missing",
        )


def _reverse_shunts(column_map: ColumnMap, spool: Spool, is_odd: NDArray[np.bool]) -> None:
    if is_odd.any():
        spool.put(CELLS, (np.where(is_odd, 0 - block, block) for block in spool.read(CELLS)))
        column_map.note(
            [column for column, odd in zip(column_map.uses[CELLS], is_odd, strict=True) if odd],
            "a reversed shunt: it steps against the other currents, so its sign was corrected",
        )


def _are_active(amps: Array, switches: Array) -> NDArray[np.bool]:
    return switches == ACTIVE if switches.shape == amps.shape else np.ones(amps.shape, bool)


def _directions(spool: Spool, reference: str) -> Array:
    """For each cell, 1 if its current steps with the reference, -1 if against it, and 0 if that
    is not clear. Steps tell where levels would not: a shorted cell draws from its neighbours."""
    sums = np.zeros((4, next(spool.read(CELLS)).shape[1]))
    if reference not in spool:
        return sums[0]
    low, high = spool.extremes(reference)
    for amps, values, switches in spool.overlapping(CELLS, reference, "switches"):
        active = _are_active(amps, switches)
        d_amps, d_values = (a[_LAG_ROWS:] - a[:-_LAG_ROWS] for a in (amps, values[:, None]))
        counts = active[_LAG_ROWS:] & active[:-_LAG_ROWS] & np.isfinite(d_amps)
        counts &= np.abs(d_values) > 0.1 * (high - low)
        terms = (counts, d_amps * d_values, d_amps**2, d_values**2)
        sums += [np.where(counts, term, 0).sum(axis=0) for term in terms]
    steps, products, amps_squared, values_squared = sums
    is_clear = (steps >= _LAG_ROWS) & is_correlated(steps, products, amps_squared, values_squared)
    return np.where(is_clear & (amps_squared > steps * _FLOWING_A**2), np.sign(products), 0)


def _share(spool: Spool) -> float:
    """The cells' sum over the pack's current, while all are active. 0 if no current flows."""
    products = squares = rows = 0.0
    for amps, pack_a, switches in spool.overlapping(CELLS, "current_a", "switches"):
        total_a = amps.sum(axis=1)
        counts = _are_active(amps, switches).all(axis=1) & np.isfinite(total_a)
        counts &= np.abs(pack_a) > _FLOWING_A
        products += total_a[counts] @ pack_a[counts]
        squares += pack_a[counts] @ pack_a[counts]
        rows += counts.sum()
    return products / squares if squares > rows * (4 * _FLOWING_A) ** 2 else 0.0
