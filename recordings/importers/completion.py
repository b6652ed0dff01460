"""Complete the headings that only their neighbours, or the cells under them, explain."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from string import ascii_lowercase

from recordings.importers.makers import with_makers_units
from recordings.importers.names import is_numbered, role_of
from recordings.tables.headings import Heading, Unit, find_unit, parse_heading
from recordings.tables.numbers import Number, starts_as_number
from recordings.tables.table import SourceTable

_BLANK = re.compile(r"(Unnamed: \d+)?")
_ALIKE = 0.25
"""The share by which the columns under one merged heading may differ."""


def completed_headings(table: SourceTable) -> list[Heading]:
    """The table's headings, as they would be had each been written out in full."""
    headings = with_makers_units(table)
    headings = [_with_unit_of_cells(h, table.cells(i)) for i, h in enumerate(headings)]
    _number_merged(headings, table)
    _undo_renamed_repeats(headings)
    _number_letters(headings)
    return headings


def _with_unit_of_cells(heading: Heading, cells: list[str]) -> Heading:
    """For a column of `3.7 V`, under a name that gives no unit."""
    units = [
        find_unit(cell.lstrip("+-0123456789., ")) for cell in cells[:20] if starts_as_number(cell)
    ]
    if heading.unit or not (role_of(heading) or is_numbered(heading)) or not units or not units[0]:
        return heading
    return parse_heading(f"{heading.text} [{units[0].symbol}]")


def numbered(heading: Heading, number: int) -> Heading:
    """`Cells 2 (V)`, for the second of the columns that share the heading `Cells (V)`."""
    unit = f" ({heading.unit.symbol})" if heading.unit else ""
    return parse_heading(f"{' '.join(heading.words)} {number}{unit}")


def _number_merged(headings: list[Heading], table: SourceTable) -> None:
    """A spreadsheet saves a merged heading over the first of its columns, and blanks after it."""
    for first, heading in enumerate(headings):
        later = range(first + 1, len(headings))
        blanks = list(takewhile(lambda at: _BLANK.fullmatch(headings[at].text), later))
        if len(blanks) < 2 or _BLANK.fullmatch(heading.text) or is_numbered(heading):
            continue
        level = _last_number(table, first, heading.unit)
        levels = {at: _last_number(table, at, heading.unit) for at in blanks}
        alike = [at for at in blanks if abs(levels[at] - level) < _ALIKE * abs(level)]
        if len(alike) > 1 and 2 * len(alike) > alike[-1] - first:
            for at in range(first, alike[-1] + 1):
                headings[at] = numbered(heading, at - first + 1)


def _last_number(table: SourceTable, column: int, unit: Unit | None) -> float:
    """In the sample; 0 for a column that is mostly blank, as one of side calculations is."""
    cells = table.cells(column)
    with suppress(ValueError):
        if 2 * len(cells) > len(table.sample):
            return Number(table.decimal_of(column), unit)(cells[-1])
    return 0.0


def _undo_renamed_repeats(headings: list[Heading]) -> None:
    """pandas saves a name that came three times as `Voltage`, `Voltage.1` and `Voltage.2`."""
    originals = {heading.text: heading for heading in headings if not is_numbered(heading)}
    for at, heading in enumerate(headings):
        name, _, count = heading.text.rpartition(".")
        if count.isdecimal() and name in originals:
            headings[at] = replace(originals[name], text=heading.text)


def _number_letters(headings: list[Heading]) -> None:
    """`cellA`, `cellB`, `cellC` are a numbered family, and `SAFE_C` among its like is not in °C."""
    places = defaultdict(list)
    for at, heading in enumerate(headings):
        words = (*heading.words, heading.text[-1].lower()) if heading.bare_unit else heading.words
        if len(words) > 1 and len(words[-1]) == 1 and (heading.bare_unit or not heading.unit):
            places[words[:-1]].append((at, words[-1]))
    for stem, members in places.items():
        letters = "".join(sorted(letter for _, letter in members))
        if len(letters) > 2 and ascii_lowercase.startswith(letters):
            for at, letter in members:
                headings[at] = Heading(headings[at].text, (*stem, str(letters.index(letter) + 1)))
