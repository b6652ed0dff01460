"""Bring a table to one scan a row and one channel a column, and map its columns."""

import re
from collections.abc import Iterator

from recordings.importers.column_map import ColumnMap
from recordings.importers.columns import map_columns
from recordings.importers.completion import numbered
from recordings.importers.long_form import widened
from recordings.importers.mapping import Overrides
from recordings.importers.scans import has_one_message_a_row, joined
from recordings.tables.sheets import MOST_COLUMNS, TextRow
from recordings.tables.table import SourceTable, is_value
from recordings.tables.times import is_date

_NUMBER = r"-?\d++(?:\.\d*+)?"
_LIST = re.compile(
    rf"[\[({{]? ?(?:\d+:)?({_NUMBER}(?:(?:[,;|_] ?| ++){_NUMBER}){{2,}})[,;|]? *+[\])}}]?"
)
_KEYS_AND_QUOTES = re.compile(r"""(?<=[{,]) ?["']?\w++["']?: ?|["']""")


def reshape_and_map(table: SourceTable, overrides: Overrides) -> ColumnMap:
    notes: list[str] = []
    table = _with_lists_spread(table, notes)
    wide = widened(table, overrides, notes)
    column_map = map_columns(wide or table, overrides)
    if wide or has_one_message_a_row(column_map):
        column_map = map_columns(joined(column_map, notes), overrides)
    column_map.notes[:0] = notes
    return column_map


def _items(cell: str) -> list[str]:
    """The numbers of `[3.7, 3.8, 3.6]`, `{1: 3.7, ...}` or `3.7_3.8_3.6`; none for `1,234,567`."""
    text = cell.strip()
    match = _LIST.fullmatch(_KEYS_AND_QUOTES.sub("", text) if text[:1] in "[{" else text)
    items = re.findall(_NUMBER, match[1]) if match else []
    is_one_value = is_value(cell) and (is_date(cell) or all(len(item) <= 3 for item in items))
    return [] if items and is_one_value else items


def _with_lists_spread(table: SourceTable, notes: list[str]) -> SourceTable:
    """A column that holds a list in each cell becomes a numbered family."""
    widths = {}
    for column in range(len(table.headings)):
        cells = table.cells(column)
        if cells and _items(cells[0]) and 2 * sum(map(bool, map(_items, cells))) > len(cells):
            widths[column] = max(len(_items(cell)) for cell in cells)
    if not widths or sum(widths.values()) > MOST_COLUMNS:
        return table
    headings = list(table.headings)
    for column, width in reversed(widths.items()):
        heading = headings[column]
        headings[column : column + 1] = [numbered(heading, n + 1) for n in range(width)]
        notes.append(
            f"{heading.text!r}: each cell lists {width} values, read as that many columns."
        )

    def rows() -> Iterator[TextRow]:
        for row in table.rows():
            cells = list(row.cells)
            for column, width in reversed(widths.items()):
                if len(items := _items(cells[column])) > width:
                    raise table.bad_cell(row, column, f"{width} values", "Split the file there.")
                cells[column : column + 1] = items if len(items) == width else [""] * width
            yield TextRow(row.line, cells)

    return table.rearranged(headings, rows)
