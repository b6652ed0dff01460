"""Packs as a BMS logs them: what must be named, and what must not."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bench
import recordings
from benchmarks import _bms_packs, real_packs
from benchmarks._bms_packs import DAY_S, DEVELOPMENT, BmsPack
from diagnosis import replay
from recordings import Fault, InputError, Layout, Recording, Signals
from tests.diagnosis.signature.test_abrupt import (
    OPEN_CELL,
    SHORT,
    changed,
    places,
    run,
    verdicts,
    with_added,
)


@cache
def driven():
    pack = BmsPack(DEVELOPMENT, 1, "nmc")
    pack.layout, pack.duty, pack.soc, pack.period_s = Layout(12), pack.driving(), 0.85, 1.0
    return pack.run(900)


def with_set(recording, rows, channels, volts):
    voltage_v = recording.signals.voltage_v.copy()
    voltage_v[rows, channels] = volts
    return changed(recording, voltage_v=voltage_v, pack_voltage_v=None)


def observed(recording):
    return {(o.kind, o.location): o.message for o in replay(recording).observations}


@pytest.mark.parametrize("row", [3, 400])
@pytest.mark.parametrize(
    ("volts", "kind"), [(1.2, "short"), (5.0, "voltage_sensor"), (0.0, "voltage_sensor")]
)
def test_a_cell_that_collapses_soars_or_dies_is_named_at_once(volts, kind, row):
    recording = with_set(driven(), slice(row, 700), 6, volts)
    (verdict,) = verdicts(recording)
    assert (verdict.kind, verdict.location) == (kind, 7)
    assert verdict.time_s - recording.signals.time_s[row] <= 3
    assert verdict.cleared_s == recording.signals.time_s[700]


def test_an_unused_input_is_an_observation():
    recording = with_set(driven(), slice(None), 11, 0.0)
    assert not verdicts(recording) and ("dead_sensor", 12) in observed(recording)


def test_a_file_with_no_usable_row_is_refused():
    with pytest.raises(InputError, match="none of the 900 rows"):
        replay(with_set(driven(), slice(None), slice(None), 0.0))


@pytest.mark.parametrize("name", ["short", "loose contact", "frozen reading", "open sense wire"])
@pytest.mark.parametrize("seed", [0, 1])
def test_faults_are_told_apart_and_sized_in_a_bms_log(name, seed):
    score = replay(_bms_packs.FAULTY[name](DEVELOPMENT, seed)).score
    assert (score.found, score.false_alarms) == (score.faults, 0)
    if name in ("short", "loose contact"):
        assert score.outcomes[0].size_error < 0.3


def test_single_cells_have_no_open_cell():
    said = replace(run(OPEN_CELL), layout=Layout(6), metadata={"parallel": 1})
    (verdict,) = verdicts(said)
    assert {kind for kind, _ in (*verdict.candidates, (verdict.kind, 0))} == {"connection"}


def test_the_command_line_says_that_cells_are_single(cli, tmp_path):
    run(OPEN_CELL).to_dataframe().to_csv(tmp_path / "run.csv", index=False)
    assert "open_cell" in cli("replay", tmp_path / "run.csv", "--json").out
    assert "open_cell" not in cli("replay", tmp_path / "run.csv", "--parallel", 1, "--json").out


def test_a_joint_that_is_bad_from_the_first_load_is_a_resistance():
    time_s = np.arange(300.0)
    current_a = 5.0 * (time_s >= 10)
    volts = 3.55 + 0.004 * current_a[:, None] + np.random.default_rng(0).normal(0, 2e-4, (300, 12))
    volts[:, 4] += 0.03 * current_a
    (verdict,) = verdicts(Recording(Signals(time_s, volts, current_a), Layout(12)))
    assert (verdict.kind, verdict.location) == ("connection", 5)
    assert verdict.size == pytest.approx(0.03, rel=0.1)


@pytest.mark.parametrize(("name", "seed"), [("LFP", 5), ("LFP", 8), ("NMC", 6), ("NMC", 12)])
def test_knees_are_no_fault(name, seed):
    assert not verdicts(_bms_packs.HEALTHY[name](DEVELOPMENT, seed))


def test_a_full_lfp_cell_that_rejoins_the_rest_is_no_short():
    pack = BmsPack(DEVELOPMENT, 90_007, "lfp")
    pack.period_s = 30.0
    assert not verdicts(pack.run(DAY_S + 2000))


def test_cells_at_rest_beside_a_draining_one_are_not_frozen():
    score = replay(_bms_packs.short(DEVELOPMENT, 39)).score
    assert (score.found, score.false_alarms) == (1, 0)


def test_the_bleed_of_small_cells_is_no_fault():
    assert not verdicts(_bms_packs.balancing(DEVELOPMENT, 17))


def test_balancing_through_sense_leads_is_an_observation():
    result = replay(_bms_packs.balancing(DEVELOPMENT, 3))
    assert not result.verdicts and "balancing" in {o.kind for o in result.observations}


def test_a_chip_that_shifts_is_no_fault():
    assert not verdicts(with_added(driven(), slice(400, None), slice(0, 12, 3), -0.008))


def test_a_dead_current_column_is_not_used():
    recording = changed(driven(), current_a=np.zeros(900))
    assert not verdicts(recording) and ("dead_current", None) in observed(recording)


def test_held_values_are_quiet_and_hide_no_drop():
    rows, channels = np.arange(900)[:, None], np.arange(12)
    renewed = np.maximum(rows - (rows - channels) % 12, 0)
    held = with_set(
        driven(), slice(None), slice(None), driven().signals.voltage_v[renewed, channels]
    )
    assert not verdicts(held) and ("held_readings", None) in observed(held)
    assert places(with_added(held, slice(605, None), 5, -0.05)) == [("short", 6)]


@pytest.mark.parametrize("soc", [0.25, 0.6, 0.9])
def test_the_published_short_is_found_at_a_steady_1c_and_nothing_is_invented(soc):
    experiment = {"soc": soc, "step": [{"current_a": -6, "duration_s": 200}]}
    recording = bench.run(experiment | {"fault": [SHORT | {"start_s": 100}]}, "virtual-2p6s")
    result, volts = replay(recording), recording.signals.voltage_v
    assert (result.score.isolated, result.score.false_alarms) == (1, 0)
    widest_mv = 1e3 * abs(volts - np.median(volts, axis=1, keepdims=True)).max()
    stated = re.findall(r"(\d+) mV", " ".join(o.message for o in result.observations))
    assert all(int(millivolts) <= widest_mv + 0.5 for millivolts in stated)


def test_standing_figures_are_those_of_the_readings():
    time_s = np.arange(200.0)
    volts = 3.3 - 1e-3 * time_s[:, None] + np.array([0, 0.001, -0.001, 0, 0])
    volts[:, 3] -= 0.04 + 2e-4 * time_s
    said = observed(Recording(Signals(time_s, volts, np.full(200, -5.0)), Layout(5)))
    assert said["low_cell", 4] == "module 4 averages 60 mV below the median"
    assert said["limiting_cell", 4].endswith("3.021 V at 199 s, 80 mV below the median")


def test_a_short_in_the_emptiest_cell_is_sized_by_that_cells_own_resistance():
    recording = _bms_packs.short(DEVELOPMENT, 8)
    (verdict,), (fault,) = verdicts(recording), recording.faults
    volts = recording.signals.voltage_v[recording.signals.time_s < fault.start_s][-1]
    assert volts[fault.location - 1] < np.median(volts) - 0.2
    assert verdict.size == pytest.approx(fault.size, rel=0.3)


def test_a_sharp_drop_is_named_while_the_others_fan_out_slowly():
    time_s = np.arange(0.0, 3000, 10)
    fanned_v = np.outer(np.maximum(time_s - 1500, 0), np.linspace(-1e-4, 1e-4, 9)[::-1])
    volts = 3.35 + fanned_v + np.random.default_rng(0).normal(0, 3e-4, fanned_v.shape)
    volts[250:, 4] -= 0.015
    signals = Signals(time_s, volts.round(3), np.zeros(len(time_s)))
    assert places(Recording(signals, Layout(9))) == [("short", 5)]


def test_a_still_reading_under_a_noisy_constant_current_is_not_a_held_one():
    time_s, random = np.arange(0.0, 2000, 10), np.random.default_rng(0)
    volts = 3.41 + random.normal(0, 6e-4, (len(time_s), 4))
    volts[150:162, 2], volts[162:, 2] = 3.395, volts[162:, 2] - 0.015
    current_a = 20 + 0.1 * (-1) ** np.arange(len(time_s))
    assert places(Recording(Signals(time_s, volts.round(3), current_a), Layout(4))) == [
        ("short", 3)
    ]


def test_a_leak_from_the_first_row_is_sized_across_gaps_whatever_the_blocks():
    pack = BmsPack(DEVELOPMENT, 2, "nmc")
    pack.duty, pack.period_s = pack.cycling(), 30.0
    recording = pack.run(3 * DAY_S, Fault("short", 3, 100.0, 0.0))
    logged = abs(recording.signals.current_a) > 1
    recording = replace(recording, signals=recording.signals[logged])
    (verdict,) = verdicts(recording)
    assert (verdict.kind, verdict.location) == ("short", 3)
    assert verdict.size == pytest.approx(100, rel=0.3)
    assert replay(recording, block_rows=333).verdicts == (verdict,)


def test_a_row_without_a_time_does_not_spoil_a_verdict():
    recording = with_set(driven(), slice(400, None), 6, 1.2)
    time_s = np.where(np.arange(900) == 100, np.nan, recording.signals.time_s)
    assert verdicts(changed(recording, time_s=time_s))[0].time_s == time_s[403]


@pytest.mark.parametrize("file", real_packs.HEALTHY.values())
def test_real_healthy_packs_are_quiet(data, file):
    assert not verdicts(real_packs.load(data / "packs" / file))


def test_the_real_failure_and_the_real_bad_leads_are_named(data):
    found = verdicts(recordings.read(data / "packs/ev_95s_failure/failure.csv.gz"))
    assert {54, 55, 62, 63, 64} <= {verdict.location for verdict in found}
    assert 8309 <= found[0].time_s <= 8320
    racer = data / "packs/fsae_84s_orion"
    assert places(recordings.read(racer / "resistive_joint.csv.gz")) == [("connection", 43)]
    assert places(recordings.read(racer / "lost_tap.csv.gz")) == [("voltage_sensor", 43)]


@pytest.mark.parametrize("decimals", [(3, 6), (2, 6), (3, 4), (1, 3)])
def test_the_real_shorts_survive_rounding(data, decimals):
    lab = recordings.read(data / "packs" / real_packs.LAB)
    current_a, voltage_v = map(np.round, (lab.signals.current_a, lab.signals.voltage_v), decimals)
    assert places(changed(lab, current_a=current_a, voltage_v=voltage_v)) == [("short", 3)] * 5


@pytest.mark.parametrize(
    ("name", "parallel", "expected"),
    [
        ("healthy_lfp_cycle", 1, []),
        ("healthy_lfp_solar", 1, []),
        ("healthy_balancing_leads", 1, []),
        ("healthy_balancing_paused", 3, []),
        ("short_lfp_constant_current", 1, [("short", 11)]),
        ("short_without_size", 1, [("short", 4)]),
        ("short_spme", 1, [("short", 3)]),
        ("loose_contact", 1, [("connection", 7)] * 3),
        ("open_cell_4p", 4, [("open_cell", 5)]),
        ("stuck_sensor", 1, [("voltage_sensor", 6)]),
        ("open_sense_wire", 1, [("voltage_sensor", 9), ("voltage_sensor", 10)]),
        ("leak_nmc_250_ohm", 1, [("short", 7)]),
        ("leak_lfp_40_ohm", 1, [("short", 12)]),
    ],
)
def test_packs_from_another_simulator(data, name, parallel, expected):
    path = data / f"cases/diagnosis/{name}.csv.gz"
    assert places(recordings.read(path, parallel=parallel)) == expected
