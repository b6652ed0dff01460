"""Cells, currents and switches under the names and in the units that BMSs give them."""

import tomllib

import numpy as np
import pytest

import recordings
from recordings import InputError, Layout
from tests.recordings.reading import logs
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import (
    CELL_COLUMNS,
    CLOCK,
    CURRENT_A,
    LOAD,
    PACK_V,
    PLAIN,
    ROWS,
    TIME_S,
    VOLTS,
    assert_is_the_log,
    log,
    numbered,
)

MILLIVOLTS = (VOLTS * 1000).round()
ZEROS = np.zeros((ROWS, 16))
IN_MODULES = [(module, cell) for module in (1, 2) for cell in (1, 2, 3, 4)]
MODULE_V = np.stack([VOLTS[:, :4].sum(axis=1), VOLTS[:, 4:].sum(axis=1)], axis=1)


@pytest.mark.parametrize(
    "cells",
    [
        numbered("CP{}", MILLIVOLTS),
        numbered("BMS.Cell_{}"),
        numbered("Kenno {}", first=0),
        numbered("Ячейка {} (мВ)", MILLIVOLTS),
        numbered("CH{}", MILLIVOLTS),
        numbered("S{}"),
        {f"cell_{letter}": v for letter, v in zip("abcdefgh", VOLTS.T, strict=True)},
        numbered("cell_{}", MILLIVOLTS * 10),
        numbered("U{} (0.1 mV)", MILLIVOLTS * 10),
        {f"M{m:02d}CV{c}": v for (m, c), v in zip(IN_MODULES, VOLTS.T, strict=True)},
        {f"Frame{'AB'[n // 4]}.Cell_{n + 1}": v for n, v in enumerate(VOLTS.T)},
    ],
    ids=lambda cells: next(iter(cells)),
)
def test_a_family_in_a_cells_range_is_the_cells_and_beats_a_lone_voltage(read, cells):
    backwards = dict(reversed(cells.items()))
    assert_is_the_log(read(log(CLOCK | {"12v Bat Volts": 14.2} | LOAD | backwards)))


@pytest.mark.parametrize(
    "others",
    [
        numbered("Wheel {}", np.abs(CURRENT_A[:, None]) * [900, 901, 902, 903]),
        numbered("Fan {} (rpm)", np.full((ROWS, 9), 3000)),
        numbered("Cell Resistance {}", np.full((ROWS, 9), 2.1)),
        numbered("Mode {}", np.full((ROWS, 9), 3)),
        numbered("Open Cell Voltage {}", VOLTS + 0.01),
        numbered("Shunt {} (mV)", CURRENT_A[:, None] * [1, 1.1]),
    ],
    ids=lambda others: next(iter(others)),
)
@pytest.mark.parametrize("cells", ["K{}", "CH{} (V)"])
def test_other_families_are_not_cells(read, others, cells):
    assert_is_the_log(read(log(CLOCK | LOAD | others | numbered(cells))))


def test_the_packs_voltage_tells_which_families_are_its_cells(read):
    halves = numbered("Front {}", VOLTS[:, :4]) | numbered("Rear {}", VOLTS[:, 4:])
    assert_is_the_log(read(log(CLOCK | LOAD | halves | {"Pack Voltage": PACK_V})))
    unsure = read(log(CLOCK | LOAD | halves))
    assert said(unsure, "'Rear 1'", "in a cell's range, but not taken")


@pytest.mark.parametrize(
    "columns",
    [
        numbered("Module {} Voltage (V)", MODULE_V) | CELL_COLUMNS,
        numbered("CH{} (V)", np.hstack([VOLTS, MODULE_V])),
        numbered("CH{} (V)", np.hstack([PACK_V[:, None], MODULE_V, VOLTS])),
        CELL_COLUMNS | numbered("Cell {} filtered (V)"),
    ],
)
def test_sums_and_variants_are_not_cells(read, columns):
    assert_is_the_log(read(log(CLOCK | LOAD | columns)))


@pytest.mark.parametrize(("name", "scale"), [("Gesamt", 1), ("BMS_HvVolt", 10), ("Vbat", 100)])
def test_the_packs_voltage_and_its_unit_are_told_by_the_cells_sum(read, name, scale):
    run = read(log(PLAIN | {name: PACK_V * scale}))
    assert run.signals.pack_voltage_v == pytest.approx(PACK_V)


