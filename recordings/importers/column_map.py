"""A table's columns, the use that each is given, and the notes taken on the way."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from packbench.errors import InputError
from recordings.importers.completion import completed_headings
from recordings.importers.makers import recognise
from recordings.importers.mapping import Name, Overrides
from recordings.importers.names import Role, role_of
from recordings.model import Array
from recordings.tables.headings import Heading, Unit, find_scaled_unit, parse_heading
from recordings.tables.numbers import Number
from recordings.tables.table import SourceTable

OVERLOAD = 1e20
"""Instruments write 9.9E+37, 7.77777E+34 and the like for a reading that they could not take."""


@dataclass(eq=False)
class Column:
    table: SourceTable
    index: int
    heading: Heading
    role: Role | None
    unit: Unit | None
    missing: frozenset[str]
    use: str | None = None
    """The signal or extra that it goes to; or, in words, what it helps to make: `raw current`."""
    measures: str | None = None
    """`voltage`, `current` or `temperature`, if it is a measured channel."""
    parse: Callable[[str], float] | None = None
    """None: as a number."""
    is_named: bool = False
    """By the mapping, so it is not up for guessing."""

    @property
    def name(self) -> str:
        return self.heading.text or f"column {self.index + 1}"

    @cached_property
    def cells(self) -> list[str]:
        return self.table.cells(self.index)

    def number(self) -> Number:
        return Number(self.table.decimal_of(self.index), self.unit, self.missing)

    @cached_property
    def _parsed(self) -> list[float]:
        number, values = self.number(), []
        for cell in self.cells:
            with suppress(ValueError):
                values.append(number(cell))
        return values

    @property
    def is_numeric(self) -> bool:
        return 2 * len(self._parsed) >= len(self.cells)

    @cached_property
    def sample(self) -> Array:
        """The valid numbers at the start of the file, as written."""
        return np.array([value for value in self._parsed if abs(value) < OVERLOAD])

    @cached_property
    def level(self) -> float:
        """The usual magnitude as written, the zeros of a BMS that is starting up aside."""
        sizes = np.abs(self.sample[self.sample != 0])
        return float(np.median(sizes)) if sizes.size > self.sample.size / 10 else 0.0

    @property
    def typical(self) -> float:
        """The usual magnitude in our own unit; 0 if there is none."""
        return self.level * (self.unit.scale if self.unit else 1)

    @property
    def varies(self) -> bool:
        return len(set(self.cells)) > 1

    def numbers_in(self, rows: Sequence[Sequence[str]]) -> Array:
        """One for each row, as written; NaN where there is none."""
        number, values = self.number(), np.full(len(rows), np.nan)
        for place, row in enumerate(rows):
            with suppress(ValueError, IndexError):
                values[place] = number(row[self.index])
        return np.where(np.abs(values) < OVERLOAD, values, np.nan)

    @cached_property
    def by_row(self) -> Array:
        """The sample with its gaps, to compare with another column's."""
        return self.numbers_in(self.table.sample)

    @property
    def first_steps(self) -> Array:
        """The changes from each of the very first rows to the next."""
        return np.diff(self.numbers_in(self.table.first_rows[:100]))

    def follows(self, other: "Column") -> float:
        """The correlation of the two columns' changes; 0 if there are too few to tell."""
        ours = self.by_row
        theirs = np.abs(other.by_row)
        valid = np.isfinite(ours + theirs) & (theirs > 0)
        ours, theirs = np.diff(ours[valid]), np.diff(theirs[valid])
        size = np.sqrt((ours @ ours) * (theirs @ theirs))
        return float(ours @ theirs / size) if len(ours) >= 10 and size else 0.0


