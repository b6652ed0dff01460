"""Write a run as a plain table, in the Battery Data Format, or as Parquet."""

import csv
import gzip
import io
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal, cast, get_args

from packbench.errors import InputError
from packbench.text import PathName
from recordings.claim import claim_output
from recordings.importers.makers import BDF_SUM_LABEL
from recordings.model import Array, Recording, flat_columns
from recordings.parquet_description import description_of
from recordings.reading import as_recording
from recordings.suffixes import PACKED, TEXT, check_suffix

Format = Literal["csv", "bdf", "parquet"]

_BLOCK_VALUES = 2_000_000
_BDF_LABELS = {
    "time_s": "Test Time / s",
    "pack_voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "ambient_c": "Ambient Temperature / degC",
    "charge_ah": "Net Capacity / Ah",
    "cycle": "Cycle Count / 1",
    "step": "Step ID",
}
_BDF_SENSOR_LABELS = {
    "voltage_v": "Cell Voltage {} / V",
    "temperature_c": "Temperature T{} / degC",
}


def export(
    recording: Recording | PathName,
    path: PathName,
    format: str | None = None,
    *,
    force: bool = False,
) -> None:
    """Write a recording as a table.

    The format is `csv`, `bdf` or `parquet`; by default the name tells: `run.csv`, `run.bdf.csv`,
    `run.parquet`, `run.bdf.parquet`. A name ending in `.gz` is gzipped.
    """
    recording, path = as_recording(recording), Path(path)
    format = _format_of(path, format)
    as_parquet = format == "parquet" or path.suffix.lower() in (".parquet", ".pq")
    arrays = {**recording.signals.arrays(), **recording.extras}
    columns = _bdf_columns(recording, arrays) if format == "bdf" else flat_columns(arrays)
    with claim_output(path, force):
        partial = path.with_name(f"{path.name}.partial")
        try:
            if as_parquet:
                _write_parquet(partial, _batches(columns), recording)
            else:
                opener = gzip.open if path.suffix.lower() == ".gz" else open
                with opener(partial, "wb") as file:
                    _write_csv(cast(IO[bytes], file), _batches(columns))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _format_of(path: Path, given: str | None) -> str:
    suffixes = [suffix.lower() for suffix in path.suffixes]
    if given is not None:
        if given.lower() not in get_args(Format):
            raise InputError(f"{given!r} is not a format. Choose csv, bdf or parquet.")
        return given.lower()
    check_suffix(
        path, TEXT + PACKED, "export writes .csv, .bdf.csv and .parquet. Name one of those."
    )
    return "bdf" if ".bdf" in suffixes else "csv"


def _bdf_columns(recording: Recording, arrays: dict[str, Array]) -> dict[str, Array]:
    """The format has one voltage, at the terminals. Cells go in columns that it passes over."""
    arrays = dict(arrays)
    cells = arrays["voltage_v"]
    if "pack_voltage_v" not in arrays and cells.shape[1]:
        arrays["pack_voltage_v"] = cells.sum(axis=1)
        if cells.shape[1] == 1:
            del arrays["voltage_v"]
        else:
            arrays[BDF_SUM_LABEL] = arrays["pack_voltage_v"]
    for name, what in (("pack_voltage_v", "voltage"), ("current_a", "current")):
        if name not in arrays:
            raise InputError(
                f"{recording.path or 'The recording'} has no {what}, which the Battery Data Format "
                "requires. Export it as plain .csv or .parquet."
            )
    columns = {label: arrays.pop(name) for name, label in _BDF_LABELS.items() if name in arrays}
    for name, label in _BDF_SENSOR_LABELS.items():
        if name in arrays:
            columns |= {label.format(i): values for i, values in enumerate(arrays.pop(name).T, 1)}
    return columns | flat_columns(arrays)


def _batches(columns: dict[str, Array]) -> Iterator[Any]:
    """At least one, so that a run with no rows still has its column names."""
    import pyarrow as pa

    rows, step = len(next(iter(columns.values()))), 1 + _BLOCK_VALUES // len(columns)
    for start in range(0, max(rows, 1), step):
        parts = (values[start : start + step] for values in columns.values())
        yield pa.record_batch([pa.array(part, from_pandas=True) for part in parts], list(columns))


def _write_csv(file: IO[bytes], batches: Iterable[Any]) -> None:
    from pyarrow import csv as arrow_csv

    for number, batch in enumerate(batches):
        if not number:  # Arrow would put every name in quotes.
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow(batch.schema.names)
            file.write(header.getvalue().encode())
        arrow_csv.write_csv(batch, file, arrow_csv.WriteOptions(include_header=False))


def _write_parquet(path: Path, batches: Iterator[Any], recording: Recording) -> None:
    from pyarrow import parquet

    first = next(batches)
    schema = first.schema.with_metadata(description_of(recording))
    with parquet.ParquetWriter(path, schema, compression="zstd") as writer:
        for batch in chain([first], batches):
            writer.write_batch(batch)
