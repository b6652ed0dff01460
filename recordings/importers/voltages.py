"""Which voltages are the cells', which the pack's, and which neither."""

import re

import numpy as np

from recordings.importers.makers import BDF_SUM_LABEL, channel_comments
from recordings.importers.names import VOLTAGES, Role, role_of, shape
from recordings.importers.survey import Column, Survey
from recordings.locations import locations_note
from recordings.tables.headings import parse_heading
from recordings.tables.numbers import reads_two_ways

_CELL_V = (0.5, 5.5)
_HIGHEST_PACK_V = 1_500
_WHOLE = (Role.PACK_VOLTAGE, Role.VOLTAGE)


def settle_thousands(survey: Survey) -> None:
    """No cell is at 3.7 mV, so `3.700` under `mV` shows what the file's mark means."""
    table = survey.table
    for column in survey.free(Role.VOLTAGE, Role.CELL_VOLTAGE):
        in_millivolts = column.unit and column.unit.symbol == "mV" and column.cells
        if in_millivolts and all(map(reads_two_ways, column.cells)) and not table.proven_marks:
            table.decimal = table.decimal or ("," if "." in column.cells[0] else ".")
            survey.note([column], f"numbers are read with {table.decimal!r} as the decimal mark")
            return


def choose_voltages(survey: Survey) -> None:
    overrides = survey.overrides
    _ignore_exported_sum(survey)
    named_cells = [survey.named(name) for name in overrides.voltage or ()]
    named_pack = [survey.named(n) for n in [overrides.pack_voltage] if n is not None]
    named = named_cells + named_pack
    found = [c for c in survey.free(*VOLTAGES) if c not in named and _holds_volts(c)]
    _settle_units(survey, named + (found if overrides.voltage is None else []))
    if overrides.voltage is None:
        cells, pack = _sort_out(survey, _without_copies(found))
    else:
        cells, pack = named_cells, [c for c in found if c.role is Role.PACK_VOLTAGE]
        survey.settle_units(pack, "voltage", "V")
    survey.assign("voltage_v", cells, "voltage")
    survey.assign("pack_voltage_v", (named_pack or pack)[:1], "voltage")
    others = [c for c in found if not c.use and (_is_numbered(c) or not survey.maker.is_tester)]
    survey.note(others, "not taken for a cell or the pack; a mapping's `voltage` can say otherwise")
    for column in others:
        column.measures = "voltage"
    survey.has_taps = _are_taps(cells)
    if survey.has_taps:
        survey.note(cells, "taps along the string, so each cell is one less the one before it")
    _note_oddities(survey, cells)


def _ignore_exported_sum(survey: Survey) -> None:
    sums = [column for column in survey.columns if column.name == BDF_SUM_LABEL]
    if sums and survey.overrides.pack_voltage is None:
        copies = [c for c in survey.free(Role.VOLTAGE) if c.cells == sums[0].cells]
        for column in sums + copies:
            column.role, column.use = None, "ignored"
        survey.note(copies, "the cells' sum and not a measurement, so not taken as the pack's")


def _holds_volts(column: Column) -> bool:
    if column.role is Role.CHANNEL:
        return 2 < column.typical < _CELL_V[1]
    # A column of text is no voltage unless it claims to be: then it is refused where it stands.
    return column.is_numeric or bool(column.unit) or shape(column.heading) == "v#"


def _settle_units(survey: Survey, columns: list[Column]) -> None:
    for column in columns:
        if column.heading.quantity != "voltage":  # The A of `Cell A` is no unit.
            column.unit = None
    unstated = [c for c in columns if not c.unit and not survey.overrides.unit("voltage")]
    if any(_HIGHEST_PACK_V < c.typical < 1000 * _CELL_V[1] for c in unstated):
        # Cells in millivolts. Their pack's voltage may be in either unit.
        small = [c for c in unstated if c.role in _WHOLE and c.typical <= _HIGHEST_PACK_V]
        survey.settle_units([c for c in unstated if c not in small], "voltage", "mV")
    survey.settle_units(columns, "voltage", "V")
    for column in columns:
        if column.typical > _HIGHEST_PACK_V:
            raise survey.refusal(
                f"{column.name!r} holds values such as {column.cells[0]}, too large for volts. "
                'Give its unit in its name, or in a --mapping file: units.voltage = "mV".'
            )


def _without_copies(columns: list[Column]) -> list[Column]:
    """Some exports repeat a column, perhaps in another unit."""
    kept: dict[tuple[str, float], Column] = {}
    for column in columns:
        kept.setdefault((column.heading.key, round(column.typical, 9)), column)
    return list(kept.values())


