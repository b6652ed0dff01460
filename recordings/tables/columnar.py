"""Parquet files and columns of numbers as sheets. The column names count as line 1."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from packbench.errors import InputError
from recordings.tables.sheets import CHUNK_ROWS, Chunk, ListedRows, TextRow, as_text

_HEAD_ROWS = 500


class _ColumnarSheet:
    name = ""
    separator = ""

    def batches(self, rows: int) -> Iterator[Any]:
        """Arrow record batches: at least one."""
        raise NotImplementedError

    @cached_property
    def head(self) -> Sequence[TextRow]:
        batch = next(self.batches(_HEAD_ROWS))
        return [TextRow(1, batch.schema.names), *_Batch(batch, 2).rows()]

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        line = 2
        for batch in self.batches(CHUNK_ROWS):
            skipped = min(max(first_line - line, 0), len(batch))
            yield _Batch(batch[skipped:], line + skipped)
            line += len(batch)


@dataclass
class ParquetSheet(_ColumnarSheet):
    path: Path

    def batches(self, rows: int) -> Iterator[Any]:
        import pyarrow as pa
        from pyarrow import parquet

        try:
            with parquet.ParquetFile(self.path) as file:
                is_empty = not file.metadata.num_rows
                yield from file.iter_batches(rows)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"{self.path} is damaged Parquet ({error}). Copy it again.") from None
        if is_empty:
            raise InputError(f"{self.path} has no rows. Export it again.")


@dataclass
class ArraySheet(_ColumnarSheet):
    """Arrays of one length, from a file of a lab format or from an installed reader."""

    format: str
    headings: Sequence[str]
    arrays: Sequence[Any]
    name: str = ""
    started: datetime | None = None
    """When its clock read 0."""
    notes: Sequence[str] = ()

    def batches(self, rows: int) -> Iterator[Any]:
        import pyarrow as pa

        for start in range(0, len(self.arrays[0]), rows):
            parts = (values[start : start + rows] for values in self.arrays)
            yield pa.record_batch([pa.array(p, from_pandas=True) for p in parts], self.headings)


@dataclass
class _Batch:
    batch: Any
    first_line: int

    def __len__(self) -> int:
        return len(self.batch)

    def rows(self) -> Sequence[TextRow]:
        values = zip(*(column.to_pylist() for column in self.batch.columns), strict=True)
        return ListedRows(list(values), first_line=self.first_line).rows()

    def columns(
        self, numbers: Collection[int], texts: Collection[int], width: int, decimal: str
    ) -> dict[int, Any] | None:
        import pyarrow as pa

        try:
            columns = {i: self.batch[i].cast(pa.float64()) for i in numbers}
        except pa.ArrowException:
            return None
        return columns | {
            i: pa.array([as_text(value) for value in self.batch[i].to_pylist()]) for i in texts
        }
