"""Which voltages are the cells', which the pack's, and which neither."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from recordings.importers.column_map import Column, ColumnMap
from recordings.importers.families import (
    CELL_STEPS,
    CELL_V,
    HIGHEST_PACK_V,
    are_cells,
    cells_by_content,
    families,
    in_order,
    is_at_cell_level,
    is_idle,
    likely_unit,
    likeness_to_cells,
    live,
    total_v,
    usual_level,
)
from recordings.importers.makers import BDF_SUM_LABEL, is_commented_as_pack
from recordings.importers.names import (
    VOLTAGES,
    Role,
    is_numbered,
    may_be_a_voltage,
    mentions,
    says_cell,
    says_pack,
    shape,
    without_averaging,
)
from recordings.locations import locations_note
from recordings.tables.headings import Unit, find_scaled_unit
from recordings.tables.numbers import reads_two_ways

_SUM_TOLERANCE = 0.03
_ONE_LEVEL = 0.2
_PACK_UNITS = ("V", "mV", "10 mV", "0.1 V")


def settle_thousands(column_map: ColumnMap) -> None:
    """No cell is at 3.7 mV, so `3.700` under `mV` shows what the file's mark means."""
    table = column_map.table
    for column in column_map.free(Role.VOLTAGE, Role.CELL_VOLTAGE):
        in_millivolts = column.unit and column.unit.symbol == "mV" and column.cells
        if in_millivolts and all(map(reads_two_ways, column.cells)) and not table.proven_marks:
            table.decimal = table.decimal or ("," if "." in column.cells[0] else ".")
            column_map.note(
                [column], f"numbers are read with {table.decimal!r} as the decimal mark"
            )
            return


def choose_voltages(column_map: ColumnMap) -> None:
    overrides = column_map.overrides
    _ignore_exported_sum(column_map)
    named_cells = [column_map.named(name) for name in overrides.voltage or ()]
    named_pack = [column_map.named(n) for n in [overrides.pack_voltage] if n is not None]
    found = [c for c in column_map.free(*VOLTAGES) if _holds_volts(c)]
    if overrides.voltage is None:
        unnamed = cell_like_families(column_map, exclude=found)
        if not unnamed and not any(is_numbered(column.heading) for column in found):
            unnamed = _averaged_cells(column_map)
        if not unnamed and not found:
            unnamed = _cells_with_own_names(column_map)
        found = found or ([] if unnamed else _mentioning_voltage(column_map))
    for family in (named_cells, named_pack, *families(found)):
        _assume_unit(column_map, family)
    if overrides.voltage is None:
        cells, pack = _sort_out(column_map, _without_copies(found), unnamed)
    else:
        cells, pack = named_cells, [c for c in found if c.role is Role.PACK_VOLTAGE]
    pack = named_pack or _best_pack(column_map, cells, pack, found)
    _check_units(column_map, cells, pack)
    column_map.assign("voltage_v", cells, "voltage")
    column_map.assign("pack_voltage_v", pack, "voltage")
    is_tester = column_map.maker.is_tester
    others = [c for c in found if not c.use and (is_numbered(c.heading) or not is_tester)]
    _set_aside(column_map, others, cells)
    column_map.has_taps = _are_taps(cells)
    if column_map.has_taps:
        column_map.note(cells, "taps along the string, so each cell is one less the one before it")


def _ignore_exported_sum(column_map: ColumnMap) -> None:
    sums = [column for column in column_map.columns if column.name == BDF_SUM_LABEL]
    if sums and column_map.overrides.pack_voltage is None:
        copies = [c for c in column_map.free(Role.VOLTAGE) if c.cells == sums[0].cells]
        for column in sums + copies:
            column.role, column.use = None, "ignored"
        column_map.note(copies, "the cells' sum and not a measurement, so not taken as the pack's")


def _holds_volts(column: Column) -> bool:
    if column.role is Role.CHANNEL:
        return 2 < column.typical < CELL_V[1]
    # A column of text is no voltage unless it claims to be: then it is refused where it stands.
    return column.is_numeric or bool(column.unit) or shape(column.heading) == "v#"


