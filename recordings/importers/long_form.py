"""Tables with one channel a row, as scanners and databases write them. A key column says whose
reading each row is, and widening gives every channel a column of its own."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from recordings.importers.clock_columns import CLOCK, DATES, TIME_USES, choose_clock
from recordings.importers.column_map import Column, ColumnMap, listed
from recordings.importers.families import families, natural_key
from recordings.importers.makers import PLAIN
from recordings.importers.mapping import Overrides
from recordings.importers.names import (
    CURRENTS,
    VOLTAGES,
    Role,
    is_numbered,
    is_of_other_equipment,
    may_be_a_voltage,
)
from recordings.importers.scans import RowTime
from recordings.tables.headings import Heading, find_scaled_unit, parse_heading
from recordings.tables.sheets import MOST_COLUMNS, TextRow
from recordings.tables.table import SourceTable, is_value
from recordings.tables.times import Calendar

_KEY = re.compile(
    r"(cell|channel|chan|ch|sensor|signal|tag|variable|parameter|metric|field|measurement|entity"
    r"|topic|module|segment|bmu|cmu|slave|board|stack|node|ic|battery|bank|zelle|kanal|通道|单体|电芯)"
    r"(id|no|nr|num|number|index|idx|name|编号|号)?"
)
_VALUE = re.compile(r"(phys(ical)?)?(value|val|state|reading|data|wert|valeur|valor|数?值)")
_COUNTER = re.compile(r".*(count|cnt|sample|index|idx|seq|row|frame|tick|alive|step|cycle).*")
_MOST_SORTED_ROWS = 2_000_000
_COMPARED_ROWS = 1_000

Key = tuple[str, ...]


def widened(table: SourceTable, overrides: Overrides, notes: list[str]) -> SourceTable | None:
    """A row of the result still holds one channel. None if the table is not in long form."""
    if overrides.channel == () or _names_these_columns(table, overrides):
        return None
    column_map = ColumnMap(table, replace(overrides, ignore=()))
    may_have_key = column_map.maker is PLAIN and any(map(_holds_labels, column_map.columns))
    if overrides.channel is None and not may_have_key:
        return None
    choose_clock(column_map)
    if not any(use in column_map.uses for use in TIME_USES):
        return None
    keys = [column_map.named(name) for name in overrides.channel or ()]
    keys = keys or _key_that_takes_turns(column_map) or _key_of_stacked_runs(column_map)
    if not keys:
        if unsure := _labels_that_go_round(column_map):
            notes.append(
                f"{listed(unsure)}: if it says whose reading each row is, name it as a mapping's "
                "`channel`."
            )
        return None
    if not _takes_turns(_keys_of(table.first_rows, keys)):
        table = _sorted_by_time(column_map, keys)
    if not (layout := _WideLayout(table, column_map, keys)).is_needed:
        return None
    notes.append(
        f"{listed(keys)}: says whose reading each row is, so its {len(layout.labels)} channels "
        "became columns; a mapping's `channel = []` leaves the rows as they are."
    )
    return table.rearranged(layout.headings, layout.rows)


def _names_these_columns(table: SourceTable, overrides: Overrides) -> bool:
    """A mapping whose voltages are columns of the table means the table as it stands."""
    names = {heading.key for heading in table.headings}
    are_there = (
        isinstance(n, int) or parse_heading(n).key in names for n in overrides.voltage or ()
    )
    return overrides.channel is None and overrides.voltage is not None and all(are_there)


def _keys_of(rows: Sequence[Sequence[str]], keys: Sequence[Column]) -> list[Key]:
    last = max(key.index for key in keys)
    found = (_key(*(row[key.index] for key in keys)) for row in rows if len(row) > last)
    return [key for key in found if all(key)]


@lru_cache(maxsize=MOST_COLUMNS)
def _key(*cells: str) -> Key:
    """One key for `3` and `3.0`, and however its words are spaced."""
    return tuple(re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(cell.split())) for cell in cells)


def _holds_labels(column: Column) -> bool:
    if column.use or column.role not in (None, Role.STATE) or is_numbered(column.heading):
        return False
    are_numbers = (re.fullmatch(r"\d{1,4}([.,]0)?", cell) for cell in column.cells)
    return bool(column.cells) and (all(are_numbers) or not column.is_numeric)


def _takes_turns(keys: list[Key]) -> bool:
    changes = sum(before != after for before, after in pairwise(keys))
    return 2 * changes > len(keys) >= 1.5 * len(set(keys))


def _cycles(keys: Sequence[Key]) -> list[slice]:
    """Runs of rows in which no key comes twice."""
    starts = [0]
    seen: set[Key] = set()
    for row, key in enumerate(keys):
        if key in seen:
            starts.append(row)
            seen.clear()
        seen.add(key)
    return [slice(*pair) for pair in pairwise([*starts, len(keys)])]


def _goes_round(keys: list[Key]) -> bool:
    return _takes_turns(keys) and len(keys) / len(_cycles(keys)) > 0.6 * len(set(keys))


def _key_that_takes_turns(column_map: ColumnMap) -> list[Column]:
    """Columns called so whose labels go round; names beside a lone column of values; or, under
    any name, labels that go round once at each time or that multiplex a family."""
    rows = column_map.table.first_rows
    labels = [c for c in column_map.columns if _holds_labels(c) and _has_several(rows, c)]
    called = [column for column in labels if _KEY.fullmatch(column.heading.key)]
    for keys in (called, *([column] for column in called)):
        if keys and _goes_round(_keys_of(rows, keys)):
            return keys
    names = [c for c in labels if not c.is_numeric and _takes_turns(_keys_of(rows, [c]))]
    if names and _has_one_column_of_values(column_map):
        return [max(names, key=lambda column: len(set(_keys_of(rows, [column]))))]
    if labels and _has_one_column_of_values(column_map) and _goes_round(_keys_of(rows, labels)):
        return labels
    unknown = _labels_that_go_round(column_map)
    keys = [column for column in unknown if _comes_once_at_each_time(column_map, column)]
    return (keys or [column for column in labels if _multiplexes(column_map, column)])[:1]


def _multiplexes(column_map: ColumnMap, column: Column) -> bool:
    """Whether a family's columns hold other cells under each label, as in a multiplexed frame.
    Rows with one label are then more alike than neighbouring rows; under a counter they are not.
    If that holds for the current too, the label is the phase of a pulsed load."""
    rows = column_map.table.first_rows[:_COMPARED_ROWS]
    keys = _keys_of(rows, [column])
    if column.role or is_of_other_equipment(column.heading) or len(keys) < len(rows):
        return False
    if not _goes_round(keys) or len(keys) < 10 * len(set(keys)):
        return False
    order = sorted(range(len(keys)), key=keys.__getitem__)

    def depends_on_label(columns: Sequence[Column]) -> bool:
        values = np.nan_to_num([member.numbers_in(rows) for member in columns[:8]])
        by_row, by_label = (np.abs(np.diff(v)).sum(axis=0) for v in (values, values[:, order]))
        return bool(np.median(by_label) < np.median(by_row) / 2)

    if any(depends_on_label([current]) for current in column_map.numeric(*CURRENTS)[:1]):
        return False
    voltages = families(c for c in column_map.undecided() if may_be_a_voltage(c.heading))
    return any(len(family) > 1 and depends_on_label(family) for family in voltages)


def _has_one_column_of_values(column_map: ColumnMap) -> bool:
    numeric = [column for column in column_map.undecided() if column.cells]
    has_values = len(numeric) == 1 or any(_VALUE.fullmatch(c.heading.key) for c in numeric)
    return has_values and not column_map.free(*CURRENTS, Role.PACK_VOLTAGE)


def _labels_that_go_round(column_map: ColumnMap) -> list[Column]:
    """Beside a numbered family, such a column is more likely a message's counter."""
    if any(len(family) > 1 for family in families(column_map.columns)):
        return []
    rows = column_map.table.first_rows
    return [
        column
        for column in column_map.columns
        if _holds_labels(column)
        and not _COUNTER.fullmatch(column.heading.key)
        and _goes_round(_keys_of(rows, [column]))
    ]


