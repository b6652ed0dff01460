"""Units in headings, and headings that only their neighbours explain."""

import tomllib

import numpy as np
import pytest

from recordings import InputError
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import (
    CELL_COLUMNS,
    CELLS,
    CLOCK,
    CURRENT_A,
    LOAD,
    PACK_V,
    PLAIN,
    VOLTS,
    assert_is_the_log,
    dates,
    log,
    numbered,
)

BODY = log(PLAIN).partition("\n")[2]
NAMES = ",".join(f"Cell {number}" for number in range(1, CELLS + 1))


@pytest.mark.parametrize("form", ["{} ({})", "{}/{}", "{}_{}"])
@pytest.mark.parametrize(
    ("prefix", "scale"), [("k", 1e3), ("", 1), ("m", 1e-3), ("u", 1e-6), ("µ", 1e-6), ("μ", 1e-6)]
)
def test_each_prefix_has_its_own_scale(read, form, prefix, scale):
    current = {form.format("Current", prefix + "A"): CURRENT_A / scale}
    cells = numbered(form.format("Cell {}", prefix + "V"), VOLTS / scale)
    assert_is_the_log(read(log(CLOCK | current | cells)))


@pytest.mark.parametrize(
    "header",
    [
        "Time,Current,Cell voltages (V)" + "," * 7,
        "Time,Current,Cells" + "".join(f",Unnamed: {n}" for n in range(3, 10)),
        "Time,Current,Voltage" + "".join(f",Voltage.{n}" for n in range(1, 8)),
        "Time,Current," + ",".join(f"cell{letter}" for letter in "ABCDEFGH"),
        "Time,Current,"
        + ",".join(f"{n} cell" for n in ["1st", "2nd", "3rd", "4th", "5th", "6th", "7th", "8th"]),
        "Zeit,Strom,1,2,3,4,5,6,7,8",
        "Temps,Courant,1,2,3,4,5,6,7,8",
        f"Time,Current,Voltages{',' * 7}\n,,{NAMES}",
        f"timestamp{',Monitor [512]' * 9}\nEurope/Paris,Current,{NAMES}\n,A{',V' * 8}",
        f"#group,false{',true' * 8}\n#datatype{',double' * 9}\nt_rel,Strom A,{NAMES}",
    ],
    ids=lambda header: header[:32],
)
def test_headings_are_completed_by_their_neighbours(read, header):
    assert_is_the_log(read(f"{header}\n{BODY}"))


def test_a_comment_mark_before_the_names_is_no_column(read):
    assert_is_the_log(
        read(
            "# " + log({"t": CLOCK["Time (s)"], "I": CURRENT_A} | numbered("c{}")).replace(",", " ")
        )
    )


def test_letters_that_count_are_no_units(read):
    run = read(log(PLAIN | {"SAFE_A": 0, "SAFE_B": 0, "SAFE_C": 0}))
    assert run.signals.temperature_c is None and not said(run, "SAFE_A")


def test_numbers_under_no_name_are_pointed_out(read):
    run = read(log(PLAIN | {"": CURRENT_A * 3.7}))
    assert_is_the_log(run)
    assert said(run, "'column 11'", "under no name")


@pytest.mark.parametrize("name", ["Channel {} Ave. (V)", "DiffVolt({})", "bms.mean cell {}"])
def test_averages_are_the_cells_only_if_there_are_no_others(read, name):
    assert_is_the_log(read(log(CLOCK | LOAD | numbered(name))))
    assert_is_the_log(read(log(PLAIN | numbered(name, VOLTS + 0.01))))


def test_a_cell_is_not_also_the_pack(read):
    run = read(log(CLOCK | LOAD | numbered("BMS voltage of no. {}")))
    assert_is_the_log(run)
    assert run.signals.pack_voltage_v is None


def test_the_packs_voltage_tells_the_cells_step_and_leaves_out_other_inputs(read):
    counts = numbered("C{}", (VOLTS * 10_000).round())
    assert_is_the_log(read(log(CLOCK | LOAD | counts | {"Pack V": PACK_V})))
    inputs = {"A1 (V)": 3.3, "A2 (V)": 4.3, "VFAS (V)": PACK_V}
    assert_is_the_log(read(log(CLOCK | LOAD | inputs | numbered("Cel{} (V)"))))


def test_cells_that_do_not_add_up_to_the_pack_are_pointed_out(read):
    assert not said(read(log(PLAIN | {"Pack Voltage": PACK_V})), "add up")
    seven = numbered("Cell {} (V)", VOLTS[:, :7])
    assert said(read(log(CLOCK | seven | {"Pack Voltage": PACK_V})), "the cells add up to 25.")


def test_a_fuel_gauges_log_is_in_milliamperes(read):
    gauge = {"RSOC": 80, "RemCap": 900, "FullChgCap": 1050, "LogStatus": "SUCCESS"}
    run = read(
        log(CLOCK | {"Current": CURRENT_A * 1000} | gauge | numbered("CellVolt{}", VOLTS * 1e3))
    )
    assert_is_the_log(run)
    assert run.format == "bqstudio"


@pytest.mark.parametrize(
    ("encoding", "time", "current"),
    [("cp950", "時間", "電流"), ("cp949", "시간", "전류"), ("cp1251", "Время", "Ток")],
)
def test_a_code_page_is_told_by_its_words(read, encoding, time, current):
    columns = {time: CLOCK["Time (s)"], current: CURRENT_A} | CELL_COLUMNS
    assert_is_the_log(read(log(columns).encode(encoding)))


@pytest.mark.parametrize("stamp", ["[%Y-%m-%d %H:%M:%S.000] ", "%H:%M:%S.000 -> "])
def test_a_terminals_stamps_become_the_time(read, stamp):
    lines = log(CELL_COLUMNS | LOAD).splitlines(keepends=True)
    stamps = dates(stamp, np.arange(len(lines)))
    run = read("".join(map("".join, zip(stamps, lines, strict=True))) + "Port closed\n")
    assert_is_the_log(run, run.signals.time_s[0] + CLOCK["Time (s)"])


def test_a_table_with_no_header_gets_a_mapping_that_works(read):
    with pytest.raises(InputError, match=r"no row of column names.* 10 columns") as refusal:
        read(BODY)
    mapping = tomllib.loads(str(refusal.value).partition("\n\n")[2])
    assert_is_the_log(read(BODY, **mapping, current=2))
