"""The ways of saving a file, and files that are not what they should be."""

import gzip
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import recordings
from packbench.text import read_text, read_toml
from recordings import Fault, InputError
from recordings.tables import read_columns
from recordings.tables.numbers import Number
from tests.recordings.reading.conftest import said
from tests.recordings.reading.test_makers import LOGGERS, TESTERS

RUN = "time_s,current_a,v01,v02\n999,-1.25,3.712,3.8\n1000.5,-1.25,,3.7\n1002,-1.25,3.5,3.6\n"
PROFILE = "time_s,power_w\n0,-1250.5\n10,2.125\n1000,0\n"
FAULTS = "kind,location,size,start_s,end_s\nshort,5,9.1,1881,2115\nopen_cell,1,,100.5,\n"


def lines(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def european(text):
    return text.replace(",", ";").replace(".", ",")


SAVINGS = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"Prüfung bei 25 °C\n{text}".encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "semicolons": european,
    "thousands": lambda text: re.sub(r"\b(\d)(\d{3})\b", r"\1.\2", european(text)),
    "quoted commas": lambda text: lines(
        european(text), lambda s: '"' + s.replace(";", '","') + '"'
    ),
    "titles": lambda text: f'sep=,\nRun 4, "5" cells\n# Time,12:00\n\n{text}',
    "capitals and spaces": lambda text: text.upper().replace("_", " ").replace(",", " , "),
    "reversed": lambda text: lines(text, lambda line: ",".join(line.split(",")[::-1])),
    "margins": lambda text: lines(text, lambda line: f",{line},\n") + ",,,\n",
    "total": lambda text: text + "Total,1,2\n",
    "header again": lambda text: text + text.split("\n")[0],
    "two headers": lambda text: "Time,Power,Voltage\n" + text,
    "minus sign": lambda text: text.replace("-", "\u2212"),
}
READERS = {
    "run": (RUN, lambda path: recordings.read(path).signals.arrays()),
    "profile": (PROFILE, read_columns),
    "faults": (FAULTS, recordings.read_faults),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", READERS)
def test_a_resaved_file_reads_as_the_clean_one(save, kind, saving):
    text, reader = READERS[kind]
    resaved = SAVINGS[saving](text)
    clean = reader(save(text))
    np.testing.assert_equal(
        reader(save(resaved if type(resaved) is bytes else resaved.encode())), clean
    )


def test_the_clean_files_read_as_written(save):
    run = recordings.read(save(RUN))
    np.testing.assert_equal(run.signals.voltage_v, [[3.712, 3.8], [np.nan, 3.7], [3.5, 3.6]])
    assert run.notes == ("1 empty value read as missing.",)
    assert read_columns(save(PROFILE))["power_w"].tolist() == [-1250.5, 2.125, 0]
    assert recordings.read_faults(save(FAULTS)) == (
        Fault("short", 5, 9.1, 1881, 2115),
        Fault("open_cell", 1, None, 100.5),
    )


def test_a_profiles_units_are_converted(save):
    columns = read_columns(save("Duration,Speed,Power (kW),Note\n[min],[mph],,\n2,10,1.5,a\n"))
    assert columns == {"duration_s": [120], "speed_kmh": [16.09344], "power_w": [1500]}


def test_labels_are_shorts_and_no_rows_is_a_healthy_run(save):
    assert recordings.read_faults(save("start,end,cell\n9,30,3\n")) == (
        Fault("short", 3, None, 9, 30),
    )
    assert recordings.read_faults(save(FAULTS.split("\n")[0])) == ()


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("run", b"", "is empty"),
        ("run", bytes(range(256)) * 9, "binary"),
        ("run", b"PK\x03\x04 and no more", "archive or workbook"),
        ("run", b"PAR1 and no more", "damaged Parquet"),
        ("run", gzip.compress(RUN.encode())[:-12], "gzip file is damaged"),
        ("run", b"x" * 2_000_000, "line of over 1 MB"),
        ("run", "time_s,v01\n", "no rows"),
        ("run", "a,b\n1,2\n", "recognised as time or voltage.*line 1 are 'a', 'b'"),
        ("run", RUN + "1003,1,3.x,3\n", "line 5, column 'v01': '3.x' is not a number"),
        ("run", RUN + "10o3,1,3,3\n", "line 5, column 'time_s': '10o3' is not a time"),
        ("run", "time_s,v01\n0,3,71\n1,3,72\n", "line 2 has 3 cells under 2"),
        ("run", 'time_s,v01\n0,"3,712"\n', "decimals or thousands"),
        ("run", RUN + "time_s,v01,current_a,v02\n1003,3.7,1,3\n", "line 5 starts a second table"),
        ("profile", PROFILE + "soon,5\n", "line 5, column 'time_s'"),
        ("run", "Test Time Voltage\n0 3.7\n", "blanks part both"),
        ("profile", "time,current_a,Current (mA)\n0,1,2\n", "two columns for current_a"),
        ("profile", "time,Current (kW)\n0,1\n", "not recognised"),
        (
            "faults",
            FAULTS + "shrot,1,1,1,2\n",
            "line 4: 'shrot' is not a kind of fault. Did you mean short",
        ),
        ("faults", FAULTS + "short,0,1,1,2\n", "counted from 1"),
        ("faults", FAULTS + "short,1,-1,1,2\n", "above 0 ohm"),
        ("faults", FAULTS + "short,1,1,3,2\n", "before start_s"),
        ("faults", FAULTS + "short,1,1,,2\n", "start_s is empty"),
    ],
    ids=lambda value: repr(value)[-25:],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(save, kind, content, message):
    with pytest.raises(InputError, match=f"file.dat.*{message}"):
        READERS[kind][1](save(content))


