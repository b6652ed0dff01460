"""What the virtual pack's instruments see: limits, delays, noise and spread."""

import numpy as np
import pytest
from pydantic import ValidationError

from bench.config.simulation import Simulation
from recordings import FAULT_KINDS, InputError, Layout
from tests.bench.virtual.packs import ARM, FIXED, MODULE, WIDE, Rig


def step_ohm(rig, current_a=-6.0):
    before_v = rig.pack.sensors()[:4]
    rig.hold(current_a, 0.3)
    return (rig.pack.sensors()[:4] - before_v) / current_a


def test_the_nca_pair_is_as_published_and_an_open_cell_doubles_it():
    rig = Rig(FIXED, ideal=False)
    rig.pack.set_fault("open_cell", 3)
    rig.wait(1)
    assert step_ohm(rig) == pytest.approx([0.022, 0.022, 0.043, 0.022], rel=0.05)


@pytest.mark.parametrize(("current_a", "limit_v"), [(6, 16.4), (-6, 14.8)])
def test_the_window_holds_the_voltage_and_tapers_the_current(current_a, limit_v):
    rig = Rig(FIXED)
    rig.pack.drive(current_a, 14.8, 16.4)
    rig.wait(1)
    assert rig.pack.true_current_a() == current_a
    rig.wait(20_000)
    voltage_v, tapered_a = rig.pack.terminals()
    assert voltage_v == pytest.approx(limit_v)
    assert 0 <= tapered_a / current_a < 0.01
    assert rig.cell.ocv(rig.pack.soc()) == pytest.approx(limit_v / 4, abs=1e-3)


def test_clipping_never_reverses_the_current():
    rig = Rig(FIXED)
    rig.pack.drive(3, 0, 10)
    assert rig.pack.true_current_a() == 0
    rig.pack.drive(-3, 20, 30)
    assert rig.pack.true_current_a() == 0


def test_the_tester_lags():
    rig = Rig(FIXED, tester_lag_s=0.1)
    rig.hold(-1, 0.1, steps=3)
    assert rig.pack.true_current_a() == pytest.approx(np.exp(-1) - 1)


def test_the_air_lags_and_the_cells_follow():
    rig = Rig(FIXED, chamber_lag_s=100.0)
    rig.pack.set_air(45)
    rig.wait(100)
    assert rig.pack.air_c() == pytest.approx(45 - 20 / np.e)
    assert 25 < rig.pack.sensors()[4] < 31
    rig.wait(20_000)
    assert rig.pack.sensors()[4:] == pytest.approx(45, abs=0.01)


def test_relays_move_after_their_delay_however_seldom_the_pack_is_read():
    rig = Rig(FIXED, relay_delay_s=2.0)
    rested_v = rig.pack.sensors()[0]
    rig.pack.set_fault("short", 1, 1.0)
    rig.pack.set_fault("voltage_sensor", 2, 0.01)
    assert rig.pack.active_faults() == [("short", 1, 1.0), ("voltage_sensor", 2, 0.01)]
    rig.wait(1.9)
    assert rig.pack.sensors()[:2] == pytest.approx([rested_v, rested_v + 0.01])
    rig.pack.clear_fault("short", 1)
    rig.wait(100)
    closed_s = (0.8 - rig.pack.soc()[0]) * 6.4 * 3600 / rested_v
    assert closed_s == pytest.approx(1.9, rel=0.04)
    assert rig.pack.active_faults() == [("voltage_sensor", 2, 0.01)]


def test_a_step_inside_a_scan_reaches_only_the_later_channels():
    rig = Rig(FIXED, scan_s=0.6)
    assert (step_ohm(rig) > 0.02).tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("kind", "location", "column"),
    [
        ("voltage_sensor", 2, 1),
        ("temperature_sensor", 3, 8),
        ("current_sensor", 6, 17),
        ("pack_voltage_sensor", 1, 18),
        ("pack_current_sensor", 1, 19),
    ],
)
def test_a_sensor_fault_moves_one_reading(kind, location, column):
    pack = Rig(MODULE).pack
    healthy = np.r_[pack.sensors(), pack.terminals()]
    pack.set_fault(kind, location, 1.0)
    pack.set_fault(kind, location, -0.25)
    moved = np.r_[pack.sensors(), pack.terminals()] - healthy
    assert moved == pytest.approx(-0.25 * (np.arange(20) == column), abs=1e-9)