def test_a_minus_sign_that_marks_balancing_is_dropped_and_a_reversed_cell_is_kept(read):
    marked = np.where(np.random.default_rng(0).random(VOLTS.shape) < 0.6, -VOLTS, VOLTS)
    run = read(log(CLOCK | LOAD | numbered("CP{}", marked * 1000)))
    assert_is_the_log(run)
    assert said(run, "minus sign")
    driven = VOLTS.copy()
    driven[-1, 0] = -1.8
    assert read(log(CLOCK | numbered("CP{}", driven))).signals.voltage_v[-1, 0] == -1.8


class TestUnusedInputs:
    @pytest.mark.parametrize("idle", [0, 0.002, 65.535, ""])
    def test_they_are_left_out_with_a_note(self, cli, save, tmp_path, idle):
        spare = {f"Cell {number} (V)": idle for number in range(9, 25)}
        assert cli("import", save(log(PLAIN | spare)), "--out", tmp_path / "a.h5").code == 0
        assert_is_the_log(run := recordings.read(tmp_path / "a.h5"))
        assert said(run, "'Cell 9 (V)'", "13 more", "unused inputs")

    def test_an_input_that_wakes_after_the_first_rows_is_a_cell(self, read, monkeypatch):
        monkeypatch.setattr("recordings.tables.delimited._HEAD_BYTES", 1000)
        run = read(log(PLAIN | {"Cell 9 (V)": 3.7 * (TIME_S > 100), "Cell 10 (V)": 0}))
        assert run.signals.voltage_v[-1, 8:].tolist() == [3.7]

    @pytest.mark.parametrize(
        ("columns", "mapping"),
        [
            (PLAIN | {"Cell 4 (V)": 0, "Pack Voltage": PACK_V}, {}),
            (PLAIN | {"Cell 4 (V)": 0, "Cell 5 (V)": 7.4}, {}),
            (PLAIN | {"Cell 4 (V)": 0}, {"voltage": list(CELL_COLUMNS)}),
            (CLOCK | numbered("v{:02d}") | {"v04": 0}, {}),
        ],
    )
    def test_a_cell_that_is_known_to_be_there_stays(self, read, columns, mapping):
        assert read(log(columns), **mapping).layout.series == logs.CELLS


