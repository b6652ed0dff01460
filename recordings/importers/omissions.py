"""Say what a table lacks, and which of its likely columns went unused."""

import json

from packbench.errors import InputError
from recordings.importers.clock_columns import TIME_USES, advances
from recordings.importers.column_map import Column, ColumnMap, listed
from recordings.importers.current_columns import RAW_CURRENT, has_one_voltage, moves_with_voltage
from recordings.importers.families import families
from recordings.importers.names import (
    is_derived,
    is_numbered,
    may_be_a_voltage,
    mentions,
    says_cell,
)
from recordings.importers.voltages import cell_like_families


def check_complete(column_map: ColumnMap) -> None:
    """Refuse a table that has no time, or in which nothing was measured."""
    has_time = any(use in column_map.uses for use in TIME_USES)
    if not has_time or not any(column.measures for column in column_map.columns):
        raise _refusal(column_map, has_time)


def _refusal(column_map: ColumnMap, has_time: bool) -> InputError:
    uses, table = column_map.uses, column_map.table
    voltages = uses.get("voltage_v", [])
    has_voltage = bool(voltages or "pack_voltage_v" in uses)
    lacking = [name for name, has in (("time", has_time), ("voltage", has_voltage)) if not has]
    numeric = [column for column in column_map.undecided() if column.cells]
    times = [c for use in TIME_USES for c in uses.get(use, ())] or list(filter(advances, numeric))
    possible = [c for c in numeric if c not in times[:1] and may_be_a_voltage(c.heading)]
    voltages = voltages or max(families(possible), key=len, default=[])
    lines = [
        f"time = {_key_of(column_map, times[0]) if times else _quoted('NAME')}",
        f"voltage = [{', '.join(_key_of(column_map, c) for c in voltages) or _quoted('NAME')}]",
        *(f"current = {_key_of(column_map, column)}" for column in uses.get(RAW_CURRENT, ())),
    ]
    return column_map.refusal(
        f"no column was recognised as {' or '.join(lacking)}. "
        f"The columns at {table.place(table.header[0].line)} are {listed(column_map.columns, 40)}. "
        "Correct this guess, save it as map.toml, and add --mapping map.toml:\n\n"
        + "\n".join(lines)
    )


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _key_of(column_map: ColumnMap, column: Column) -> str:
    """Its name in a mapping, or its number if the name does not tell it from another."""
    is_told = column_map.named(column.name) is column
    return _quoted(column.name) if is_told else str(column.index + 1)


def note_omissions(column_map: ColumnMap) -> None:
    """Call it before the remaining columns are kept as extras."""
    uses = column_map.uses
    has_voltage = "voltage_v" in uses or "pack_voltage_v" in uses
    if not has_voltage:
        column_map.notes.append("No voltage was found; a mapping's `voltage` can name the cells.")
    has_branches = "cell_current_a" in uses and has_one_voltage(column_map)
    if has_voltage and RAW_CURRENT not in uses and not has_branches:
        column_map.notes.append(_lack_of_current(column_map))
    cell_like = cell_like_families(column_map, exclude=[])
    for family in cell_like:
        column_map.note(
            family,
            "in a cell's range, but not taken for cells; a mapping's `voltage` can name them",
        )
        for column in family:
            column.unit = column.heading.unit
    told = {column for family in cell_like for column in family}
    unused = [c for c in column_map.undecided() if is_numbered(c.heading) and c not in told]
    for family in families(unused):
        if len(family) > 2 and _is_likely_wanted(family[0], "voltage_v" in uses):
            column_map.note(family, "not used; a mapping can say what they are")


def _lack_of_current(column_map: ColumnMap) -> str:
    likely = [
        column
        for column in column_map.undecided()
        if column.heading.quantity in (None, "current")
        and (mentions(column.heading, "current", derived=True) or _swings(column_map, column))
    ]
    if not likely:
        return "No current was found; if a column holds it, name it as a mapping's `current`."
    return (
        f"No current was found; if it is among {listed(likely)}, name it as a mapping's "
        "`current`, with `units.current` unless it is in A."
    )


def _swings(column_map: ColumnMap, column: Column) -> bool:
    """With the voltage, and through far more of its own size than a voltage does."""
    sample = column.sample
    is_wide = sample.size > 1 and sample.max() - sample.min() > column.level / 2
    return is_wide and moves_with_voltage(column_map, column)


def _is_likely_wanted(column: Column, has_cells: bool) -> bool:
    heading = column.heading
    if is_derived(heading) or not column.cells:
        return False
    is_hinted = any(mentions(heading, what) for what in ("voltage", "current", "temperature"))
    return is_hinted or says_cell(heading) or not has_cells
