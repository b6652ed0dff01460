"""Whole runs on the virtual benches."""

import pickle
import tomllib

import numpy as np
import pytest

import bench
import profiles
import recordings
from tests.bench.rigs import REST, SHORT

ONE_CELL = {"base": "virtual-2p6s", "pack": {"series": 1, "parallel": 1, "sensing": "cell"}}


def run(*steps, on="virtual-2p6s", faults=(), **top):
    return bench.run({"step": list(steps), "fault": list(faults), **top}, on)


def aborted(*steps, **options):
    with pytest.raises(bench.RunAborted, match="safe state") as stopped:
        run(*steps, **options)
    assert str(pickle.loads(pickle.dumps(stopped.value))) == str(stopped.value)
    assert stopped.value.recording.status == "aborted"
    return stopped.value.recording


def test_a_profile_repeats_to_fill_its_step_on_an_exact_grid():
    recording = run({"profile": "dst", "peak_a": 10, "duration_s": 500}, REST)
    wanted_a = np.r_[profiles.cycle("dst").scaled(10).at(np.arange(500)), np.zeros(10)]
    assert recording.status == "complete"
    assert recording.signals.time_s.tolist() == list(range(510))
    assert recording.signals.current_a == pytest.approx(wanted_a, abs=0.05)
    assert recording.extras["charge_ah"][-1] == pytest.approx(wanted_a.sum() / 3600, rel=0.01)


