"""Real processes, really signalled, seen from outside through the emulator's state file.

How soon the rig is safe is measured by the `safe_state` benchmark. Here it is who made it so.
"""

import signal
import time

import pytest
import tomli_w

import bench
import recordings
from benchmarks._emulated import (
    SHORT_ON,
    emulation,
    has_ended,
    kill_with_children,
    side_process,
    wait_for,
)
from diagnosis import replay
from tests.platforms import needs_posix


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with emulation(tmp_path_factory.mktemp("rig")) as emulated:
        yield emulated


@pytest.fixture
def shorted(rig, tmp_path):
    """A run that has a short on, and its recording's path."""
    with rig.running(SHORT_ON | {"sample_period_s": 0.2}, out := tmp_path / "run.h5") as run:
        wait_for(lambda: rig.truth()["active_faults"] or run.poll() is not None)
        assert rig.truth()["output_on"], out.with_suffix(".log").read_text()
        yield run, out


@needs_posix("signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_even_repeated_aborts_safely(rig, shorted, name):
    run, out = shorted
    while not rig.is_safe():
        run.send_signal(getattr(signal, name))
        time.sleep(0.002)
    run.wait()
    recording = recordings.read(out)
    assert recording.status == "aborted" and name in recording.reason
    assert recording.events[-1].message == "reached, and read back"


@pytest.mark.parametrize(("act", "words"), [("kill", "was killed"), ("suspend", "hung")])
def test_the_guardian_outlives_the_controller(rig, shorted, act, words):
    run, out = shorted
    children = run.children()
    getattr(run, act)()
    wait_for(lambda: all(map(has_ended, children)))
    wait_for(rig.is_safe, 1)
    recording = recordings.read(out)
    assert recording.status == "interrupted" and len(recording.signals) >= 5
    assert words in recording.reason and "made safe" in recording.reason


def test_the_instruments_outlive_them_both(rig, shorted, cli):
    run, out = shorted
    kill_with_children(run)
    wait_for(rig.is_safe, 15)
    [info] = cli("info", out, "--json").json()
    assert info["status"] == "interrupted" and info["samples"] >= 5


def test_the_run_does_not_outlive_its_guardian(rig, shorted):
    run, out = shorted
    side_process(run, "bench.safety.guardian").kill()
    assert run.wait() == 1
    assert rig.is_safe() and "guardian" in recordings.read(out).reason


def test_a_second_run_is_locked_out_and_safe_stops_the_first(rig, shorted, cli, tmp_path):
    run, out = shorted
    (copy := tmp_path / "copy.toml").write_text(rig.bench.read_text())
    second = cli("run", out.with_suffix(".toml"), "--bench", copy, "--out", tmp_path / "second.h5")
    assert second.code == 2 and "in use" in second.err
    assert not (tmp_path / "second.h5").exists() and not rig.is_safe()
    copy.write_text(copy.read_text().replace("cell_max_v", "cell_max"))
    mistyped = cli("safe", copy)
    assert mistyped.code == 2 and "All the same, the output is off" in mistyped.err
    assert cli("safe", rig.bench).code == 0
    assert run.wait() == 1
    assert rig.is_safe() and "packbench safe" in recordings.read(out).reason


def test_check_reads_the_rig_and_prints_the_plan(rig, cli, tmp_path):
    (experiment := tmp_path / "e.toml").write_text(tomli_w.dumps(SHORT_ON))
    outcome = cli("check", rig.bench, experiment)
    assert outcome.code == 0
    for words in ("PSB", "LR8450", "CH1_6: 3.9", "pulse", "120 s", "-0.1 Ah", "by relay 1"):
        assert words in outcome.out


LEVEL_DIAGNOSER = """
from diagnosis import Verdict

class Level:
    said = False
    def __init__(self, pack): pass
    def update(self, block):
        rows, sensors = (block.voltage_v > 4.1).nonzero()
        if self.said or not len(rows):
            return []
        self.said = True
        return [Verdict("voltage_sensor", sensors[0] + 1, block.time_s[rows[0]])]
"""


def test_a_real_time_campaign_conditions_the_pack_and_live_equals_replay(rig, tmp_path, caplog):
    (tmp_path / "level.py").write_text(LEVEL_DIAGNOSER)
    diagnoser = f"{tmp_path / 'level.py'}:Level"
    base = {"sample_period_s": 0.1, "step": [{"current_a": -1, "duration_s": 2}]}
    (tmp_path / "base.toml").write_text(
        tomli_w.dumps(base | {"live": {"diagnoser": "level.py:Level"}})
    )
    sweep = {"kind": "voltage_sensor", "location": [2, 4], "size": 0.5, "start_s": 1}
    campaign = {
        "experiment": str(tmp_path / "base.toml"),
        "sweep": [sweep],
        "diagnosers": diagnoser,
    }
    campaign["conditioning"] = {"rest_s": 1, "until_c_rate": 0.2}
    result = bench.run_campaign(campaign, rig.bench, tmp_path / "out")
    assert caplog.messages[0].startswith("Estimate: 2 runs")
    assert result.to_json()["score"]["found"] == 2
    [conditioning] = map(recordings.read, tmp_path.glob("out/conditioning/*.h5"))
    assert conditioning.extras["charge_ah"].max() > 1 * 1.9 / 3600
    for row in result.rows:
        recording = recordings.read(tmp_path / "out" / row.recording)
        [replayed] = replay(recording, diagnoser).verdicts
        assert recording.metadata["live_verdicts"] == [vars(replayed) | {"candidates": []}]
