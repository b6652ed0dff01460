"""Give each column of a table its use."""

import re
from collections.abc import Sequence
from dataclasses import fields
from functools import partial

import numpy as np

from recordings.importers.clock_columns import choose_clock
from recordings.importers.column_map import Column, ColumnMap, is_called, is_stored
from recordings.importers.current import direction
from recordings.importers.current_columns import RAW_CURRENT, choose_currents
from recordings.importers.makers import BDF, PLAIN, with_settings
from recordings.importers.mapping import Name, Overrides
from recordings.importers.names import (
    CLOCKS,
    CURRENTS,
    VOLTAGES,
    Role,
    is_of_other_equipment,
    role_of,
)
from recordings.importers.omissions import check_complete, note_omissions
from recordings.importers.voltages import choose_voltages, settle_thousands
from recordings.layout import BYPASSED
from recordings.model import Signals
from recordings.tables.headings import Heading, find_unit, parse_heading
from recordings.tables.numbers import Number
from recordings.tables.sheets import TextRow
from recordings.tables.table import SourceTable

_MEASURED = (CURRENTS, VOLTAGES, (Role.TEMPERATURE, Role.AMBIENT))
_CELSIUS = find_unit("°C")
_SWITCH_WORDS = {
    word: code
    for code, words in {
        1: "a active on true closed f forward i inserted",
        0: "o open off false",
        -1: "r reverse",
    }.items()
    for word in words.split()
}
_RESERVED = {field.name for field in fields(Signals)} | {"charge_ah"}
QUANTITY_POINTS = 1_000_000


def judge_header(
    overrides: Overrides, headings: Sequence[Heading], above: Sequence[TextRow]
) -> int:
    """A time and something measured; the more of them the better."""
    if overrides.header_line is not None:
        return 1
    roles = [role for heading in with_settings(headings, above) if (role := role_of(heading))]
    names = [overrides.time, *overrides.columns()]
    wanted = [parse_heading(name) for name in names if isinstance(name, str)]
    named = sum(any(is_called(heading, name) for heading in headings) for name in wanted)
    kinds = sum(any(role in kind for role in roles) for kind in _MEASURED)
    if not named and not (kinds and any(role in CLOCKS for role in roles)):
        return 0
    return (named + kinds) * QUANTITY_POINTS + len(roles)


def map_columns(table: SourceTable, overrides: Overrides) -> ColumnMap:
    column_map = ColumnMap(table, overrides)
    table.from_instrument = column_map.maker not in (PLAIN, BDF)
    table.remedy = (
        'Mend the cell, or have it read as missing by a --mapping file: missing = ["..."].'
    )
    for column in map(column_map.named, overrides.columns()):
        column.role, column.is_named = None, True
    settle_thousands(column_map)
    choose_clock(column_map)
    choose_voltages(column_map)
    choose_currents(column_map)
    _choose_temperatures(column_map)
    check_complete(column_map)
    _choose_switches(column_map)
    _choose_bookkeeping(column_map)
    note_omissions(column_map)
    _keep_the_rest(column_map)
    _choose_state_of_charge(column_map)
    return column_map


def _named(column_map: ColumnMap, *names: Name | None) -> list[Column]:
    return [column_map.named(name) for name in names if name is not None]


def _choose_temperatures(column_map: ColumnMap) -> None:
    names = column_map.overrides.temperature
    found = [c for c in column_map.free(Role.TEMPERATURE) if c.is_numeric and (c.unit or c.cells)]
    found = [c for c in found if c.unit or c.typical < 200 or c.sample.mean() < 0]
    for twin in [column for column in found if _has_twin(column, found)]:
        twin.use = "ignored"
    found = [c for c in found if not c.use and not is_of_other_equipment(c.heading)]
    sensors = _by_number(found) if names is None else _named(column_map, *names)
    ambient = (
        _named(column_map, column_map.overrides.ambient) or column_map.numeric(Role.AMBIENT)[:1]
    )
    column_map.settle_units(sensors + ambient, "temperature", "°C")
    column_map.assign("temperature_c", sensors, "temperature")
    column_map.assign("ambient_c", ambient, "temperature")


def _has_twin(column: Column, sensors: list[Column]) -> bool:
    """Whether the same sensor is also given in °C."""
    return column.unit not in (None, _CELSIUS) and any(
        other.heading.key == column.heading.key and other.unit == _CELSIUS for other in sensors
    )


def _by_number(columns: list[Column]) -> list[Column]:
    parts = [re.fullmatch(r"(\D*)(\d+)", column.heading.key) for column in columns]
    if not all(parts) or len({part[1] for part in parts if part}) > 1:
        return columns
    return sorted(columns, key=lambda column: int(column.heading.words[-1]))


