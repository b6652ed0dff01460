"""Columns, clocks, signs and counters."""

import numpy as np
import pytest

from recordings import InputError, Layout
from tests.recordings.reading.conftest import said

pytestmark = pytest.mark.usefixtures("small_chunks")


@pytest.mark.parametrize(
    "names",
    [
        "v01,v02",
        "V1,V2",
        "Cell 1 (V),Cell 2 (V)",
        "CELL1_V,CELL2_V",
        "cell_voltage_1,cell_voltage_2",
        "U_Zelle1 [V],U_Zelle2 [V]",
        "Module 1 Voltage / V,Module 2 Voltage / V",
        "Voltage,Voltage",
        "Voltage A,Voltage B",
        "CH1,CH2",
    ],
)
def test_cell_voltages_go_by_many_names(read, names):
    assert read(f"time,{names}\n0,3.7,3.8\n").signals.voltage_v.tolist() == [[3.7, 3.8]]


@pytest.mark.parametrize(
    "name",
    [
        *("v_min", "Vmax", "VMIN (V)", "Max Cell Voltage (V)", "cell_avg_v", "Average Voltage"),
        *("SOC", "Voltage Setpoint (V)", "Vset", "ΔV (V)", "OCV (V)", "anode_v", "CellMax (mV)"),
        *(
            "v_pack",
            "Pack Voltage",
            "Total (V)",
            "Voltage",
            "Sum of cells (V)",
            "true_voltage_v_01",
        ),
    ],
)
def test_other_voltages_are_never_cells(read, name):
    run = read(f"time,{name},Cell 1 (V),Cell 2 (V)\n0,3.9,3.7,3.8\n")
    assert run.signals.voltage_v.tolist() == [[3.7, 3.8]]


@pytest.mark.parametrize(
    "name",
    ["Vmax (V)", "Min Cell 1 (V)", "cell_avg_v", "Set Voltage (V)", "OCV (V)", "HighCell (V)"],
)
def test_a_derived_voltage_is_no_cell_even_where_there_is_no_other(read, name):
    assert read(f"time,v_pack,{name}\n0,7.5,3.7\n").layout.series == 0


def test_cells_are_in_the_order_of_their_numbers(read):
    run = read("v10,v2,time_s,v1\n3.10,3.2,0,3.01\n")
    assert run.signals.voltage_v.tolist() == [[3.01, 3.2, 3.1]]
    assert said(run, "Locations 1 to 3", "v10")


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("time,CH1 (V),CH2 (V),CH3 (V)\n0,3.7,7.5,3.8", 2),
        ("time,Voltage (V),Aux 1 (V),Aux 2 (V)\n0,7.5,3.7,3.8", 2),
        ("time,Battery Voltage,Cell Voltage\n0,7.5,3.7", 1),
        ("time,Voltage (V)\n0,7.5", 0),
        ("time,v_pack,v1,v2\n0,7500,3700,3800", 2),
    ],
)
def test_the_packs_voltage_is_told_by_its_size(read, table, cells):
    run = read(table)
    assert run.signals.pack_voltage_v.tolist() == [7.5]
    assert run.signals.voltage_v.tolist() == [[3.7, 3.8][:cells]]


def test_units_are_converted_and_guesses_are_noted(read):
    run = read("t (min),I (mA),U,Temp (°F),Chamber (K)\n2,-1500,3712,77,298.15\n")
    assert {name: values.item() for name, values in run.signals.arrays().items()} == pytest.approx(
        {"time_s": 120, "current_a": -1.5, "voltage_v": 3.712, "temperature_c": 25, "ambient_c": 25}
    )
    assert said(run, "'U'", "taken as mV")


@pytest.mark.parametrize("unit", ["uA", "µA", "ÂµA", "?A", "\ufffdA", "ï¿½A"])
def test_a_micro_sign_is_read_however_a_code_page_left_it(read, unit):
    assert read(f"time,v01,I ({unit})\n0,3.7,500\n").signals.current_a.item() == 0.0005


