"""A result says what really happened: what was missed, not injected, not seen, or not saved."""

import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tomli_w

import bench
import diagnosis
import recordings
from bench.campaigns.jobs import Job
from recordings import InputError
from tests.bench.rigs import REST, SHORT
from tests.bench.wired import LOAD, SHORTED, messages, wired
from tests.platforms import needs_posix

CONNECTION = {"kind": "connection", "location": 3, "size": 0.0151, "start_s": 5}
STEADY = {"current_a": -3, "duration_s": 20}
ENDS_EARLY = {"soc": 0.2, "step": [{"c_rate": -1, "until_cell_v": 3.2}]}


def saved(path, contents):
    path.write_text(tomli_w.dumps(contents))
    return path


def campaign_files(folder):
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    return rows, (folder / "junit.xml").read_text(), (folder / "report.html").read_text("utf-8")


class TestMissedSamples:
    def test_they_are_warned_of_and_counted_everywhere(self, cli, tmp_path, caplog):
        with wired() as rig:
            recording = rig.run({"step": [STEADY]}, {5: rig.stall(2.8)}, out := tmp_path / "r.h5")
        assert len(recording.signals) == 18 and "2 of 8 samples were missed" in caplog.text
        assert cli("info", out, "--json").json()[0]["missed_samples"] == 2
        assert "missed samples:  2" in cli("info", out).out
        assert "samples were missed" in cli("replay", out).err
        bench.write_report(page := tmp_path / "r.html", recording)
        assert "2 of 20<" in page.read_text("utf-8").partition(">Signals</h2>")[0]

    def test_those_at_the_very_end_count_too(self):
        with wired() as rig:
            recording = rig.run({"step": [STEADY]}, {17: rig.stall(3.5)})
        assert (len(recording.signals), recording.metadata["missed_samples"]) == (18, 2)

    def test_a_tick_between_rows_is_no_sample(self):
        with wired() as rig:
            recording = rig.run({"step": [STEADY], "sample_period_s": 10}, {0: rig.stall(2.8)})
        assert recording.metadata["missed_samples"] == 0 and messages(recording, "gap")

    def test_a_logger_that_turns_slow_does_not_end_as_complete(self):
        with wired() as rig:
            slow = {1: lambda: setattr(rig.emulators["logger"], "reply_s", 0.4)}
            recording = rig.aborted({"step": [STEADY], "sample_period_s": 0.1}, slow)
        assert "max_missed_share" in recording.reason and recording.signals.time_s[-1] < 6

    def test_an_earlier_release_s_file_has_its_count(self, cli, tmp_path):
        whole = bench.run({"step": [REST]}, "virtual-2p6s")
        metadata = {k: v for k, v in whole.metadata.items() if k != "missed_samples"}
        holed = recordings.Recording(
            whole.signals[np.r_[:3, 7:10]], whole.layout, metadata=metadata
        )
        recordings.write(holed, tmp_path / "old.h5")
        assert cli("info", tmp_path / "old.h5", "--json").json()[0]["missed_samples"] == 4


class TestTimes:
    def test_each_scan_has_the_time_at_which_it_was_taken(self):
        with wired(logger={"reply_s": 0.2}) as rig:
            lost = {9: rig.strike("logger", "missing_reply", 1, 0.3)}
            recording = rig.run({"step": [STEADY]}, {4: rig.stall(0.9)} | lost)
        after_s = recording.extras["scanned_s"] - recording.signals.time_s
        assert after_s[[3, 5, 6]] == pytest.approx([0.3, 0.72, 0.3], abs=0.1)
        assert recording.extras["scan_length_s"][3] == pytest.approx(0.2)
        assert np.isnan(after_s).nonzero()[0].tolist() == [10]

    def test_a_fault_left_on_is_released_when_the_safe_state_reads_it_back(self):
        with wired() as rig:
            rig.emulators["logger"].respond = slow_to_stop(rig)
            [fault] = rig.run({"step": [STEADY], "fault": [CONNECTION]}).faults
        assert 20.02 < fault.released_s < 20.2

    @pytest.mark.parametrize("end", [{}, {"end_s": 9}], ids=["at the end", "on schedule"])
    def test_a_relay_that_was_never_read_back_has_no_release_time(self, end):
        with wired() as rig:
            cut = {8: rig.strike("relays", "garbled_reply"), 9: rig.stall(2.5)}
            recording = rig.aborted({"step": [STEADY], "fault": [CONNECTION | end]}, cut)
        assert recording.faults[0].released_s is None and "MAY NOT BE SAFE" in recording.reason

    def test_a_relay_that_is_switched_late_has_the_late_time(self):
        with wired() as rig:
            lost = {4: rig.strike("relays", "missing_reply", 3, 0.1)}
            [fault] = rig.run({"step": [STEADY], "fault": [CONNECTION]}, lost).faults
        assert fault.commanded_s > 6


def slow_to_stop(rig):
    """The closing work, after the safe state, then takes seconds."""
    respond = rig.emulators["logger"].respond

    def slowly(message):
        if b":STOP" in message:
            rig.stall(3)()
        return respond(message)

    return slowly