def cell_like_families(column_map: ColumnMap, exclude: Sequence[Column]) -> list[list[Column]]:
    """Numbered columns that hold cells' voltages, though their names do not say so."""
    has_channels = any(column.role is Role.CHANNEL for column in exclude)
    roles = (None, Role.SWITCH) if has_channels else (None, Role.SWITCH, Role.CHANNEL)
    numbered = [c for c in column_map.undecided(*roles) if is_numbered(c.heading)]
    found = []
    for family in families(c for c in numbered if may_be_a_voltage(c.heading)):
        _assume_unit(column_map, family)
        cells = cells_by_content(family) or _cells_by_their_sum(column_map, family)
        is_hinted = says_cell(family[0].heading) or mentions(family[0].heading, "voltage")
        if len(live(cells)) >= (2 if is_hinted else 3):
            found.append(cells)
        for column in family:
            column.unit = column.unit if found and column in found[-1] else column.heading.unit
    return found


def _cells_by_their_sum(column_map: ColumnMap, family: list[Column]) -> list[Column]:
    """Counts in a step that nothing states, if in that step they add up to the pack's voltage."""
    if family[0].heading.unit or column_map.overrides.unit("voltage"):
        return []
    totals = column_map.numeric(Role.PACK_VOLTAGE, Role.VOLTAGE)
    for symbol in CELL_STEPS:
        for column in family:
            column.unit = find_scaled_unit(symbol)
        cells = cells_by_content(family)
        if cells and any(_unit_as_sum(total, cells) for total in totals):
            return cells
    return []


def _averaged_cells(column_map: ColumnMap) -> list[list[Column]]:
    """Where there are no other cells, numbered averages are a logger's readings of them."""
    numbered = [c for c in column_map.undecided(None) if is_numbered(c.heading)]
    written = {column: column.heading for column in numbered}
    for column in numbered:
        column.heading = without_averaging(column.heading)
    found = cell_like_families(column_map, exclude=[])
    for column in set(numbered).difference(*found):
        column.heading = written[column]
    return found


def _cells_with_own_names(column_map: ColumnMap) -> list[list[Column]]:
    """Where no column is called a voltage that we know: three or more that sit close together in
    a cell's range, as under their serial numbers."""
    possible = [c for c in column_map.undecided(None) if may_be_a_voltage(c.heading)]
    for column in possible:
        _assume_unit(column_map, [column])
    cells = cells_by_content(list(filter(is_at_cell_level, possible)))
    levels = [column.typical for column in cells]
    if len(cells) < 3 or np.ptp(levels) > 0.1 * max(levels) or not likeness_to_cells(cells)[0]:
        cells = []
    for column in set(possible) - set(cells):
        column.unit = column.heading.unit
    return [cells] if cells else []


def _mentioning_voltage(column_map: ColumnMap) -> list[Column]:
    """Where no name is one that we know, those such as `BMS_OutputVoltage` will do."""
    found = [c for c in column_map.undecided(None) if c.cells and mentions(c.heading, "voltage")]
    for column in found:
        column.role = Role.SOME_VOLTAGE if is_numbered(column.heading) else Role.VOLTAGE
    return found


def _assume_unit(column_map: ColumnMap, family: Sequence[Column]) -> None:
    unstated = [c for c in family if c.heading.quantity != "voltage"]  # `Cell A` has no unit.
    given = column_map.overrides.unit("voltage")
    assumed = given or find_scaled_unit(likely_unit(unstated))
    for column in family if given else unstated:
        column.unit = assumed


def _check_units(column_map: ColumnMap, cells: list[Column], pack: list[Column]) -> None:
    if not column_map.overrides.unit("voltage"):
        column_map.note_assumed_units(c for c in cells + pack if c.unit != c.heading.unit)
    for column in live(cells + pack):
        if column.typical > HIGHEST_PACK_V:
            raise column_map.refusal(
                f"{column.name!r} holds values such as {column.cells[0]}, too large for volts. "
                'Give its unit in its name, or in a --mapping file: units.voltage = "mV" or '
                '"0.1 mV".'
            )


def _without_copies(columns: list[Column]) -> list[Column]:
    """Some exports repeat a column, perhaps in another unit."""
    kept: dict[tuple[str, float], list[Column]] = defaultdict(list)
    for column in columns:
        alike = kept[column.heading.key, round(column.typical, 9)]
        if not any(c.unit != column.unit or c.cells == column.cells for c in alike):
            alike.append(column)
    originals = {column for alike in kept.values() for column in alike}
    return [column for column in columns if column in originals]


