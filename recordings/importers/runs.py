"""Which of a workbook's sheets hold the run. A text file has only the one table."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from recordings.importers.column_map import ColumnMap
from recordings.importers.columns import QUANTITY_POINTS, judge_header
from recordings.importers.makers import unnested
from recordings.importers.mapping import Overrides
from recordings.importers.names import Role
from recordings.importers.omissions import refusal_without_names
from recordings.tables.finding import Hints, OnlyNumbers, find_tables
from recordings.tables.numbers import Number
from recordings.tables.table import Field, SourceTable

_WANTED = (
    "names for a time and a voltage, as in time_s,current_a,v01,v02. Add them, or number the "
    "columns in a --mapping file, such as:\n\nheader_line = 0\ntime = 1\nvoltage = [2, 3, 4]"
)


def records_first(path: Path, overrides: Overrides) -> list[SourceTable]:
    """The file's tables, led by those of records rather than of steps, cycles or extra inputs."""
    hints = Hints(
        overrides.separator,
        overrides.decimal,
        overrides.header_line,
        overrides.sheet,
        overrides.dbc,
    )
    judge = partial(judge_header, overrides)
    try:
        tables = list(map(unnested, find_tables(path, judge, _WANTED, hints, any_names=True)))
    except OnlyNumbers:
        unnamed = find_tables(path, lambda row, _: len(row), _WANTED, replace(hints, header_line=0))
        raise refusal_without_names(unnamed[0], overrides) from None

    def merit(table: SourceTable) -> tuple[bool, bool, int]:
        has_load = judge(table.headings, table.above) >= 2 * QUANTITY_POINTS
        return has_load, not _is_summary(table), len(table.below)

    best = max(tables, key=merit)
    return sorted(tables, key=lambda table: not _are_alike(table, best))


def _is_summary(table: SourceTable) -> bool:
    return any(word in table.sheet.name.lower() for word in ("statis", "summary"))


def _are_alike(table: SourceTable, other: SourceTable) -> bool:
    return table.headings == other.headings and _is_summary(table) == _is_summary(other)


def one_run(column_map: ColumnMap, tables: list[SourceTable], time: Field) -> list[SourceTable]:
    """A long run spills over into further sheets; another channel's starts counting again."""
    restarts = column_map.columns[time.column].role in (Role.STEP_CLOCK, Role.CLOCK)
    counts = [time, Field(0, Number())] if restarts else [time]  # Records are numbered first.
    run = tables[:1]
    for table in tables[1:]:
        if _are_alike(table, run[0]) and any(_goes_on(run[-1], table, c) for c in counts):
            run.append(table)
    if len(tables) > 1:
        others = [repr(table.sheet.name) for table in tables if table not in run]
        unread = ", ".join(others[:10]) + (f" and {len(others) - 10} more" if others[10:] else "")
        column_map.notes.append(
            f"The run is read from {', '.join(repr(table.sheet.name) for table in run)}"
            + (f", and not {unread}; a mapping's `sheet` chooses another." if unread else ".")
        )
    return run


def _goes_on(table: SourceTable, sequel: SourceTable, count: Field) -> bool:
    before, after = table.cells(count.column), sequel.cells(count.column)
    try:
        return count.parse(before[0]) < count.parse(after[0]) >= count.parse(before[-1])
    except (ValueError, IndexError):
        return False
