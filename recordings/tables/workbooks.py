"""A workbook's sheets. The library holds each as a full rectangle, and ends the process if that
does not fit in memory, so a sheet's extent is checked before it is loaded."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from packbench.errors import InputError
from packbench.text import open_bytes
from recordings.tables.sheets import ListedRows, Sheet

_LARGEST_BYTES = 1_000_000_000
_HARMLESS_CELLS = 2_000_000
_EMPTIEST = 200
"""Cells of a larger rectangle for each one that is filled."""
_PIECE_BYTES = 4_000_000
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]{1,9})(\d{1,12})"[^>]*+(?<!/)>(?!</)')
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell)?((?: [^>]*+)?)>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d{1,12})"')


@dataclass
class _Extent:
    """How far a sheet's filled cells reach."""

    rows: int = 0
    columns: int = 0
    filled: int = 0

    def check(self, path: Path) -> None:
        if self.rows * self.columns > max(_HARMLESS_CELLS, _EMPTIEST * self.filled):
            raise InputError(
                f"{path} has a stray cell: a sheet of {self.filled} values reaches as far as "
                f"{_column_letters(self.columns)}{self.rows}. Delete what lies outside the table, "
                "or save it as CSV."
            )


def workbook_sheets(path: Path) -> list[Sheet]:
    from python_calamine import CalamineWorkbook

    try:
        with open_bytes(path) as file:
            _check_size(path, file)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        return [
            ListedRows(book.get_sheet_by_name(name).to_python(skip_empty_area=False), name)
            for name in book.sheet_names
        ]
    except (InputError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise InputError(
            f"{path} is an archive or workbook that cannot be read ({error}). "
            "Unpack it, or export it again as .xlsx or text."
        ) from None


def _check_size(path: Path, file: IO[bytes]) -> None:
    too_large = InputError(f"{path} unpacks to over 1 GB, a workbook's limit. Save as CSV.")
    if path.stat().st_size > _LARGEST_BYTES:
        raise too_large
    if file.read(2) != b"PK":  # The old .xls has room for few enough cells.
        return
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > _LARGEST_BYTES:
            raise too_large
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name, re.IGNORECASE):
                _xlsx_extent(_pieces(archive, name)).check(path)
            elif name == "content.xml":
                for extent in _ods_extents(_pieces(archive, name)):
                    extent.check(path)


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A member's XML, cut between tags."""
    rest = b""
    with archive.open(name) as member:
        while data := member.read(_PIECE_BYTES):
            whole, mark, rest = (rest[-_PIECE_BYTES:] + data).rpartition(b">")
            yield whole + mark


def _xlsx_extent(pieces: Iterator[bytes]) -> _Extent:
    extent = _Extent()
    for cells in filter(None, map(_XLSX_CELL.findall, pieces)):
        letters, rows = map(set, zip(*cells, strict=True))
        extent.rows = max(extent.rows, *map(int, rows))
        extent.columns = max(extent.columns, *map(_column_number, letters))
        extent.filled += len(cells)
    return extent


def _ods_extents(pieces: Iterator[bytes]) -> list[_Extent]:
    """An OpenDocument sheet gives no addresses: rows and cells say how often they repeat."""
    extents, row, column = [_Extent()], 0, 0
    for kind, attributes in (tag for piece in pieces for tag in _ODS_TAG.findall(piece)):
        repeats = int(match[1]) if (match := _ODS_REPEATS.search(attributes)) else 1
        if not kind:
            extents.append(_Extent())
            row = 0
        elif kind == b"-row":
            row, column = row + repeats, 0
        else:
            column += repeats
            if b"value-type" in attributes:
                extent = extents[-1]
                extent.rows, extent.columns = row, max(extent.columns, column)
                extent.filled += 1
    return extents


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _column_letters(number: int) -> str:
    rest, last = divmod(number - 1, 26)
    return (_column_letters(rest) if rest else "") + chr(ord("A") + last)
