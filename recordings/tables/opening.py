"""Tell a file's kind by its first bytes, and open it as sheets."""

from pathlib import Path

from packbench.text import open_bytes
from recordings.can.logs import can_format_of
from recordings.hdf5 import is_recording
from recordings.tables.can_logs import can_sheet
from recordings.tables.columnar import ParquetSheet
from recordings.tables.delimited import text_sheets
from recordings.tables.lab_formats import lab_format_of, lab_sheets
from recordings.tables.plugins import plugin_sheet
from recordings.tables.sheets import Sheet
from recordings.tables.workbooks import workbook_sheets

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET_MARK = b"PAR1"


def open_sheets(path: Path, separator: str | None = None, dbc: str | None = None) -> list[Sheet]:
    """A file's sheets; or for text, one for each separator that it might have."""
    with open_bytes(path) as file:
        start = file.read(1024)
    if can_format_of(start) or (dbc and is_recording(path)):
        return [can_sheet(path, dbc)]
    if sheet := plugin_sheet(path):
        return [sheet]
    if start.startswith(_WORKBOOK_MARKS):
        return workbook_sheets(path)
    if start.startswith(_PARQUET_MARK):
        return [ParquetSheet(path)]
    if lab_format := lab_format_of(start):
        return lab_sheets(path, lab_format)
    return text_sheets(path, separator)
