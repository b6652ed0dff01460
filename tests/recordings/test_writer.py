"""No sample is lost, whatever happens to the writer, its disk or its files."""

import errno
import io
import os
import platform
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import recordings
from benchmarks._kills import kill_writers
from recordings import Event, Fault, InputError, Layout, journal
from recordings import writer as writer_module
from recordings.hdf5 import STILL_WRITTEN, read_hdf5
from recordings.journal import explain_interruption
from recordings.writer import open_writer

COLUMNS = {"time_s": None, "setpoint_a": None, "voltage_v": 2, "switches": 0, "current_a": None}
ROWS = np.random.default_rng(0).random((1300, 5))

KILLED_RUN = f"""
import os, sys
import numpy as np
from recordings import Event, Layout
from recordings.writer import open_writer

writer = open_writer(sys.argv[1], Layout(2), {COLUMNS}, metadata={{"seed": 4}})
writer.event(Event(3, "fault", "short on"))
for row in np.random.default_rng(0).random((10, 5)):
    writer.append(row)
os._exit(0)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(scope="module")
def remains(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    subprocess.run([sys.executable, "-c", KILLED_RUN, folder / "run.h5"], check=True)
    return folder


@pytest.fixture
def killed(remains, path):
    """What a writer left that died after ten rows."""
    shutil.copytree(remains, path.parent, dirs_exist_ok=True)
    return path


def start(path, rows=0, **options):
    writer = open_writer(path, Layout(2), COLUMNS, **options)
    for row in ROWS[:rows]:
        writer.append(row)
    return writer


def table(recording):
    signals = recording.signals
    parts = signals.time_s, recording.extras["setpoint_a"], signals.voltage_v, signals.current_a
    return np.column_stack(parts)


def plain(path):
    with h5py.File(path) as file:
        return file.attrs["status"], len(file["signals/voltage_v"])


def alone(path):
    return list(path.parent.iterdir()) == [path]


@contextmanager
def disk_of(size):
    """No file can grow past `size`: the system's own refusal, part-written data included."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("mode", ["memory", "blocks", "durable", "long"])
def test_a_run_is_recorded_whole(path, mode, monkeypatch):
    if mode == "long":
        monkeypatch.setattr(journal, "_BLOCK_BYTES", 9000)
    options = {"cell": {"name": "nca"}, "metadata": {"seed": np.int64(4)}}
    writer = start(None if mode == "memory" else path, 1300, durable=mode != "blocks", **options)
    short, sensor = Fault("short", 1, 9.1, 5.0), Fault("voltage_sensor", 2, -0.1, 7.0)
    writer.fault(1, sensor)
    writer.fault(0, short)
    writer.fault(0, short := replace(short, confirmed_s=6.0))
    writer.event(event := Event(9.0, "limit", "too hot"))
    writer.note("hold", ["renewed"])
    writer.close("aborted", "too hot")
    writer.close("complete")
    for back in [writer.recording()] + ([] if mode == "memory" else [read_hdf5(path)]):
        np.testing.assert_equal(table(back), ROWS)
        assert (back.faults, back.events) == ((short, sensor), (event,))
        assert (back.status, back.reason, back.signals.switches) == ("aborted", "too hot", None)
        assert (back.cell, back.metadata) == ({"name": "nca"}, {"seed": 4, "hold": ["renewed"]})
    assert mode == "memory" or alone(path)


def test_a_run_without_rows_is_a_recording(path):
    start(path).close("aborted", "ü" * 5000)
    back = read_hdf5(path)
    assert (back.signals.voltage_v.shape, back.faults) == ((0, 2), ())
    assert set(back.reason) == {"ü"}


def test_it_is_read_and_not_harmed_while_written(path):
    writer = start(path, 3)
    assert plain(path) == ("interrupted", 0)
    live = read_hdf5(path)
    assert (len(live.signals), live.status, live.reason) == (3, "interrupted", STILL_WRITTEN)
    with pytest.raises(InputError, match="being written by another run"):
        start(path, force=True)
    with pytest.raises(InputError, match="being written by another run"):
        recordings.write(live, path, force=True)
    assert len(read_hdf5(shutil.copy(path, path.with_name("copy.h5"))).signals) == 3
    writer.append(ROWS[3])
    writer.close("complete")
    np.testing.assert_equal(table(read_hdf5(path)), ROWS[:4])