@pytest.mark.parametrize("values", ["3.7,-4500", "3700,-1500", "37000,-1"])
def test_implausible_values_without_a_unit_are_refused(read, values):
    with pytest.raises(InputError, match="units"):
        read(f"time,voltage,current\n0,{values}\n")


def test_a_point_between_thousands_is_told_by_the_millivolts(read):
    run = read("Time;Current (mA);Cell 1 (mV)\n999;-1.500;3.700\n1.000;-1.500;3.701\n")
    assert (run.signals.time_s[1], run.signals.current_a[1]) == (1000, -1.5)


@pytest.mark.parametrize(
    ("header", "times", "seconds"),
    [
        ("Time", ["23:59:59.5", "24:00:00", "100:00:00"], [86_399.5, 86_400, 360_000]),
        ("Time", ["0d 23:00:00", "1d 01:00:00", "2.00:00:00"], [82_800, 90_000, 172_800]),
        ("Time", ["0s", "1m 30s", "1h 0m 1s"], [0, 90, 3601]),
        ("Time", ["11:59:58 PM", "11:59:59 PM", "12:00:01 AM"], [86_398, 86_399, 86_401]),
        ("Time (mm:ss)", ["00:10", "01:30", "61:00"], [10, 90, 3660]),
        ("Time (hh:mm)", ["00:10", "01:30", "25:00"], [600, 5400, 90_000]),
        ("Time", ["1700000000.5", "1700000001", "1700000003"], [0, 0.5, 2.5]),
        ("Timestamp", ["1700000000000", "1700000000500", "1700000001000"], [0, 0.5, 1]),
        ("Date Time", ["45000.5", "45000.75", "45001"], [0, 21_600, 43_200]),
        ("Time", ["12/01/2024 23:00", "13/01/2024 01:00", "15/01/2024 01:00"], [0, 7200, 180_000]),
        ("Time", ["01/02/2024 23:00", "01/02/2024 23:30", "01/03/2024 00:00"], [0, 1800, 3600]),
        ("Time", ["01/02/2024 23:00", "01/02/2024 23:30", "02/02/2024 00:00"], [0, 1800, 3600]),
        ("Time", ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], [0, 60]),
        ("Time", ["30-Nov-23 11:59:00 PM", "01-Dec-23 12:00:00 AM"], [0, 60]),
        ("Date,Time", ["2024-01-01,23:59:00", "2024-01-03,00:00:00"], [0, 86_460]),
        ("Step,Time", ["1,0", "1,50", "2,1", "2,5", "3,0"], [0, 50, 51, 55, 55]),
        ("Step,Step Time", ["1,1", "2,2", "2,5", "2,1"], [1, 3, 6, 7]),
        ("Date (dd/mm/yyyy)", ["01/02/2024", "01/03/2024"], [0, 29 * 86_400]),
        ("Timestamp,T", ["2024-01-01 10:00:00,25", "2024-01-01 10:00:09,26"], [0, 9]),
        ("Time", ["0s", "500ms", "1s"], [0, 0.5, 1]),
        ("Time,Date", ["0,2024-01-01 10:00:00", "2,2024-01-01 10:02:00"], [0, 120]),
    ],
)
def test_time_is_read_in_every_form(read, header, times, seconds):
    run = read(f"{header},Voltage (V)\n" + "".join(f"{time},3.7\n" for time in times))
    assert run.signals.time_s.tolist() == seconds


def test_ambiguous_dates_are_refused_until_the_mapping_settles_them(read):
    table = "Date,Voltage\n01/02/2024 10:00,3.7\n01/03/2024 10:00,3.6\n"
    with pytest.raises(InputError, match=r"day or the month first.*date_order"):
        read(table)
    assert read(table, date_order="mdy").signals.time_s[1] == 86_400
    assert read(table, date_order="DMY").signals.time_s[1] == 29 * 86_400


def test_a_clock_of_two_parts_is_refused_until_the_mapping_settles_it(read):
    table = "Time,Voltage\n00:00,3.7\n01:30,3.6\n"
    with pytest.raises(InputError, match="hours:minutes or minutes:seconds"):
        read(table)
    assert read(table, units={"time": "s"}).signals.time_s[1] == 90


