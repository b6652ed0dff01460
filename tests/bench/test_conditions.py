"""Faults on conditions, steps that end on them, pauses, and starting again part way."""

import csv
import json
import sys

import numpy as np
import pytest
import tomli_w

import bench
from bench.api import RunOptions, plan_run, record
from bench.safety.operator import Pause
from packbench import InputError, read
from tests.bench.wired import messages

SHORT = {"kind": "short", "location": 5, "size": 9.1}
STEPS = [
    {"rest": True, "duration_s": 20},
    {"name": "drive", "profile": "dst", "peak_a": 12, "duration_s": 300},
    {"name": "cool down", "rest": True, "duration_s": 20},
]


def run(*faults, steps=STEPS, **options):
    return bench.run({"step": steps, "fault": list(faults)}, "virtual-2p6s", **options)


@pytest.mark.parametrize(
    ("when", "holds"),
    [
        ({"step": 2}, lambda r: r.extras["step"] == 2),
        ({"step": "drive"}, lambda r: r.extras["step"] == 2),
        ({"soc_below": 0.799}, lambda r: 0.8 + r.extras["charge_ah"] / 6.4 < 0.799),
        ({"cell_below_v": 3.8}, lambda r: r.signals.voltage_v.min(axis=1) < 3.8),
        ({"discharge_above_a": 10}, lambda r: r.signals.current_a < -10),
        ({"charge_above_a": 1, "step": 2}, lambda r: r.signals.current_a > 1),
    ],
)
def test_times_count_from_the_first_sample_at_which_the_condition_holds(when, holds):
    recording = run(SHORT | {"when": when, "start_s": 5, "end_s": 25})
    first_s = recording.signals.time_s[holds(recording)][0]
    [short] = recording.faults
    assert first_s >= 20
    assert (short.start_s, short.end_s, short.commanded_s) == (
        first_s + 5,
        first_s + 25,
        first_s + 5,
    )


def test_with_no_start_it_comes_at_once():
    by_step = SHORT | {"when": {"step": 2}}
    by_current = SHORT | {"location": 1, "when": {"discharge_above_a": 10}}
    recording = run(by_step, by_current)
    seen_s = recording.signals.time_s[recording.signals.current_a < -10][0]
    assert [fault.start_s for fault in recording.faults] == [20, seen_s + 1]


def test_a_condition_that_never_holds_or_finds_its_place_taken_is_not_injected():
    never = SHORT | {"when": {"soc_below": 0.1}}
    taken = SHORT | {"when": {"step": 2}}
    reasons = [f.not_injected for f in run(SHORT | {"start_s": 1}, never, taken).faults]
    assert reasons[0] is None and "another of its kind" in reasons[1]
    assert "soc_below = 0.1, never held" in reasons[2]


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ({"step": "driv"}, "no step 'driv'. Did you mean drive"),
        ({"step": 4}, "no step 4"),
        ({}, "give a condition"),
        ({"soc_below": 50}, "fraction"),
    ],
)
def test_a_bad_condition_is_refused(when, message):
    with pytest.raises(InputError, match=f"fault 1, when.*{message}"):
        run(SHORT | {"when": when})


def test_a_campaign_sweeps_conditions(tmp_path):
    (tmp_path / "base.toml").write_text(tomli_w.dumps({"step": STEPS}))
    whens = [{"step": 2}, {"soc_below": 0.79}]
    campaign = {"experiment": "base.toml", "operator": "Day shift"}
    campaign["sweep"] = [SHORT | {"when": whens, "start_s": 60, "duration_s": 30}]
    (tmp_path / "c.toml").write_text(tomli_w.dumps(campaign))
    result = bench.run_campaign(tmp_path / "c.toml", "virtual-2p6s", tmp_path / "out", workers=1)
    rows = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    assert [row["when"] for row in rows] == ["step = 2", "soc_below = 0.79"]
    assert result.to_json()["score"]["faults"] == 2
    assert "Day shift" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    (tmp_path / "c.toml").write_text(tomli_w.dumps(campaign | {"operator": "Night shift"}))
    assert bench.run_campaign(tmp_path / "c.toml", "virtual-2p6s", tmp_path / "out").skipped == 2


