"""Join rows that each hold a part of a scan, as in a decoded CAN log."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np
from numpy.typing import NDArray

from recordings.importers.clock_columns import CLOCK, DATES, TIME_OF_DAY, TIME_PARTS
from recordings.importers.column_map import ColumnMap
from recordings.importers.current_columns import RAW_CURRENT
from recordings.importers.families import live
from recordings.tables.sheets import TextRow
from recordings.tables.table import SourceTable

_HELD_S = 5.0
"""A reading of current or temperature serves several scans only if it is this close to them."""
_MOST_COMPARED = 400
_SAMPLED_SCANS = 500


class RowTime:
    """A row's time in seconds from no fixed origin, good for comparing nearby rows; or NaN."""

    def __init__(self, column_map: ColumnMap) -> None:
        uses = column_map.uses
        wholes = (CLOCK,) if CLOCK in uses else (DATES, TIME_OF_DAY)
        columns = [column for use in (*wholes, TIME_PARTS) for column in uses.get(use, ())]
        self._terms = [
            (c.index, c.parse or c.number(), c.unit.scale if c.unit else 1) for c in columns
        ]
        self._latest: tuple[list[str], float] = [], math.nan

    def __call__(self, cells: Sequence[str]) -> float:
        written = [cells[index] for index, _, _ in self._terms]
        if written != self._latest[0]:
            try:
                seconds = sum(parse(cells[index]) * scale for index, parse, scale in self._terms)
            except ValueError:
                seconds = math.nan
            self._latest = written, seconds
        return self._latest[1]


def _voltage_columns(column_map: ColumnMap) -> list[int]:
    """A scan is one reading of each of these."""
    uses = column_map.uses
    measured = [column for column in column_map.columns if column.measures]
    return [c.index for c in uses.get("voltage_v") or uses.get("pack_voltage_v") or measured]


def has_one_message_a_row(column_map: ColumnMap) -> bool:
    """Whether a voltage takes turns with another, or with the current, and never shares its row."""
    uses, rows = column_map.uses, column_map.table.first_rows
    voltages = live(uses.get("voltage_v") or uses.get("pack_voltage_v", []))
    if not any(len(column.cells) > 1 and np.isnan(column.by_row).any() for column in voltages):
        return False

    def filled(index: int) -> NDArray[np.bool]:
        return np.array([index < len(row) and bool(row[index].strip()) for row in rows])

    lead = filled(voltages[0].index)
    for column in [*uses.get(RAW_CURRENT, ()), *voltages[:0:-1]][:_MOST_COMPARED]:
        other = filled(column.index)
        turns = np.count_nonzero(np.diff(lead[lead != other]))
        if turns >= 3 and (lead & other).sum() <= 0.1 * min(lead.sum(), other.sum()):
            return True
    return False


def joined(column_map: ColumnMap, notes: list[str]) -> SourceTable:
    table = column_map.table
    joiner = _Joiner(table, RowTime(column_map), frozenset(_voltage_columns(column_map)))
    notes.append(
        "Each row holds only a part of a scan, so rows were joined: a scan has the time of its "
        "first voltage, and the nearest reading of current and of the like."
    )
    scans = table.rearranged(table.headings, joiner.scans, head_rows=_SAMPLED_SCANS)
    if not scans.sample:
        raise column_map.refusal("no row has both a time and a voltage. Export it again.")
    return replace(scans, row_name="the scan from line")


@dataclass
class _Scan:
    line: int
    time_s: float
    cells: list[str]
    distances_s: dict[int, float]
    """How far in time each column's reading lies from the scan."""


@dataclass
class _Joiner:
    table: SourceTable
    time_of: RowTime
    voltages: frozenset[int]

    def _messages(self) -> Iterator[tuple[TextRow, float, list[int]]]:
        """Each row, its time, and the columns that it fills."""
        places = range(len(self.table.headings))
        for row in self.table.rows():
            filled = [at for at in compress(places, row.cells) if not row.cells[at].isspace()]
            yield row, self.time_of(row.cells), filled

    def _longest_pause_s(self) -> float:
        """Voltages that come in bursts are parted by the pauses, even if the log starts within
        one or loses a message. Infinite if they come evenly."""
        first = islice(self._messages(), len(self.table.below))
        rows = [(s, self.voltages.intersection(at)) for _, s, at in first if not math.isnan(s)]
        rows = [(seconds, filled) for seconds, filled in rows if filled]
        scans = sum(min(rows[0][1]) in filled for _, filled in rows) if rows else 0
        if not 2 < scans < 0.6 * len(rows):
            return math.inf
        pauses_s = np.sort(np.abs(np.diff([seconds for seconds, _ in rows])))
        within_s, between_s = np.quantile(pauses_s[:-scans], 0.9), np.median(pauses_s[-scans:])
        return float(within_s + between_s) / 2 if between_s > 2 * within_s else math.inf

    def scans(self) -> Iterator[TextRow]:
        longest_pause_s, scan, voltage_s = self._longest_pause_s(), None, math.nan
        latest: dict[int, tuple[float, str]] = {}
        unused: set[int] = set()
        for row, time_s, filled in self._messages():
            if math.isnan(time_s):
                yield row  # For the table to refuse, or to count as left out.
                continue
            if voltages := self.voltages.intersection(filled):
                has_paused = abs(time_s - voltage_s) > longest_pause_s
                if not scan or has_paused or not voltages.isdisjoint(scan.distances_s):
                    if scan:
                        yield TextRow(scan.line, scan.cells)
                    scan = self._opened(row, time_s, latest, unused)
                voltage_s = time_s
            for at in filled:
                distance_s = abs(time_s - scan.time_s) if scan else math.inf
                is_nearest = bool(scan and distance_s < scan.distances_s.get(at, math.inf))
                if scan and is_nearest:
                    scan.cells[at], scan.distances_s[at] = row.cells[at], distance_s
                if at not in self.voltages:
                    latest[at] = time_s, row.cells[at]
                    (unused.discard if is_nearest else unused.add)(at)
        if scan:
            yield TextRow(scan.line, scan.cells)

    def _opened(
        self, row: TextRow, time_s: float, latest: dict[int, tuple[float, str]], unused: set[int]
    ) -> _Scan:
        """A scan that starts with the readings before it. One that has already served another
        scan gives way to a new one that is as near."""
        scan = _Scan(row.line, time_s, [""] * len(self.table.headings), {})
        for at, (then_s, cell) in latest.items():
            distance_s = abs(time_s - then_s)
            if not row.cells[at].strip() and distance_s <= _HELD_S:
                scan.cells[at] = cell
                scan.distances_s[at] = distance_s if at in unused else distance_s + 1e-9
        unused.clear()
        return scan
