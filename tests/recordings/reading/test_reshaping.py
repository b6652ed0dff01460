"""One message a row, one channel a row, and lists in cells."""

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
    PLAIN,
    ROWS,
    TIME_S,
    VOLTS,
    assert_is_the_log,
    csv_of,
    dates,
    log,
    numbered,
)

SCANS = list(zip(TIME_S, CURRENT_A, VOLTS, strict=True))
HEADER = ["Time (s)", "Current (A)", *CELL_COLUMNS]


def messages(current_at_s=(-0.01,), spacing_s=0.01):
    """The cells come in two messages, and the current in its own."""
    blanks, rows = [""] * 4, []
    for time_s, current_a, volts in SCANS:
        rows.append([time_s, "", *volts[:4], *blanks])
        rows.append([time_s + spacing_s, "", *blanks, *volts[4:]])
        for at_s in current_at_s:
            is_nearest = at_s == min(current_at_s, key=abs)
            rows.append([time_s + at_s, current_a if is_nearest else 99, *blanks, *blanks])
    return sorted(rows, key=lambda row: (row[0], row[1] == "" if current_at_s[0] <= 0 else 0))


@pytest.mark.parametrize("current_at_s", [(-0.01,), (0.03,), (0,), (-0.3, 0.1, 0.4)])
@pytest.mark.parametrize("spacing_s", [0, 0.02])
def test_messages_are_joined_with_the_nearest_current(read, current_at_s, spacing_s):
    assert_is_the_log(run := read(csv_of(HEADER, messages(current_at_s, spacing_s))))
    assert said(run, "rows were joined")


def test_a_log_that_starts_within_a_scan_or_loses_a_message_stays_in_step(read):
    rows = messages()
    del rows[3 * 50 + 1], rows[:2]
    expected = VOLTS.copy()
    expected[[0, 50], :4] = np.nan
    np.testing.assert_equal(read(csv_of(HEADER, rows)).signals.voltage_v, expected)


def test_a_current_that_stops_coming_is_not_held(read):
    rows = [row for row in messages() if row[1] == "" or row[0] < 100]
    assert np.isnan(read(csv_of(HEADER, rows)).signals.current_a[106:]).all()


def test_a_bad_cell_is_placed_by_its_scan(read):
    rows = messages()
    rows[302][-1] = "3.x"
    with pytest.raises(InputError, match=r"the scan from line 303, column 'Cell 8 \(V\)'"):
        read(csv_of(HEADER, rows))


def test_drop_outs_are_not_joined(read):
    volts = np.where(np.random.default_rng(0).random(VOLTS.shape) < 0.3, np.nan, VOLTS)
    run = read(log(CLOCK | dict(zip(CELL_COLUMNS, volts.T, strict=True))).replace("nan", ""))
    np.testing.assert_equal(run.signals.voltage_v, volts)


def by_cell(key="Cell", scan_s=0.0):
    rows = [[t + n * scan_s, n + 1, a, v[n]] for t, a, v in SCANS for n in range(CELLS)]
    return ["Time (s)", key, "Current (A)", "Voltage (V)"], rows


def by_signal(times=TIME_S):
    rows = []
    for time, (_, current_a, volts) in zip(times, SCANS, strict=True):
        rows.append([time, "pack_current", current_a * 1000, "mA"])
        rows += [[time, f"cell_{n}", value, "V"] for n, value in enumerate(volts, 1)]
    return ["timestamp", "name", "value", "unit"], rows


def stacked(header, rows):
    return header, sorted(rows, key=lambda row: row[1])


