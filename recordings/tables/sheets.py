"""A file as rows of text cells, whether it is delimited text, a workbook or Parquet."""

import csv
import io
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

import numpy as np

from recordings.errors import InputError
from recordings.text import from_utf8, open_bytes, open_utf8

SEPARATORS = ("\t", ";", ",", "|", " ")
_LONGEST_LINE = 1_000_000
_HEAD_BYTES = 500_000
_HEAD_ROWS = 5_000
_CHUNK_BYTES = 4_000_000
_CHUNK_ROWS = 20_000
_LARGEST_WORKBOOK_MB = 1_000
_CONTROL_BYTES = re.compile(b"[\x00-\x08\x0e-\x1f]")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET_MARK = b"PAR1"


class Row(NamedTuple):
    line: int
    cells: list[str]


class Chunk(Protocol):
    def rows(self) -> Sequence[Row]: ...

    def columns(
        self, numbers: Collection[int], texts: Collection[int], width: int, decimal: str
    ) -> dict[int, Any] | None:
        """The quick way to the same cells, as Arrow arrays. None unless every row is regular."""


class Sheet(Protocol):
    @property
    def name(self) -> str:
        """Empty outside a workbook."""

    @property
    def separator(self) -> str:
        """Empty outside a text file."""

    @property
    def head(self) -> Sequence[Row]:
        """The first rows: enough to find the header and see what the columns hold."""

    def chunks(self, first_line: int) -> Iterator[Chunk]: ...


def open_sheets(path: Path, separator: str | None = None) -> list[Sheet]:
    """A workbook's sheets; or for text, one for each separator that it might have."""
    with open_bytes(path) as file:
        mark = file.read(4)
    if mark in _WORKBOOK_MARKS:
        return list(_workbook_sheets(path))
    if mark == _PARQUET_MARK:
        return [ParquetSheet(path)]
    with open_utf8(path) as file:
        start = file.read(_HEAD_BYTES) + _rest_of_line(file, path)
    if not start.strip():
        raise InputError(f"{path} is empty. Save or copy it again.")
    if len(_CONTROL_BYTES.findall(start[:10_000])) > 10 + len(start[:10_000]) / 25:
        raise InputError(
            f"{path} is a binary file of a kind that packbench does not read. "
            "Export it as text or Excel from the program that wrote it."
        )
    separators = [separator] if separator else [mark for mark in SEPARATORS if ord(mark) in start]
    return [TextSheet(path, mark, start) for mark in separators]


def _rest_of_line(file: IO[bytes], path: Path) -> bytes:
    rest = file.readline(_LONGEST_LINE)
    if len(rest) == _LONGEST_LINE:
        raise InputError(f"{path} has a line of over 1 MB, the limit. Is it a table?")
    return rest


@dataclass
class TextSheet:
    path: Path
    separator: str
    start: bytes
    name: str = ""

    @cached_property
    def head(self) -> Sequence[Row]:
        lines = self.start.split(b"\n", _HEAD_ROWS)[:_HEAD_ROWS]
        return _TextChunk(b"\n".join(lines), 1, self.separator).rows()

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        with open_utf8(self.path) as file:
            for _ in range(first_line - 1):
                file.readline()
            while data := file.read(_CHUNK_BYTES):
                data += _rest_of_line(file, self.path)
                if b'"' in data and _count(data, '"') % 2:  # A cell may run over several lines.
                    for line in islice(iter(lambda: _rest_of_line(file, self.path), b""), 100):
                        data += line
                        if line.count(b'"') % 2:
                            break
                yield _TextChunk(data, first_line, self.separator)
                first_line += _count(data, "\n")