def _sort_out(survey: Survey, columns: list[Column]) -> tuple[list[Column], list[Column]]:
    pack = [c for c in columns if c.role is Role.PACK_VOLTAGE or _is_commented_pack(survey, c)]
    mains = [c for c in columns if c.role is Role.VOLTAGE and c not in pack]
    channels = _channels(survey, [c for c in columns if c not in pack and c not in mains])
    if mains and not _are_cells_of(mains[0], channels, survey.maker.is_tester):
        alike = [c for c in mains if c.heading.key == mains[0].heading.key]
        lowest = min(mains, key=lambda c: c.typical < _CELL_V[0] or c.typical > _CELL_V[1])
        if lowest.typical * 1.5 < mains[0].typical:  # `Battery Voltage` beside `Cell Voltage`
            return [lowest], pack or mains[:1]
        cells = mains[:1] if survey.maker.is_tester else alike
        if len(cells) == 1 and cells[0].typical > _CELL_V[1]:
            survey.note(
                cells, "too high for a cell, so taken as a pack's; see a mapping's `voltage`"
            )
            return [], pack or cells
        return cells, pack
    if not pack and not mains and not _are_taps(channels) and (total := _sum_among(channels)):
        survey.note([total], "the sum of the other voltages, so taken as the pack's")
        channels.remove(total)
        pack = [total]
    return channels, pack or mains


def _is_commented_pack(survey: Survey, column: Column) -> bool:
    comments = channel_comments(survey.table.above) if survey.maker.name == "hioki" else ()
    comment = comments[column.index] if column.index < len(comments) else ""
    return role_of(parse_heading(f"{comment} [V]")) is Role.PACK_VOLTAGE


def _is_numbered(column: Column) -> bool:
    return "#" in shape(column.heading)


def _is_called_cell(column: Column, is_tester: bool) -> bool:
    return column.role is Role.CELL_VOLTAGE or (shape(column.heading) == "v#" and not is_tester)


def _channels(survey: Survey, columns: list[Column]) -> list[Column]:
    """The likeliest family of columns, in the order of their numbers."""
    called = [c for c in columns if _is_called_cell(c, survey.maker.is_tester)]
    family = called or [c for c in columns if _is_numbered(c)] or columns
    family = list({c.name.lower(): c for c in reversed(family)}.values())
    shapes = {re.sub("[a-z]#", "#", shape(c.heading)) for c in family}
    is_one_series = len(shapes) == 1 and _is_numbered(family[0])
    family.sort(key=lambda c: _natural(c) if is_one_series else [c.index])
    if survey.maker.is_tester:  # Inputs with nothing on them read zero.
        while family and family[-1].typical < 0.05:
            family.pop()
    return family


def _natural(column: Column) -> list[tuple[int, str]]:
    return [(int(word), "") if word.isdigit() else (0, word) for word in column.heading.words]


def _are_cells_of(main: Column, channels: list[Column], is_tester: bool) -> bool:
    """Rather than reference electrodes, shunts or sensors beside a single cell."""
    levels = [column.typical for column in channels]
    if not levels or np.median(levels) < _CELL_V[0]:
        return False
    is_stack = _are_taps(channels) or (len(levels) > 1 and main.typical > 1.5 * max(levels))
    return is_stack or _is_called_cell(channels[0], is_tester)


def _are_taps(channels: list[Column]) -> bool:
    """Whether all are measured from the string's negative end: 4, 8, 12 V and so on."""
    rises = np.diff([0, *(column.typical for column in channels)])
    if len(channels) < 3 or (usual := np.median(rises)) < _CELL_V[0]:
        return False
    is_even = np.abs(rises - usual) < usual / 4
    return bool(is_even.mean() > 0.75 and rises.max() < 1.5 * usual and rises.min() > -usual / 4)


def _sum_among(channels: list[Column]) -> Column | None:
    if len(channels) < 3:
        return None
    *rest, top = sorted(channels, key=lambda column: column.typical)
    total = sum(column.typical for column in rest)
    is_sum = abs(top.typical - total) < 0.03 * total and top.typical > 1.5 * rest[-1].typical
    return top if is_sum and top.typical > 2 * _CELL_V[0] else None


def _note_oddities(survey: Survey, cells: list[Column]) -> None:
    if len(cells) < 2:
        return
    usual = np.median([column.typical for column in cells])
    odd = [c for c in cells if usual > _CELL_V[0] and not usual / 2 < c.typical < usual * 1.9]
    if not survey.has_taps:
        survey.note(odd, "unlike the other cell voltages; a mapping's `ignore` can leave it out")
    numbers = [[int(word) for word in c.heading.words if word.isdigit()] for c in cells]
    if numbers != [[location] for location in range(1, len(cells) + 1)]:
        survey.notes.append(locations_note([column.name for column in cells]))