def _sort_out(
    column_map: ColumnMap, columns: list[Column], unnamed: list[list[Column]]
) -> tuple[list[Column], list[Column]]:
    """The cells, and the columns that by their names may be the pack's."""
    maker, above = column_map.maker, column_map.table.above
    pack = [
        c for c in columns if c.role is Role.PACK_VOLTAGE or is_commented_as_pack(c.index, above)
    ]
    mains = [c for c in columns if c.role is Role.VOLTAGE and c not in pack]
    rest = [c for c in columns if c not in pack and c not in mains]
    lone = [column for column in rest if not is_numbered(column.heading)]
    channels = _channels(column_map, rest, unnamed, totals=pack + mains or lone)
    if not mains or _are_cells_of(mains[0], channels, maker.is_tester):
        return channels, pack or mains
    alike = [c for c in mains if c.heading.key == mains[0].heading.key]
    lowest = min(mains, key=lambda column: not is_at_cell_level(column))
    if lowest.typical * 1.5 < mains[0].typical:  # `Battery Voltage` beside `Cell Voltage`
        return [lowest], pack or mains[:1]
    cells = mains[:1] if maker.is_tester else alike
    if len(cells) == 1 and cells[0].typical > CELL_V[1]:
        column_map.note(
            cells, "too high for a cell, so taken as a pack's; see a mapping's `voltage`"
        )
        return [], pack or cells
    return cells, pack


def _is_called_cell(column: Column, is_tester: bool) -> bool:
    return column.role is Role.CELL_VOLTAGE or (shape(column.heading) == "v#" and not is_tester)


def _channels(
    column_map: ColumnMap, columns: list[Column], unnamed: list[list[Column]], totals: list[Column]
) -> list[Column]:
    """The likeliest set of cells, in order: one that adds up to the pack's voltage, else the one
    that is called so, else the most like cells."""
    is_tester = column_map.maker.is_tester
    called = [column for column in columns if _is_called_cell(column, is_tester)]
    by_name = _at_one_level(called or [c for c in columns if is_numbered(c.heading)] or columns)
    by_content = [*filter(are_cells, families(columns)), *unnamed]
    by_content.sort(key=likeness_to_cells, reverse=True)
    choices = [_without_repeats(by_name), by_name, *by_content]
    choices.append([column for family in by_content for column in family])
    fitting = (c for c in choices if len(c) > 1 and any(_unit_as_sum(t, c) for t in totals))
    chosen = next(fitting, choices[0])
    named_cells = list(filter(is_at_cell_level, by_name))
    if called:
        is_outdone = not named_cells
    else:
        best = max(map(likeness_to_cells, by_content), default=likeness_to_cells([]))
        is_outdone = likeness_to_cells(named_cells) < best
    if chosen is choices[0] and by_content and is_outdone:
        chosen = by_content[0]
    chosen = in_order(_without_sums(chosen))
    if is_tester or _are_taps(live(chosen)):  # Inputs with nothing on them read zero.
        while chosen and is_idle(chosen[-1]):
            chosen.pop()
    return chosen


def _at_one_level(columns: list[Column]) -> list[Column]:
    """Beside a family of cells, those of modules, shunts or sensors are not more cells."""
    groups = families(columns)
    if not (best := max(filter(are_cells, groups), key=likeness_to_cells, default=None)):
        return columns
    level_v = usual_level(best)
    near = {c for c in columns if abs(c.typical - level_v) < _ONE_LEVEL * level_v}
    return [c for group in groups if group is best or near.intersection(group) for c in group]


def _without_repeats(columns: list[Column]) -> list[Column]:
    """Without a second column of one name, or a `Cell 1 filtered` beside `Cell 1`."""
    first = {c.heading.words or c.name: c for c in reversed(columns)}

    def is_variant(column: Column) -> bool:
        words = column.heading.words
        shorter = (words[:at] + words[at + 1 :] for at, w in enumerate(words) if w.isalpha())
        return any(len(other) > 1 and other in first for other in shorter)

    return [column for column in reversed(first.values()) if not is_variant(column)]


def _without_sums(channels: list[Column]) -> list[Column]:
    """Modules' and the pack's voltages, logged among the cells', add up to theirs once or twice."""
    working = live(channels)
    if len(working) < 3 or _are_taps(live(in_order(channels))):
        return channels
    usual_v = np.median([c.typical for c in list(filter(is_at_cell_level, working)) or working])
    sums = [column for column in working if column.typical > 1.5 * usual_v]
    rest = [column for column in channels if column not in sums]
    times = total_v(sums) / total_v(rest)
    fits = round(times) in (1, 2) and abs(times / round(times) - 1) < _SUM_TOLERANCE
    return rest if fits and len(live(rest)) > 1 else channels