@pytest.mark.parametrize(
    "columns",
    [
        {"Temps (s)": TIME_S, "Courant (A)": CURRENT_A},
        {"執行時間(秒)": TIME_S, "總電流_A": CURRENT_A},
        {"Время [с]": TIME_S, "Ток/мА": CURRENT_A * 1000},  # noqa: RUF001
        {"timestamps": TIME_S, "BMS_PackCurrent": CURRENT_A, "Motor Current (A)": 1},
        {"X_Value": TIME_S, "Iavg": 0.3, "Iinst": CURRENT_A},
        {"Uptime (ms)": TIME_S * 1000, "Balance (A)": 0, "Last (0.1A)": CURRENT_A * 10},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_time_and_current_are_told_by_a_unit_or_a_hint(read, columns):
    assert_is_the_log(read(log(columns | CELL_COLUMNS)))


@pytest.mark.parametrize("name", ["dQ/C", "(Q-Qo)/C", "Q charge/C", "Re(C)/nF", "Cs/µF"])
def test_coulombs_and_farads_are_no_temperatures(read, name):
    run = read(log(PLAIN | {name: 20, "T1/C": 25}))
    assert run.signals.temperature_c[0].tolist() == [25]


class TestOmissions:
    @pytest.mark.parametrize("command", ["info", "replay"])
    def test_a_current_that_was_not_found_is_named(self, cli, save, command):
        outcome = cli(command, save(log(CLOCK | {"Virta": CURRENT_A, "Nr": 1} | CELL_COLUMNS)))
        assert "No current was found; if it is among 'Virta', name" in outcome.out + outcome.err

    def test_a_family_that_went_unused_is_named(self, read):
        run = read(log(CLOCK | LOAD | numbered("Raw{}", VOLTS * 150)))
        assert said(run, "No voltage was found") and said(run, "'Raw1'", "not used")

    @pytest.mark.parametrize(
        ("columns", "lacking"),
        [
            ({"Nr": TIME_S} | LOAD | CELL_COLUMNS, "time"),
            (CLOCK | numbered("K{}", VOLTS * 4), "voltage"),
            ({"Nr": TIME_S} | numbered('K"{}', VOLTS * 4), "time or voltage"),
        ],
    )
    def test_a_refusal_says_what_is_lacking_and_its_mapping_works(self, read, columns, lacking):
        with pytest.raises(InputError, match=f"as {lacking}. The columns at line 1 are") as refusal:
            read(log(columns))
        run = read(log(columns), **tomllib.loads(str(refusal.value).partition("\n\n")[2]))
        assert run.signals.voltage_v.shape == VOLTS.shape
        assert run.signals.time_s.tolist() == TIME_S.tolist()


class TestSignBySlowChanges:
    """A steady load, under which the voltage has no step to show the sign."""

    @pytest.mark.parametrize(
        ("more", "evidence"),
        [
            ({"SOC (%)": (90 - TIME_S / 8).round()}, "'SOC (%)'"),
            ({"Charge Capacity (Ah)": 0, "Discharge Capacity (Ah)": TIME_S / 1800}, "counted"),
            ({"Net Capacity (Ah)": -TIME_S / 1800}, "counted"),
        ],
    )
    def test_a_counter_settles_it(self, read, more, evidence):
        run = read(log(CLOCK | {"Current (A)": 2, "Voltage (V)": 3.3} | more))
        assert set(run.signals.current_a) == {-2}
        assert said(run, evidence, "sign was reversed")

    @pytest.mark.parametrize("sign", [1, -1])
    @pytest.mark.parametrize("hours", [4, 24])
    def test_hours_of_voltage_overrule_even_a_stated_sign(self, read, sign, hours):
        current_a = np.where(1000 / hours > TIME_S, -2.0, 2.0)
        volts = 4 + np.cumsum(current_a) / 500
        run = read(
            log({"time_s": TIME_S * 22.5 * hours, "current_a": sign * current_a, "v01": volts})
        )
        assert run.signals.current_a.tolist() == current_a.tolist()

    def test_a_state_of_charge_that_disputes_the_mapping_is_reported(self, read):
        columns = CLOCK | {"Current (A)": 2, "Voltage (V)": 3.3, "SOC": 90 - TIME_S / 8}
        assert said(read(log(columns), current_sign="charge-positive"), "check its sign", "SOC")

    def test_a_day_at_rest_takes_the_sign_of_the_days_around_it(self, cli, save, tmp_path):
        driving = log(PLAIN | {"Current (A)": -CURRENT_A})
        parked = log(
            PLAIN
            | {"Time (s)": TIME_S + 500, "Current (A)": 0.1}
            | numbered("Cell {} (V)", VOLTS * 0 + 3.7)
        )
        assert (
            cli("import", save(driving, "a"), save(parked, "b"), "--out", tmp_path / "a.h5").code
            == 0
        )
        assert recordings.read(tmp_path / "a.h5").signals.current_a[-1] == -0.1


CELL_A = CURRENT_A[:, None] * np.tile([0.55, 0.45], 4)
"""As if the cells were four rows of two."""


class TestCellCurrents:
    @pytest.mark.parametrize("switches", [{}, numbered("s{:02d}", np.ones_like(VOLTS))])
    @pytest.mark.parametrize(("pack", "cells"), [(1, 1), (-1, -1), (-1, 1), (1, -1)])
    def test_all_end_up_positive_when_charging(self, read, switches, pack, cells):
        currents = {"current_a": pack * CURRENT_A} | numbered("i{:02d}", cells * CELL_A)
        run = read(log(CLOCK | currents | CELL_COLUMNS | switches))
        assert_is_the_log(run)
        assert run.signals.cell_current_a == pytest.approx(CELL_A)
        assert said(run, "sign") == (min(pack, cells) < 0) and not said(run, "shunt")

    @pytest.mark.parametrize("sign", [1, -1])
    def test_one_reversed_shunt_is_called_that(self, read, sign):
        written = numbered("i{}", sign * CELL_A * [1, 1, -1, 1, 1, 1, 1, 1])
        run = read(log(PLAIN | {"Current (A)": sign * CURRENT_A} | written))
        assert run.signals.cell_current_a == pytest.approx(CELL_A)
        assert said(run, "'i3': a reversed shunt")

    def test_a_cell_that_feeds_a_short_is_no_reversed_shunt(self, read):
        drained = CELL_A + np.array([8, -8, 0, 0, 0, 0, 0, 0])
        run = read(log(PLAIN | numbered("i{}", drained)))
        assert run.signals.cell_current_a == pytest.approx(drained)

    @pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1)])
    def test_branches_under_one_voltage_add_up_to_the_current(self, read, signs):
        branches = numbered("current_{}", CELL_A[:, :2] * signs)
        run = read(log(CLOCK | {"voltage_v": VOLTS[:, 0]} | branches))
        assert run.signals.current_a == pytest.approx(CURRENT_A)
        assert run.signals.cell_current_a == pytest.approx(CELL_A[:, :2])
        assert run.layout == Layout(1, 2)

    def test_one_current_measured_twice_is_not_doubled(self, read):
        twice = numbered("Current {}", CURRENT_A[:, None] * [1, 1.003])
        run = read(log(CLOCK | {"voltage_v": VOLTS[:, 0]} | twice))
        assert run.signals.current_a == pytest.approx(CURRENT_A)

    def test_branches_are_checked_against_the_current(self, read):
        named = read(log(PLAIN | numbered("Branch {} (A)", CELL_A[:, :2])))
        assert named.signals.cell_current_a == pytest.approx(CELL_A[:, :2])
        assert said(read(log(PLAIN | numbered("i{}", CELL_A[:, :2] * [1, 0.2]))), "0.64 times")

    def test_a_mapping_names_shunts_and_switches(self, read):
        ohms = np.linspace(0.001, 0.008, 8)
        shunts = numbered("S{} (mV)", CELL_A * ohms * -1000)
        states = numbered("K{}", np.tile(["A", "on", "1", "O", "A", "A", "B", "B"], (ROWS, 1)))
        run = read(
            log(CLOCK | {"Main": CURRENT_A * -0.0005} | CELL_COLUMNS | shunts | states),
            current="Main",
            shunt_ohm=0.0005,
            cell_current=list(shunts),
            cell_shunt_ohm=ohms.tolist(),
            switches=list(states),
        )
        assert_is_the_log(run)
        assert run.signals.cell_current_a == pytest.approx(CELL_A)
        assert run.signals.switches[0].tolist() == [1, 1, 1, 0, 1, 1, -1, -1]

    @pytest.mark.parametrize(
        ("mapping", "message"),
        [
            ({"shunt_ohm": 0.001}, "shunt_ohm needs `current`"),
            ({"cell_current": [3, 4], "cell_shunt_ohm": [0.001]}, "each of the 2 columns"),
            ({"current": 3, "shunt_ohm": 0}, "above 0 ohm"),
            ({"switches": [3]}, "line 2, column 'Cell 1 .V.'.*is not a switch state"),
        ],
    )
    def test_a_bad_shunt_or_switch_is_refused(self, read, mapping, message):
        with pytest.raises(InputError, match=message):
            read(log(PLAIN), **mapping)


@pytest.mark.parametrize("sensors", ["Analog {} (V)", "GPIO{}"])
@pytest.mark.parametrize("level_v", [1.5, 2.5])
@pytest.mark.parametrize("cells", ["K{}", "Brick {} (V)"])
def test_a_larger_family_of_sensors_in_a_cells_range_is_not_the_cells(
    read, sensors, level_v, cells
):
    outputs = np.random.default_rng(0).normal(level_v, 0.01, (ROWS, 12)).round(3)
    assert_is_the_log(read(log(CLOCK | LOAD | numbered(sensors, outputs) | numbered(cells))))


def test_cells_may_each_have_a_name_of_their_own(read):
    names = ["Ada", "Bo", "Cy", "Di", "Ed", "Flo", "Gus", "Hal"]
    assert_is_the_log(read(log(CLOCK | LOAD | dict(zip(names, VOLTS.T, strict=True)))))
