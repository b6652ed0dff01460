"""Fits to tests of a known cell, made here by a plain loop, and to measured files."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import recordings
from diagnosis import Cell, fit_cell, load_cell, validate_cell
from recordings import Fault, InputError, Layout, Recording, Signals

CELL = load_cell("nca-3200")
SOC = np.linspace(0.2, 0.9, 15)
# Steps are (current, duration, logging interval).
PULSES = ((0, 60, 20), (-6.4, 10, 0.5), (0, 60, 1), (0, 600, 30), (1.6, 10, 0.5), (0, 60, 1))
HPPC = (*PULSES, (-1.6, 690, 10), (0, 1800, 30)) * 10
SWEEP = ((0, 600, 60), (-0.128, 89_900, 100))
DRIVE = ((0, 5, 1), *((a, 15, 1) for a in np.random.default_rng(0).uniform(-7, 3, 350)))


@cache
def record(steps, soc=1.0):
    pair_v, rows = np.zeros(2), [(0.0, 0.0, CELL.ocv(soc), 0.0)]
    for current_a, duration_s, interval_s in steps:
        for _ in range(round(duration_s / interval_s)):
            moved_ah = current_a * interval_s / 3600
            r_ohm, tau_s = np.array(CELL.rc(soc + moved_ah / 6.4)).T
            pair_v += (r_ohm * current_a - pair_v) * (1 - np.exp(-interval_s / tau_s))
            soc += moved_ah / 3.2
            voltage_v = CELL.ocv(soc) + CELL.r0(soc) * current_a + pair_v.sum()
            rows.append((rows[-1][0] + interval_s, current_a, voltage_v, rows[-1][3] + moved_ah))
    time_s, current_a, voltage_v, charge_ah = np.array(rows).T
    voltage_v = voltage_v + np.random.default_rng(1).normal(0, 2e-4, len(rows))
    signals = Signals(time_s, voltage_v[:, None], current_a)
    return Recording(signals, Layout(1), extras={"charge_ah": charge_ah}, path="test.csv")


def changed(recording, **signals):
    return replace(recording, signals=replace(recording.signals, **signals))


def unlogged(recording):
    """Without the discharges between sets of pulses, and the rests after them."""
    phase_s = (recording.signals.time_s - 0.1) % 3290
    kept = phase_s < 800
    kept[0] = True
    extras = {"charge_ah": recording.extras["charge_ah"][kept]}
    return replace(recording, signals=recording.signals[kept], extras=extras)


def assert_is_the_cell(fit, drive_mv=5):
    assert fit.cell.capacity_ah == pytest.approx(3.2, rel=0.01)
    assert fit.cell.r0(SOC) == pytest.approx(CELL.r0(SOC), rel=0.05)
    assert fit.cell.ocv(SOC) == pytest.approx(CELL.ocv(SOC), abs=0.01)
    assert validate_cell(fit.cell, record(DRIVE[:200], 0.85)).rmse_v < drive_mv / 1000
    assert Cell.from_dict(fit.cell.to_dict()) == fit.cell


def says(fit, words):
    return any(words in note for note in fit.notes)


def test_a_sweep_and_pulses_give_back_the_cell():
    fit = fit_cell([record(HPPC), record(SWEEP)])
    assert_is_the_cell(fit)
    assert np.array(fit.cell.rc(0.5)) == pytest.approx(np.array(CELL.rc(0.5)), rel=0.25)
    assert fit.rmse_v < 0.003
    assert (fit.cell.max_discharge_a, fit.cell.max_charge_a) == (6.4, 1.6)
    assert len(fit.notes) == 2


def test_the_temperature_is_that_at_the_steps():
    test = record(((0, 600, 5), (-3, 600, 5), (0, 600, 5)))
    warm = (test.signals.time_s > 620) & (test.signals.time_s < 1190)
    assert fit_cell(changed(test, temperature_c=10.0 + 9 * warm[:, None])).cell.temperature_c == 10


def test_one_pair_fits_worse():
    one, two = (fit_cell(record(DRIVE), pairs=pairs) for pairs in (1, 2))
    assert (len(one.cell.pairs), len(two.cell.pairs)) == (1, 2)
    assert two.rmse_v < one.rmse_v < 0.01


def test_the_counter_bridges_unlogged_stretches():
    fit = fit_cell([unlogged(record(HPPC)), record(SWEEP)])
    assert_is_the_cell(fit)
    assert not says(fit, "unlogged")


def test_without_a_counter_the_voltage_places_each_stretch():
    fit = fit_cell([replace(unlogged(record(HPPC)), extras={}), record(SWEEP)])
    assert_is_the_cell(fit, drive_mv=8)
    assert says(fit, "unlogged")


@pytest.mark.parametrize("kind", ["unsigned", "in mAh", "reset"])
def test_a_misleading_counter_does_not_mislead(kind):
    test = record(DRIVE)
    charge_ah = test.extras["charge_ah"]
    counter_ah = {
        "unsigned": -np.cumsum(np.abs(np.diff(charge_ah, prepend=0))),
        "in mAh": 1000 * charge_ah,
        "reset": charge_ah - charge_ah[np.arange(len(charge_ah)) // 1000 * 1000],
    }[kind]
    misled = replace(test, extras={"charge_ah": counter_ah})
    assert validate_cell(CELL, misled).rmse_v < 0.002


def test_a_sweep_of_a_younger_cell_gives_the_shape_and_the_rests_give_the_level():
    sweep = record(SWEEP)
    younger = changed(sweep, time_s=1.05 * sweep.signals.time_s)
    fit = fit_cell([replace(younger, extras={}), unlogged(record(HPPC))])
    assert fit.cell.capacity_ah == pytest.approx(3.36, rel=0.005)
    assert says(fit, "moved 95.")
    depth = np.linspace(0.02, 0.88, 87)
    assert fit.cell.ocv(1 - depth / 1.05) == pytest.approx(CELL.ocv(1 - depth), abs=0.003)
    assert validate_cell(fit.cell, record(DRIVE[:300])).rmse_v < 0.005


def test_a_pack_gives_its_cell_without_the_wires():
    def pack(steps):
        modules = [record(steps, soc) for soc in (0.996, 1.0, 0.998)]
        current_a = 2 * modules[0].signals.current_a
        cell_v = np.hstack([module.signals.voltage_v for module in modules])
        sensed_v = cell_v + np.outer(current_a, [0.002, 0.004, 0.002])
        signals = Signals(
            modules[0].signals.time_s, sensed_v, current_a, cell_v.sum(1) + 0.004 * current_a
        )
        return Recording(
            signals,
            Layout(3, 2, "crossover"),
            extras={"charge_ah": 2 * modules[0].extras["charge_ah"]},
        )

    assert_is_the_cell(fit_cell([pack(HPPC), pack(((0, 600, 60), (-0.128, 89_600, 100)))]))


def test_modules_of_unequal_capacity_give_their_mean():
    small, large = record(SWEEP), record(((0, 600, 60), (-0.128 * 0.97, 89_900, 100)))
    voltage_v = np.c_[small.signals.voltage_v, large.signals.voltage_v]
    fit = fit_cell(changed(small, voltage_v=voltage_v))
    assert fit.cell.capacity_ah == pytest.approx((3.2 + 3.2 / 0.97) / 2, rel=0.004)


def test_overlapping_drives_are_joined():
    fit = fit_cell([record(DRIVE[:200]), record(DRIVE[:200], 0.7)])
    moved_ah = np.ptp(record(DRIVE[:200]).extras["charge_ah"])
    assert fit.cell.capacity_ah == pytest.approx(moved_ah + 0.3 * 3.2, rel=0.005)
    assert says(fit, "do not seem to reach empty") and says(fit, "no slow sweep")


def test_a_sweep_alone_gives_the_curve_and_admits_to_the_rest():
    fit = fit_cell(record(SWEEP))
    assert fit.cell.ocv(SOC) == pytest.approx(CELL.ocv(SOC), abs=0.015)
    assert fit.rmse_v < 0.01
    assert says(fit, "could not be identified")


def test_drop_outs_and_a_fault_are_left_out():
    test = record(HPPC)
    voltage_v = test.signals.voltage_v.copy()
    voltage_v[100::97], voltage_v[50::211] = 0, np.nan
    spoilt = changed(record(DRIVE), voltage_v=record(DRIVE).signals.voltage_v.copy())
    spoilt.signals.voltage_v[2000:] -= 0.3
    faulty = replace(spoilt, faults=(Fault("voltage_sensor", 1, -0.3, 1990),))
    fit = fit_cell([changed(test, voltage_v=voltage_v), record(SWEEP), faulty])
    assert_is_the_cell(fit)
    assert says(fit, "before its first fault")


def test_a_long_recording_is_thinned_without_harm(monkeypatch):
    monkeypatch.setattr("diagnosis.fitting.evidence._MOST_ROWS", 3000)
    assert len(record(DRIVE).signals) > 3000
    assert_is_the_cell(fit_cell([record(DRIVE), record(HPPC), record(SWEEP)]))


def test_validation_is_open_loop_from_the_first_voltage():
    test = record(DRIVE[:100], 0.6)
    assert validate_cell(CELL, test).rmse_v < 5e-4
    voltage_v = test.signals.voltage_v.copy()
    voltage_v[1:] += 0.05
    assert validate_cell(CELL, changed(test, voltage_v=voltage_v)).rmse_v == pytest.approx(
        0.05, abs=1e-3
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: {"current_a": None}, "no current"),
        (lambda s: {"voltage_v": s.voltage_v[:, :0]}, "no cell voltage"),
        (lambda s: {"voltage_v": s.voltage_v * np.nan}, "fewer than 10 rows"),
        (lambda s: {"current_a": 0 * s.current_a}, "nothing to fit"),
        (lambda s: {"time_s": 0 * s.time_s}, "nothing to fit"),
        (lambda s: {"current_a": -s.current_a}, "positive when charging"),
    ],
)
def test_a_useless_file_is_refused(spoil, message):
    test = replace(record(DRIVE), extras={})
    with pytest.raises(InputError, match=f"test.csv.*{message}"):
        fit_cell(changed(test, **spoil(test.signals)))


def test_a_pack_voltage_beside_a_cell_voltage_is_refused():
    test = record(DRIVE)
    with pytest.raises(InputError, match="one cell type"):
        fit_cell([test, changed(test, voltage_v=6 * test.signals.voltage_v)])


def test_the_panasonic_cell_predicts_its_drive_cycles(data):
    def read(name):
        return recordings.read(data / "cells" / "panasonic_18650pf" / f"{name}_25c.csv")

    cell = fit_cell([read("c20"), read("hppc")]).cell
    assert cell.capacity_ah == pytest.approx(3.0, rel=0.005)
    for name, limit_v in {"mixed1": 0.017, "hwfet": 0.022, "us06": 0.027}.items():
        assert validate_cell(cell, read(name)).rmse_v <= limit_v


def test_paths_are_read(tmp_path):
    path = tmp_path / "drive.csv"
    recordings.export(record(DRIVE[:100]), path)
    fit = fit_cell(str(path), pairs=1)
    assert fit_cell([path], pairs=1).cell == fit.cell
    assert validate_cell(fit.cell, path).rmse_v < 0.01


def test_a_poor_fit_is_warned_of():
    test = record(DRIVE)
    smaller_cell = changed(test, current_a=test.signals.current_a / 8)
    assert says(fit_cell([test, replace(smaller_cell, extras={})], pairs=1), "fit is poor")
    assert not says(fit_cell(test, pairs=1), "fit is poor")
