import numpy as np
import pytest

from diagnosis.readings import Lag, Readings
from recordings import InputError, Signals

ROWS = 400


def drive(cells=8):
    """A pack under a random load, read in steps of 1 mV."""
    random = np.random.default_rng(0)
    current_a = random.normal(0, 20, ROWS)
    volts = 3.7 + 1e-3 * current_a[:, None] + random.normal(0, 5e-4, (ROWS, cells))
    return Signals(np.arange(float(ROWS)), volts.round(3), current_a)


def marked(signals):
    readings = Readings(signals.voltage_v.shape[1], fewest_valid=3)
    marks = readings.mark(signals)
    return marks, {o.kind: o for o in readings.observations()}


def held(signals, rows):
    for cell, column in enumerate(signals.voltage_v.T):
        column[:] = column[np.maximum((np.arange(ROWS) - cell) // rows * rows + cell, 0)]
    return signals


def test_good_readings_are_all_fresh_and_nothing_is_observed():
    marks, observed = marked(drive())
    assert marks.fresh.all() and marks.valid.all() and not observed
    assert marks.resolution_v[-1] == pytest.approx(1e-3)


def test_a_collapsed_cell_is_valid_and_an_error_code_is_not():
    signals = drive()
    signals.voltage_v[100, :5] = 0.3, 5.0, 0.0, 65.535, np.nan
    marks, observed = marked(signals)
    assert marks.valid[100, :5].tolist() == [True, True, False, False, False]
    assert observed["dropout"].message.endswith(": 3")


def test_unused_inputs_do_not_spoil_the_rows():
    signals = drive(24)
    signals.voltage_v[:, 8:] = 0.0
    marks, observed = marked(signals)
    assert marks.usable.all() and marks.median_v.min() > 3.6
    assert "24" in observed["dead_sensor"].message


def test_held_readings_count_once():
    marks, observed = marked(held(drive(), 10))
    assert (marks.hold_rows[-1], marks.fresh[200:].sum()) == (10, 20)
    assert "held_readings" in observed


def test_a_repeated_row_is_not_fresh():
    signals = drive()
    signals.voltage_v[101:104] = signals.voltage_v[100]
    marks, _ = marked(signals)
    assert np.flatnonzero(~marks.fresh).tolist() == [101, 102, 103]
    assert marks.step_s[104] == 4


@pytest.mark.parametrize("shift_s", [3600, -300])
def test_a_gap_or_a_clock_set_back_is_marked(shift_s):
    signals = drive()
    signals.time_s[200:] += shift_s
    marks, observed = marked(signals)
    assert np.flatnonzero(marks.after_gap).tolist() == [200] and "gap" in observed


def test_a_current_that_never_moves_is_dead():
    signals = drive()
    signals.current_a[:] = 0.0
    marks, observed = marked(signals)
    assert np.isnan(marks.current_a[30:]).all() and "dead_current" in observed


def test_a_late_current_is_observed():
    signals = drive()
    signals.current_a[1:] = signals.current_a[:-1].copy()
    assert "out_of_step" in marked(signals)[1]


def test_marks_do_not_depend_on_the_blocks():
    signals, readings = held(drive(), 4), Readings(8, fewest_valid=3)
    parts = [readings.mark(block) for block in signals.blocks(7)]
    for whole, *pieces in zip(marked(signals)[0], *parts, strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(pieces))


def test_rows_of_which_none_is_usable_are_refused():
    signals, readings = drive(), Readings(8)
    signals.voltage_v[:] = 0.0
    readings.mark(signals)
    with pytest.raises(InputError, match="none of the 400 rows"):
        readings.require_usable()


def test_the_lag_of_each_signal_is_measured():
    random = np.random.default_rng(0)
    load = random.normal(size=ROWS + 2)
    late, now, early = load[:-2], load[1:-1], load[2:]
    signals = np.c_[3 * now, late, -early, (now + late) / 2, random.normal(size=ROWS)]
    lag = Lag(5).update(signals, now)[-1]
    assert lag == pytest.approx([0, 1, -1, 0.5, np.nan], abs=1e-9, nan_ok=True)