def _has_several(rows: Sequence[Sequence[str]], column: Column) -> bool:
    first = column.cells[0]
    return any(
        row[column.index].strip() not in (first, "") for row in rows if len(row) > column.index
    )


def _comes_once_at_each_time(column_map: ColumnMap, column: Column) -> bool:
    width, time_of = len(column_map.columns), RowTime(column_map)
    rows = [row for row in column_map.table.first_rows if len(row) >= width]
    keys, times_s = _keys_of(rows, [column]), list(map(time_of, rows))
    return len(set(zip(times_s, keys, strict=False))) > 0.95 * len(keys) > 1.8 * len(set(times_s))


def _key_of_stacked_runs(column_map: ColumnMap) -> list[Column]:
    """Each channel's rows stand together, and the time starts again with the next channel."""
    table, time_of = column_map.table, RowTime(column_map)
    called = [c for c in column_map.columns if _KEY.fullmatch(c.heading.key) and _holds_labels(c)]
    keys = [column for column in called if len(_labels(table, [column], most=2)) > 1]
    first_key, first_s, last_s = None, math.nan, math.nan
    for row in table.rows() if keys else ():
        if math.isnan(time_s := time_of(row.cells)):
            continue
        key = _keys_of([row.cells], keys)
        if first_key is None:
            first_key, first_s = key, time_s
        elif key != first_key:
            return keys if abs(time_s - first_s) < abs(last_s - first_s) / 2 else []
        last_s = time_s
    return []


def _labels(table: SourceTable, keys: Sequence[Column], most: int) -> set[Key]:
    """Every key in the whole table, or at least `most` of them."""
    found: set[Key] = set()
    for chunk in table.distinct([key.index for key in keys]):
        found |= {_key(*key) for key in chunk if all(key) and key[0] != keys[0].heading.text}
        if len(found) >= most:
            break
    return found


