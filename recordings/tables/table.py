"""The rows under a header, as blocks of numbers."""

import math
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packbench.errors import InputError
from recordings.model import Array
from recordings.tables.headings import Heading, find_unit, parse_heading
from recordings.tables.numbers import Number, decimal_marks, reads_two_ways, starts_as_number
from recordings.tables.sheets import HEAD_ROWS, Chunk, RearrangedSheet, Sheet, TextRow
from recordings.tables.speed import ahead, copy_numbers
from recordings.tables.times import is_clock, is_date

_SAMPLE_ROWS = 200
_MOST_TEXT_ROWS = 100_000
_COMMENT = re.compile(r"#[ #]|#[a-z]|//|~|```")
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\s]*(?:e[-+]?\d+)?([^\d(\[]*)", re.IGNORECASE)


def is_value(cell: str) -> bool:
    """A number, perhaps with its unit; a clock; or a date."""
    if len(cell) > 80:
        return False
    numeral = _NUMERAL.fullmatch(cell.strip())
    return bool(
        (numeral and (not numeral[1] or find_unit(numeral[1]))) or is_clock(cell) or is_date(cell)
    )


class Field(NamedTuple):
    """A column to read."""

    column: int
    parse: Callable[[str], float]
    vital: bool = True
    """A cell that it cannot parse is an error; otherwise that is a missing value."""
    wanted: str = "a number"


@dataclass
class Tally:
    """Rows or cells that share a fate."""

    first: str
    count: int = 0


@dataclass(eq=False)
class SourceTable:
    path: Path
    sheet: Sheet
    headings: list[Heading]
    above: Sequence[TextRow]
    header: Sequence[TextRow]
    """The row of names, and that of units if there is one."""
    below: Sequence[TextRow]
    """The start of what follows."""
    decimal: str | None = None
    from_instrument: bool = False
    """Then rows may have more cells than the header has names, and rows of messages."""
    remedy: str = "Mend or empty the cell."
    skipped: dict[str, Tally] = field(default_factory=dict)
    """Rows that were not data, by reason."""
    row_name: str = "line"
    """What a row's number is the number of."""

    def __post_init__(self) -> None:
        self._width = len(self.headings)
        self._cells: dict[int, list[str]] = {}
        self._decimals: dict[int, str] = {}
        self._last_chunk: Chunk | None = None

    def rearranged(
        self,
        headings: list[Heading],
        make_rows: Callable[[], Iterator[TextRow]],
        head_rows: int = HEAD_ROWS,
    ) -> "SourceTable":
        """A table of other columns, whose rows are made from this one's."""
        sheet = RearrangedSheet(
            make_rows, len(headings), self.sheet.name, self.sheet.separator, head_rows
        )
        return replace(self, sheet=sheet, headings=headings, below=sheet.head, skipped={})

    def place(self, line: int) -> str:
        if self.sheet.name:
            return f"sheet {self.sheet.name!r}, {self.row_name.replace('line', 'row')} {line}"
        return f"{self.row_name} {line}"

    @cached_property
    def first_rows(self) -> list[list[str]]:
        """Every row of data at the start of the table."""
        return [row.cells for row in self.below if any(map(starts_as_number, row.cells))]

    @cached_property
    def sample(self) -> list[list[str]]:
        """A few of the first rows, evenly spread."""
        return [[cell.strip() for cell in row] for row in _thinned(self.first_rows)]

    def cells(self, column: int) -> list[str]:
        """What the sample has in a column, blanks left out. For a column that is mostly blank,
        all the first rows are looked at."""
        if column not in self._cells:
            cells = _filled_cells(self.sample, column)
            if 2 * len(cells) < len(self.sample):
                cells = _thinned(_filled_cells(self.first_rows, column))
            self._cells[column] = cells
        return self._cells[column]

    def last_rows(self) -> list[list[str]]:
        """The last rows that `blocks` read."""
        return [row.cells for row in deque(self._last_chunk.rows(), 10)] if self._last_chunk else []

    def distinct(self, columns: Sequence[int]) -> Iterator[set[tuple[str, ...]]]:
        """The different contents of some columns, chunk by chunk through the whole table."""
        for chunk in self._chunks():
            if arrays := chunk.columns((), columns, self._width, "."):
                found = set(zip(*(arrays[at].to_pylist() for at in columns), strict=True))
            else:
                rows = (row.cells + [""] * self._width for row in self._filled(chunk))
                found = {tuple(cells[at] for at in columns) for cells in rows}
            yield {tuple(cell.strip() for cell in cells) for cells in found}

    def decimal_of(self, column: int) -> str:
        if not self.decimal and column not in self._decimals:
            self._decimals[column] = self._find_decimal(column)
        return self.decimal or self._decimals[column]

    def _find_decimal(self, column: int) -> str:
        cells = self.cells(column)
        for marks in (decimal_marks(set(cells)), self.proven_marks):
            if len(marks) == 1:
                return min(marks)
        unsure = [cell for cell in cells if reads_two_ways(cell)]
        if not unsure:  # Whole numbers so far: go by the other columns.
            others = "".join(c for row in self.sample for c in row[:100] if reads_two_ways(c))
            has_commas = self.sheet.separator == ";" or (
                "," in others and self.sheet.separator != ","
            )
            return "," if has_commas and "." not in others else "."
        commas = [cell for cell in unsure if "," in cell]
        if commas and (self.sheet.separator == "," or len(commas) < len(unsure)):
            raise InputError(
                f"{self.path}, column {self.headings[column].text!r}: the comma in {commas[0]!r} "
                "may mark decimals or thousands. Save the file with decimal points and no marks "
                "between thousands."
            )
        return "," if commas else "."

    @cached_property
    def proven_marks(self) -> set[str]:
        """The decimal marks that the sample leaves no doubt of."""
        return decimal_marks({cell for row in self.sample for cell in row[:100]})

    def _chunks(self) -> Iterator[Chunk]:
        return self.sheet.chunks(self.below[0].line)

    def raw_rows(self) -> Iterator[TextRow]:
        """Every row under the header, unchecked."""
        return (row for chunk in self._chunks() for row in chunk.rows())

    def rows(self) -> Iterator[TextRow]:
        """Every row that is not blank or a comment, as wide as the header at least."""
        for chunk in self._chunks():
            for row in self._filled(chunk):
                lacking = self._width - len(row.cells)
                yield TextRow(row.line, row.cells + [""] * lacking) if lacking > 0 else row

    def _filled(self, chunk: Chunk) -> Iterator[TextRow]:
        is_blank_parted = self.sheet.separator == " "
        for row in chunk.rows():
            text = "".join(row.cells).strip()
            if text and not _COMMENT.match(text):
                if is_blank_parted or len(row.cells) > self._width:
                    self._check_width(row)
                yield row

    def _check_width(self, row: TextRow) -> None:
        spare = row.cells[len(self.headings) :]
        if self.sheet.separator == " " and len(self.sample[0]) < self._width:
            raise InputError(
                f"{self.path}, line {self.header[0].line}: blanks part both the columns and the "
                "words of their names. Save the file with commas or tabs between cells."
            )
        if self.from_instrument and self.sheet.separator != " " and self.proven_marks:
            return
        if self.sheet.separator and any(map(is_value, spare)) and is_value(row.cells[0]):
            raise InputError(
                f"{self.path}, {self.place(row.line)} has {len(row.cells)} cells under "
                f"{self._width} column names. Name every column; if the commas mark decimals, "
                "save the file with semicolons between cells."
            )

    def blocks(self, fields: Sequence[Field]) -> Iterator[Array]:
        """Fields by rows. The first field is the time, and the second a reading."""
        for chunk, columns in ahead(self._splitter(fields), self._chunks()):
            block = None if columns is None else _at_once(columns, fields)
            if block is None:
                values = [self._values(row, fields) for row in self._filled(chunk)]
                block = np.array([row for row in values if row]).reshape(-1, len(fields)).T
            if block.size:
                self._last_chunk = chunk
                yield block

    def _splitter(self, fields: Sequence[Field]) -> Callable[[Chunk], dict[int, Any] | None]:
        """The quick way to a chunk's columns, if the table's shape allows it."""
        numbers = {f.column: f.parse for f in fields if isinstance(f.parse, Number)}
        texts = [f.column for f in fields if f.column not in numbers]
        decimals = {number.decimal for number in numbers.values()}
        width = Counter(map(len, self.sample)).most_common(1)[0][0]
        surplus = width > self._width and not self.from_instrument
        blanks = self.sheet.separator == " " and width != self._width
        if blanks or len(decimals) != 1 or (surplus and self.cells(self._width)):
            return lambda _: None
        return lambda chunk: chunk.columns(numbers, texts, width, min(decimals))

    def _values(self, row: TextRow, fields: Sequence[Field]) -> list[float] | None:
        cells = row.cells
        try:
            values = [parse(cells[column]) for column, parse, _, _ in fields]
            if math.isfinite(values[0]) and not math.isnan(values[1]):
                return values
        except (ValueError, IndexError):
            pass
        return self._irregular_values(row, fields)

    def _irregular_values(self, row: TextRow, fields: Sequence[Field]) -> list[float] | None:
        cells = [row.cells[f.column] if f.column < len(row.cells) else "" for f in fields]
        values = [_or_none(f.parse, cell) for f, cell in zip(fields, cells, strict=True)]
        readings = [v for f, v in zip(fields[1:], values[1:], strict=True) if f.vital]
        has_reading = any(value is not None and not math.isnan(value) for value in readings)
        vital_cells = "".join(
            cell for f, cell in zip(fields[1:], cells[1:], strict=True) if f.vital
        )
        is_message = None in readings and not re.search(r"\d", vital_cells)
        if values[0] is None or not np.isfinite(values[0]):
            self._check_for_other_header(row)
            if has_reading and values[0] is None and re.search(r"\d", cells[0]):
                raise self.bad_cell(row, fields[0].column, "a time", "Mend or remove the row.")
            self._skip(row, "with no time" if has_reading else "of text")
            if not has_reading and (text := self.skipped["of text"]).count > _MOST_TEXT_ROWS:
                raise InputError(
                    f"{self.path} has over 100000 rows of text among its numbers, the limit, "
                    f"from {text.first}. Remove them."
                )
        elif not has_reading and (self.from_instrument or is_message):
            self._skip(row, "with no readings")
        elif len(row.cells) <= max(f.column for f in fields if f.vital) and self._is_regular:
            self._skip(row, "cut short")
        else:
            for (column, _, vital, wanted), value in zip(fields, values, strict=True):
                if value is None and vital:
                    raise self.bad_cell(row, column, wanted)
            return [np.nan if value is None else value for value in values]
        return None

    @cached_property
    def _is_regular(self) -> bool:
        """Some programs leave out the empty cells that end a row; then a short row is no loss."""
        return sum(len(row) < self._width - 1 for row in self.sample[:-1]) <= len(self.sample) / 20

    def _check_for_other_header(self, row: TextRow) -> None:
        ours, theirs = (
            [parse_heading(cell) for cell in cells if cell.strip()]
            for cells in (self.header[0].cells, row.cells)
        )
        shared = {heading.key for heading in ours} & {heading.key for heading in theirs}
        same = [(h.key, h.unit) for h in ours] == [(h.key, h.unit) for h in theirs]
        if len(shared) >= 2 and 2 * len(shared) > len(ours) and not same:
            raise InputError(
                f"{self.path}, {self.place(row.line)} starts a second table with other columns. "
                "Split the file there."
            )

    def _skip(self, row: TextRow, reason: str) -> None:
        text = " ".join(" ".join(row.cells).split())
        self.skipped.setdefault(reason, Tally(f"{self.place(row.line)}: {text[:40]!r}")).count += 1

    def bad_cell(self, row: TextRow, column: int, wanted: str, remedy: str = "") -> InputError:
        return InputError(
            f"{self.path}, {self.place(row.line)}, column {self.headings[column].text!r}: "
            f"{row.cells[column].strip()[:40]!r} is not {wanted}. {remedy or self.remedy}"
        )


def _thinned(items: list[Any]) -> list[Any]:
    return items[:: 1 + len(items) // _SAMPLE_ROWS]


def _filled_cells(rows: list[list[str]], column: int) -> list[str]:
    return [text for row in rows if column < len(row) and (text := row[column].strip())]


def _or_none(parse: Callable[[str], float], cell: str) -> float | None:
    try:
        return parse(cell)
    except ValueError:
        return None


def _at_once(columns: dict[int, Any], fields: Sequence[Field]) -> Array | None:
    """None where the columns have anything that calls for a look at each row."""
    block = np.empty((len(fields), len(columns[fields[0].column])))
    for values, (column, parse, _, _) in zip(block, fields, strict=True):
        if isinstance(parse, Number):
            copy_numbers(columns[column], values)
            continue
        try:
            values[:] = list(map(parse, columns[column].to_pylist()))
        except ValueError:
            return None
    readings = [values for values, f in zip(block[1:], fields[1:], strict=True) if f.vital]
    has_empty_row = np.isnan(readings[0]).any() and np.isnan(readings).all(axis=0).any()
    return None if has_empty_row or not np.isfinite(block[0]).all() else block