class TestFaultsThatDidNotHappen:
    def test_one_that_the_run_ended_before_is_recorded_so(self, cli, tmp_path):
        experiment = saved(tmp_path / "e.toml", ENDS_EARLY | {"fault": [SHORT | {"start_s": 900}]})
        out = tmp_path / "r.h5"
        outcome = cli("run", experiment, "--bench", "virtual-2p6s", "--out", out, "--json")
        [printed] = outcome.json()
        assert "the run ended first" in printed["faults_not_injected"][0]
        assert "was not injected" in outcome.err and printed["score"]["faults"] == 0
        [fault] = recordings.read(out).faults
        assert fault.commanded_s is None and "ended first" in fault.not_injected
        assert (
            cli("export", out, "--out", tmp_path / "r.csv", "--faults", tmp_path / "f.csv").code
            == 0
        )
        assert recordings.read_faults(tmp_path / "f.csv") == ()

    def test_the_later_bursts_of_an_intermittent_one_are_not_missing(self):
        bursts = SHORT | {"start_s": 1, "every_s": 4, "for_s": 2}
        faults = bench.run(ENDS_EARLY | {"fault": [bursts]}, "virtual-2p6s").faults
        assert faults and not any(fault.not_injected for fault in faults)

    def test_one_that_fell_in_a_gap(self):
        with wired() as rig:
            brief = SHORT | {"start_s": 6, "end_s": 7}
            [fault] = rig.run({"step": [STEADY], "fault": [brief]}, {5: rig.stall(2.5)}).faults
        assert "gap" in fault.not_injected

    def test_one_whose_board_never_answered(self):
        with wired() as rig:
            brief = {"step": [STEADY], "fault": [CONNECTION | {"end_s": 6}]}
            recording = rig.run(brief, {4: rig.strike("relays", "missing_reply", 2, 0.1)})
        assert "never showed" in recording.faults[0].not_injected
        assert diagnosis.replay(recording).score.faults == 0

    def test_a_brief_one_on_a_relay_with_nothing_on_it(self, monkeypatch):
        with wired() as rig:
            monkeypatch.setattr(rig.emulated.pack, "set_fault", lambda *_: None)
            brief = SHORT | {"start_s": 10, "end_s": 16}
            [fault] = rig.run({"step": [STEADY], "fault": [brief]}).faults
        assert "check relay and wiring" in fault.not_injected

    def test_one_that_cannot_show_is_unconfirmed_but_still_scored(self):
        with wired() as rig:
            recording = rig.run({"step": [REST], "fault": [CONNECTION]})
        assert recording.faults[0].not_injected is None
        assert "cannot tell" in messages(recording, "unconfirmed")[0]

    def test_a_weld_that_shows_only_in_the_last_seconds_is_not_called_safe(self, monkeypatch):
        with wired() as rig:
            monkeypatch.setattr(rig.emulated.pack, "clear_fault", lambda *_: None)
            recording = rig.aborted({"step": [STEADY], "fault": [SHORT | {"end_s": 14}]})
        assert "WELDED" in recording.reason

    def test_it_fails_its_run_in_a_campaign_with_the_reason_in_every_file(self, cli, tmp_path):
        saved(tmp_path / "base.toml", ENDS_EARLY)
        sweep = {"kind": "voltage_sensor", "location": 2, "size": 0.1, "start_s": 900}
        campaign = {"experiment": "base.toml", "healthy": True, "sweep": [sweep]}
        path = saved(tmp_path / "c.toml", campaign | {"thresholds": {"max_false_alarms": 9}})
        out = tmp_path / "out"
        outcome = cli("campaign", path, "--bench", "virtual-2p6s", "--out", out, "--workers", 1)
        rows, junit, report = campaign_files(out)
        assert outcome.code == 1 and [row["status"] for row in rows] == ["complete", "failed"]
        assert all("was not injected" in text for text in (rows[1]["reason"], junit, report))
        assert rows[1]["missed"] == ""

    def test_one_that_the_bench_saw_do_nothing_is_no_miss_when_rescored(
        self, tmp_path, monkeypatch
    ):
        with wired() as rig:
            monkeypatch.setattr(rig.emulated.pack, "set_fault", lambda *_: None)
            rig.run(SHORTED | {"fault": [SHORT]}, out=tmp_path / "runs" / "r.h5")
        result = bench.rescore(tmp_path / "runs", tmp_path / "out", workers=1)
        assert (result.failed_runs, result.to_json()["score"]["missed"]) == (1, 0)
        assert "check relay and wiring" in result.rows[0].reason


