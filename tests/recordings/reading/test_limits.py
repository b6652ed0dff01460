"""Small files that would take minutes or gigabytes end in one line."""

import gzip
import subprocess
import sys
import zipfile

import openpyxl
import pytest

import recordings
from packbench.text import read_toml
from recordings import InputError
from recordings.tables import read_columns

HEADER = b"time_s,current_a,v01\n0,1,3.7\n"
ODS = """<?xml version="1.0"?><office:document-content><office:body><office:spreadsheet>
<table:table table:name="a"><table:table-row table:number-rows-repeated="1048575">
<table:table-cell/></table:table-row><table:table-row>
<table:table-cell table:number-columns-repeated="25"/>
<table:table-cell office:value-type="float" office:value="1"/></table:table-row></table:table>
</office:spreadsheet></office:body></office:document-content>"""


def workbook(path, stray=None, styled=None):
    book = openpyxl.Workbook()
    for row in (["time_s", "v01"], [0, 3.7], [1, 3.6]):
        book.active.append(row)
    if stray:
        book.active[stray] = 1
    if styled:
        book.active[styled].number_format = "0.00"
    book.save(path)
    return path


@pytest.mark.parametrize("cell", ["XFD1048576", "Z1048576"])
def test_a_stray_far_cell_is_named_and_does_not_end_the_process(tmp_path, cell):
    command = [sys.executable, "-m", "bench", "info", workbook(tmp_path / "a.xlsx", cell)]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 2
    assert outcome.stderr.count("\n") == 1 and f"as far as {cell}." in outcome.stderr


def test_a_far_cell_with_only_a_format_is_harmless(tmp_path):
    assert len(recordings.read(workbook(tmp_path / "a.xlsx", styled="XFD1048576")).signals) == 2


def test_a_stray_cell_in_an_opendocument_sheet_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", ODS)
    with pytest.raises(InputError, match="as far as Z1048576"):
        recordings.read(tmp_path / "a.ods")


@pytest.mark.parametrize(
    "text",
    [
        "a." * 100_000 + "a = 1",
        "a." * 60 + "a = 1",
        "".join(f"[[{'step.' * depth}step]]\n" for depth in range(60)),
        "a = " + "[" * 5000 + "]" * 5000,
    ],
    ids=["a huge key", "a long key", "tables", "brackets"],
)
def test_deeply_nested_toml_is_refused(save, text):
    with pytest.raises(InputError, match="nest too deeply"):
        read_toml(save(text))


@pytest.mark.parametrize("reader", [recordings.read, read_columns])
@pytest.mark.parametrize("line", [b"\n", b"1,1,3.7\n", b"x\n"])
def test_a_gzip_that_expands_hugely_is_refused(save, reader, line):
    path = save(gzip.compress(HEADER) + gzip.compress(line * 2_000_000) * 500)
    with pytest.raises(InputError, match="limit"):
        reader(path)


def test_a_gzip_of_only_empty_lines_is_empty(save):
    with pytest.raises(InputError, match="is empty"):
        recordings.read(save(gzip.compress(b"\n" * 1_000_000) * 1000))


def test_endless_text_among_the_numbers_is_refused(read, monkeypatch):
    monkeypatch.setattr("recordings.tables.table._MOST_TEXT_ROWS", 10)
    with pytest.raises(InputError, match=r"rows of text.*line 3"):
        read(HEADER + b"x\n" * 11)


def test_an_oversized_profile_is_refused_before_its_rows_are_parsed(save):
    with pytest.raises(InputError, match="over 2 million rows"):
        read_columns(save(HEADER + b"1,x,1\n" + b"1,1,1\n" * 2_000_000))
