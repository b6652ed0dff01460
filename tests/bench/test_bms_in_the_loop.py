"""A BMS as the device under test: recorded, scored, and judged against expectations."""

import runpy
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import bench
import diagnosis
import recordings
from bench.api import RunOptions, plan_run
from bench.config.bench import Bench
from bench.control.executive import Executive
from bench.control.loop import ControlLoop
from bench.expectations import judge_expectations
from bench.rig.rig import Rig, hardware_rig
from bench.safety.safe_command import secure_and_describe
from bench.testing.fixtures import TrialBench, Trials
from bench.virtual.emulation import emulated_rig
from drivers import InstrumentError, RealClock, VirtualClock
from recordings import InputError
from recordings.can import SENT

pytest.importorskip("cantools")
EXAMPLES = Path(__file__).parents[2] / "examples"
DBC = Path(bench.__file__).with_name("benches") / "emulated-bms.dbc"
SHORT = {"kind": "short", "location": 5, "size": 1.0, "start_s": 4}
LOAD = {"sample_period_s": 0.5, "step": [{"current_a": -3, "duration_s": 20}]}
FLAG = {"signal": "CellSpread", "equals": 1}


def virtual(bms=None, **emulated):
    return bench.load_bench({"base": "virtual-bms", "bms": {"emulated": emulated, **(bms or {})}})


def results(recording):
    return [judgement.result for judgement in judge_expectations(recording)]


@pytest.fixture(scope="module")
def shorted(tmp_path_factory):
    out = tmp_path_factory.mktemp("bms") / "run.h5"
    expect = [FLAG | {"within_s": within_s} for within_s in (3, 0.6)]
    expect += [{"opens": True, "within_s": within_s} for within_s in (12, 10.6, 5)]
    expect += [{"opens": False}, FLAG | {"within_s": 1, "after": "connection"}]
    bench.run(LOAD | {"fault": [SHORT], "expect": expect}, "virtual-bms", out)
    return recordings.read(out)


def test_it_is_recorded_beside_the_logger_and_can_be_decoded_again(shorted):
    before_opening = shorted.signals.voltage_v[:-1]
    assert shorted.extras["bms_voltage_v"][:-1] == pytest.approx(before_opening, abs=0.002)
    assert shorted.extras["bms_current_a"][:-1] == pytest.approx(-3, abs=0.02)
    assert 0 <= shorted.extras["bms_age_s"].min() <= shorted.extras["bms_age_s"].max() <= 0.1001
    assert shorted.metadata["bms"]["dbc"] == DBC.read_text()
    status_s = [frame.time_s for frame in shorted.can_frames() if frame.id == 256]
    assert len(status_s) > 140 and np.diff(status_s) == pytest.approx(0.1)
    again = recordings.read(shorted.path, dbc=DBC)
    assert again.signals.voltage_v.shape == (len(status_s), 6) and again.faults == shorted.faults
    assert again.signals.voltage_v[-1] == pytest.approx(shorted.extras["bms_voltage_v"][-1])


def test_its_frames_outlive_a_copy(shorted, cli, tmp_path):
    assert cli("import", shorted.path, "--out", tmp_path / "copy.h5").code == 0
    assert list(recordings.read(tmp_path / "copy.h5").can_frames()) == list(shorted.can_frames())


def test_its_opening_is_an_outcome(shorted):
    assert (shorted.status, shorted.reason) == ("complete", "the BMS opened the circuit")
    flowed_s, gone_s = shorted.metadata["bms_opened_s"]
    assert flowed_s < 4 + 10.5 + 0.1 < gone_s == pytest.approx(flowed_s + 0.5)
    assert shorted.faults[0].released_s <= gone_s + 0.01


def test_a_result_near_its_deadline_is_undecided(shorted):
    flag, opening = ["passed", "undecided"], ["passed", "undecided", "failed", "failed"]
    assert results(shorted) == [*flag, *opening, "no such fault"]


