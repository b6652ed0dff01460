import tomllib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnosis import Cell, load_cell
from diagnosis.cell import built_in_cells
from recordings import InputError

TEXT = """\
capacity_ah = 2
min_v = 3.0
max_v = 4.2
max_charge_a = 2
max_discharge_a = 6
[ocv]
soc = [0, 0.5, 1]
voltage_v = [3.0, 3.8, 4.2]
[circuit]
soc = [0, 1]
r0_ohm = [0.04, 0.02]
r1_ohm = 0.01
c1_f = 2000
"""
BY_TEMPERATURE = "[temperature]\ntemperature_c = [0, 20]\nr0_factor = [2, 1]\n"


def test_a_cell_file_is_read_and_interpolated(tmp_path):
    (tmp_path / "mine.toml").write_text(TEXT.replace("min_v", "Min_V"), encoding="utf-16")
    cell = load_cell(tmp_path / "mine.toml")
    assert (cell.name, cell.min_v, cell.temperature_c) == ("mine", 3, 25)
    assert (cell.ocv(0.25), cell.soc_at(4.0), cell.r0(0.5)) == pytest.approx((3.4, 0.75, 0.03))
    assert cell.rc(0.3) == [(0.01, 20)]


@pytest.mark.parametrize("name", built_in_cells())
def test_a_built_in_cell_spans_its_ratings_and_survives_saving(name):
    cell = load_cell(name)
    assert cell.name == name
    assert cell.ocv([0, 1]).tolist() == [cell.min_v, cell.max_v]
    assert Cell.from_dict(tomllib.loads(cell.to_toml())) == cell


def test_resistances_by_temperature_are_read_and_survive_saving():
    cell = Cell.from_dict(tomllib.loads(TEXT + BY_TEMPERATURE + "rc_factor = [3, 1]"))
    assert [cell.resistance_factors(c) for c in (-10, 10, 40)] == [(2, 3), (1.5, 2), (1, 1)]
    assert Cell.from_dict(tomllib.loads(cell.to_toml())) == cell
    assert Cell.from_dict(tomllib.loads(TEXT + BY_TEMPERATURE)).resistance_factors(0) == (2, 2)


def test_an_unknown_cell_lists_the_known_ones():
    with pytest.raises(InputError, match=r"nca-3300: no such cell.*nca-3200"):
        load_cell("nca-3300")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity_ah = 2", "", "capacity_ah: is missing"),
        ("capacity_ah", "capacity", "capacity: unknown key.*Did you mean capacity_ah"),
        ("capacity_ah = 2", 'capacity_ah = "2 Ah"', "capacity_ah: .* number, not '2 Ah'"),
        ("capacity_ah = 2", "capacity_ah = nan", "finite"),
        ("max_discharge_a = 6", "max_discharge_a = -6", "max_discharge_a: has -6.*above zero"),
        ("min_v = 3.0", "min_v = 4.3", "min_v must be below max_v"),
        ("min_v = 3.0", "min_v = 3.0\nMIN_V = 2", "min_v is given twice"),
        ("min_v = 3.0", "min_v = 3.0\ntemperature_c = 298", "in Celsius"),
        ("[0, 0.5, 1]", "[0, 50, 100]", "ocv, soc: .* not percent"),
        ("[0, 0.5, 1]", "[1, 0.5, 0]", "ocv, soc: must rise"),
        ("[3.0, 3.8, 4.2]", "[3.0, 4.2, 3.8]", "ocv: voltage_v must not fall"),
        ("[3.0, 3.8, 4.2]", "[3000, 3800, 4200]", "Give volts"),
        ("[0.04, 0.02]", "[0.04]", "circuit: r0_ohm has 1 values, but soc has 2"),
        ("soc = [0, 1]", "", "circuit: r0_ohm is a list"),
        ("c1_f = 2000", "c1_f = 2000\ntau1_s = 3", "only one of them"),
        ("c1_f = 2000", "c1_f = 2000\ntau2_s = 3", "circuit: r2_ohm is missing"),
        ("c1_f = 2000", "c1_f = 2000\n" + BY_TEMPERATURE.replace("[0,", "[273,"), "in Celsius"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(old, new, message):
    with pytest.raises(InputError, match=f"(?s)^mine.toml.*{message}"):
        Cell.from_dict(tomllib.loads(TEXT.replace(old, new)), "mine.toml")


VALUES = st.recursive(
    st.one_of(st.booleans(), st.floats(), st.integers(), st.text(), st.dates()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=2),
)


@given(VALUES)
def test_any_value_anywhere_gives_a_usable_cell_or_an_input_error(value):
    contents = tomllib.loads(TEXT)
    for table in (contents, contents["ocv"], contents["circuit"]):
        for key, good in list(table.items()):
            table[key] = value
            with suppress(InputError):
                cell = Cell.from_dict(contents)
                assert cell.capacity_ah > 0 and cell.r0(0.5) > 0
            table[key] = good