def test_the_seed_decides_a_virtual_run():
    first, again, other = (
        bench.run({"step": [REST]}, "virtual-2p6s", seed=seed).signals.voltage_v
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_constant_power_holds_as_the_voltage_falls():
    signals = run({"power_w": -150, "duration_s": 300}).signals
    assert (signals.current_a * signals.pack_voltage_v)[5:] == pytest.approx(-150, rel=0.005)


def test_cc_cv_ends_when_the_current_has_tapered():
    recording = run({"c_rate": 1, "hold_cell_v": 4.05, "until_c_rate": 0.1}, on=ONE_CELL, soc=0.5)
    signals = recording.signals
    assert signals.current_a[0] == pytest.approx(3.2, abs=0.03)
    assert signals.current_a[-1] <= 0.32 < signals.current_a[-2]
    assert signals.voltage_v.max() == pytest.approx(4.05, abs=0.003)
    assert (recording.extras["clipped"][[0, -1]] == [0, 1]).all()


def test_steps_end_on_voltage_and_on_charge():
    recording = run({"c_rate": -2, "until_cell_v": 3.6}, {"c_rate": 1, "until_ah": 0.1})
    lowest_v = recording.signals.voltage_v.min(axis=1)[recording.extras["step"] == 1]
    assert lowest_v[-1] <= 3.6 < lowest_v[-2]
    assert (recording.extras["step"] == 2).sum() == pytest.approx(0.1 / 6.4 * 3600, abs=1)


def test_a_discharge_to_the_very_edge_of_the_window_ends_there():
    recording = run({"c_rate": -1, "until_cell_v": 2.75}, on=ONE_CELL, soc=0.1)
    assert recording.signals.voltage_v[-1, 0] == pytest.approx(2.75, abs=0.002)


def test_a_group_repeats():
    pulse = [{"current_a": -2, "duration_s": 2}, {"rest": True, "duration_s": 1}]
    assert run({"step": pulse, "repeat": 3}).extras["setpoint_a"].tolist() == [-2, -2, 0] * 3


def test_sparse_rows_do_not_thin_the_load():
    step = {"profile": "fuds", "peak_a": 10, "duration_s": 601}
    sparse, dense = run(step, sample_period_s=30), run(step)
    assert sparse.signals.time_s.tolist() == list(range(0, 601, 30))
    assert sparse.extras["charge_ah"][-1] == dense.extras["charge_ah"][-1]


def test_regeneration_near_full_charge_is_clipped_and_recorded():
    recording = run({"profile": "us06", "peak_a": 15, "duration_s": 60}, soc=0.99)
    assert recording.extras["clipped"].any()
    assert recording.signals.voltage_v.max() == pytest.approx(4.2, abs=0.003)


@pytest.mark.parametrize(
    ("limits", "step", "words"),
    [
        ({"max_c": 26}, {"c_rate": -3, "duration_s": 900}, "max_c"),
        ({"cell_min_v": 3.7}, {"c_rate": -1, "duration_s": 3000}, "voltage limit in step 1. End"),
    ],
)
def test_a_limit_stops_the_run(limits, step, words):
    recording = aborted(step, on={"base": "virtual-2p6s", "limits": limits})
    assert words in recording.reason
    assert [event.kind for event in recording.events[-2:]] == ["abort", "safe_state"]


def test_the_sample_that_crosses_a_limit_is_kept_even_between_rows():
    hard_short = SHORT | {"size": 0.01}
    recording = aborted({**REST, "duration_s": 100}, faults=[hard_short], sample_period_s=30)
    assert "voltage 5" in recording.reason and "cell_min_v" in recording.reason
    assert recording.signals.time_s.tolist() == [0, 5]
    assert recording.faults[0].released_s is not None


def test_an_overcharged_cell_stops_the_run_though_the_pack_is_inside_its_window():
    soars = {"kind": "cell_ocv", "location": 6, "size": 0.9, "start_s": 0.005}
    recording = aborted({"sine_a": 1, "duration_s": 0.01}, on="virtual-mmc", faults=[soars])
    assert "voltage 6" in recording.reason and "cell_max_v" in recording.reason


def test_a_stuck_bypass_trips_the_cell_current_limit():
    stuck = {"kind": "bypass_leak", "location": 1, "size": 0.04, "start_s": 3}
    assert "current" in aborted(REST, on="virtual-2s3p", faults=[stuck]).reason


def test_a_sensor_fault_is_added_in_software_and_fools_no_limit():
    bias = {
        "kind": "voltage_sensor",
        "location": 2,
        "size": 1.0,
        "start_s": 2,
        "ramp_s": 4,
        "end_s": 8,
    }
    recording = run(REST, faults=[bias])
    added = recording.signals.voltage_v - recording.extras["true_voltage_v"]
    assert added[:, 1] == pytest.approx([0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 0, 0])
    assert not np.delete(added, 1, axis=1).any()


def test_an_intermittent_fault_is_an_episode_a_burst():
    recording = run({**REST, "duration_s": 20}, faults=[SHORT | {"every_s": 6, "for_s": 2}])
    assert [(f.start_s, f.end_s) for f in recording.faults] == [(5, 7), (11, 13), (17, 19)]
    volts = recording.signals.voltage_v[:, 4]
    assert np.flatnonzero(volts < volts[0] - 0.004).tolist() == [5, 6, 11, 12, 17, 18]


def test_a_ramped_short_grows_in_conductance():
    volts = run(REST, faults=[SHORT | {"size": 1, "start_s": 1, "ramp_s": 4}]).signals.voltage_v
    drops = volts[0, 4] - volts[1:5, 4]
    assert drops / drops[-1] == pytest.approx([0.25, 0.5, 0.75, 1], abs=0.05)


def test_scheduled_switch_states_are_made_and_recorded():
    load = {"current_a": -3, "duration_s": 2}
    steps = load, {**load, "switches": "AOA-BBB"}, load, {**load, "switches": "BBB-AOO"}
    signals = run(*steps, on="virtual-2s3p").signals
    assert signals.switches[::2].tolist() == [
        [1] * 6, [1, 0, 1, -1, -1, -1], [1, 0, 1, -1, -1, -1], [-1, -1, -1, 1, 0, 0],
    ]  # fmt: skip
    assert signals.cell_current_a[-1] == pytest.approx([0, 0, 0, -3, 0, 0], abs=0.03)
    assert signals.pack_voltage_v[2] == pytest.approx(signals.pack_voltage_v[0] / 2, abs=0.1)


def test_the_converter_arm_makes_a_staircase_and_every_submodule_takes_a_turn():
    signals = run({"sine_a": 10, "duration_s": 0.12}, on="virtual-mmc").signals
    levels = signals.switches.sum(axis=1)
    assert set(levels) == set(range(-6, 7))
    assert signals.pack_voltage_v == pytest.approx(levels * 4.07, abs=1.0)
    assert np.ptp(np.abs(signals.switches).mean(axis=0)) < 0.01


def test_the_recording_explains_itself(tmp_path):
    text = '# a comment\ntitle = "T"\n[[step]]\nrest = true\nduration_s = 9\n'
    (tmp_path / "e.toml").write_text(text)
    bench.run(tmp_path / "e.toml", "virtual-2p6s", tmp_path / "new" / "run.h5", seed=4)
    recording = recordings.read(tmp_path / "new" / "run.h5")
    assert recording.metadata["experiment_toml"] == text
    assert tomllib.loads(recording.metadata["bench_toml"])["pack"]["series"] == 6
    assert recording.metadata["seed"] == 4
    assert recording.metadata["simulation"]["noise_v"] == 1e-4
    assert "packbench" in recording.metadata["versions"]
    assert recording.faults == ()


def test_a_recording_is_overwritten_only_by_force(cli, tmp_path):
    (out := tmp_path / "run.h5").write_text("precious")
    (experiment := tmp_path / "e.toml").write_text("[[step]]\nrest = true\nduration_s = 9\n")
    command = "run", experiment, "--bench", "virtual-2p6s", "--out", out, "--json"
    assert cli(*command).code == 2
    assert out.read_text() == "precious"
    [printed] = cli(*command, "--force").json()
    assert (printed["status"], printed["samples"]) == ("complete", 9)


def test_a_named_live_verdict_ends_the_run():
    step = {"profile": "fuds", "peak_a": 12.8, "duration_s": 900}
    recording = run(step, faults=[SHORT | {"start_s": 400}], live={"stop_on": "short"})
    assert recording.status == "complete"
    assert "verdict short at 5" in recording.reason
    assert recording.signals.time_s[-1] == recording.metadata["live_verdicts"][0]["time_s"] < 410


def test_a_broken_live_diagnoser_stops_only_a_run_that_relies_on_it(tmp_path):
    source = "class D:\n def __init__(self, pack): pass\n def update(self, block): 1 / 0\n"
    (tmp_path / "broken.py").write_text(source)
    live = {"diagnoser": f"{tmp_path / 'broken.py'}:D"}
    assert any("ZeroDivisionError" in event.message for event in run(REST, live=live).events)
    assert "ZeroDivisionError" in aborted(REST, live=live | {"stop_on": "any"}).reason