@pytest.mark.usefixtures("small_chunks")
def test_lines_are_counted_across_chunks_and_quoted_line_ends(read):
    rows = "".join(f'{t},3.7,"two\nlines"\n' for t in range(20))
    assert len(read(f"time_s,v01,note\n{rows}").signals) == 20
    with pytest.raises(InputError, match="line 42,"):
        read(f"time_s,v01,note\n{rows}20,3.7.1,\n")


def test_aligned_columns_and_units_in_cells_are_read(read):
    assert read("Time (s)   Voltage (V)\n  0.0      3.7\n").signals.voltage_v.item() == 3.7
    run = read("Time,Voltage\n0 s,3700 mV\n1 s,3.6 V\n")
    assert run.signals.voltage_v.tolist() == [[3.7], [3.6]]


def test_an_unnamed_column_of_remarks_costs_no_rows(read):
    assert len(read("Run 4\n,time_s,v01\nstart,0,3.7\n,1,3.7\n").signals) == 2


def test_a_column_that_starts_with_whole_numbers_takes_the_files_decimal_mark(read):
    rows = "".join(f"{t};0;3.712\n" for t in range(6000))
    run = read(f"time_s;current_a;v01\n{rows}6000;-1.250;3.701\n")
    assert run.signals.current_a[-1] == -1.25


def test_a_stray_quote_swallows_no_rows(read):
    assert len(read('time_s,v01,note\n0,3.7,"open\n1,3.7,\n2,3.7,\n').signals) == 3


def test_a_row_cut_short_is_left_out_and_reported(read):
    run = read(RUN + "1003,-1.25,3")
    assert len(run.signals) == 3
    assert said(run, "cut short", "line 5")


def test_a_file_over_the_limit_is_refused_unread(save, monkeypatch):
    monkeypatch.setitem(recordings.importers.importing._LARGEST_GB, "memory", 1e-8)
    with pytest.raises(InputError, match=r"the limit. Use `packbench import` first"):
        recordings.read(save(RUN))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_toml_reads_in_any_encoding(save, encoding):
    path = save('title = "25 °C"\r\n[[step]]\r\npeak_a = 1.5\r\n'.encode(encoding))
    assert read_toml(path) == {"title": "25 °C", "step": [{"peak_a": 1.5}]}


def test_pasted_toml_is_mended_and_valid_toml_is_not_touched(save):
    assert read_toml(save("```toml\na\u00a0= \u201cx\u201d\nb = True\n```")) == {
        "a": "x",
        "b": True,
    }
    assert read_toml(save('a = "\u201cx\u201d"')) == {"a": "\u201cx\u201d"}