def test_its_alarms_are_scored_and_reported(shorted, cli, tmp_path):
    for block_rows in (3, 4096):
        (outcome,) = diagnosis.replay(shorted, "bms", block_rows=block_rows).score.outcomes
        assert outcome.isolated and 0.5 <= outcome.delay_s <= 1
    assert (
        cli("replay", shorted.path, "--diagnoser", "bms", "--report", tmp_path / "r.html").code == 0
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ("Flag: CellSpread = 1", "Circuit open", "Cell06"))
    with pytest.raises(InputError, match=r"needs a run whose bench file has a \[\[bms.alarm"):
        diagnosis.replay(replace(shorted, metadata={}), "bms")


def test_a_flag_with_no_place_finds_but_does_not_isolate():
    alarms = {"alarm": [{"signal": "CellSpread", "kind": "short"}] * 2}
    recording = bench.run(LOAD | {"fault": [SHORT | {"end_s": 8}]}, virtual(alarms))
    score = diagnosis.replay(recording, "bms").score
    assert (score.found, score.isolated, score.false_alarms) == (1, 0, 0)
    assert score.outcomes[0].verdict.cleared_s == pytest.approx(8.1, abs=0.11)


def test_a_limit_still_aborts_a_run_in_which_the_bms_opens():
    contents = virtual(debounce_s=0, opens_after_s=0, period_s=0.05).contents()
    contents["limits"]["cell_min_v"] = 3.6
    with pytest.raises(bench.RunAborted, match=r"tripped.*cell_min_v") as aborted:
        bench.run(LOAD | {"fault": [SHORT | {"size": 0.1}]}, contents)
    assert aborted.value.recording.signals.current_a[-1] == 0


def test_hot_air_still_aborts_a_run_in_which_the_bms_opens(monkeypatch):
    def hot_once_tripped(loop, stopped):
        loop._chamber.air_c = 99.0
        return outcome(loop, stopped)

    outcome = ControlLoop.bms_outcome
    monkeypatch.setattr(ControlLoop, "bms_outcome", hot_once_tripped)
    with pytest.raises(bench.RunAborted, match=r"tripped.*air.*99"):
        bench.run(LOAD | {"fault": [SHORT]}, virtual(opens_after_s=1))


def test_expectations_are_refused_on_a_bench_with_no_bms():
    with pytest.raises(InputError, match=r"has no \[bms\]"):
        bench.run(LOAD | {"expect": [{"opens": False}]}, "virtual-2p6s")


def test_silence_makes_readings_stale_and_the_run_goes_on():
    recording = bench.run(LOAD, virtual(bugs="silence"))
    stale = np.isnan(recording.extras["bms_voltage_v"]).all(axis=1)
    assert (stale == (recording.signals.time_s >= 11)).all() and len(stale) == 40


@pytest.mark.parametrize(
    ("bug", "words"),
    [
        ((), None),
        ("late_flag", "failed: CellSpread is 1 within 2 s of the fault; it took 5.60 s"),
        ("stuck_reading", "failed: each cell reads within 5 mV of the logger; cell 2 was +"),
        ("silence", "failed: Contactor stays Closed; it went stale at 1"),
    ],
)
def test_the_example_tests_catch_each_bug(bug, words, tmp_path):
    failures = []
    for name, test in runpy.run_path(str(EXAMPLES / "test_bms.py")).items():
        if name.startswith("test_"):
            try:
                test(TrialBench(virtual(bugs=bug), Trials(tmp_path, name)))
            except (AssertionError, bench.RunAborted) as failure:
                failures.append(str(failure))
    assert words in "\n".join(failures) if words else not failures
    assert bug != "silence" or "the BMS is silent, and may have opened" in failures[0]