class ColumnMap:
    def __init__(self, table: SourceTable, overrides: Overrides) -> None:
        self.table, self.overrides = table, overrides
        self.maker = recognise(table.headings, table.above)
        self.notes: list[str] = []
        self.uses: dict[str, list[Column]] = {}
        self.has_taps = False
        """Whether each cell's column also holds the voltage of the cells below it."""
        self.dates: list[Column] = []
        """A date and its time, in one column or two, whether or not they are the clock."""
        self.state_of_charge: Column | None = None
        missing = frozenset(str(word).lower() for word in overrides.missing)
        self.columns = [
            Column(table, index, heading, role_of(heading), heading.unit, missing)
            for index, heading in enumerate(completed_headings(table))
        ]
        for column in map(self.named, overrides.ignore):
            column.role, column.use = None, "ignored"

    def named(self, name: Name) -> Column:
        """The column that the mapping calls `name`."""
        if isinstance(name, int):
            matches = self.columns[name - 1 : name] if name > 0 else []
        else:
            wanted = parse_heading(name)
            matches = [c for c in self.columns if c.name.lower() == wanted.text.lower()] or [
                c for c in self.columns if is_called(c.heading, wanted)
            ]
        if not matches:
            raise self.refusal(
                f"the mapping names {name!r}, which is not a column. "
                f"The columns are {listed(self.columns, 40)}."
            )
        return matches[0]

    def free(self, *roles: Role) -> list[Column]:
        """The columns of these roles that have no use yet, best role first."""
        return [c for role in roles for c in self.columns if c.role is role and not c.use]

    def numeric(self, *roles: Role) -> list[Column]:
        return [column for column in self.free(*roles) if column.is_numeric and column.cells]

    def undecided(self, *roles: Role | None) -> list[Column]:
        """The columns of numbers that nothing has claimed: of these roles, or else of any."""
        unclaimed = (c for c in self.columns if not (c.use or c.measures or c.is_named))
        return [c for c in unclaimed if (not roles or c.role in roles) and c.is_numeric]

    def release(self, columns: Iterable[Column]) -> None:
        for column in columns:
            self.uses[column.use or ""].remove(column)
            column.use = column.measures = None

    def assign(self, use: str, columns: Iterable[Column], measures: str | None = None) -> None:
        for column in columns:
            if column.use:
                raise self.refusal(f"the mapping gives {column.name!r} two meanings. Keep one.")
            column.use, column.measures = use, measures
            self.uses.setdefault(use, []).append(column)

    def settle_units(self, columns: Iterable[Column], quantity: str, symbol: str) -> None:
        """The mapping's unit; else the file's; else `symbol`, with a note."""
        assumed = []
        for column in columns:
            stated = column.unit if column.unit and column.unit.quantity == quantity else None
            column.unit = self.overrides.unit(quantity) or stated
            if not column.unit:
                column.unit = find_scaled_unit(symbol)
                assumed.append(column)
        self.note_assumed_units(assumed)

    def note_assumed_units(self, columns: Iterable[Column]) -> None:
        by_unit = defaultdict(list)
        for column in columns:
            by_unit[column.unit.symbol if column.unit else ""].append(column)
        for symbol, alike in by_unit.items():
            # In the plain table, v01, i01 and t01 are volts, amperes and degrees by definition.
            if symbol not in ("V", "A", "°C") or not all(map(has_plain_name, alike)):
                self.note(alike, f"no unit is given, so taken as {symbol}")

    def note(self, columns: list[Column], text: str) -> None:
        if columns:
            self.notes.append(f"{listed(columns)}: {text}.")

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self.table.path}: {problem}")


def is_called(heading: Heading, wanted: Heading) -> bool:
    return heading.key == wanted.key and (wanted.unit in (None, heading.unit)) and bool(wanted.text)


def has_plain_name(column: Column) -> bool:
    words = column.heading.words
    return words == ("v", "pack") or (
        len(words) == 2 and words[0] in ("v", "i", "t") and words[1].isdigit()
    )


def is_stored(use: str) -> bool:
    return " " not in use


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(columns: list[Column], most: int = 3) -> str:
    names = [repr(column.name[:60]) for column in columns]
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more} more" if more > 0 else "")