@pytest.mark.parametrize(
    ("text", "message"),
    [("a = 1\nb = 12,8", "line 2.*with a point"), ('a = "C:\\data"', "single quotes")],
)
def test_bad_toml_is_refused_with_its_line_and_a_remedy(save, text, message):
    with pytest.raises(InputError, match=message):
        read_toml(save(text))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for reader in (read_text, read_columns, recordings.read, recordings.read_faults):
        with pytest.raises(InputError, match="no such file"):
            reader(tmp_path / "absent")
        with pytest.raises(InputError, match="a folder"):
            reader(tmp_path)


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_read_with_any_marks(value, marks):
    text = f"{value:,.4f}"
    spelt = text.translate(str.maketrans(",.", marks))
    assert Number(decimal=marks[1])(spelt) == float(text.replace(",", ""))


SEEDS = [
    re.sub(r"(?m)^ {8}", "", text).strip()
    for text in (RUN, PROFILE, FAULTS, *TESTERS.values(), *LOGGERS.values())
    if isinstance(text, str)
]
PIECES = st.sampled_from(
    [
        *'\n",;\t .-:0',
        "",
        "nan",
        "inf",
        "1e999",
        "1e308",
        "9" * 400,
        "99/99/99",
        "²",
        "\0",
        "()",
        "v01",
    ]
) | st.text(max_size=5)


@st.composite
def damaged_files(draw):
    parts = re.split(r"([,;\t\n])", draw(st.sampled_from(SEEDS)))
    for _ in range(draw(st.integers(1, 6))):
        at = draw(st.integers(0, len(parts) - 1))
        parts[at] = draw(PIECES | st.sampled_from(parts))
    return "".join(parts).encode()


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(damaged_files() | st.binary())
@pytest.mark.filterwarnings("error")
def test_no_input_gives_a_traceback(save, content):
    path = save(content)
    for reader in (read_toml, read_columns, recordings.read_faults):
        with suppress(InputError):
            reader(path)
    with suppress(InputError):
        run = recordings.read(path)
        assert np.isfinite(run.signals.time_s).all()
        assert {len(values) for values in run.signals.arrays().values()} == {len(run.signals)}


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(damaged_files())
def test_the_quick_parser_agrees_with_the_careful_one(save, content):
    def outcome():
        try:
            run = recordings.read(save(content))
        except InputError as error:
            return str(error)
        return run.signals.arrays(), run.extras, run.notes

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("recordings.tables.delimited._TextChunk.columns", lambda *_: None)
        np.testing.assert_equal(quick, outcome())


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16"])
def test_toml_in_a_code_page_is_read_with_a_warning(save, caplog, encoding):
    read_toml(path := save('title = "Тест"'.encode(encoding)))
    warned = str(path) in caplog.text and "Save it as UTF-8" in caplog.text
    assert warned == (encoding == "cp1251")


def test_a_faults_size_is_read_or_its_loss_is_told(save, caplog):
    table = "Type;Cell;{};Start;End\nshort;3;1,5;640;669\n"
    assert recordings.read_faults(save(table.format("Resistance")))[0].size == 1.5
    assert recordings.read_faults(save("start,end,cell,R (mohm)\n1,2,3,500\n"))[0].size == 0.5
    assert not caplog.text
    assert recordings.read_faults(save(table.format("Widerstand")))[0].size is None
    assert "'Widerstand'" in caplog.text and "size" in caplog.text


def test_unknown_headings_are_quoted_rather_than_a_row_split_at_its_decimals(read):
    with pytest.raises(InputError, match="line 1 are 'Aika', 'Virta'"):
        read("Aika;Virta;Jännite\n0,0000;0,0001;4,1265\n1,0010;0,0003;4,1265\n")


def test_a_log_is_played_by_way_of_export(save, tmp_path):
    log = save("Datum;Uhrzeit;Strom [A]\n04.03.2025;11:50:00;-1\n04.03.2025;11:50:01;-2\n")
    with pytest.raises(InputError, match="packbench export"):
        read_columns(log)
    recordings.export(log, tmp_path / "a.csv")
    assert read_columns(tmp_path / "a.csv")["current_a"].tolist() == [-1, -2]