def test_repeated_and_backward_times_are_kept_and_reported(read):
    times = [0, 1, 1, 2, 3, 4, 5, 6, 7, 3, 4, 4]
    run = read("Time,Voltage\n" + "".join(f"{time},3.7\n" for time in times))
    assert run.signals.time_s.tolist() == times
    assert said(run, "2 repeated", "sample 3")
    assert said(run, "1 backward", "sample 10")


AMPS = np.repeat([0, -2.0, 0, 1, -1, 0], 12)


def cell_table(written_a, header="Time,Current,Voltage", *more):
    volts = 3.7 + 0.03 * AMPS + 1e-4 * np.sin(np.arange(len(AMPS)))
    rows = zip(np.arange(len(AMPS)) * 36, written_a, volts, *more, strict=True)
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def one_chunk(monkeypatch, small_chunks):
    monkeypatch.setattr("recordings.tables.delimited._CHUNK_BYTES", 10**6)


@pytest.mark.usefixtures("one_chunk")
class TestSign:
    @pytest.mark.parametrize("header", ["Time,Current,Voltage", "time_s,current_a,v01"])
    @pytest.mark.parametrize("sign", [1, -1])
    def test_the_voltage_settles_it(self, read, header, sign):
        run = read(cell_table(sign * AMPS, header))
        assert run.signals.current_a.tolist() == AMPS.tolist()
        assert said(run, "sign was reversed") == (sign < 0)

    @pytest.mark.parametrize("written", [AMPS, -AMPS, abs(AMPS)])
    def test_a_state_column_settles_it(self, read, written):
        states = np.array(["Rest", "Charge", "Discharge"])[np.sign(AMPS).astype(int)]
        run = read(cell_table(written, "Time,Current,T1,Mode", states))
        assert run.signals.current_a.tolist() == AMPS.tolist()

    def test_the_mapping_overrules_the_voltage_with_a_warning(self, read):
        run = read(cell_table(-AMPS), current_sign="charge-positive")
        assert run.signals.current_a.tolist() == (-AMPS).tolist()
        assert said(run, "check its sign")

    def test_no_sign_and_no_state_is_reported(self, read):
        assert said(read(cell_table(abs(AMPS))), "never negative")

    @pytest.mark.parametrize("period_rows", [7, 300])
    def test_a_restless_or_a_smooth_load_settles_it(self, read, period_rows):
        amps = np.sin(np.arange(2000) * 2 * np.pi / period_rows).round(4)

        def table(written):
            rows = enumerate(zip(written, 3.7 + 0.03 * amps, strict=True))
            return "time_s,current_a,v01\n" + "".join(f"{t},{a},{v}\n" for t, (a, v) in rows)

        assert read(table(-amps)).signals.current_a.tolist() == amps.tolist()

    def test_noise_reverses_nothing(self, read):
        for seed, count in enumerate([40] * 5 + [5] * 15):
            amps, volts = np.random.default_rng(seed).normal((0, 3.7), 0.01, (count, 2)).T
            rows = "".join(
                f"{t},{a},{v}\n" for t, (a, v) in enumerate(zip(amps, volts, strict=True))
            )
            assert read("Time,Current,Voltage\n" + rows).signals.current_a.tolist() == amps.tolist()

    def test_a_drift_reverses_only_a_column_of_unstated_sign(self, read):
        rows = "".join(f"{t},2,{4 - t / 100}\n" for t in range(30))
        assert read("Time,Current,Voltage\n" + rows).signals.current_a[0] == -2
        stated = read("time_s,current_a,v01\n" + rows)
        assert stated.signals.current_a[0] == 2
        assert said(stated, "drifts against")

    def test_two_columns_make_one_current(self, read):
        header = "Time,Charge Current (A),Voltage,Discharge Current (A)"
        run = read(cell_table(AMPS.clip(0), header, (-AMPS).clip(0)))
        assert run.signals.current_a.tolist() == AMPS.tolist()