def test_steps_set_the_chamber_and_end_on_temperature_and_charge():
    steps = [
        {"rest": True, "chamber_c": 35, "until_above_c": 30},
        {"rest": True, "chamber_c": 20, "until_below_c": 27},
        {"c_rate": -1, "until_soc": 0.78},
    ]
    recording = run(steps=steps)
    hottest, step = recording.signals.temperature_c.max(axis=1), recording.extras["step"]
    warming, cooling = hottest[step == 1], hottest[step == 2]
    assert warming[-1] >= 30 > warming[:-1].max() and cooling[-1] <= 27 < cooling[:-1].min()
    assert np.count_nonzero(step == 3) == pytest.approx(72, abs=2)
    assert messages(recording, "chamber") == ["set to 35 C", "set to 20 C"]


def test_a_discharge_is_clipped_at_the_lowest_cell_and_goes_on():
    step = {"profile": "dst", "peak_a": 12, "duration_s": 720}
    free = run(steps=[step]).signals.voltage_v.min()
    recording = run(steps=[step | {"clip_cell_v": 3.75}])
    assert free < 3.7 and recording.signals.voltage_v.min() == pytest.approx(3.75, abs=0.01)
    assert len(recording.signals) == 720 and recording.extras["clipped"].any()


def steered(experiment, actions, over_wire=False):
    """`actions` maps the time of a sample to what the operator then does."""

    def operate(sample):
        if (action := actions.get(sample.time_s)) == "skip":
            options.operator.skips.append("a test")
        elif action:
            options.operator.pause = Pause(action == "pause", "a test")

    options = RunOptions(on_sample=operate, over_wire=over_wire)
    return record(plan_run(experiment, "virtual-2p6s", options), options)


@pytest.mark.parametrize("over_wire", [False, True])
def test_a_pause_stops_the_load_the_faults_and_the_plans_clock(over_wire):
    later = {"kind": "voltage_sensor", "location": 1, "size": 0.1, "start_s": 50, "end_s": 55}
    experiment = {
        "step": [{"profile": "dst", "peak_a": 12, "duration_s": 60}],
        "fault": [SHORT | {"start_s": 20, "end_s": 40}, later],
    }
    plain = steered(experiment, {})
    recording = steered(experiment, {29: "pause", 39: "resume"}, over_wire)
    setpoints = recording.extras["setpoint_a"]
    assert np.abs(recording.signals.current_a[30:40]).max() < 0.02
    assert np.delete(setpoints, slice(30, 40)).tolist() == plain.extras["setpoint_a"].tolist()
    assert [(f.start_s, f.end_s) for f in recording.faults] == [(20, 30), (40, 50), (60, 65)]
    assert 30 <= recording.faults[0].released_s < 31
    assert messages(recording, "pause") == ["paused by a test"] and messages(recording, "resume")


def test_a_pause_does_not_pass_for_the_end_of_a_taper():
    hold = {"c_rate": 0.5, "hold_cell_v": 4.2, "until_c_rate": 0.05, "duration_s": 20}
    assert len(steered({"step": [hold]}, {5: "pause", 10: "resume"}).signals) == 25


def test_a_skip_ends_the_step():
    recording = steered({"step": STEPS}, {24: "skip"})
    assert np.bincount(recording.extras["step"].astype(int)).tolist() == [0, 20, 5, 20]
    assert messages(recording, "skip") == ["step 2 was skipped by a test"]


