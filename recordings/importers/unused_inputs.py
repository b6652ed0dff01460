"""Leave out the cell inputs of a BMS or logger that have no cell on them."""

import numpy as np

from recordings.importers.column_map import Column, ColumnMap, has_plain_name
from recordings.importers.families import CELL_V, IDLE_V, is_full_scale, is_idle, total_v
from recordings.importers.spool import Spool

_PER_CELL = ("switches", "cell_current_a")


def may_have_unused_inputs(column_map: ColumnMap) -> bool:
    """Going by the first rows. Cells that a mapping names, or that have switches or currents of
    their own, are there whatever they read."""
    cells = column_map.uses.get("voltage_v", [])
    are_vouched_for = column_map.overrides.voltage is not None or any(
        len(column_map.uses.get(use, ())) == len(cells) for use in _PER_CELL
    )
    return not are_vouched_for and not column_map.has_taps and any(map(is_idle, cells))


def drop_unused_inputs(column_map: ColumnMap, spool: Spool) -> None:
    cells = column_map.uses["voltage_v"]
    lowest = highest = np.full(len(cells), np.nan)
    for block in spool.read("voltage_v"):
        lowest = np.fmin(lowest, np.fmin.reduce(block))
        highest = np.fmax(highest, np.fmax.reduce(block))
    unused = [
        column
        for column, low, high in zip(cells, lowest, highest, strict=True)
        if not max(-low, high) >= IDLE_V or (is_full_scale(high) and low in (0, high))
    ]
    if not any(high > CELL_V[0] for c, high in zip(cells, highest, strict=True) if c not in unused):
        return  # No cells at all, as on a logger of shunts.
    unused = [column for column in unused if not _is_a_lost_cell(column_map, column, unused)]
    if not unused:
        return
    kept = [place for place, column in enumerate(cells) if column not in unused]
    spool.put("voltage_v", (block[:, kept] for block in spool.read("voltage_v")))
    column_map.release(unused)
    column_map.note(
        unused,
        "no voltage in any row, so left out as unused inputs; if a cell is there, check it and "
        "its leads, and name it in a mapping's `voltage`",
    )


def _is_a_lost_cell(column_map: ColumnMap, column: Column, unused: list[Column]) -> bool:
    """Whether something shows that a cell is there, and that its reading is what is wrong."""
    cells = column_map.uses["voltage_v"]
    working = [cell for cell in cells if cell not in unused]
    usual_v = np.median([cell.typical for cell in working])
    place = cells.index(column)
    # An open sense wire gives its cell's voltage to a neighbour.
    if any(1.7 < c.typical / usual_v < 2.3 for c in cells[max(place - 1, 0) : place + 2]):
        return True
    for pack in column_map.uses.get("pack_voltage_v", ()):
        if abs((pack.typical - total_v(working)) / usual_v - len(unused)) < 0.3:
            return True
    # In the plain table, v03 is location 3 by definition.
    return has_plain_name(column) and (place < cells.index(working[-1]) or not column.sample.size)