class TestSaving:
    def meddled(self, out, meddle):
        def at_5(sample):
            if sample.time_s == 5:
                meddle()

        return bench.run({"step": [REST]}, "virtual-2p6s", out, on_sample=at_5)

    @needs_posix("removal of open files")
    def test_a_removed_folder_is_made_again(self, tmp_path):
        out = tmp_path / "out" / "run.h5"
        self.meddled(out, lambda: shutil.rmtree(out.parent))
        assert list(out.parent.iterdir()) == [out]
        assert (recordings.read(out).status, len(recordings.read(out).signals)) == ("complete", 10)

    def test_a_renamed_folder_leaves_the_run_complete_in_both_places(self, tmp_path):
        out = tmp_path / "out" / "run.h5"
        self.meddled(out, lambda: out.parent.rename(tmp_path / "moved"))
        for found in map(recordings.read, (out, tmp_path / "moved" / "run.h5")):
            assert (found.status, len(found.signals)) == ("complete", 10)

    @needs_posix("removal of open files")
    def test_a_file_that_took_its_place_meanwhile_is_not_overwritten(self, tmp_path, caplog):
        def replace_folder():
            shutil.rmtree(out.parent)
            out.parent.mkdir()
            out.write_text("precious")

        recording = self.meddled(out := tmp_path / "out" / "run.h5", replace_folder)
        assert out.read_text() == "precious" and recording.path in caplog.text
        assert len(recordings.read(recording.path).signals) == 10

    def test_a_file_held_open_elsewhere_leaves_the_run_complete(self, cli, tmp_path, monkeypatch):
        def as_on_windows(source, target):
            if Path(target).exists():
                raise PermissionError(13, "Access is denied")
            return source.rename(target)

        experiment, out = saved(tmp_path / "e.toml", {"step": [REST]}), tmp_path / "r.h5"
        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", as_on_windows)
            patch.setattr("time.sleep", lambda _: None)
            outcome = cli("run", experiment, "--bench", "virtual-2p6s", "--out", out, "--json")
        assert (outcome.code, outcome.json()[0]["status"]) == (0, "complete")
        assert "has the file open" in outcome.err
        assert cli("info", out, "--json").json()[0]["samples"] == 10

    def test_results_open_in_a_spreadsheet_do_not_stop_the_rest(
        self, tmp_path, monkeypatch, caplog
    ):
        def as_on_windows(source, target):
            if Path(target).name == "results.csv":
                raise PermissionError(13, "Access is denied")
            return replace(source, target)

        replace, base = Path.replace, saved(tmp_path / "base.toml", {"step": [REST]})
        monkeypatch.setattr(Path, "replace", as_on_windows)
        monkeypatch.setattr("time.sleep", lambda _: None)
        campaign = {"experiment": str(base), "healthy": True}
        bench.run_campaign(campaign, "virtual-2p6s", out := tmp_path / "out", workers=1)
        assert all((out / name).exists() for name in ("results-1.csv", "junit.xml", "report.html"))
        assert "results-1.csv" in caplog.text

    @pytest.mark.parametrize("fate", ["overwritten", "garbage", "removed"])
    def test_a_journal_without_its_stand_in_is_pointed_to_and_read(self, cli, tmp_path, fate):
        (killed := tmp_path / "killed").mkdir()
        out = tmp_path / "live" / "run.h5"
        self.meddled(out, lambda: shutil.copytree(out.parent, killed, dirs_exist_ok=True))
        [journal], stand_in = killed.glob("*.journal"), killed / "run.h5"
        {
            "overwritten": lambda: h5py.File(stand_in, "w").close(),
            "garbage": lambda: stand_in.write_text("oops"),
            "removed": stand_in.unlink,
        }[fate]()
        refused = cli("info", stand_in)
        assert refused.code == 2 and journal.name in refused.err
        assert cli("info", journal, "--json").json()[0]["status"] == "interrupted"
        assert cli("import", journal, "--out", tmp_path / "saved.h5").code == 0
        assert recordings.read(tmp_path / "saved.h5").metadata["seed"] == 0


def test_a_campaign_that_is_stopped_writes_its_results_so_far(cli, tmp_path, monkeypatch):
    def interrupted_at_the_second(job, *arguments):
        if made:
            raise KeyboardInterrupt
        made.append(job)
        return call(job, *arguments)

    call, made, out = Job.__call__, [], tmp_path / "out"
    monkeypatch.setattr(Job, "__call__", interrupted_at_the_second)
    saved(tmp_path / "base.toml", {"step": [LOAD]})
    path = saved(tmp_path / "c.toml", {"experiment": "base.toml", "healthy": True, "seeds": 3})
    outcome = cli(
        "campaign", path, "--bench", "virtual-2p6s", "--out", out, "--workers=1", "--json"
    )
    rows, junit, report = campaign_files(out)
    assert outcome.code == 1 and json.loads(outcome.out)["not_run"] == 2
    assert [row["status"] for row in rows] == ["complete", "not_run", "not_run"]
    assert ElementTree.fromstring(junit).get("failures") == "1" and "It was stopped" in report


def test_a_refused_period_writes_no_file(tmp_path):
    with wired(logger={"reply_s": 0.4}) as rig, pytest.raises(InputError, match="sample_period_s"):
        rig.run({"step": [STEADY], "sample_period_s": 0.1}, out=tmp_path / "r.h5")
    assert not list(tmp_path.iterdir())
