import numpy as np
import pytest

from profiles import ProfileError, from_columns


def table(**columns):
    return from_columns("mine.csv", {key: np.array(x, float) for key, x in columns.items()})


def test_uneven_times_hold_and_repeat():
    load = table(time_s=[100, 100.5, 110, 112], current_a=[-1, -2, 3, 0])
    assert load.duration_s == 14
    assert list(load.at([0, 0.4, 0.5, 9.9, 10, 13.9, 14, 24])) == [-1, -1, -2, -2, 3, 0, -1, 3]
    assert not load.unscaled


def test_a_step_drawn_with_repeated_times():
    load = table(time_s=[0, 5, 5, 8, 8], current_a=[-1, -1, -2, -2, 0])
    assert load.duration_s == 8
    assert list(load.at([4, 5, 7, 8])) == [-1, -2, -2, -1]


def test_ticks_are_not_lost_to_rounding():
    load = table(duration_s=[0.1] * 30, power_w=-np.arange(30))
    assert load.quantity == "power_w"
    assert list(load.at(np.arange(60) / 10)) == [*-np.arange(30)] * 2


def test_speeds_far_apart_are_joined_by_straight_lines():
    sparse = table(time_s=[0, 10, 30, 40], speed_kmh=[0, 50, 50, 0])
    seconds = np.arange(41)
    dense = table(time_s=seconds, speed_kmh=np.interp(seconds, [0, 10, 30, 40], [0, 50, 50, 0]))
    np.testing.assert_allclose(sparse.at(seconds), dense.at(seconds))
    assert sparse.unscaled


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time_s": [0, 1]}, "one of current_a"),
        ({"time_s": [0], "current_a": [1]}, "too few rows"),
        ({"time_s": [0, 2, 1], "current_a": [1, 1, 1]}, "row 3: time_s goes back"),
        ({"time_s": [1, 1], "current_a": [1, 1]}, "never advances"),
        ({"time_s": [0, 1], "current_a": [1, np.nan]}, "row 2: current_a is not a number"),
        ({"duration_s": [1, 0], "current_a": [1, 1]}, "row 2: duration_s"),
        ({"duration_s": [1, 1], "speed_kmh": [1, 9]}, "by time_s"),
        ({"time_s": [0, 1], "speed_kmh": [0, -1]}, "row 2: speed_kmh is negative"),
        ({"time_s": [0, 1], "speed_kmh": [0, 0]}, "never draws"),
        ({"time_s": [0, 1e12], "speed_kmh": [0, 9]}, "30 days"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(columns, message):
    with pytest.raises(ProfileError, match=rf"mine\.csv.*{message}"):
        table(**columns)


def test_a_table_that_only_charges_has_no_peak_to_scale():
    with pytest.raises(ProfileError, match="Make discharge negative"):
        table(time_s=[0, 1], current_a=[1, 2]).scaled(5)
