import numpy as np
import pytest

import profiles
from profiles import ProfileError, Vehicle


@pytest.mark.parametrize(
    ("name", "file", "seconds", "km"),
    [
        ("wltc-1", "wltc_class1", 1611, 11.428),
        ("wltc-2", "wltc_class2", 1800, 22.649),
        ("wltc-3a", "wltc_class3a", 1800, 23.194),
        ("wltc-3b", "wltc_class3b", 1800, 23.266),
        ("nedc", "nedc", 1180, 11.013),
        ("udds", "udds", 1369, 11.990),
        ("us06", "us06", 600, 12.888),
        ("hwfet", "hwfet", 765, 16.507),
    ],
)
class TestSpeedTables:
    def test_has_the_official_length(self, name, file, seconds, km):
        assert profiles.speed_table(name)["speed_kmh"].sum() / 3600 == pytest.approx(km, abs=6e-4)
        assert profiles.cycle(name).duration_s == seconds

    def test_matches_the_reference_each_second(self, data, name, file, seconds, km):
        reference = np.loadtxt(data / "cycles" / f"{file}.csv", delimiter=",", skiprows=1)
        table = np.column_stack(list(profiles.speed_table(name).values()))
        np.testing.assert_allclose(table, reference, atol=1e-3)


@pytest.mark.parametrize("spelling", ["wltp", "WLTP", "wltc_class3b", "WLTP-3b"])
def test_wltp_means_class_3b(spelling):
    assert profiles.cycle(spelling).name == "wltc-3b"


@pytest.mark.parametrize("name", profiles.NAMES)
def test_a_cycle_scales_to_its_peak_and_discharges_overall(name):
    load = profiles.cycle(name).scaled(12.8)
    current_a = load.at(np.arange(load.duration_s))
    assert current_a.min() == -12.8
    assert current_a.max() > 0 > current_a.sum()
    assert current_a[0] == 0


def test_fuds_is_like_a_measured_one(data):
    file = data / "cycles" / "fuds_current_measured.csv"
    time_s, measured = np.loadtxt(file, delimiter=",", skiprows=1).T
    ours = profiles.cycle("fuds").scaled(4.0).at(time_s)
    assert np.corrcoef(ours, measured)[0, 1] > 0.93
    assert ours.max() == pytest.approx(measured.max(), rel=0.05)
    assert ours.sum() == pytest.approx(measured.sum(), rel=0.05)


def test_a_standstill_draws_exactly_nothing():
    table = profiles.speed_table("fuds")
    assert not profiles.cycle("fuds").at(table["time_s"][table["speed_kmh"] == 0]).any()


def test_dst_has_the_reference_steps(data):
    _, seconds, percent = np.loadtxt(data / "cycles" / "dst_steps.csv", delimiter=",", skiprows=1).T
    played = profiles.cycle("dst").scaled(100).at(np.arange(720))
    np.testing.assert_allclose(played, np.tile(np.repeat(percent, seconds.astype(int)), 2))


def test_road_load_by_hand():
    car = Vehicle(mass_kg=1000, drag_area_m2=0.5, efficiency=0.8, regeneration=0.5, auxiliary_w=100)
    time_s, resisting_n = np.arange(3.0), 98.1 + 0.6 * 0.5 * 20**2
    speeding = car.battery_power_w(time_s, 3.6 * np.array([19.0, 20, 21]))[1]
    braking = car.battery_power_w(time_s, 3.6 * np.array([21.0, 20, 19]))[1]
    assert speeding == pytest.approx(-(1000 + resisting_n) * 20 / 0.8 - 100)
    assert braking == pytest.approx((1000 - resisting_n) * 20 * 0.8 * 0.5 - 100)


def test_a_car_without_regeneration_never_charges():
    assert profiles.cycle("us06", Vehicle(regeneration=0)).values.max() == 0


def test_an_unknown_cycle_lists_the_known():
    with pytest.raises(ProfileError, match="wltc-3b, udds"):
        profiles.cycle("ftp")