def _unit_as_sum(column: Column, cells: Sequence[Column]) -> Unit | None:
    """The unit in which a column is the sum of the cells, if there is one."""
    is_stated = column.heading.quantity == "voltage"
    units = [column.unit, column.heading.unit] if is_stated else map(find_scaled_unit, _PACK_UNITS)
    sum_v = total_v(_without_sums(list(cells)))
    fitting = (
        u for u in units if u and abs(column.level * u.scale - sum_v) < _SUM_TOLERANCE * sum_v
    )
    return next(fitting, None)


def _are_cells_of(main: Column, channels: list[Column], is_tester: bool) -> bool:
    """Rather than reference electrodes, shunts or sensors beside a single cell."""
    levels = [column.typical for column in (channels if is_tester else live(channels))]
    if not levels or np.median(levels) < CELL_V[0]:
        return False
    is_stack = _are_taps(channels) or (len(levels) > 1 and main.typical > 1.5 * max(levels))
    is_family = not is_tester and len(levels) > 2 and are_cells(channels)
    return is_stack or is_family or _is_called_cell(channels[0], is_tester)


def _are_taps(channels: list[Column]) -> bool:
    """Whether all are measured from the string's negative end: 4, 8, 12 V and so on."""
    rises = np.diff([0, *(column.typical for column in channels)])
    if len(channels) < 3 or (usual := np.median(rises)) < CELL_V[0]:
        return False
    is_even = np.abs(rises - usual) < usual / 4
    return bool(is_even.mean() > 0.75 and rises.max() < 1.5 * usual and rises.min() > -usual / 4)


def _best_pack(
    column_map: ColumnMap, cells: list[Column], by_name: list[Column], voltages: list[Column]
) -> list[Column]:
    """At most one: the first that is the sum of the cells, else the first that is called so."""
    if len(live(cells)) < 2 or _are_taps(cells):
        return by_name[:1]
    unknown = [c for c in column_map.undecided(None) if may_be_a_voltage(c.heading) and c.cells]
    hinted = [c for c in unknown if c not in cells and mentions(c.heading, "voltage")]
    for column in (*by_name, *voltages, *hinted, *unknown):
        if column in cells or not (unit := _unit_as_sum(column, cells)):
            continue
        if column in unknown and column not in hinted and column.follows(live(cells)[0]) < 0.8:
            continue
        if column not in by_name:
            column_map.note([column], "the sum of the other voltages, so taken as the pack's")
        column.unit = unit
        return [column]
    # A car's 12 V battery is not its pack.
    called = [c for c in by_name if c.role is not Role.VOLTAGE or 8 * c.typical > total_v(cells)]
    pack = (called or [column for column in hinted if says_pack(column.heading)])[:1]
    if pack and pack[0].heading.quantity != "voltage" and pack[0].level > HIGHEST_PACK_V:
        pack[0].unit = cells[0].unit
    elif pack and not pack[0].unit:
        _assume_unit(column_map, pack)
    return pack


def _set_aside(column_map: ColumnMap, others: list[Column], cells: list[Column]) -> None:
    for family in families(others):
        is_sums = len(cells) > len(family) and bool(live(family)) and total_v(cells) > 0
        if is_sums and abs(total_v(family) / total_v(cells) - 1) < _SUM_TOLERANCE:
            column_map.note(family, "sums of the cells' voltages, so not taken for cells")
            others = [column for column in others if column not in family]
        for column in family:
            column.measures = "voltage"
    column_map.note(
        others, "not taken for a cell or the pack; a mapping's `voltage` can say otherwise"
    )


def note_odd_cells(column_map: ColumnMap) -> None:
    """Call it once the unused inputs have been left out."""
    cells = column_map.uses.get("voltage_v", [])
    usual_v = np.median([column.typical for column in live(cells) or cells] or 0)
    if usual_v > CELL_V[1] and not column_map.has_taps:
        column_map.note(cells, "too high for single cells, so each is diagnosed as one module")
    if len(cells) < 2:
        return
    if usual_v > CELL_V[0] and not column_map.has_taps:
        odd = [column for column in cells if not usual_v / 2 < column.typical < usual_v * 1.9]
        column_map.note(
            odd, "unlike the other cell voltages; a mapping's `ignore` can leave it out"
        )
    numbers = [[int(word) for word in c.heading.words if word.isdecimal()] for c in cells]
    if numbers != [[location] for location in range(1, len(cells) + 1)]:
        column_map.notes.append(locations_note([column.name for column in cells]))
