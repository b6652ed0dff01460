"""Say what a table lacks, and which of its likely columns went unused."""

import json

from packbench.errors import InputError
from recordings.importers.clock_columns import TIME_USES, advances, choose_clock
from recordings.importers.column_map import Column, ColumnMap, listed
from recordings.importers.current_columns import RAW_CURRENT, has_one_voltage, moves_with_voltage
from recordings.importers.families import families, live, total_v
from recordings.importers.mapping import Overrides
from recordings.importers.names import (
    is_derived,
    is_numbered,
    may_be_a_voltage,
    mentions,
    says_cell,
)
from recordings.importers.voltages import cell_like_families
from recordings.tables.table import SourceTable

_CORRECT_IT = "Correct this guess, save it as map.toml, and add --mapping map.toml:\n\n"


def check_complete(column_map: ColumnMap) -> None:
    """Refuse a table that has no time, or in which nothing was measured."""
    has_time = any(use in column_map.uses for use in TIME_USES)
    if not has_time or not any(column.measures for column in column_map.columns):
        raise _refusal(column_map, has_time)


def _refusal(column_map: ColumnMap, has_time: bool) -> InputError:
    uses, table = column_map.uses, column_map.table
    has_voltage = "voltage_v" in uses or "pack_voltage_v" in uses
    lacking = [name for name, has in (("time", has_time), ("voltage", has_voltage)) if not has]
    return column_map.refusal(
        f"no column was recognised as {' or '.join(lacking)}. "
        f"The columns at {table.place(table.header[0].line)} are {listed(column_map.columns, 40)}. "
        f"{_CORRECT_IT}{_guessed_mapping(column_map)}"
    )


def refusal_without_names(table: SourceTable, overrides: Overrides) -> InputError:
    """For a table of numbers with no header, whose columns are called `column 1` and so on."""
    column_map = ColumnMap(table, overrides)
    choose_clock(column_map)
    return column_map.refusal(
        f"no row of column names was found over its {len(column_map.columns)} columns, so time and "
        f"voltage cannot be told for sure. {_CORRECT_IT}header_line = 0\n"
        + _guessed_mapping(column_map)
    )


def _guessed_mapping(column_map: ColumnMap) -> str:
    uses = column_map.uses
    numeric = [column for column in column_map.undecided() if column.cells]
    times = [c for use in TIME_USES for c in uses.get(use, ())] or list(filter(advances, numeric))
    possible = [c for c in numeric if c not in times[:1] and may_be_a_voltage(c.heading)]
    voltages = uses.get("voltage_v") or max(families(possible), key=len, default=[])
    if "voltage_v" not in uses:
        voltages = [c for c in voltages if 2 < c.level < 5 or 2000 < c.level < 5000] or voltages
    lines = [
        f"time = {_key_of(column_map, times[0]) if times else _quoted('NAME')}",
        f"voltage = [{', '.join(_key_of(column_map, c) for c in voltages) or _quoted('NAME')}]",
        *(f"current = {_key_of(column_map, column)}" for column in uses.get(RAW_CURRENT, ())),
    ]
    return "\n".join(lines)


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _key_of(column_map: ColumnMap, column: Column) -> str:
    """Its name in a mapping, or its number if the name does not tell it from another."""
    has_name = column.heading.text and column_map.table.header[0].line
    is_told = has_name and column_map.named(column.name) is column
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
    _note_missing_cells(column_map)
    column_map.note(
        [c for c in column_map.undecided() if not c.heading.text and c.index and _is_filled(c)],
        "numbers under no name, so not used; a mapping can give a column by its number",
    )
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


def _is_filled(column: Column) -> bool:
    return 2 * column.sample.size > len(column.table.sample)


def _note_missing_cells(column_map: ColumnMap) -> None:
    """Cells in series add up to the pack's voltage. Switched or parallel ones need not."""
    uses, overrides = column_map.uses, column_map.overrides
    cells, pack = live(uses.get("voltage_v", [])), live(uses.get("pack_voltage_v", []))
    is_string = not (overrides.circuit.switched or "switches" in uses or "cell_current_a" in uses)
    if len(cells) < 2 or not pack or not is_string or column_map.has_taps:
        return
    sum_v = total_v(cells)
    if abs(pack[0].typical - sum_v) > max(sum_v / len(cells) / 2, 0.03 * sum_v):
        column_map.note(
            pack,
            f"about {pack[0].typical:.4g} V, but the cells add up to {sum_v:.4g} V; check that "
            "it is the pack's, and that every cell was found",
        )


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
