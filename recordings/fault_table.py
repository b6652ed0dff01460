"""The table of injected faults that goes with someone's file."""

import csv
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

from packbench.errors import InputError, did_you_mean
from packbench.text import PathName, reading
from recordings.faults import FAULT_KINDS, Fault
from recordings.tables.finding import NoRows, find_tables
from recordings.tables.headings import Heading, find_unit, parse_heading
from recordings.tables.loads import cell_parser, is_entry, parsed
from recordings.tables.sheets import TextRow
from recordings.tables.table import SourceTable, is_value

_RESISTANCE = "(short)?resistance|r"
_NAMES = {
    "kind": r"(fault)?(kind|type)|fault",
    "location": r"location|cell|module",
    "size": f"(fault)?(size|magnitude|value)|offset|bias|{_RESISTANCE}",
    "start_s": r"(start|begin|onset)(time)?|from",
    "end_s": r"(end|stop)(time)?|to|until",
    "ramp_s": r"ramp(time)?",
}
_KINDS = {kind.replace("_", ""): kind for kind in FAULT_KINDS} | {"shortcircuit": "short"}
_MOST_FAULTS = 100_000


def read_fault_table(path: PathName) -> tuple[Fault, ...]:
    faults: list[Fault] = []
    with reading(path):
        try:
            table = find_tables(Path(path), _judge, "kind,location,size,start_s,end_s.")[0]
        except NoRows as empty:
            if empty.has_text:
                raise
            return ()
        _warn_of_unread(table)
        reader = _Reader(table)
        for row in table.rows():
            if reader.is_fault(row):
                faults.append(reader.fault(row))
            if len(faults) > _MOST_FAULTS:
                raise InputError(f"{path} lists over 100000 faults, the limit. Split the run.")
    return tuple(faults)


def write_fault_table(faults: Sequence[Fault], path: Path) -> None:
    """Write the faults that happened: the table has no way to say that one did not."""
    faults = [fault for fault in faults if not fault.not_injected]
    names = [name for name in _NAMES if name != "ramp_s" or any(f.ramp_s for f in faults)]
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ([getattr(fault, name) for name in names] for fault in faults)
        csv.writer(file, lineterminator="\n").writerows([names, *rows])


def _columns(headings: Sequence[Heading]) -> dict[str, int]:
    return {
        name: column
        for column, heading in reversed(list(enumerate(headings)))
        for name, pattern in _NAMES.items()
        if re.fullmatch(pattern, heading.key)
    }


def _judge(headings: Sequence[Heading], _: Sequence[TextRow]) -> int:
    columns = _columns(headings)
    if not {"location", "start_s"} <= set(columns):
        return 0
    is_of_shorts = "size" not in columns or re.fullmatch(_RESISTANCE, headings[columns["size"]].key)
    is_labels = headings[columns["location"]].key != "location" and is_of_shorts
    return len(columns) if "kind" in columns or is_labels else 0


def _warn_of_unread(table: SourceTable) -> None:
    """A column of numbers that we do not know may be the one that the table seems to lack."""
    columns = _columns(table.headings)
    lacking = [name for name in ("size", "end_s") if name not in columns]
    unread = [
        repr(heading.text)
        for column, heading in enumerate(table.headings)
        if column not in columns.values() and any(map(is_value, table.cells(column)))
    ]
    if lacking and unread:
        logging.getLogger("packbench").warning(
            "%s: not read: %s. If that is the faults' %s, rename the column so.",
            table.path,
            ", ".join(unread),
            " or ".join(lacking),
        )


class _Reader:
    def __init__(self, table: SourceTable) -> None:
        self._table = table
        self._columns = _columns(table.headings)

    def is_fault(self, row: TextRow) -> bool:
        named = "kind" in self._columns and self._spelt_kind(row) in _KINDS
        return named or is_entry(row, list(self._columns.values()))

    def fault(self, row: TextRow) -> Fault:
        kind = self._kind(row)
        location, size = self._number(row, "location"), self._number(row, "size", kind)
        start_s, end_s = self._number(row, "start_s"), self._number(row, "end_s")
        if location is None or location < 1 or location % 1:
            raise self._refusal(row, "location must be a whole number, counted from 1.")
        if start_s is None:
            raise self._refusal(row, "start_s is empty. Give the time in seconds.")
        if end_s is not None and end_s < start_s:
            raise self._refusal(row, "end_s is before start_s. Leave it empty for no end.")
        if size is not None and size <= 0 and FAULT_KINDS[kind].unit == "ohm":
            raise self._refusal(row, "size must be above 0 ohm. Leave it empty if unknown.")
        return Fault(kind, int(location), size, start_s, end_s, self._number(row, "ramp_s") or 0.0)

    def _spelt_kind(self, row: TextRow) -> str:
        return parse_heading(row.cells[self._columns["kind"]]).key

    def _kind(self, row: TextRow) -> str:
        spelt = self._spelt_kind(row) if "kind" in self._columns else "short"
        if spelt in _KINDS:
            return _KINDS[spelt]
        hint = did_you_mean(spelt, FAULT_KINDS)
        written = row.cells[self._columns["kind"]].strip()[:40]
        raise self._refusal(row, f"{written!r} is not a kind of fault. {hint}")

    def _number(self, row: TextRow, name: str, kind: str | None = None) -> float | None:
        if name not in self._columns:
            return None
        column = self._columns[name]
        usual = find_unit((FAULT_KINDS[kind].unit or "") if kind else "s" * name.endswith("_s"))
        stated = self._table.headings[column].unit
        unit = stated if stated and usual and stated.quantity == usual.quantity else usual
        value = parsed(self._table, row, column, cell_parser(self._table, column, unit))
        if math.isinf(value) and not (name == "end_s" and value > 0):
            raise self._table.bad_cell(row, column, "a finite number")
        return value if math.isfinite(value) else None

    def _refusal(self, row: TextRow, problem: str) -> InputError:
        return InputError(f"{self._table.path}, {self._table.place(row.line)}: {problem}")
