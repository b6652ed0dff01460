"""From someone's file to blocks of our signals, in flat memory."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from packbench.errors import InputError
from packbench.text import reading
from recordings.importers.charge import count_charge
from recordings.importers.clock import count_time
from recordings.importers.clock_columns import CLOCK, DATE_PARTS, DATES
from recordings.importers.column_map import OVERLOAD, Column, ColumnMap, counted, is_stored
from recordings.importers.columns import is_per_sensor
from recordings.importers.current import sign_currents
from recordings.importers.current_columns import DISCHARGE_CURRENT, RAW_CURRENT
from recordings.importers.families import is_idle
from recordings.importers.mapping import Overrides
from recordings.importers.reshaping import reshape_and_map
from recordings.importers.response import REFERENCE_VOLTAGE
from recordings.importers.runs import one_run, records_first
from recordings.importers.spool import Spool
from recordings.importers.unused_inputs import drop_unused_inputs, may_have_unused_inputs
from recordings.importers.voltages import note_odd_cells
from recordings.layout import ACTIVE, Layout
from recordings.model import Array, Recording, split_signals
from recordings.parquet_description import with_exported_description
from recordings.streams import Block, Rereadable, Stream
from recordings.tables.columnar import ArraySheet, ParquetSheet
from recordings.tables.table import Field, SourceTable

_LARGEST_GB = {"disk": 20, "memory": 2}
_ABSOLUTE_ZERO_C = -273.15
_WIDE = ("voltage_v", "temperature_c")
_VITAL = {RAW_CURRENT, DISCHARGE_CURRENT, "voltage_v", "pack_voltage_v"}
"""Where a cell that is no number is refused. Elsewhere it is a missing value."""
_SWITCH_STATE = "a switch state, such as 1, 0, -1 or A, O, B"
_MARKED_V = -1.5
"""A cell that reads below this, at the size of its fellows, has a minus sign for a mark."""


class Import:
    """A file that has been read through. With a `scratch` file, its rows wait there. A `sink`
    takes the widest signals as they are read, and `blocks` then leaves those out."""

    def __init__(
        self,
        path: Path,
        overrides: Overrides,
        scratch: IO[bytes] | None = None,
        sink: Callable[[dict[str, Array]], None] | None = None,
    ) -> None:
        self._path, self._spool, self._sink = path, Spool(scratch), sink
        self._largest_gb = _LARGEST_GB["disk" if scratch else "memory"]
        self._values = self._empty = self._overloaded = self._marked = 0
        with reading(path), np.errstate(all="ignore"):
            self._check_size(path.stat().st_size)
            first, *others = records_first(path, overrides)
            self._column_map = column_map = reshape_and_map(first, overrides)
            if screens_inputs := may_have_unused_inputs(column_map):
                self._sink = None  # It could not take a column back.
            self._reference = _reference_voltage(column_map)
            self._read([column_map.table, *others])
            if screens_inputs:
                drop_unused_inputs(column_map, self._spool)
            note_odd_cells(column_map)
            self._time_zero = count_time(column_map, self._spool)
            if self._sink and self._spool.is_reversed:
                raise column_map.refusal("the newest row comes first. Sort the rows by time.")
            self._convention = sign_currents(column_map, self._spool)
            if "charge counter" in self._spool:
                count_charge(column_map, self._spool, self._convention == "discharge-positive")
        self._layout = _layout(column_map)

    def _check_size(self, size: float) -> None:
        if size > self._largest_gb * 1e9:
            remedy = "Use `packbench import` first" if self._largest_gb < 20 else "Split it"
            raise InputError(f"{self._path} is over {self._largest_gb} GB, the limit. {remedy}.")

    def _read(self, tables: list[SourceTable]) -> None:
        column_map = self._column_map
        key = _time_key(column_map)
        measured = [use for use, columns in column_map.uses.items() if columns[0].measures]
        vital = [use for use in measured if use in _VITAL] or measured
        uses = {use: column_map.uses[use] for use in (key, *vital, *column_map.uses)}
        fields = [
            Field(column.index, column.parse or column.number(), use == key or use in vital)
            if column.parse is None or use != "switches"
            else Field(column.index, column.parse, wanted=_SWITCH_STATE)
            for use, columns in uses.items()
            for column in columns
        ]
        for table in one_run(column_map, tables, fields[0]):
            table.from_instrument, table.remedy = tables[0].from_instrument, tables[0].remedy
            for block in table.blocks(fields):
                self._keep(block, uses)
            for reason, tally in table.skipped.items():
                rows = counted(tally.count, "row")
                column_map.notes.append(f"Left out {rows} {reason}, from {tally.first}.")
        if key not in self._spool:
            raise column_map.refusal("no row has both a time and a reading. Export it again.")
        for count, what in ((self._empty, "empty"), (self._overloaded, "overload or burn-out")):
            if count:
                column_map.notes.append(f"{counted(count, f'{what} value')} read as missing.")
        if self._marked:
            column_map.notes.append(
                f"The minus sign of {counted(self._marked, 'cell voltage')} was dropped: they are "
                "otherwise like the other cells', so it marks balancing, or reversed leads."
            )

    def _keep(self, block: Array, uses: dict[str, list[Column]]) -> None:
        if not self._values and np.sign(np.diff(block[0])).sum() <= 0:
            self._sink = None  # The newest row may be first, and a sink cannot be reversed.
        self._values += block.size
        self._check_size(self._values * 4)  # About what a gzipped file unpacks to.
        ends = np.cumsum([len(columns) for columns in uses.values()])
        by_use = dict(zip(uses, np.split(block, ends[:-1]), strict=True))
        for use, values in by_use.items():
            for column, row in zip(uses[use], values, strict=True):
                self._clean(column, row)
        if "voltage_v" in by_use and self._column_map.has_taps:
            by_use["voltage_v"] = np.diff(by_use["voltage_v"], axis=0, prepend=0).round(9)
        elif "voltage_v" in by_use:
            self._drop_minus_marks(by_use["voltage_v"])
        self._keep_reference(by_use)
        for use, values in by_use.items():
            if self._sink and use in _WIDE:
                self._sink({use: np.ascontiguousarray(values.T)})
            else:
                self._spool.append(use, values.T if is_per_sensor(use, uses[use]) else values[0])

    def _keep_reference(self, by_use: dict[str, Array]) -> None:
        if self._reference:
            use, place = self._reference
            volts = by_use[use][place]
            if "switches" in by_use:
                volts = np.where(by_use["switches"][place] == ACTIVE, volts, np.nan)
            self._spool.append(REFERENCE_VOLTAGE, volts)

    def _drop_minus_marks(self, cells: Array) -> None:
        """In place. A cell that is really driven into reverse is not the size of the others."""
        if len(cells) > 2 and np.fmin.reduce(cells, axis=None) < _MARKED_V:
            sizes = np.abs(np.nan_to_num(cells))
            usual_v = np.median(sizes[np.median(sizes, axis=1) > 0], axis=0)
            is_marked = (cells < _MARKED_V) & (np.abs(sizes - usual_v) < 0.2 * usual_v)
            cells[is_marked] *= -1
            self._marked += int(is_marked.sum())

    def _clean(self, column: Column, values: Array) -> None:
        """In place: into our unit, and with NaN for what is no reading."""
        if column.parse:
            return
        for marker in self._column_map.overrides.missing:
            if column.measures and not isinstance(marker, str):
                values[values == marker] = np.nan
        if column.unit and (column.unit.scale, column.unit.zero) != (1, 0):
            values -= column.unit.zero
            # Dividing by 1000 gives the nearest number to 3.712; multiplying by 0.001 may not.
            values /= round(1 / column.unit.scale, 9) if column.unit.scale < 1 else 1
            values *= max(column.unit.scale, 1)
        lowest = _ABSOLUTE_ZERO_C if column.measures == "temperature" else -OVERLOAD
        if column.measures and not lowest <= values.min() <= values.max() < OVERLOAD:
            overloads = (values < lowest) | (values >= OVERLOAD)
            self._empty += int(np.isnan(values).sum())
            self._overloaded += int(overloads.sum())
            values[overloads] = np.nan

    def stream(self) -> Stream:
        """It keeps the rows alive, and none of what it took to understand them."""
        names = ("time_s", "current_a", "charge_ah", *filter(is_stored, self._column_map.uses))
        stored = [name for name in names if name in self._spool]
        blocks = Rereadable(partial(_blocks, self._spool, stored, "voltage_v" in names))
        first_row = {name: values[:1].copy() for name, values in next(iter(blocks)).items()}
        return Stream(self._described(first_row), blocks)

    def _described(self, arrays: dict[str, Array]) -> Recording:
        """The recording of these rows, which may be all of them or a block."""
        cells = np.empty((0, self._layout.voltage_sensors))  # In case the sink has taken them.
        column_map = self._column_map
        signals, extras = split_signals({"voltage_v": cells} | arrays)
        sheet = column_map.table.sheet
        format = sheet.format if isinstance(sheet, ArraySheet) else column_map.maker.name
        metadata: dict[str, Any] = {
            "source_file": self._path.name,
            "source_format": format,
            "columns": [
                self._account(column)
                for column in column_map.columns
                if column.heading.text or column.use
            ],
        }
        if self._time_zero:
            metadata["time_zero"] = self._time_zero
        if self._convention:
            metadata["current_sign"] = self._convention
        if column_map.overrides.parallel is not None:
            metadata["parallel"] = column_map.overrides.parallel
        notes = column_map.notes
        if isinstance(sheet, ArraySheet):
            notes = [*sheet.notes, *notes]
            if sheet.started:
                metadata["time_zero"] = [sheet.started.isoformat()]
        recording = Recording(
            signals,
            self._layout,
            extras=extras,
            metadata=metadata,
            format=format,
            notes=tuple(notes),
            path=str(self._path),
        )
        if isinstance(sheet, ParquetSheet):
            recording = with_exported_description(recording, self._path)
        return recording

    def _account(self, column: Column) -> dict[str, str | None]:
        """How a column was understood."""
        use = column.use
        if use and use in self._column_map.uses and len(alike := self._column_map.uses[use]) > 1:
            use = f"{use} {alike.index(column) + 1}"
        if column.use == "charge counter":
            use = "charge_ah" if "charge_ah" in self._spool else None
        elif column.use == RAW_CURRENT:
            use = "current_a"
        elif column.use == _time_key(self._column_map):
            use = "time_s"
        unit = column.unit.symbol if column.unit and use else None
        return {"name": column.name, "use": use, "unit": unit, "measures": column.measures}


def _time_key(column_map: ColumnMap) -> str:
    """The use without which a row has no time."""
    return next(use for use in (CLOCK, DATE_PARTS, DATES) if use in column_map.uses)


def _reference_voltage(column_map: ColumnMap) -> tuple[str, int] | None:
    """The use and place of the voltage that shows the current's sign: the pack's, else a cell's.
    Switches move the pack's as they please, so with them it is a cell's, while that is active."""
    uses = column_map.uses
    cells = uses.get("voltage_v", [])
    if "switches" not in uses and "pack_voltage_v" in uses:
        return "pack_voltage_v", 0
    if not cells or len(uses.get("switches", cells)) != len(cells):
        return None
    places = [place for place, column in enumerate(cells) if not is_idle(column)] or [0]
    return "voltage_v", places[len(places) // 2]


def _blocks(spool: Spool, names: list[str], has_cells: bool) -> Iterator[Block]:
    for arrays in zip(*map(spool.read, names), strict=True):
        block = dict(zip(names, arrays, strict=True))
        yield block if has_cells else block | {"voltage_v": np.empty((len(arrays[0]), 0))}


def _layout(column_map: ColumnMap) -> Layout:
    overrides, sensors = column_map.overrides, len(column_map.uses.get("voltage_v", ()))
    branches = len(column_map.uses.get("cell_current_a", ())) if sensors == 1 else 0
    parallel = (branches or 1) if overrides.parallel is None else overrides.parallel
    topology = overrides.topology or "series-parallel"
    if parallel < 1 or (overrides.circuit.switched and sensors % parallel):
        raise column_map.refusal(
            f"{sensors} voltages cannot be {parallel} in parallel. Check `parallel`."
        )
    series = sensors // parallel if overrides.circuit.switched else sensors
    return Layout(series, parallel, overrides.sensing or "cell", topology)