LONG_FORMS = {
    "a cell a row": by_cell(),
    "a slow scanner": by_cell("Channel", scan_s=0.05),
    "a key in another language": by_cell("Kenno"),
    "a signal a row": by_signal(dates()),
    "sorted by cell": stacked(*by_cell()),
    "sorted by signal": stacked(
        ["last_changed", "entity_id", "state", "unit"], by_signal(dates())[1]
    ),
    "a module a row": (
        ["Time (s)", "Module", "Current (A)", "V1", "V2", "V3", "V4"],
        [[t, m + 1, a, *v[4 * m : 4 * m + 4]] for t, a, v in SCANS for m in (0, 1)],
    ),
    "two keys": (
        ["Time (s)", "Module", "Cell", "Current (A)", "mV"],
        [[t, n // 4, n % 4, a, v[n] * 1000] for t, a, v in SCANS for n in range(CELLS)],
    ),
}


@pytest.mark.parametrize("head_bytes", [1500, 500_000])
@pytest.mark.parametrize("form", LONG_FORMS)
def test_one_channel_a_row_becomes_scans(read, monkeypatch, form, head_bytes):
    monkeypatch.setattr("recordings.tables.delimited._HEAD_BYTES", head_bytes)
    assert_is_the_log(run := read(csv_of(*LONG_FORMS[form])))
    assert said(run, "channels became columns")


def test_a_mapping_names_the_key_or_forbids_one(read):
    assert_is_the_log(read(csv_of(*by_cell("Nr", scan_s=0.05)), channel="Nr"))
    assert len(read(csv_of(*by_cell()), channel=[]).signals) == ROWS * CELLS


def test_a_key_that_was_not_recognised_is_named(read):
    assert said(read(csv_of(*by_cell("Nr", scan_s=0.05))), "'Nr'", "mapping's `channel`")


@pytest.mark.parametrize(
    "column",
    [
        {"Channel": 4},
        {"Cell": TIME_S // 40},
        {"Counter": TIME_S % 16},
        {"Name": ["Rest", "CC"] * 80},
    ],
    ids=lambda column: next(iter(column)),
)
def test_other_labels_are_no_keys(read, column):
    assert_is_the_log(read(log(PLAIN | column)))
    assert len(read(log(CLOCK | LOAD | {"Voltage": VOLTS[:, 0]} | column)).signals) == ROWS


@pytest.mark.parametrize(
    ("form", "mark"),
    [
        ('"[{}]"', ", "),
        ("1:{}", "_"),
        ("{}", ";"),
        ("[{}  ]", "  "),
        ("\"{{'a': {}}}\"", ", 'b': "),
    ],
)
def test_a_list_in_each_cell_becomes_columns(read, form, mark):
    lists = [form.format(mark.join(map(str, volts))) for volts in VOLTS]
    assert_is_the_log(read(log(CLOCK | LOAD | {"cell_voltages": lists})))


def test_rows_that_a_spreadsheet_put_in_quotes_are_unwrapped(read):
    title = "[Protocol]\n   [Limits time 0 60 V 9999]\n"
    assert_is_the_log(read(title + "".join(f'"{line}"\n' for line in log(PLAIN).splitlines())))


def test_a_row_of_units_is_not_the_header(read):
    header = "Number,Date&Time,ms,CH1,CH2\nNO.,Time,ms,V,V\n"
    run = read(header + "1,2025/03/14 09:00:00,400,3.7,3.8\n2,2025/03/14 09:00:00,900,3.7,3.8\n")
    assert run.signals.time_s.tolist() == [0, 0.5]
    assert run.metadata["columns"][3]["name"] == "CH1 [V]"


def test_channel_numbers_may_be_written_with_a_point(read):
    rows = [
        [TIME_S[row], CURRENT_A[row], f"{cell + 1}.0", VOLTS[row, cell]]
        for row, cell in np.ndindex(VOLTS.shape)
    ]
    assert_is_the_log(read(csv_of(["Time (s)", "Current (A)", "Cell", "Voltage (V)"], rows)))


@pytest.mark.parametrize("names", [["v1", "v2", "v3", "v4"], [f"cell_{c}" for c in "abcd"]])
def test_a_frame_that_multiplexes_the_cells_is_spread_under_any_name(read, names):
    rows = [
        [TIME_S[row] + first / 200, CURRENT_A[row], first, *VOLTS[row, first : first + 4]]
        for row in range(ROWS)
        for first in (0, 4)
    ]
    assert_is_the_log(read(csv_of(["Time (s)", "Current (A)", "Offs", *names], rows)))


def test_a_kind_and_an_index_make_one_key(read):
    rows = [
        [TIME_S[row], kind, index, value]
        for row in range(ROWS)
        for kind, values in (("voltage", VOLTS[row]), ("current", [CURRENT_A[row]]))
        for index, value in enumerate(values)
    ]
    assert_is_the_log(read(csv_of(["time", "type", "index", "value"], rows)))


def test_the_phase_of_a_pulsed_load_is_no_key(read):
    is_on = TIME_S % 2
    cells = numbered("Cell {} (V)", VOLTS - 0.2 * is_on[:, None])
    run = read(log(CLOCK | {"Current (A)": -10 * is_on, "Relay": is_on} | cells))
    assert run.signals.voltage_v.shape == VOLTS.shape
