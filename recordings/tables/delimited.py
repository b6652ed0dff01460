"""Delimited text as a sheet."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from packbench.errors import InputError
from packbench.text import from_utf8, open_utf8
from recordings.tables.sheets import HEAD_ROWS, Chunk, Sheet, TextRow

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LONGEST_LINE = 1_000_000
_HEAD_BYTES = 500_000
_CHUNK_BYTES = 4_000_000
_CONTROL_BYTES = re.compile(b"[\x00-\x08\x0e-\x1f]")
_QUOTED_ROW = re.compile(rb'^"((?:[^"\n]|"")*+)"[,;\t]*\r?$', re.MULTILINE)
_STAMP = re.compile(
    rb"^(?:\[([\w :./-]{0,24}\d:\d\d:\d\d[\w .]{0,12})\] ?|(\d\d:\d\d:\d\d\.\d{3}) -> )"
    rb"(?=([^\n]?))",
    re.MULTILINE,
)
"""The time that a serial terminal puts before each line that it receives."""


def text_sheets(path: Path, separator: str | None) -> list[Sheet]:
    """One for each separator that the file might have."""
    with open_utf8(path) as file:
        start = file.read(_HEAD_BYTES) + _rest_of_line(file, path)
    if not start.strip():
        raise InputError(f"{path} is empty. Save or copy it again.")
    if len(_CONTROL_BYTES.findall(start[:10_000])) > 10 + len(start[:10_000]) / 25:
        raise InputError(
            f"{path} is a binary file of a kind that packbench does not read. "
            "Export it as text or Excel from the program that wrote it."
        )
    separators = [separator] if separator else [mark for mark in _SEPARATORS if ord(mark) in start]
    is_wrapped = _has_rows_in_quotes(start)
    is_stamped = _has_stamped_lines(start)
    return [_TextSheet(path, mark, start, is_wrapped, is_stamped) for mark in separators]


def _has_stamped_lines(start: bytes) -> bool:
    stamps = map(_STAMP.match, _last_lines(start))
    return _nearly_all([bool(stamp and stamp[3] not in b",;\t|") for stamp in stamps])


def _has_rows_in_quotes(start: bytes) -> bool:
    """As a spreadsheet saves a table that it opened with another separator."""
    rows = map(_QUOTED_ROW.match, _last_lines(start))
    return _nearly_all([bool(row and re.search(rb"[,;\t]", row[1])) for row in rows])


def _last_lines(start: bytes) -> list[bytes]:
    """They are the likeliest to be rows of data."""
    return start.strip().rsplit(b"\n", 20)[1:]


def _nearly_all(findings: list[bool]) -> bool:
    return sum(findings) > 0.7 * len(findings)


def _rest_of_line(file: IO[bytes], path: Path) -> bytes:
    rest = file.readline(_LONGEST_LINE)
    if len(rest) == _LONGEST_LINE:
        raise InputError(f"{path} has a line of over 1 MB, the limit. Is it a table?")
    return rest


@dataclass
class _TextSheet:
    path: Path
    separator: str
    start: bytes
    is_wrapped: bool
    """Each row stands in one pair of quotes."""
    is_stamped: bool
    """Each line starts with a terminal's time, which becomes a column."""
    name: str = ""

    @cached_property
    def head(self) -> Sequence[TextRow]:
        lines = self.start.split(b"\n", HEAD_ROWS)[:HEAD_ROWS]
        return list(self._chunk(b"\n".join(lines), 1).rows())

    def _chunk(self, data: bytes, first_line: int) -> Chunk:
        if self.is_wrapped:
            data = _QUOTED_ROW.sub(lambda row: row[1].replace(b'""', b'"'), data)
        if self.is_stamped:
            data = _STAMP.sub(self._as_cell, data)
        return _TextChunk(data, first_line, self.separator)

    def _as_cell(self, stamp: re.Match[bytes]) -> bytes:
        text = b"Timestamp" if stamp[3].isalpha() else (stamp[1] or stamp[2])
        return b'"%s"%s' % (text, self.separator.encode())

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
                yield self._chunk(data, first_line)
                first_line += _count(data, "\n")


def _count(data: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


@dataclass
class _TextChunk:
    data: bytes
    first_line: int
    separator: str

    def __len__(self) -> int:
        return _count(self.data, "\n")

    def rows(self) -> Iterator[TextRow]:
        text = from_utf8(self.data).replace("\0", "")
        if self.separator == " ":
            text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
            text = re.sub(r" (?=[(\[][^\d])", "", text)  # A unit stays with its name.
        reader = csv.reader(
            io.StringIO(text), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        done = 0
        try:
            for cells in reader:
                if cells:
                    yield TextRow(self.first_line + done, cells)
                done = reader.line_num
        except csv.Error:  # A stray quote must not swallow the lines after it.
            lines = enumerate(text.split("\n")[done:], self.first_line + done)
            yield from (TextRow(number, self._split(line)) for number, line in lines if line)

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