def per_step(gains):
    return np.cumsum(gains.reshape(-1, 12), axis=1).ravel()


GAINS = AMPS / 100


@pytest.mark.parametrize(
    ("names", "counters"),
    [
        ("charge_ah", [np.cumsum(GAINS)]),
        ("Capacity (Ah)", [per_step(GAINS)]),
        ("Capacity (mAh)", [per_step(abs(GAINS)) * 1000]),
        ("Ah", [-np.cumsum(GAINS)]),
        ("Chg. Cap.(Ah),DChg. Cap.(Ah)", [per_step(GAINS.clip(0)), per_step((-GAINS).clip(0))]),
        ("charge_ah,discharge_ah", [np.cumsum(GAINS.clip(0)), np.cumsum((-GAINS).clip(0))]),
    ],
)
def test_charge_counters_become_signed_and_cumulative(read, names, counters):
    header = f"time_s,current_a,v01,step,{names}"
    run = read(cell_table(AMPS, header, np.arange(len(AMPS)) // 12, *counters))
    assert run.extras["charge_ah"] == pytest.approx(np.cumsum(GAINS))


def test_a_counter_that_disagrees_with_the_current_is_not_used(read):
    run = read(cell_table(AMPS, "time_s,current_a,v01,Capacity", np.cumsum(GAINS) * 1000))
    assert "charge_ah" not in run.extras
    assert said(run, "Capacity", "not used")


def test_a_mapping_names_what_cannot_be_guessed(read):
    run = read(
        "a,b,c,d,e,Voltage\n1,500,3700,3800,7500,1\n2,-999,3600,fault,7400,1\n",
        **{"time": "A", "current": 2, "voltage": ["d", "c"], "Pack Voltage": "e"},
        units={"time": "min", "current": "mA", "voltage": "mV"},
        missing=["Fault", -999],
        current_sign="Discharge positive",
        parallel=2,
        sensing="crossover",
    )
    assert run.signals.time_s.tolist() == [60, 120]
    np.testing.assert_equal(run.signals.current_a, [-0.5, np.nan])
    np.testing.assert_equal(run.signals.voltage_v, [[3.8, 3.7], [np.nan, 3.6]])
    assert run.signals.pack_voltage_v.tolist() == [7.5, 7.4]
    assert run.layout == Layout(2, 2, "crossover")


def test_a_mapping_reads_a_file_with_no_header(read):
    run = read("0 3.7 3.8\n1 3.6 3.7\n", header_line=0, time=1, voltage=[2, 3])
    assert run.signals.voltage_v.tolist() == [[3.7, 3.8], [3.6, 3.7]]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"curent": "a"}, "curent: unknown key. Did you mean current"),
        ({"current": "amps"}, "names 'amps', which is not a column"),
        ({"units": {"current": "mV"}}, "units.current"),
        ({"date_order": "us"}, "'dmy', 'mdy' or 'ymd'"),
        ({"current": "v01", "voltage": "v01"}, "two meanings"),
    ],
)
def test_a_bad_mapping_is_refused(read, mapping, message):
    with pytest.raises(InputError, match=message):
        read("time_s,v01\n0,3.7\n", **mapping)


@pytest.mark.parametrize("cells", [[4.1, 4.1, 4.2], [3.7, 3.6, 0.1, 3.8, 3.7, 3.7]])
@pytest.mark.parametrize("more", ["Current", "Voltage"])
def test_taps_along_a_string_become_cells(read, cells, more):
    names = ",".join(f"CH{i + 1} (V)" for i in range(len(cells)))
    taps = ",".join(f"{volts:.1f}" for volts in np.cumsum(cells))
    run = read(f"Time,{more},{names}\n0,{sum(cells)},{taps}\n")
    assert run.signals.voltage_v.tolist() == [cells]
    assert said(run, "taps") and not said(run, "unlike")


def test_a_gap_in_the_numbers_is_named_with_its_effect(read):
    run = read("time_s,v01,v03,v04\n0,3.7,3.7,3.7\n")
    assert said(run, "none between 'v01' and 'v03'", "'v03' is location 2")