def test_a_slow_virtual_run_does_not_wait_for_a_full_block(path, monkeypatch):
    monkeypatch.setattr(writer_module, "_BLOCK_AGE_S", 0)
    writer = start(path, 3, durable=False)
    assert len(read_hdf5(path).signals) == 3
    writer.close("complete")


def test_the_first_reader_finishes_a_killed_run(killed):
    back = read_hdf5(killed)
    np.testing.assert_equal(table(back), ROWS[:10])
    assert (back.metadata, back.notes) == ({"seed": 4}, ())
    assert "at 3 s, was fault: short on" in back.reason
    assert plain(killed) == ("interrupted", 10)
    assert alone(killed)


@pytest.mark.parametrize("host", [platform.node(), "another"])
def test_a_killed_run_is_read_where_it_cannot_be_finished(killed, host, monkeypatch):
    monkeypatch.setattr(platform, "node", lambda: host)
    with disk_of(0):
        back = read_hdf5(killed)
    np.testing.assert_equal(table(back), ROWS[:10])
    assert "short on" in back.reason
    assert plain(killed) == ("interrupted", 0)


@pytest.mark.parametrize("read_first", [False, True])
def test_the_guardian_gives_the_cause(killed, read_first):
    if read_first:
        read_hdf5(killed)
    explain_interruption(killed, "the controller hung")
    assert plain(killed) == ("interrupted", 10)
    assert alone(killed)
    assert read_hdf5(killed).reason == "the controller hung"


def test_the_guardian_leaves_a_closed_run_alone(path):
    explain_interruption(path, "died before there was a file")
    start(path, 2).close("complete")
    explain_interruption(path, "died afterwards")
    assert read_hdf5(path).reason is None


def test_only_force_overwrites_a_killed_run(killed):
    with pytest.raises(InputError, match="--force"):
        start(killed)
    assert len(list(killed.parent.glob("*.journal"))) == 1
    start(killed, 2, force=True).close("complete")
    assert plain(killed) == ("complete", 2)
    assert alone(killed)


def test_a_killed_run_that_was_moved_aside_survives_the_next(killed):
    aside = killed.rename(killed.with_name("crashed.h5"))
    start(killed, 2).close("complete")
    assert len(read_hdf5(aside).signals) == 10


def test_a_missing_journal_is_named(killed):
    (lost,) = killed.parent.glob("*.journal")
    lost.unlink()
    with pytest.raises(InputError, match=f"samples are in {lost.name}"):
        read_hdf5(killed)


@pytest.mark.parametrize("cut", [1, 39, 45, 51])
@pytest.mark.parametrize("junk", [b"", bytes(70_000)], ids=["torn", "zeroed"])
def test_a_torn_last_row_is_dropped(killed, cut, junk):
    (file,) = killed.parent.glob("*.journal")
    file.write_bytes(file.read_bytes()[:-cut] + junk)
    np.testing.assert_equal(table(read_hdf5(killed)), ROWS[:9])


def test_rows_after_a_damaged_one_are_kept(killed):
    (file,) = killed.parent.glob("*.journal")
    file.write_bytes(file.read_bytes().replace(ROWS[4].tobytes(), bytes(70_000)))
    back = read_hdf5(killed)
    np.testing.assert_equal(table(back), np.delete(ROWS[:10], 4, axis=0))
    assert "damaged" in back.notes[0]


def test_a_full_disk_stops_the_run_and_keeps_its_samples_and_cause(path):
    writer, taken = start(path), 0
    with disk_of(6000):
        with pytest.raises(OSError):
            for row in ROWS:
                writer.append(row)
                taken += 1
        writer.event(Event(1, "safe_state", "reached"))
        writer.close("aborted", "the disk is full")
        back = writer.recording()
    assert taken > 10
    np.testing.assert_equal(table(back), ROWS[:taken])
    assert (back.status, back.reason) == ("aborted", "the disk is full")
    explain_interruption(path, "too late")
    assert plain(path) == ("aborted", taken)