def test_expectations_decide_the_exit_code_and_the_junit_file(cli, tmp_path):
    (rig := tmp_path / "bench.toml").write_text(virtual(bugs="late_flag").to_toml())
    files = ("--out", tmp_path / "run.h5", "--junit", tmp_path / "junit.xml")
    outcome = cli("run", EXAMPLES / "bms_short.toml", "--bench", rig, *files, "--json")
    assert outcome.code == 1 and outcome.json()[0]["status"] == "complete"
    cases = ElementTree.parse(tmp_path / "junit.xml").findall("testcase[failure]")
    assert [case.get("name") for case in cases] == ["CellSpread is 1 within 2 s of the fault"]


def test_a_campaign_searches_for_each_diagnoser_and_judges_expectations(tmp_path):
    base = LOAD | {"expect": [FLAG | {"within_s": 2}, {"opens": False}]}
    (tmp_path / "base.toml").write_text(bench.load_experiment(base).to_toml())
    site = {"kind": "short", "location": 5, "start_s": 4}
    campaign = {
        "experiment": str(tmp_path / "base.toml"),
        "diagnosers": ["default", "bms"],
        "healthy": True,
        "sweep": [site | {"size": 50}],
        "search": [site | {"diagnoser": "bms", "size": {"min": 1, "max": 16}, "steps": 1}],
    }
    result = bench.run_campaign(campaign, "virtual-bms", tmp_path / "out", workers=1)
    (search,) = result.searches
    assert (search.diagnoser, search.found_size, search.missed_size) == ("bms", 1, 4)
    (unmet,) = result.unmet_expectations()
    assert not result.passed and "not in the 15.50 s that the run went on" in unmet
    failed = ElementTree.parse(tmp_path / "out/junit.xml").findall("testcase[failure]")
    assert "CellSpread is 1 within 2 s of the fault" in [case.get("name") for case in failed]
    assert "Expected of the BMS" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("bms", "expect", "words"),
    [
        ({"cells": "Cel01"}, [], "bms, cells: emulated-bms.dbc has no signal Cel01. Did you mean"),
        ({"cells": "Cell0[12]"}, [], "needs 6 signals here, and 2 match"),
        ({"current": "Cell01"}, [], "Cell01 is in V, which is no unit of current"),
        ({"closed_when": "Shut"}, [], "Contactor has no value called 'Shut'"),
        ({"send": [{"message": "KeepAlive", "signals": {}, "period_s": 1}]}, [], "Request"),
        ({}, [{"signal": "Nothing", "never_changes": True}], "expect 1: .* no signal Nothing"),
        ({}, [{"signal": "Contactor", "within_s": 1}], "give signal, equals and within_s"),
    ],
)
def test_wrong_names_are_refused_before_the_run(bms, expect, words):
    with pytest.raises(InputError, match=words):
        bench.run(LOAD | {"expect": expect}, virtual(bms))


def test_without_the_extra_one_line_says_what_to_install(cli, monkeypatch):
    monkeypatch.setattr("recordings.can.dbc.find_spec", lambda name: None)
    outcome = cli("check", "virtual-bms")
    assert outcome.code == 2 and outcome.err.count("\n") == 1
    assert 'pip install "packbench[can]"' in outcome.err


@contextmanager
def wired(bms=None, without=(), **emulated):
    """The real drivers and a real bench file, in virtual time. Yields what plays a run."""
    clock = VirtualClock()
    with emulated_rig(virtual(**emulated), clock) as served:
        table = virtual().contents()["bms"] | {"interface": "none", "channel": 0} | (bms or {})
        del table["emulated"]
        contents = {k: v for k, v in served.bench.contents().items() if k not in without}
        real = Bench.load(contents | {"bms": table})

        def play(experiment, **options):
            drivers = hardware_rig(real, clock).instruments
            rig = Rig(real, clock, drivers, served.pack, emulated_bms=served.bms)
            plan = plan_run(experiment, real, RunOptions(Path("unused.h5")))
            return Executive(plan, rig, RunOptions(**options)).execute()

        yield play, served


