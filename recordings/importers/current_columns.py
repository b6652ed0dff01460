"""Which column is the pack's current, and which are the cells'."""

import numpy as np

from recordings.importers.column_map import Column, ColumnMap, has_plain_name
from recordings.importers.families import families, in_order, live
from recordings.importers.names import (
    CURRENTS,
    Role,
    is_derived,
    is_of_other_equipment,
    mentions,
    says_pack,
)
from recordings.model import Array
from recordings.tables.headings import Unit, find_unit

RAW_CURRENT, DISCHARGE_CURRENT = "raw current", "discharge current"
_HIGHEST_CURRENT_A = 3_000
_HIGHEST_CELL_CURRENT_A = 300
_FOLLOWS = 0.6
"""The correlation of two columns' changes above which one moves with the other."""


def choose_currents(column_map: ColumnMap) -> None:
    overrides = column_map.overrides
    found = [c for c in column_map.free(*CURRENTS) if c.is_numeric or c.role is Role.CURRENT]
    found.sort(key=lambda column: column.name.lower() != "current_a")
    if overrides.cell_current is None:
        of_cells = _cell_currents(column_map, found)
    else:
        of_cells = [column_map.named(name) for name in overrides.cell_current]
    if len(of_cells) == 1 and not found and overrides.cell_current is None:
        found, of_cells = of_cells, []
    found = [column for column in found if column not in of_cells]
    if overrides.current is None:
        main = _pack_current(column_map, found, of_cells)
    else:
        main = [column_map.named(overrides.current)]
    halves = [column for column in found if column.role is Role.CURRENT_OUT]
    outward = halves[:1] if main and main[0].role is Role.CURRENT_IN else []
    _settle_units(column_map, main + outward, overrides.shunt_ohm, "shunt_ohm")
    _settle_units(column_map, of_cells, overrides.cell_shunt_ohm, "cell_shunt_ohm")
    column_map.assign(RAW_CURRENT, main, "current")
    column_map.assign(DISCHARGE_CURRENT, outward, "current")
    column_map.assign("cell_current_a", of_cells, "current")
    others = [column for column in found if not column.use]
    if others:
        column_map.note(
            main, "taken as the current, though there are others; see a mapping's `current`"
        )
    for column in others:
        column.measures = "current"


def has_one_voltage(column_map: ColumnMap) -> bool:
    """Then several currents are those of branches in parallel."""
    return len(column_map.uses.get("voltage_v") or column_map.uses.get("pack_voltage_v", [])) == 1


def _cell_currents(column_map: ColumnMap, found: list[Column]) -> list[Column]:
    """Those that are called so; or numbered currents that add up to the pack's; or, under one
    voltage, numbered currents that are not one current measured twice."""
    if called := column_map.numeric(Role.CELL_CURRENT):
        return in_order(called)
    hinted = [c for c in column_map.undecided(None) if mentions(c.heading, "current")]
    numbered = [c for c in found + hinted if c.cells and not is_of_other_equipment(c.heading)]
    for family in (family for family in families(numbered) if len(family) > 1):
        mains = [column for column in found if column not in family]
        total = np.sum([column.by_row for column in family], axis=0)
        if mains and _is_a_multiple(total, mains[0].by_row, most=len(family) - 1):
            return in_order(family)
        spread = np.nansum(np.abs(family[0].by_row - family[1].by_row))
        if not mains and has_one_voltage(column_map) and spread > 0.02 * np.nansum(np.abs(total)):
            return in_order(family)
    return []


def _is_a_multiple(total: Array, current: Array, most: int) -> bool:
    times = abs(np.nansum(total * current) / np.nansum(current**2))
    return bool(0.9 < times < most + 0.1 and abs(times / np.rint(times) - 1) < 0.1)


def _pack_current(
    column_map: ColumnMap, found: list[Column], of_cells: list[Column]
) -> list[Column]:
    """At most one: by a name that we know; else the likeliest of those that may be a current."""
    if found and found[0].role is not Role.SOME_CURRENT:
        return found[:1]
    hinted = [
        column
        for column in column_map.undecided(None)
        if column.cells and column not in of_cells and _may_be_the_current(column_map, column)
    ]
    unsure = [column for column in found if column.role is Role.SOME_CURRENT] + hinted
    if not unsure:
        return []
    best = max(
        unsure,
        key=lambda column: (
            not is_of_other_equipment(column.heading),
            says_pack(column.heading),
            moves_with_voltage(column_map, column),
        ),
    )
    if best in hinted:
        column_map.note([best], "taken as the current; a mapping's `current` can name another")
    return [best]


def _may_be_the_current(column_map: ColumnMap, column: Column) -> bool:
    heading = column.heading
    if heading.unit or is_derived(heading) or is_of_other_equipment(heading):
        return False
    if _peak(column) > _highest_a(column_map):
        return False
    is_symbol = heading.key.startswith("i") and moves_with_voltage(column_map, column)
    return is_symbol or mentions(heading, "current")


def moves_with_voltage(column_map: ColumnMap, column: Column) -> bool:
    voltages = column_map.uses.get("voltage_v", []) + column_map.uses.get("pack_voltage_v", [])
    return any(abs(column.follows(voltage)) > _FOLLOWS for voltage in live(voltages)[:1])


def _peak(column: Column) -> float:
    return float(np.abs(column.sample).max(initial=0))


def _highest_a(column_map: ColumnMap) -> float:
    """A file whose volts turned out to be millivolts may well have milliamperes."""
    voltages = column_map.uses.get("voltage_v", [])
    in_millivolts = any(c.unit and c.unit.scale != 1 and not c.heading.unit for c in voltages)
    return _HIGHEST_CELL_CURRENT_A if in_millivolts else _HIGHEST_CURRENT_A


def _settle_units(
    column_map: ColumnMap, columns: list[Column], ohms: float | tuple[float, ...] | None, key: str
) -> None:
    if ohms is not None:
        each = ohms if isinstance(ohms, tuple) else (ohms,) * len(columns)
        for column, ohm in zip(columns, each, strict=True):
            _read_as_shunt(column_map, column, ohm)
        return
    for column in columns:
        column.unit = column.unit or find_unit(column_map.maker.current_unit or "")
        if column.heading.quantity == "voltage":
            column_map.note([column], f"a voltage, read as amperes; for a shunt, give `{key}`")
        is_unstated = not column.unit and not column_map.overrides.unit("current")
        if is_unstated and _peak(column) > _highest_a(column_map) and not has_plain_name(column):
            raise column_map.refusal(
                f"{column.name!r} has no unit and reaches {_peak(column):g}, which may be A or mA. "
                'Give the unit in its name, or in a --mapping file: units.current = "mA".'
            )
    column_map.settle_units(columns, "current", "A")


def _read_as_shunt(column_map: ColumnMap, column: Column, ohm: float) -> None:
    stated = column.unit if column.heading.quantity == "voltage" else None
    unit = column_map.overrides.unit("shunt") or stated or find_unit("V")
    assert unit
    column.unit = Unit(f"{unit.symbol} across {ohm:g} ohm", "current", unit.scale / ohm)