def test_writing_goes_on_once_there_is_room(path):
    writer = start(path, 2)
    (file,) = path.parent.glob("*.journal")
    with disk_of(file.stat().st_size + 20), pytest.raises(OSError):
        writer.append(ROWS[2])
    writer.close("aborted")
    back = read_hdf5(path)
    np.testing.assert_equal(table(back), ROWS[:3])
    assert not back.notes


def test_a_complete_run_that_cannot_be_finished_says_where_its_samples_are(path):
    writer = start(path, 5)
    with disk_of(6000), pytest.raises(OSError, match=r"kept in run\.h5\..*journal"):
        writer.close("complete")
    assert not list(path.parent.glob("*.partial"))
    assert len(read_hdf5(path).signals) == 5
    assert plain(path) == ("complete", 5)


def test_a_run_that_cannot_start_leaves_the_old_file(path):
    start(path, 2).close("complete")
    with disk_of(6000), pytest.raises(OSError):
        start(path, force=True)
    assert plain(path) == ("complete", 2)
    assert alone(path)


def test_syncing_is_off_the_control_thread_and_its_failure_is_reported(path, monkeypatch):
    monkeypatch.setattr(writer_module, "_SYNC_PERIOD_S", 0.001)
    writer, attempts, threads = start(path), threading.Semaphore(0), set()

    def fail(descriptor):
        threads.add(threading.current_thread())
        attempts.release()
        raise OSError(errno.EIO, "the disk broke")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        assert attempts.acquire(timeout=30) and attempts.acquire(timeout=30)
        with pytest.raises(OSError, match="the disk broke"):
            writer.append(ROWS[0])
    assert threading.current_thread() not in threads
    with pytest.raises(OSError, match="the disk broke"):
        writer.close("complete")
    assert plain(path) == ("aborted", 1)


def test_the_finished_file_is_on_the_disk_before_the_journal_goes(path, monkeypatch):
    writer, synced = start(path, 2), []

    def sync(descriptor):
        if any(path.parent.glob("*.journal")):
            synced.append(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", sync)
    writer.close("complete")
    assert path.stat().st_ino in synced


def test_a_newer_process_with_the_writers_number_is_not_the_writer(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(journal.time, "time", lambda: 0.0)
        opening = journal.opening(Layout(2), COLUMNS, None, {})
    old = journal.Journal(io.BytesIO(opening))
    old.read()
    assert old.writer_lives() is False


def test_memory_is_flat_through_to_the_close(path):
    writer = open_writer(path, Layout(200), {"time_s": None, "voltage_v": 200})
    row = np.ones(201)
    tracemalloc.start()
    try:
        for _ in range(25_000):
            writer.append(row)
        writer.close("complete")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 3


def test_every_state_that_the_disk_passes_through_holds_the_acknowledged_rows(tmp_path):
    """Look at the folder before each line of the package: a kill there would leave just that."""
    live, states, acknowledged = tmp_path / "live", {}, 0
    live.mkdir()

    def look(frame, event, argument):
        if Path(frame.f_code.co_filename).parent != Path(recordings.__file__).parent:
            return None
        files = (f for f in sorted(live.iterdir()) if f.suffix not in (".lock", ".partial"))
        states[tuple((file.name, file.read_bytes()) for file in files)] = acknowledged
        return look

    tracer = sys.gettrace()
    sys.settrace(look)
    try:
        writer = start(live / "run.h5")
        for row in ROWS[:3]:
            writer.append(row)
            acknowledged += 1
        writer.close("complete")
    finally:
        sys.settrace(tracer)
    assert len(states) >= 9
    for number, (files, rows) in enumerate(states.items()):
        (folder := tmp_path / str(number)).mkdir()
        for name, content in files:
            (folder / name).write_bytes(content)
        if rows or (folder / "run.h5").exists():
            plain(folder / "run.h5")
            np.testing.assert_equal(table(read_hdf5(folder / "run.h5"))[:rows], ROWS[:rows])


@pytest.mark.parametrize("durable", [True, False])
def test_real_kills_at_random_instants(tmp_path, durable):
    kills = kill_writers(tmp_path, 20 if durable else 10, durable=durable)
    assert any(kill.acknowledged for kill in kills)
    assert not [kill for kill in kills if kill.unreadable or kill.wrong]
    assert not (durable and any(kill.missing for kill in kills))
