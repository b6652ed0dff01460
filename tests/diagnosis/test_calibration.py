import tomllib
from dataclasses import replace

import numpy as np
import pytest

import bench
from diagnosis import Pack, calibrate, load_cell, make_diagnoser, replay
from diagnosis.calibration.capacity import module_capacities_ah
from diagnosis.calibration.file import Calibration, load_calibration
from recordings import InputError, Layout, Signals
from tests.diagnosis.residual.runs import altered, fault, named, run

NOISY = {"base": "virtual-2p6s", "simulation": {"noise_v": 1e-3}}
US06 = {"profile": "us06", "peak_a": 20, "duration_s": 150}
SHUNTS_OFF_A = [0.04, 0.05, 0.03, -0.02, 0, 0.01]


def fuds(*faults, seed, rig=NOISY, duration_s=1200):
    step = {"profile": "fuds", "peak_a": 12.8, "duration_s": duration_s}
    return bench.run({"step": [step], "fault": list(faults)}, rig, seed=seed)


def module_run(*faults, steps=(US06,)):
    recording = run(*faults, steps=steps, simulation={"contact_ohm": 4e-3})
    return altered(recording, cell_current_a=recording.signals.cell_current_a + SHUNTS_OFF_A)


@pytest.fixture(scope="module")
def of_pcc():
    return calibrate(fuds(seed=1), "pcc")


@pytest.fixture(scope="module")
def of_residual():
    return calibrate(module_run(), "residual")


def test_calibrated_pcc_finds_a_short_in_noise_and_nothing_else(of_pcc):
    shorted = fuds(fault("short", 5, 6.1, 700), seed=2)
    score = replay(shorted, calibration=of_pcc.calibration).score
    assert (score.found, score.false_alarms) == (1, 0)
    assert replay(shorted, "pcc").score.false_alarms > 3
    assert 0.004 < of_pcc.smallest_step_v < 0.015
    assert not [warning for warning in of_pcc.warnings if "capacities" not in warning]


def test_the_papers_quantities_follow_the_pack(of_pcc):
    options = of_pcc.calibration.pcc
    assert options.resistance_ohm == pytest.approx([0.022] * 6, rel=0.15)
    assert options.open_min_ohm < 0.022 < options.open_max_ohm
    assert options.step_v == pytest.approx(0.0045, rel=0.3)
    spread_v, lowest, _ = of_pcc.envelope.T
    assert (np.polyval(options.threshold_cubic, spread_v) < lowest).all()
    assert 0.9 < options.pack_threshold < 1


def test_one_coefficient_that_falls_alone_is_a_warning_only_if_asked_for():
    recording = fuds(seed=0, rig="virtual-2p6s", duration_s=600)
    voltage_v = recording.signals.voltage_v.copy()
    voltage_v[450:] += 0.0012 * np.arange(6)  # Only sensors 6 and 1 step far apart.
    stepped = altered(recording, voltage_v=voltage_v)
    (warning,) = replay(stepped, "pcc", options={"warn": True}).observations
    assert (warning.kind, warning.location) == ("coefficient_warning", 6)
    assert 450 <= warning.time_s < 530
    assert not replay(stepped, "pcc").observations


