"""Appending logs that follow one another, and replaying in blocks."""

from dataclasses import replace

import numpy as np
import pytest

import diagnosis
import recordings
from recordings import Fault
from recordings.reading import stream
from tests.recordings.reading import logs
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import CELL_COLUMNS, LOAD, PLAIN, TIME_S, log

THIRDS = [slice(0, 60), slice(60, 119), slice(119, None)]
DATED = {"Date": logs.dates()} | LOAD | CELL_COLUMNS


@pytest.fixture
def cut(save):
    def write(columns, cuts=THIRDS):
        return [save(log(columns, rows), f"part{number}") for number, rows in enumerate(cuts)]

    return write


@pytest.fixture
def imported(cli, tmp_path):
    def run(*arguments):
        outcome = cli("import", *arguments, "--out", tmp_path / "all.h5", "--force")
        assert outcome.code == 0, outcome.err
        return recordings.read(tmp_path / "all.h5")

    return run


@pytest.mark.parametrize(("columns", "how"), [(PLAIN, "their clocks"), (DATED, "their dates")])
def test_consecutive_logs_are_appended_in_the_order_of_their_times(cut, imported, columns, how):
    run = imported(*reversed(cut(columns)))
    logs.assert_is_the_log(run)
    assert said(run, how, "part1 from 60 s")


def test_rows_that_two_files_share_are_kept_once(cut, imported):
    run = imported(*cut(DATED, [slice(0, 82), slice(80, None)]))
    logs.assert_is_the_log(run)
    assert said(run, "part1", "up to 81 s were left out")


def test_daily_logs_are_a_day_apart_and_not_a_month(save, imported):
    days = [
        save(f"Date,v01\n0{day}/02/2024 10:00:00,3.7\n0{day}/02/2024 10:00:05,3.7\n", f"{day}")
        for day in (3, 4)
    ]
    assert imported(*days).signals.time_s.tolist() == [0, 5, 86_400, 86_405]


def test_clocks_that_restart_are_appended_on_request_with_a_pause(cut, imported):
    counter = {"charge_ah": np.tile(np.linspace(0, -0.04, 80), 2), "Time (s)": TIME_S % 80}
    run = imported(*cut(PLAIN | counter, [slice(0, 80), slice(80, None)]), "--append")
    logs.assert_is_the_log(run, TIME_S + 59 * (TIME_S >= 80))
    assert run.extras["charge_ah"][-1] == pytest.approx(-0.08)
    assert said(run, "nothing says when each began")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (DATED, "starts 159 s before"),
        ({k: v for k, v in DATED.items() if k != "Cell 8 (V)"}, "has 7 cell voltages"),
    ],
)
def test_files_of_one_time_or_of_two_packs_are_not_appended(cli, save, other, message):
    outcome = cli("replay", save(log(DATED), "a"), save(log(other), "b"), "--append")
    assert outcome.code == 2 and message in outcome.err


def test_faults_move_with_their_recordings(read, imported, tmp_path):
    run = replace(read(log(PLAIN)), faults=(Fault("short", 3, 2.0, 120),))
    recordings.write(run, path := tmp_path / "a.h5")
    faults = imported(path, path, "--append").faults
    assert [(fault.start_s, fault.end_s) for fault in faults] == [(120, 159), (339, 378)]


def test_a_fault_is_seen_against_the_files_before_it(cli, cut, save):
    (whole,) = cli("replay", save(log(DATED)), "--json").json()
    (joined,) = cli("replay", *cut(DATED), "--append", "--json").json()
    assert [verdict["location"] for verdict in whole["verdicts"]] == [logs.SHORTED]
    assert (joined["samples"], joined["verdicts"]) == (logs.ROWS, whole["verdicts"])
    assert any("Appended" in note for note in joined["notes"])


@pytest.fixture
def long_recording(read, tmp_path, monkeypatch):
    monkeypatch.setattr("recordings.hdf5_blocks._BLOCK_VALUES", 300)
    run = replace(read(log(PLAIN)), faults=(Fault("short", 3, None, 120),))
    recordings.write(run, tmp_path / "long.h5")
    return tmp_path / "long.h5"


def test_a_long_recording_is_replayed_in_blocks_as_it_is_whole(long_recording):
    with stream(long_recording) as (recording, blocks):
        assert len(recording.signals) == 1
        assert max(len(block["time_s"]) for block in blocks) < 40
    in_blocks = diagnosis.replay(long_recording)
    assert in_blocks.score.found == 1
    assert in_blocks.to_json() == diagnosis.replay(recordings.read(long_recording)).to_json()


def test_damage_late_in_a_long_recording_is_refused(cli, long_recording):
    data = long_recording.read_bytes()
    long_recording.write_bytes(data.replace(logs.VOLTS[-1].tobytes(), bytes(8 * logs.CELLS)))
    outcome = cli("replay", long_recording)
    assert outcome.code == 2 and "is damaged" in outcome.err