@pytest.mark.parametrize("layout", [FIXED, MODULE, ARM])
def test_every_fault_clears_without_trace(layout):
    rig = Rig(layout)
    rig.pack.drive(-4, *WIDE)
    healthy = rig.pack.sensors()
    for name, kind in FAULT_KINDS.items():
        for location in (
            range(1, kind.locations(layout) + 1) if layout.topology in kind.topologies else ()
        ):
            rig.pack.set_fault(name, location, kind.unit and 0.5)
            assert np.isfinite(rig.pack.sensors()).all()
            rig.pack.clear_fault(name, location)
            assert rig.pack.sensors() == pytest.approx(healthy, abs=1e-9)


@pytest.mark.parametrize(
    "fault",
    [
        ("bypass_leak", 1, 1),
        ("short", 0, 1),
        ("connection", 4, 1),
        ("short", 1, None),
        ("short", 1, -1),
    ],
)
def test_an_impossible_fault_is_refused(fault):
    with pytest.raises(InputError, match=fault[0]):
        Rig(FIXED).pack.set_fault(*fault)


def test_noise_steps_and_gain_are_as_set():
    pack = Rig(Layout(100), noise_v=1e-3, resolution_v=5e-4, gain_error=1e-3).pack
    scans_v = np.array([pack.sensors()[:100] for _ in range(400)])
    assert scans_v.std(axis=0).mean() == pytest.approx(1e-3, rel=0.03)
    assert scans_v.mean(axis=0).std() == pytest.approx(3.96e-3, rel=0.2)
    assert scans_v / 5e-4 == pytest.approx(np.rint(scans_v / 5e-4))


def test_noise_follows_the_seed_and_not_how_often_the_pack_is_touched():
    def scan(seed, steps):
        rig = Rig(FIXED, seed=seed, noise_v=0.01, noise_a=0.01)
        rig.hold(-3, 20, steps)
        for _ in range(steps):
            rig.pack.terminals()
        return rig.pack.sensors()[:4]

    assert scan(1, 1) == pytest.approx(scan(1, 77), abs=2e-5)
    assert scan(1, 1) != pytest.approx(scan(2, 1), abs=1e-3)


@pytest.mark.parametrize(("soc", "lowest"), [(0.5, 0.48), (1.0, 0.96), (0.0, 0.0)])
def test_the_spread_of_charge_is_its_full_width(soc, lowest):
    modules = Rig(FIXED, soc, soc_spread=0.04).pack.soc().reshape(4, 2)
    assert (modules.min(), modules.max()) == pytest.approx((lowest, lowest + 0.04))
    assert (modules[:, 0] == modules[:, 1]).all()


def test_charges_given_by_module_are_not_spread():
    given = [0.3, 0.4, 0.5, 0.6]
    assert Rig(FIXED, given, soc_spread=0.1).pack.soc()[::2].tolist() == given
    with pytest.raises(InputError, match="list of 4"):
        Rig(FIXED, given[:3])


def test_cells_differ_by_their_spreads():
    rig = Rig(Layout(200), capacity_spread=0.03, resistance_spread=0.1)
    rested_v = rig.pack.sensors()[:200]
    rig.hold(-3, 0)
    drops_v = rested_v - rig.pack.sensors()[:200]
    rig.wait(100)
    used = 0.8 - rig.pack.soc()
    assert drops_v.std() / drops_v.mean() == pytest.approx(0.1, rel=0.2)
    assert used.std() / used.mean() == pytest.approx(0.03, rel=0.2)


def test_a_dead_short_left_for_a_year_ends_at_no_voltage():
    rig = Rig(FIXED, ideal=False)
    rig.pack.set_fault("short", 1, 0.0)
    rig.wait(3e7)
    assert rig.pack.sensors() == pytest.approx([0, 3.96, 3.96, 3.96, 25, 25, 25, 25], abs=0.08)


@pytest.mark.parametrize("settings", [{"noise": 1.0}, {"noise_v": -1.0}, {"scan_s": float("nan")}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValidationError):
        Simulation(**settings)
