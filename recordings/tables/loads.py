"""A user's table of current, power or speed against time."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from packbench.errors import InputError
from packbench.text import PathName, reading
from recordings.model import Array
from recordings.tables.finding import find_tables
from recordings.tables.headings import Heading, Unit, find_unit
from recordings.tables.numbers import Number, starts_as_number
from recordings.tables.sheets import TextRow
from recordings.tables.table import SourceTable
from recordings.tables.times import clock_seconds, is_clock, is_short_clock

_MOST_ROWS = 2_000_000
_COLUMNS = {  # Our name: the names it goes by, and its unit.
    "time_s": (r"t|(test|total|elapsed|cyc(le)?)?(time|secs)|elapsed|zeit", "s"),
    "duration_s": (r"(step)?(duration|length)|dt|dauer", "s"),
    "current_a": (r"i|(pack|cell|battery|load|set)?(current|curr?)|strom", "A"),
    "power_w": (r"p|(pack|cell|battery|load|set)?power|leistung", "W"),
    "power_percent": (r"p|(peak|relative)?power", "%"),
    "speed_kmh": (r"v|(vehicle|target)?(speed|velocity)|cyc|geschwindigkeit", "km/h"),
}
_WANTED = (
    "time_s or duration_s, and one of current_a, power_w, power_percent and speed_kmh. To play a "
    "log that `packbench info` reads, first make it such a table: packbench export LOG --out a.csv"
)
_CLOCKS = {"time_s", "duration_s"}
_SUMMARY = re.compile(r"(grand )?(totals?|sum(me)?|mean|average|min|max|end)\W*", re.IGNORECASE)


def read_columns(path: PathName) -> dict[str, Array]:
    """Those of `time_s`, `duration_s`, `current_a`, `power_w`, `power_percent` and `speed_kmh`
    that the table has, converted to these units. This will be played into a pack, so nothing that
    might be a row of it is passed over: an empty cell is NaN, and a bad one an error."""
    with reading(path):
        table = find_tables(Path(path), _judge, _WANTED)[0]
        columns = _columns(table)
        parsers = {column: cell_parser(table, column, unit) for column, unit in columns.values()}
        _check_length(table)
        rows = []
        for row in table.rows():
            if is_entry(row, list(parsers)):
                rows.append([parsed(table, row, *pair) for pair in parsers.items()])
    return dict(zip(columns, np.array(rows).reshape(-1, len(columns)).T, strict=True))


def _check_length(table: SourceTable) -> None:
    """Lines are counted far faster than they are parsed."""
    lines = accumulate(map(len, table.sheet.chunks(table.below[0].line)))
    if any(count > _MOST_ROWS for count in lines):
        raise InputError(f"{table.path} has over 2 million rows, a profile's limit. Thin it.")


def _meaning(heading: Heading) -> tuple[str, Unit] | None:
    for name, (pattern, symbol) in _COLUMNS.items():
        usual = find_unit(symbol)
        named = re.fullmatch(pattern, heading.key) or (heading.unit and not heading.key)
        if usual and named and heading.quantity in (None, usual.quantity):
            return name, heading.unit or usual
    return None


def _judge(headings: Sequence[Heading], _: Sequence[TextRow]) -> int:
    names = {meaning[0] for meaning in map(_meaning, headings) if meaning}
    return len(names) if names & _CLOCKS and names - _CLOCKS else 0


def _columns(table: SourceTable) -> dict[str, tuple[int, Unit]]:
    columns: dict[str, tuple[int, Unit]] = {}
    for column, heading in enumerate(table.headings):
        if meaning := _meaning(heading):
            name, unit = meaning
            if name in columns and table.cells(column) != table.cells(columns[name][0]):
                raise InputError(f"{table.path} has two columns for {name}. Remove one.")
            columns.setdefault(name, (column, unit))
    return columns


def is_entry(row: TextRow, columns: Sequence[int]) -> bool:
    """Not a total, a repeated header or a line of text."""
    if any(_SUMMARY.fullmatch(cell.strip()) for cell in row.cells[:1]):
        return False
    return any(starts_as_number(row.cells[column]) for column in columns)


def cell_parser(table: SourceTable, column: int, unit: Unit | None) -> Callable[[str], float]:
    """Reads a column's cells into our own unit."""
    number = Number(table.decimal_of(column), unit)
    time_format = table.headings[column].time_format
    return partial(_in_our_unit, number, time_format)


def _in_our_unit(number: Number, time_format: str, cell: str) -> float:
    if number.unit and number.unit.quantity == "time" and is_clock(cell):
        if is_short_clock(cell) and not time_format:
            raise ValueError(cell)
        return clock_seconds(cell, 60 if "h" in time_format else 1)
    return number(cell) * (number.unit.scale if number.unit else 1)


def parsed(table: SourceTable, row: TextRow, column: int, parse: Callable[[str], float]) -> float:
    try:
        return parse(row.cells[column])
    except ValueError:
        raise table.bad_cell(row, column, "a number") from None
