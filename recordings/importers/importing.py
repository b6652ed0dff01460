"""From someone's file to blocks of our signals, in flat memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from recordings.errors import InputError
from recordings.importers.charge import count_charge
from recordings.importers.clock import CLOCK, DATES, count_time
from recordings.importers.columns import is_per_sensor, survey_table
from recordings.importers.current import sign_current
from recordings.importers.mapping import Overrides
from recordings.importers.response import WITNESS
from recordings.importers.runs import one_run, records_first
from recordings.importers.spool import Spool
from recordings.importers.survey import OVERLOAD, Column, Survey, counted, is_stored
from recordings.layout import Layout
from recordings.model import Array, Recording
from recordings.parquet_description import with_exported_description
from recordings.schema import split_signals
from recordings.streams import Block, Rereadable, Stream
from recordings.tables.sheets import ParquetSheet
from recordings.tables.table import Field, Table
from recordings.text import reading

_LARGEST_GB = {"disk": 20, "memory": 2}
_ABSOLUTE_ZERO_C = -273.15
_WIDE = ("voltage_v", "temperature_c", "cell_current_a")
_VITAL = {"raw current", "discharge current", "voltage_v", "pack_voltage_v"}
"""Where a cell that is no number is refused. Elsewhere it is a missing value."""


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
        self._values = self._empty = self._overloaded = 0
        with reading(path), np.errstate(all="ignore"):
            self._check_size(path.stat().st_size)
            tables = records_first(path, overrides)
            self._survey = survey = survey_table(tables[0], overrides)
            self._witness = "pack_voltage_v" if "pack_voltage_v" in survey.uses else "voltage_v"
            self._read(tables)
            self._time_zero = count_time(survey, self._spool)
            if self._sink and self._spool.is_reversed:
                raise survey.refusal("the newest row comes first. Sort the rows by time.")
            if "raw current" in self._spool:
                was_reversed = sign_current(survey, self._spool)
                if "charge counter" in self._spool:
                    count_charge(survey, self._spool, was_reversed)
        self._layout = _layout(survey)

    def _check_size(self, size: float) -> None:
        if size > self._largest_gb * 1e9:
            remedy = "Use `packbench import` first" if self._largest_gb < 20 else "Split it"
            raise InputError(f"{self._path} is over {self._largest_gb} GB, the limit. {remedy}.")

    def _read(self, tables: list[Table]) -> None:
        survey = self._survey
        key = CLOCK if CLOCK in survey.uses else DATES
        measured = [use for use, columns in survey.uses.items() if columns[0].measures]
        vital = [use for use in measured if use in _VITAL] or measured
        uses = {use: survey.uses[use] for use in (key, *vital, *survey.uses)}
        fields = [
            Field(column.index, column.parse or column.number(), use in vital or use == key)
            for use, columns in uses.items()
            for column in columns
        ]
        for table in one_run(survey, tables, fields[0]):
            table.from_instrument, table.remedy = tables[0].from_instrument, tables[0].remedy
            for block in table.blocks(fields):
                self._keep(block, uses)
            for reason, tally in table.skipped.items():
                rows = counted(tally.count, "row")
                survey.notes.append(f"Left out {rows} {reason}, from {tally.first}.")
        if key not in self._spool:
            raise survey.refusal("no row has both a time and a reading. Export it again.")
        for count, what in ((self._empty, "empty"), (self._overloaded, "overload or burn-out")):
            if count:
                survey.notes.append(f"{counted(count, f'{what} value')} read as missing.")

    def _keep(self, block: Array, uses: dict[str, list[Column]]) -> None:
        if not self._values and np.sign(np.diff(block[0])).sum() <= 0:
            self._sink = None  # The newest row may be first, and a sink cannot be reversed.
        self._values += block.size
        self._check_size(self._values * 4)  # About what a gzipped file unpacks to.
        start = 0
        for use, columns in uses.items():
            values = block[start : start + len(columns)]
            for column, row in zip(columns, values, strict=True):
                self._clean(column, row)
            if use == "voltage_v" and self._survey.has_taps:
                values = np.diff(values, axis=0, prepend=0).round(9)
            if use == self._witness:
                self._spool.append(WITNESS, values[len(values) // 2])
            if self._sink and use in _WIDE:
                self._sink({use: np.ascontiguousarray(values.T)})
            else:
                self._spool.append(use, values.T if is_per_sensor(use, columns) else values[0])
            start += len(columns)

    def _clean(self, column: Column, values: Array) -> None:
        """In place: into our unit, and with NaN for what is no reading."""
        if column.parse:
            return
        for marker in self._survey.overrides.missing:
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
        names = ("time_s", "current_a", "charge_ah", *filter(is_stored, self._survey.uses))
        stored = [name for name in names if name in self._spool]
        blocks = Rereadable(partial(_blocks, self._spool, stored, "voltage_v" in names))
        first_row = {name: values[:1].copy() for name, values in next(iter(blocks)).items()}
        return Stream(self._described(first_row), blocks)

    def _described(self, arrays: dict[str, Array]) -> Recording:
        """The recording of these rows, which may be all of them or a block."""
        cells = np.empty((0, self._layout.voltage_sensors))  # In case the sink has taken them.
        survey = self._survey
        signals, extras = split_signals({"voltage_v": cells} | arrays)
        metadata: dict[str, Any] = {
            "source_file": self._path.name,
            "source_format": survey.maker.name,
            "columns": [
                self._account(column)
                for column in survey.columns
                if column.heading.text or column.use
            ],
        }
        if self._time_zero:
            metadata["time_zero"] = self._time_zero
        recording = Recording(
            signals,
            self._layout,
            extras=extras,
            metadata=metadata,
            format=survey.maker.name,
            notes=tuple(survey.notes),
            path=str(self._path),
        )
        if isinstance(survey.table.sheet, ParquetSheet):
            recording = with_exported_description(recording, self._path)
        if "switches" in arrays and recording.layout.topology == "series-parallel":
            note = "It has switch states: give `topology` and `parallel` in a mapping."
            recording = replace(recording, notes=(*recording.notes, note))
        return recording

    def _account(self, column: Column) -> dict[str, str | None]:
        """How a column was understood."""
        use = column.use
        if use and use in self._survey.uses and len(alike := self._survey.uses[use]) > 1:
            use = f"{use} {alike.index(column) + 1}"
        if column.use == "charge counter":
            use = "charge_ah" if "charge_ah" in self._spool else None
        elif column.use == "raw current":
            use = "current_a"
        elif column.use == (CLOCK if CLOCK in self._spool else DATES):
            use = "time_s"
        unit = column.unit.symbol if column.unit and use else None
        return {"name": column.name, "use": use, "unit": unit, "measures": column.measures}


def _blocks(spool: Spool, names: list[str], has_cells: bool) -> Iterator[Block]:
    for arrays in zip(*map(spool.read, names), strict=True):
        block = dict(zip(names, arrays, strict=True))
        yield block if has_cells else block | {"voltage_v": np.empty((len(arrays[0]), 0))}


def _layout(survey: Survey) -> Layout:
    overrides, sensors = survey.overrides, len(survey.uses.get("voltage_v", ()))
    parallel = 1 if overrides.parallel is None else overrides.parallel
    topology = overrides.topology or "series-parallel"
    if parallel < 1 or (topology != "series-parallel" and sensors % parallel):
        raise survey.refusal(
            f"{sensors} voltages cannot be {parallel} in parallel. Check `parallel`."
        )
    series = sensors if topology == "series-parallel" else sensors // parallel
    return Layout(series, parallel, overrides.sensing or "cell", topology)