def _count(data: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


@dataclass
class _TextChunk:
    data: bytes
    first_line: int
    separator: str

    def rows(self) -> Sequence[Row]:
        text = from_utf8(self.data).replace("\0", "")
        if self.separator == " ":
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
            text = re.sub(r" (?=[(\[][^\d])", "", text)  # A unit stays with its name.
        reader = csv.reader(
            io.StringIO(text), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        rows, line = [], self.first_line
        try:
            for cells in reader:
                rows.append(Row(line, cells))
                line = self.first_line + reader.line_num
        except csv.Error:  # A stray quote must not swallow the lines after it.
            lines = enumerate(text.split("\n"), self.first_line)
            return [Row(number, self._split(line)) for number, line in lines]
        return rows

    def _split(self, line: str) -> list[str]:
        if line.count('"') % 2 == 0:
            with suppress(csv.Error):
                return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip('"') for cell in line.split(self.separator)]

    def columns(
        self, numbers: Collection[int], texts: Collection[int], width: int, decimal: str
    ) -> dict[int, Any] | None:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        types = {str(i): pa.float64() for i in numbers} | {str(i): pa.string() for i in texts}
        quoted = b'"' in self.data
        try:
            table = arrow_csv.read_csv(
                pa.py_buffer(self.data),
                arrow_csv.ReadOptions(
                    column_names=[str(i) for i in range(width)], use_threads=False
                ),
                arrow_csv.ParseOptions(delimiter=self.separator, quote_char=quoted and '"'),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    decimal_point=decimal,
                    null_values=["", "N/A"],
                ),
            )
        except pa.ArrowException:
            return None
        if quoted and len(table) <= _count(self.data.rstrip(), "\n"):
            return None
        return {int(name): table[name] for name in types}


@dataclass
class _ListedRows:
    """A sheet of a workbook, and also a chunk of one."""

    values: Sequence[Sequence[Any]]
    name: str = ""
    first_line: int = 1
    separator: str = ""

    @cached_property
    def head(self) -> Sequence[Row]:
        return _ListedRows(self.values[:_HEAD_ROWS]).rows()

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        for start in range(first_line - 1, len(self.values), _CHUNK_ROWS):
            yield _ListedRows(self.values[start : start + _CHUNK_ROWS], first_line=start + 1)

    def rows(self) -> Sequence[Row]:
        numbered = enumerate(self.values, self.first_line)
        return [Row(line, [_as_text(value) for value in values]) for line, values in numbered]

    def columns(self, *_: Any, **__: Any) -> None:
        return None


def _as_text(value: Any) -> str:
    if isinstance(value, datetime) and value.year == 1900:  # How Excel holds a long duration.
        value = value.replace(tzinfo=None) - datetime(1899, 12, 31)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        # The zero keeps 1.234 from ever being read as a thousand and more.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text.removesuffix(".0")
    return "" if value is None else str(value)


def _workbook_sheets(path: Path) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        with open_bytes(path) as file:
            if _unpacked_bytes(path) > _LARGEST_WORKBOOK_MB * 1e6:
                raise InputError(f"{path} unpacks to over 1 GB, a workbook's limit. Save as CSV.")
            book = CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            yield _ListedRows(book.get_sheet_by_name(name).to_python(skip_empty_area=False), name)
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise InputError(
            f"{path} is an archive or workbook that cannot be read ({error}). "
            "Unpack it, or export it again as .xlsx or text."
        ) from None


def _unpacked_bytes(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@dataclass
class ParquetSheet:
    """The column names count as line 1."""

    path: Path
    name: str = ""
    separator: str = ""

    @cached_property
    def head(self) -> Sequence[Row]:
        batch = next(self._batches(500), None)
        if batch is None:
            raise InputError(f"{self.path} has no rows. Export it again.")
        return [Row(1, batch.schema.names), *_Batch(batch, 2).rows()]

    def chunks(self, first_line: int) -> Iterator[Chunk]:
        line = 2
        for batch in self._batches(_CHUNK_ROWS):
            skipped = min(max(first_line - line, 0), len(batch))
            yield _Batch(batch[skipped:], line + skipped)
            line += len(batch)

    def _batches(self, rows: int) -> Iterator[Any]:
        import pyarrow as pa
        from pyarrow import parquet

        try:
            with parquet.ParquetFile(self.path) as file:
                yield from file.iter_batches(rows)
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(f"{self.path} is damaged Parquet ({error}). Copy it again.") from None


@dataclass
class _Batch:
    batch: Any
    first_line: int

    def rows(self) -> Sequence[Row]:
        values = zip(*(column.to_pylist() for column in self.batch.columns), strict=True)
        return _ListedRows(list(values), first_line=self.first_line).rows()

    def columns(
        self, numbers: Collection[int], texts: Collection[int], width: int, decimal: str
    ) -> dict[int, Any] | None:
        import pyarrow as pa

        try:
            columns = {i: self.batch[i].cast(pa.float64()) for i in numbers}
        except pa.ArrowException:
            return None
        return columns | {
            i: pa.array([_as_text(value) for value in self.batch[i].to_pylist()]) for i in texts
        }