def test_as_the_only_logger_its_silence_ends_the_run():
    with wired(without=["logger"], bugs="silence") as (play, served):
        result = play(LOAD)
        assert not served.truth()["output_on"]
    recording = result.recording()
    assert result.status == "aborted" and "bms readings: channel cell 1 is invalid" in result.reason
    assert recording.signals.voltage_v[5] == pytest.approx(recording.extras["bms_voltage_v"][5])
    assert any("LIMITS REST ON THE BMS" in event.message for event in recording.events)


def test_an_opening_over_the_wire_leaves_the_rig_safe():
    with wired(under_v=3.9, opens_after_s=5) as (play, served):
        result = play(LOAD | {"fault": [SHORT | {"size": 6.1}]})
        assert (result.status, result.reason) == ("complete", "the BMS opened the circuit")
        assert result.recording().faults[0].released_s > 5
        assert not (served.truth()["output_on"] or served.truth()["active_faults"])


def test_a_trip_that_the_bms_did_not_cause_still_aborts():
    with wired() as (play, served):
        result = play(LOAD, on_sample=lambda s: s.time_s == 2 and served.leads.switch(False))
    assert result.status == "aborted" and "tester" in result.reason


def test_a_trip_while_the_bms_is_silent_aborts_and_says_so():
    with wired(bugs="silence") as (play, served):
        result = play(LOAD, on_sample=lambda s: s.time_s == 18 and served.leads.switch(False))
    assert result.status == "aborted" and "the BMS is silent" in result.reason


def test_a_wrong_dbc_is_caught_before_anything_is_energised(tmp_path):
    (wrong := tmp_path / "wrong.dbc").write_text(DBC.read_text().replace("(0.001,0)", "(0.01,0)"))
    with wired({"dbc": str(wrong)}) as (play, _), pytest.raises(InstrumentError) as refused:
        play(LOAD)
    assert "bms: Cell01 reads 39." in str(refused.value) and "wrong.dbc" in str(refused.value)


def test_a_reading_that_the_bms_marks_as_invalid_is_not_used():
    with pytest.raises(InstrumentError, match="it marks Cell01, Cell02"):
        bench.run(LOAD, virtual({"cells_valid": ["OverVoltage"] * 6}))


def test_a_python_can_client_hears_every_frame_and_sends_only_what_is_listed():
    send = [{"message": "KeepAlive", "signals": {"Request": 1}, "period_s": 0.1}]
    with emulated_rig(virtual({"send": send, "stale_s": 10}, filler_hz=500), RealClock()) as served:
        bms = hardware_rig(served.bench).bms
        bms.open()
        try:
            bms.begin_recording(0.0)
            for _ in range(3000):
                if bms.counts["heard"] > 300 and served.truth()["bms"]["frames_received"] > 2:
                    break
                RealClock().sleep_until(RealClock().now() + 0.01)
            assert bms.cells_v() == pytest.approx(served.pack.sensors()[:6], abs=0.002)
        finally:
            bms.close()
    frames = list(recordings.can.frames.unpack_frames([bms.take()[0]]))
    numbers = [int.from_bytes(frame.data, "little") for frame in frames if frame.id == 0x700]
    assert len(numbers) > 200 and numbers == list(range(len(numbers)))
    assert {(frame.id, frame.data) for frame in frames if frame.flags & SENT} == {(512, b"\1")}


def test_the_safe_state_needs_neither_the_dbc_nor_the_bus():
    clock, table = VirtualClock(), {"interface": "none", "channel": 0, "dbc": "gone.dbc"}
    with emulated_rig(virtual(), clock) as served:
        rig = hardware_rig(Bench.load(served.bench.contents() | {"bms": table}), clock)
        assert secure_and_describe(rig).startswith("the output is off")


def test_a_script_can_steer_a_run_with_a_bms():
    with bench.connect("virtual-bms", expect=[{"opens": False}]) as rig:
        rig.play({"current_a": -3, "duration_s": 5})
    assert results(rig.recording) == ["passed"]
    assert rig.recording.extras["bms_current_a"].min() == pytest.approx(-3)