def test_calibrated_pcc_sees_through_a_split_scan():
    def scanned(recording):
        voltage_v = recording.signals.voltage_v.copy()
        for start in range(400, 700, 50):
            late = slice(None, 1 + (start - 400) // 50)
            voltage_v[start : start + 50, late] = recording.signals.voltage_v[
                start - 1 : start + 49, late
            ]
        return altered(recording, voltage_v=voltage_v)

    healthy, shorted = (
        scanned(fuds(*faults, seed=0, rig="virtual-2p6s", duration_s=800))
        for faults in ([], [fault("short", 4, 2, 480)])
    )
    result = calibrate(healthy, "pcc")
    assert result.calibration.pcc.scan_skew == "expect"
    score = replay(shorted, calibration=result.calibration).score
    assert (score.found, score.false_alarms) == (1, 0)
    assert replay(shorted, "pcc").score.false_alarms > 3
    by_rows = replay(shorted, calibration=result.calibration, block_rows=7)
    assert by_rows.score.outcomes == score.outcomes


def test_each_modules_capacity_is_measured():
    cell, time_s = load_cell("nca-3200"), np.arange(3000.0)
    current_a, capacity_ah = -3 + 2 * np.sin(time_s / 20), np.array([6.4, 5.5, 6.0])
    soc = 0.9 + np.cumsum(current_a)[:, None] / 3600 / capacity_ah
    signals = Signals(time_s, cell.ocv(soc) + 0.03 * current_a[:, None], current_a)
    assert module_capacities_ah(cell, 2, [signals]) == pytest.approx(capacity_ah, rel=0.01)
    assert module_capacities_ah(cell, 2, [signals[:500]]) == []


def test_calibrated_residual_finds_a_leak_in_the_first_row(of_residual):
    leaking = module_run(fault("bypass_leak", 2, 40, 0), steps=[{**US06, "duration_s": 40}])
    (verdict,) = replay(leaking, calibration=of_residual.calibration).verdicts
    assert ("bypass_leak", 2) in named(verdict)
    assert (verdict.onset_s, verdict.size) == (0, pytest.approx(40, rel=0.1))
    assert not replay(leaking).verdicts


def test_a_state_that_was_not_calibrated_is_no_fault(of_residual):
    states = ("AAA-AAA", "AOO-AAA", "BOO-OAA")
    steps = [{"current_a": -6, "duration_s": 12, "switches": state} for state in states]
    assert of_residual.calibration.residual.rig.states == ("AAA-AAA",)
    assert not replay(module_run(steps=steps), calibration=of_residual.calibration).verdicts


def test_short_and_unhealthy_runs_are_warned_of(of_residual):
    assert [warning.partition(":")[0] for warning in of_residual.warnings] == ["too short"]
    unlabelled = replace(fuds(fault("short", 5, 2, 300), seed=1, duration_s=400), faults=None)
    assert "a short is diagnosed at 5" in calibrate(unlabelled, "pcc").warnings[0]
    assert "too short" in calibrate(unlabelled, "pcc", until_s=290).warnings[0]


@pytest.mark.parametrize("fixture", ["of_pcc", "of_residual"])
def test_the_file_holds_all_of_it(fixture, request, tmp_path):
    calibration = request.getfixturevalue(fixture).calibration
    own_cell = replace(load_cell(calibration.cell), capacity_ah=2.0).to_dict()
    for each in (calibration, calibration.model_copy(update={"cell": own_cell})):
        (tmp_path / "c.toml").write_text(each.to_toml())
        loaded = load_calibration(tmp_path / "c.toml")
        assert loaded.options(each.diagnoser) == each.options(each.diagnoser)
        assert loaded.applied_to(Pack(each.layout)) == each.applied_to(Pack(each.layout))


@pytest.mark.parametrize(
    ("choice", "pack", "message"),
    [
        ("residual", Pack(Layout(6, 2, "crossover")), "is for pcc, not residual"),
        (None, Pack(Layout(8, 2, "crossover")), "is for a 6s2p .* but this is a 8s2p"),
        (None, Pack(Layout(6, 2, "crossover"), load_cell("mmc-cell")), "made with the cell nca"),
    ],
)
def test_a_calibration_is_refused_for_anything_else(of_pcc, choice, pack, message):
    with pytest.raises(InputError, match=message):
        make_diagnoser(choice, pack, calibration=of_pcc.calibration)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("threshold =", "treshold =", "Did you mean threshold"),
        ("contact_resistance", "contact_resistence", "Did you mean contact_resistance"),
        ("positive_busbar = [", "positive_busbar = [0, ", "should have 6 values"),
        ("AAA-AAA", "AAA", "not a switch state"),
    ],
)
def test_a_mistake_in_the_file_is_named(of_residual, old, new, message):
    contents = tomllib.loads(of_residual.calibration.to_toml().replace(old, new))
    with pytest.raises(InputError, match=message):
        replay(of_residual.replays[0][0], calibration=Calibration.checked(contents, "c.toml"))