def _sorted_by_time(column_map: ColumnMap, keys: list[Column]) -> SourceTable:
    table, time_of = column_map.table, RowTime(column_map)
    rows = list(islice(table.rows(), _MOST_SORTED_ROWS + 1))
    if len(rows) > _MOST_SORTED_ROWS:
        raise column_map.refusal(
            f"its rows are sorted by {listed(keys)}, and there are over 2 million, the limit for "
            "that. Sort them by time; or map `channel = []` if they are not those of one pack."
        )
    times_s = np.array([time_of(row.cells) for row in rows])
    if CLOCK not in column_map.uses and DATES in column_map.uses:
        calendar = column_map.uses[DATES][0].parse
        assert isinstance(calendar, Calendar)
        times_s = min(calendar.readings(times_s).values(), key=np.nanstd, default=times_s)
    ordered = [rows[row] for row in np.argsort(times_s, kind="stable")]
    return table.rearranged(table.headings, lambda: iter(ordered))


class _WideLayout:
    """The shared columns, then for each channel those that are its own."""

    def __init__(self, table: SourceTable, column_map: ColumnMap, keys: list[Column]) -> None:
        self._table, self._keys = table, keys
        rest = [column for column in column_map.columns if column not in keys]
        units = [column for column in rest if column.heading.key in ("unit", "units", "einheit")]
        self._own = self._own_columns([column for column in rest if column not in units])
        self._shared = [c.index for c in rest if c not in self._own and c not in units]
        self.is_needed = bool(self._own) and _takes_turns(_keys_of(table.first_rows, keys))
        found = _labels(table, keys, MOST_COLUMNS) if self.is_needed else set()
        if len(found) * len(self._own) >= MOST_COLUMNS:
            raise column_map.refusal(
                f"the channels in {listed(keys)} make over 5000 columns, the limit. Keep the "
                "pack's rows only; or map `channel = []` if that column does not name channels."
            )
        self.labels = sorted(found, key=lambda key: natural_key(re.findall(r"\d+|\D+", str(key))))
        unit_of = {
            key: row[column.index].strip()
            for column in units[:1]
            for row in reversed(table.first_rows)
            for key in _keys_of([row], keys)
            if column.index < len(row)
        }
        self.headings = [table.headings[index] for index in self._shared] + [
            self._heading(label, column, unit_of.get(label, ""))
            for label in self.labels
            for column in self._own
        ]

    def _own_columns(self, columns: list[Column]) -> list[Column]:
        """Those that differ between the channels of one scan. The pack's current or voltage may
        be read again for each, and so differ a little."""
        numeric = [column for column in columns if not column.use and column.is_numeric]
        if values := [c for c in columns if not c.use and _VALUE.fullmatch(c.heading.key)]:
            return values[:1]
        rows = [row for row in self._table.first_rows if _keys_of([row], self._keys)]
        cycles = _cycles(_keys_of(rows, self._keys))[:200]
        own = []
        for column in numeric:
            numbers = column.numbers_in(rows)
            spreads = [
                np.ptp(s[np.isfinite(s)]) for c in cycles if np.isfinite(s := numbers[c]).any()
            ]
            is_packs = column.role in (*CURRENTS, Role.PACK_VOLTAGE)
            allowed = 0.05 * np.abs(np.nan_to_num(numbers)).max(initial=0) if is_packs else 0
            if spreads and (
                np.quantile(spreads, 0.5 if is_packs else 0.8) > allowed
                or column.role is Role.CELL_VOLTAGE
            ):
                own.append(column)
        return own or [column for column in numeric if column.role in VOLTAGES]

    def _heading(self, label: Key, column: Column, unit: str) -> Heading:
        """`Cell 3 Voltage (V)`, or for a label that is a name in itself, just that and the unit."""
        names = [
            f"{' '.join(key.heading.words).capitalize()} {part}" if is_value(part) else part
            for key, part in zip(self._keys, label, strict=True)
        ]
        stated = column.heading.unit
        if not _VALUE.fullmatch(column.heading.key) and (column.role or len(self._own) > 1):
            is_lettered = is_numbered(column.heading) and not re.search(r"\d", column.name)
            names.append(" ".join(column.heading.words) if is_lettered else column.name)
        elif stated:
            unit = unit or stated.symbol
        has_unit = find_scaled_unit(unit) and not parse_heading(names[-1]).unit
        return parse_heading(" ".join(names) + (f" ({unit})" if has_unit else ""))

    def rows(self) -> Iterator[TextRow]:
        width = len(self._own)
        starts = {label: len(self._shared) + n * width for n, label in enumerate(self.labels)}
        blanks = [""] * (len(self.labels) * width)
        keys, own = ([column.index for column in part] for part in (self._keys, self._own))
        for line, cells in self._table.rows():
            wide = [cells[index] for index in self._shared] + blanks
            start = starts.get(_key(*[cells[index] for index in keys]))
            if start is not None:
                wide[start : start + width] = [cells[index] for index in own]
            yield TextRow(line, wide)
