"""Find the header of a table among titles, settings and other sheets."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from pathlib import Path

from packbench.errors import InputError
from recordings.tables.headings import Heading, find_unit, parse_heading
from recordings.tables.numbers import starts_as_number
from recordings.tables.opening import open_sheets
from recordings.tables.sheets import MOST_COLUMNS, Sheet, TextRow
from recordings.tables.table import SourceTable, is_value
from recordings.tables.times import has_time_of_day

_MOST_TITLE_ROWS = 1_000
_SURELY_DATA_ROWS = 30

Judge = Callable[[Sequence[Heading], Sequence[TextRow]], int]
"""How well a row, with the rows above it, would do as the header. 0: not at all."""


class NoRows(InputError):
    def __init__(self, table: SourceTable) -> None:
        super().__init__(f"{table.path} has column names but no rows of numbers. Fill it in.")
        self.has_text = bool(table.below)


class OnlyNumbers(InputError):
    """A table that starts with its data."""


@dataclass(frozen=True)
class Hints:
    """What a user can settle about the shape of a file."""

    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    """0: the file has no header."""
    sheet: str | None = None
    dbc: str | None = None


def find_tables(
    path: Path, judge: Judge, wanted: str, hints: Hints | None = None, *, any_names: bool = False
) -> list[SourceTable]:
    """The table of a text file, or one for each sheet that has one. `wanted` tells the user what
    a header needs. With `any_names`, names that the judge does not know will also do, if they
    stand over numbers."""
    hints = hints or Hints()
    sheets = _chosen(path, open_sheets(path, hints.separator, hints.dbc), hints.sheet)
    found: list[tuple[int, SourceTable]] = []
    for sheet in sheets:
        if found and sheet.separator == " ":
            break  # Blanks are the last resort: they also split names such as `Test Time`.
        if best := _best_header(path, sheet, judge, hints):
            found.append(best)
        elif found and sheet.name and _runs_on(found[-1][1], sheet):
            found.append((0, replace(found[-1][1], sheet=sheet, below=sheet.head, skipped={})))
    if any_names and all(table.sheet.separator == " " for _, table in found):
        unjudged = [sheet for sheet in sheets if not any(t.sheet is sheet for _, t in found)]
        found += filter(None, (_names_over_numbers(path, sheet, hints) for sheet in unjudged))
    if not found:
        firsts = [row for sheet in sheets for row in _filled_rows(sheet)[:1] if len(row.cells) > 1]
        is_bare = hints.header_line is None and firsts and _is_data(firsts[0])
        refusal = OnlyNumbers if is_bare else InputError
        raise refusal(f"{path}: {_likeliest_header(sheets)}. It needs {wanted}")
    if not sheets[0].name:
        found = [max(found, key=lambda pair: (pair[1].sheet.separator != " ", pair[0]))]
    tables = [table for _, table in found if table.sample]
    if not tables:
        raise NoRows(found[0][1])
    return tables


def _runs_on(table: SourceTable, sheet: Sheet) -> bool:
    """Whether a sheet is more of the table before it, with no header of its own."""
    rows = sheet.head
    return bool(rows) and _is_data(rows[0]) and len(rows[0].cells) == len(table.headings)


def _chosen(path: Path, sheets: list[Sheet], name: str | None) -> list[Sheet]:
    if name is None:
        return sheets
    if chosen := [sheet for sheet in sheets if sheet.name.lower() == name.lower()]:
        return chosen
    names = ", ".join(sheet.name for sheet in sheets if sheet.name) or "none"
    raise InputError(f"{path} has no sheet {name!r}. Its sheets are: {names}.")


def _best_header(
    path: Path, sheet: Sheet, judge: Judge, hints: Hints
) -> tuple[int, SourceTable] | None:
    rows = _filled_rows(sheet)
    if hints.header_line == 0 and rows:
        rows.insert(0, TextRow(0, [f"column {i + 1}" for i in range(len(rows[-1].cells))]))
    best_score, best, data_rows = 0, None, 0
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if hints.header_line not in (None, row.line) or len(row.cells) < 2:
            continue
        if len(row.cells) > MOST_COLUMNS:
            raise InputError(f"{path}, line {row.line}: over 5000 columns, the limit. Split it.")
        if hints.header_line is None and _is_data(row):
            data_rows += bool(best)
            if data_rows > _SURELY_DATA_ROWS:
                break
            continue
        if best and best[:2] == (position - 1, 2):
            continue  # The best header's own row of units.
        headings, depth = _headings(rows[position : position + 2])
        score = judge(headings, rows[:position])
        if score > best_score or (best and score == best_score and position == sum(best[:2])):
            best_score, best, data_rows = score, (position, depth, headings), 0
    return (best_score, _table_at(path, sheet, rows, best[0], hints)) if best else None


def _filled_rows(sheet: Sheet) -> list[TextRow]:
    return [row for row in sheet.head if "".join(row.cells).strip()]


def _table_at(
    path: Path, sheet: Sheet, rows: list[TextRow], position: int, hints: Hints
) -> SourceTable:
    line, cells = rows[position]
    if cells[0] in ("#", "%") and sheet.separator == " " and len(cells) > len(rows[-1].cells):
        rows = [
            *rows[:position],
            TextRow(line, cells[1:]),
            *rows[position + 1 :],
        ]  # A comment mark.
    if names := _stacked_names(rows[position : position + 2]):
        headings, depth = _headings([names, *rows[position + 2 : position + 3]])
        depth += 1
    else:
        headings, depth = _headings(rows[position : position + 2])
    header, below = rows[position : position + depth], rows[position + depth :]
    return SourceTable(path, sheet, headings, rows[:position], header, below, hints.decimal)


def _stacked_names(rows: Sequence[TextRow]) -> TextRow | None:
    """One row of names, if the upper row names devices or groups, and the lower their columns."""
    if len(rows) < 2 or any(map(is_value, rows[1].cells)) or _headings(rows)[1] == 2:
        return None
    pairs = [(a.strip(), b.strip()) for a, b in zip_longest(*(r.cells for r in rows), fillvalue="")]
    uses = Counter(upper for upper, _ in pairs)
    groups = {upper for upper, _ in pairs if not upper or uses[upper] > 1}
    if len({lower for upper, lower in pairs if upper in groups and lower != upper} - {""}) < 2:
        return None
    names = []
    for (upper, lower), (following, under_it) in zip(pairs, [*pairs[1:], ("", "")], strict=True):
        is_group = upper in groups or (under_it and not following)  # A merged cell's first.
        names.append(lower if lower and is_group else upper)
    return TextRow(rows[0].line, names)


def _names_over_numbers(path: Path, sheet: Sheet, hints: Hints) -> tuple[int, SourceTable] | None:
    """The row with the most different names that have values under them, and their count."""
    rows, best = _filled_rows(sheet), (1, -1)
    for position, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        names = [at for at, cell in enumerate(row.cells) if cell.strip() and not is_value(cell)]
        if is_numbered := _numbers_columns(row.cells):
            names = list(range(len(row.cells)))
        if len(names) <= best[0] or len(row.cells) > MOST_COLUMNS:
            continue
        below = [r.cells for r in rows[position + 1 : position + 30]]
        alike = [cells for cells in below if abs(len(cells) - len(row.cells)) <= 1]
        is_mostly_names = is_numbered or len(names) > sum(map(is_value, row.cells))
        if 2 * len(alike) > len(below) and is_mostly_names:
            over_values = (at for at in names if any(is_value(c[at]) for c in alike if at < len(c)))
            count = len({row.cells[at] for at in over_values})
            best = max(best, (count, position), key=lambda pair: pair[0])
    count, position = best
    if position > 0 and _names_groups(*rows[position - 1 : position + 1]):
        position -= 1
    return None if position < 0 else (count, _table_at(path, sheet, rows, position, hints))


def _names_groups(upper: TextRow, lower: TextRow) -> bool:
    """Rather than being a title, or a row of settings."""
    width, names = len(lower.cells), set(upper.cells) - {""}
    is_sparse = len(upper.cells) == width and 2 <= len(names) <= width / 2
    return is_sparse and not upper.cells[0].startswith("#") and bool(_stacked_names([upper, lower]))


def _is_data(row: TextRow) -> bool:
    filled = [cell for cell in row.cells[:50] if cell.strip()]
    names_time = any("time" in cell.lower() for cell in filled[:2])  # as in `Time,101,102`
    is_dated = any(map(has_time_of_day, filled[:1]))
    is_mostly_values = 2 * sum(map(is_value, filled)) > len(filled)
    return (is_dated or is_mostly_values) and not (names_time or _numbers_columns(filled))


def _numbers_columns(cells: Sequence[str]) -> bool:
    """As in `Zeit,1,2,3`."""
    numbers = [int(cell) for cell in cells if cell.strip().isdecimal() and len(cell) < 6]
    counts_up = len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(numbers))
    return counts_up and not is_value(cells[0]) and len(numbers) == sum(map(is_value, cells))


def _headings(rows: Sequence[TextRow]) -> tuple[list[Heading], int]:
    """The names in the first row, joined to the second if that is a row of units."""
    names = rows[0].cells
    units = [cell.strip(" \t()[]") for cell in rows[-1].cells]
    unnamed = [unit for name, unit in zip_longest(names, units, fillvalue="") if not name.strip()]
    is_units = (
        len(rows) > 1
        and sum(len(unit) > 2 and not find_unit(unit) for unit in unnamed) < 3  # Under a title.
        and any(map(find_unit, units))
        and not any(starts_as_number(unit) for unit in units if unit != "1")
        and not any(parse_heading(unit).words and parse_heading(unit).unit for unit in units)
    )
    if not is_units:
        return [parse_heading(name) for name in names], 1
    pairs = zip_longest(names, units[: len(names)], fillvalue="")
    return [parse_heading(_with_unit(name, unit)) for name, unit in pairs], 2


def _with_unit(name: str, unit: str) -> str:
    """A row of units may only repeat a name, as `Time` does under `Date&Time`."""
    is_echo = unit.lower() in name.lower() and (not find_unit(unit) or unit == name.strip())
    return name if is_echo or not unit.strip("-1") else f"{name} [{unit}]"


def _likeliest_header(sheets: Sequence[Sheet]) -> str:
    rows = [row for sheet in sheets for row in sheet.head[:100] if not _is_data(row)]
    if len(sheets) > 1 and sheets[-1].separator == " ":
        rows = [row for sheet in sheets[:-1] for row in sheet.head[:100] if not _is_data(row)]
    # Split at its decimal commas, a row of numbers is wider than the header, but has no words.
    widest = max(
        rows,
        key=lambda row: sum(any(map(str.isalpha, cell)) for cell in row.cells),
        default=TextRow(0, []),
    )
    if sum(map(bool, widest.cells)) < 2:
        return "no row of column names was found"
    names = ", ".join(repr(cell.strip()[:40]) for cell in widest.cells[:12])
    return f"its columns were not recognised (line {widest.line} has {names})"