def _choose_bookkeeping(column_map: ColumnMap) -> None:
    states = [c for c in column_map.free(Role.STATE) if not c.is_numeric]
    states.sort(key=lambda column: not any(map(direction, column.cells)))
    for column in _named(column_map, column_map.overrides.state) or states[:1]:
        column_map.assign("direction of current", [column])
        column.parse = direction
    for use, role in (("step", Role.STEP), ("cycle", Role.CYCLE)):
        column_map.assign(use, sorted(column_map.numeric(role), key=lambda c: c.name != use)[:1])
    if RAW_CURRENT in column_map.uses:
        _choose_counters(column_map)


def _choose_switches(column_map: ColumnMap) -> None:
    if (names := column_map.overrides.switches) is None:
        found = column_map.numeric(Role.SWITCH)
        if len(found) > 1 and all(np.isin(c.sample, (-1, 0, 1)).all() for c in found):
            column_map.assign("switches", _by_number(found))
        return
    is_arm = column_map.overrides.circuit.modulated
    for column in _named(column_map, *names):
        column.parse, column.unit = partial(_switch_code, 0 if is_arm else BYPASSED), None
        column_map.assign("switches", [column])


def _switch_code(bypassed: int, cell: str) -> float:
    word = cell.strip().lower()
    if word in _SWITCH_WORDS or word in ("b", "bypass", "bypassed"):
        return _SWITCH_WORDS.get(word, bypassed)
    if not (np.isnan(code := Number()(cell)) or code in (-1, 0, 1)):
        raise ValueError(cell)
    return code


def _choose_state_of_charge(column_map: ColumnMap) -> None:
    """It shows the current's sign, and stays an extra if it is one."""
    columns = [c for c in column_map.columns if c.role is Role.STATE_OF_CHARGE and c.sample.size]
    for column in columns[:1] if RAW_CURRENT in column_map.uses else ():
        if not column.use:
            column_map.assign("state of charge", [column])
        if column.use and not is_per_sensor(column.use, column_map.uses[column.use]):
            column_map.state_of_charge = column


def _choose_counters(column_map: ColumnMap) -> None:
    net, inward, outward, single = (
        column_map.numeric(role)[:1]
        for role in (Role.NET_CHARGE, Role.CHARGE_IN, Role.CHARGE_OUT, Role.CHARGE)
    )
    if outward and net and net[0].heading.key == "charge":  # `charge_ah` beside `discharge_ah`
        net, inward = [], net
    # Digatron, BaSyTec and Bitrode keep a signed total; a pair of counters is the next best.
    is_signed = any(column.sample.min(initial=0) < 0 for column in single)
    if named := _named(column_map, column_map.overrides.charge):
        column_map.assign("charge counter", named)
    elif net or is_signed or not (inward and outward):
        column_map.assign("charge counter", net or single)
    else:
        column_map.assign("charge counter", inward + outward)
    column_map.settle_units(column_map.uses.get("charge counter", []), "charge", "Ah")


def _keep_the_rest(column_map: ColumnMap) -> None:
    """Of an instrument's columns, what was measured; of anyone else's, every number."""
    for column in column_map.columns:
        if column.use or not column.heading.text:
            continue
        if column_map.table.from_instrument:
            if column.measures:
                unit = "v" if column.measures == "voltage" else "a"
                column_map.assign(f"other_{column.measures}_{unit}", [column], column.measures)
        elif column.cells and column.is_numeric and (name := _extra_name(column_map, column)):
            column.unit = None  # Its name keeps its unit.
            column_map.assign(name, [column], column.measures)


def _extra_name(column_map: ColumnMap, column: Column) -> str | None:
    name = re.sub(r"[\W_]+", "_", column.name.lower().replace("%", "percent")).strip("_")[:100]
    if group := re.fullmatch(r"(.+)_\d\d+", name):
        name = group[1]
    elif name in column_map.uses:
        return None
    return f"other_{name}" if name in _RESERVED else name


def is_per_sensor(use: str, columns: Sequence[Column]) -> bool:
    """Whether a use is stored as rows by columns, even with one column."""
    ours = ("voltage_v", "temperature_c", "cell_current_a", "switches")
    is_extra = use not in _RESERVED and is_stored(use) and use not in ("step", "cycle")
    grouped = is_extra and (use.startswith("other_") or re.search(r"[_ ]\d\d+$", columns[0].name))
    return use in ours or len(columns) > 1 or bool(grouped)
