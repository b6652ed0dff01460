"""Rows that come newest first, and clocks that roll over or are too coarse."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import recordings
from recordings import InputError
from tests.recordings.reading.conftest import said

pytestmark = pytest.mark.usefixtures("small_chunks")


def table(seconds, written="%Y-%m-%d %H:%M:%S"):
    start = datetime(2025, 3, 4, 23, 59)
    times = {s: (start + timedelta(seconds=s)).strftime(written) if written else s for s in seconds}
    return "Time,Current (A),v01,v02\n" + "".join(
        f"{time},{s % 3},{3.7 + s % 3 / 50},{3.5 + s / 1e5}\n" for s, time in times.items()
    )


@pytest.mark.parametrize("written", [None, "%m/%d/%Y %H:%M:%S", "%H:%M:%S", "%M:%S.0"])
def test_a_file_that_is_newest_first_reads_as_its_reverse(cli, read, save, tmp_path, written):
    seconds = range(0, 120, 10)
    forward = read(table(seconds, written))
    assert cli("import", save(table(seconds[::-1], written)), "--out", tmp_path / "a.h5").code == 0
    back = recordings.read(tmp_path / "a.h5")
    np.testing.assert_equal(back.signals.arrays(), forward.signals.arrays())
    assert back.metadata.get("time_zero") == forward.metadata.get("time_zero")
    assert said(back, "newest row") and not said(forward, "newest row")


def test_a_streamed_import_of_long_blocks_is_reversed_too(cli, save, tmp_path, monkeypatch):
    monkeypatch.setattr("recordings.tables.delimited._CHUNK_BYTES", 400)
    assert cli("import", save(table(range(50)[::-1])), "--out", tmp_path / "a.h5").code == 0
    assert (np.diff(recordings.read(tmp_path / "a.h5").signals.voltage_v[:, 1]) > 0).all()


def test_minutes_and_seconds_are_carried_over_the_hour(read):
    run = read(table(range(0, 4000, 100), "%M:%S.0"))
    assert set(np.diff(run.signals.time_s)) == {100}
    assert said(run, "2 roll-overs")


def test_rows_are_spread_within_a_coarse_clocks_ticks_but_not_over_a_pause(read):
    seconds = [*range(40, 180, 10), *range(600, 690, 10)]
    run = read(table(seconds, "%Y-%m-%d %H:%M"))
    assert run.signals.time_s.tolist() == seconds
    assert said(run, "steps of 60 s", "spread evenly")


def test_a_clock_that_never_moves_is_refused(read):
    with pytest.raises(InputError, match="same time"):
        read(table(range(20), "%Y-%m-%d %H:%M"))