@pytest.mark.parametrize("step", [2, "drive"])
def test_starting_again_keeps_the_chamber_and_each_faults_place(step):
    steps = [STEPS[0] | {"chamber_c": 30}, *STEPS[1:]]
    times = [(1, 5, 10), (2, 15, 30), (3, 100, 110)]
    faults = [SHORT | {"location": at, "start_s": on, "end_s": off} for at, on, off in times]
    recording = run(*faults, SHORT | {"when": {"step": 3}}, steps=steps, from_step=step)
    assert (recording.extras["step"][0], recording.metadata["from_step"]) == (2, 2)
    assert recording.signals.ambient_c[0] == pytest.approx(30)
    kept = [(f.location, f.start_s, f.end_s) for f in recording.faults]
    assert kept == [(2, 0, 10), (3, 80, 90), (5, 300, None)]


def test_starting_again_refuses_a_time_that_is_no_longer_known():
    steps = [{"c_rate": -1, "until_cell_v": 3.7}, *STEPS]
    with pytest.raises(InputError, match=r"fault 1: .*not known now"):
        run(SHORT | {"start_s": 100}, steps=steps, from_step=2)
    with pytest.raises(InputError, match=r"no step 9 to start from\. Choose 1 to 4"):
        run(steps=steps, from_step=9)


TELL = "import sys; open('told.jsonl', 'a').write(sys.stdin.read()); print(sys.argv[1])"


def notifying(folder, *command):
    table = {"base": "virtual-2p6s", "notify": {"command": list(command)}}
    (folder / "rig.toml").write_text(tomli_w.dumps(table))
    return folder / "rig.toml"


def told(folder):
    return [json.loads(line) for line in (folder / "told.jsonl").read_text().splitlines()]


def test_the_notify_command_gets_each_outcome_as_data_and_no_shell(tmp_path, cli):
    rig = notifying(tmp_path, sys.executable, "-c", TELL, "$(touch shell); touch shell")
    empties = {"soc": 0.02, "step": [STEPS[0], {"c_rate": -2, "duration_s": 900}]}
    (tmp_path / "e.toml").write_text(tomli_w.dumps(empties))
    aborted = cli("run", tmp_path / "e.toml", "--bench", rig, "--out", tmp_path / "r.h5")
    assert aborted.code == 1 and "--from-step 2" in aborted.err
    (tmp_path / "e.toml").write_text(tomli_w.dumps({"step": STEPS[:1]}))
    (tmp_path / "c.toml").write_text('experiment = "e.toml"\nhealthy = true\nseeds = 2')
    bench.run_campaign(tmp_path / "c.toml", rig, tmp_path / "out", workers=1)
    one, campaign = told(tmp_path)
    assert (one["what"], one["status"], one["safe"], one["step"]) == ("run", "aborted", True, 2)
    assert (campaign["what"], campaign["runs"], campaign["passed"]) == ("campaign", 2, True)
    assert not (tmp_path / "shell").exists()


def test_a_notify_command_that_fails_is_a_warning_only(tmp_path, caplog):
    recording = bench.run({"step": STEPS[:1]}, notifying(tmp_path, "python tell.py"))
    assert recording.status == "complete"
    assert "there is no program" in caplog.text and "the command failed" in caplog.text


def test_provenance_is_given_by_key_or_by_option(tmp_path, cli):
    (tmp_path / "e.toml").write_text(tomli_w.dumps({"operator": "A", "notes": "=1", "step": STEPS}))
    out, options = tmp_path / "r.h5", ("--operator", "B", "--sample-id", "P-7")
    assert (
        cli("run", tmp_path / "e.toml", "--bench", "virtual-2p6s", "--out", out, *options).code == 0
    )
    metadata = read(out).metadata
    assert [metadata[key] for key in ("operator", "sample_id", "notes")] == ["B", "P-7", "=1"]


def test_the_live_diagnoser_takes_options():
    live = {"diagnoser": "pcc", "options": {"window": 60}}
    assert bench.run({"step": STEPS[:1], "live": live}, "virtual-2p6s").status == "complete"
    with pytest.raises(InputError, match="Did you mean window"):
        bench.run({"step": STEPS[:1], "live": live | {"options": {"widow": 60}}}, "virtual-2p6s")
