"""TDMS, MDF and MATLAB files, each written by that format's library."""

import sys

import asammdf
import hdf5storage
import nptdms
import numpy as np
import pytest
import scipy.io

import recordings
from recordings import InputError
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import (
    CURRENT_A,
    START,
    TIME_S,
    VOLTS,
    assert_is_the_log,
    numbered,
)


def write_tdms(path, channels):
    """In two segments, as a logger does."""
    with nptdms.TdmsWriter(path) as writer:
        for half in (0, 1):
            writer.write_segment(
                [
                    nptdms.ChannelObject(group, name, np.array_split(values, 2)[half], properties)
                    for group, name, values, properties in channels
                ]
            )


def waveform(unit, step_s=1.0, late_s=0):
    start = np.datetime64(START) + np.timedelta64(late_s, "s")
    return {"unit_string": unit, "wf_increment": step_s, "wf_start_time": start}


def tdms_waveforms(path):
    fast_a = np.repeat(np.append([0, 0], CURRENT_A), 4)
    cells = [("DAQ", n, v, waveform("Volts")) for n, v in numbered("Dev1/ai{}", first=0).items()]
    write_tdms(path, [("Load", "Shunt", fast_a, waveform("Amps", 0.25, late_s=-2)), *cells])


def tdms_with_dates(path):
    stamps = np.datetime64(START) + TIME_S.astype("timedelta64[s]")
    columns = {"Time": stamps, "Current": CURRENT_A} | numbered("Cell {}", VOLTS.astype("f4"))
    write_tdms(path, [("Log", n, v, {"wf_increment": 0.001}) for n, v in columns.items()])


def write_mdf(path, version, *groups):
    with asammdf.MDF(version=version) as mdf:
        mdf.header.start_time = START
        for group in groups:
            mdf.append(group)
        mdf.save(path).rename(path)


def mdf_of_messages(path, version="4.10"):
    """Raw counts with a conversion, in messages at their own times."""
    counts = numbered("BMS_Cell_{}", (VOLTS * 1000).round().astype("u2"))
    cells = [
        asammdf.Signal(raw, TIME_S + n // 4 * 0.01, "V", name, {"a": 0.001, "b": 0})
        for n, (name, raw) in enumerate(counts.items())
    ]
    current = asammdf.Signal(np.repeat(-CURRENT_A, 5), np.arange(800) / 5, "A", "BMS_Current")
    write_mdf(path, version, [current], cells[:4], cells[4:])


VARIABLES = {"t": TIME_S, "I": CURRENT_A, "Vcell": VOLTS, "note": "run 4", "gain": 2.0}
STRUCTURE = {"meas": {"Time": TIME_S[:, None], "Current": CURRENT_A[:, None], "U": VOLTS.T}}
WRITERS = {
    "tdms, waveforms at two rates": tdms_waveforms,
    "tdms, a channel of dates": tdms_with_dates,
    "mdf, version 4": mdf_of_messages,
    "mdf, version 3": lambda path: mdf_of_messages(path, "3.30"),
    "mat, variables": lambda path: scipy.io.savemat(path, VARIABLES),
    "mat, a structure": lambda path: scipy.io.savemat(path, STRUCTURE, do_compression=True),
    "mat, version 7.3": lambda path: hdf5storage.savemat(str(path), VARIABLES),
    "mat, a structure in 7.3": lambda path: hdf5storage.savemat(str(path), STRUCTURE),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_gives_the_log(tmp_path, kind):
    WRITERS[kind](tmp_path / "run.mat")
    run = recordings.read(tmp_path / "run.mat")
    assert_is_the_log(run, TIME_S + 2 * ("two rates" in kind))
    assert run.format == kind.split(",")[0]


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0.01, 0.7])
def test_a_file_cut_short_gives_its_rows_or_one_line(cli, tmp_path, kind, kept):
    WRITERS[kind](path := tmp_path / "run.mat")
    data = path.read_bytes()
    path.write_bytes(data[: 30 + int(kept * len(data))])
    outcome = cli("info", path, "--json")
    if outcome.code:
        assert outcome.code == 2 and outcome.err.startswith(str(path))
    else:
        assert outcome.json()[0]["samples"] > 0


def test_an_mdfs_date_and_invalid_samples_are_kept(tmp_path):
    cell = asammdf.Signal(VOLTS[:, 0], TIME_S, "V", "Voltage", invalidation_bits=TIME_S == 7)
    brief = asammdf.Signal(CURRENT_A[:50], TIME_S[:50], "A", "Current")
    write_mdf(tmp_path / "a.mf4", "4.10", [cell], [brief])
    run = recordings.read(tmp_path / "a.mf4")
    np.testing.assert_equal(run.signals.voltage_v[:, 0], np.where(TIME_S == 7, np.nan, VOLTS[:, 0]))
    assert np.isnan(run.signals.current_a[51:]).all()
    assert run.metadata["time_zero"] == [START.isoformat()]


def test_of_several_runs_one_is_read_and_the_others_are_named(tmp_path):
    runs = {f"run{n}": {"time": TIME_S, "voltage": VOLTS[:, n]} for n in (1, 2)}
    scipy.io.savemat(tmp_path / "a.mat", runs)
    assert said(recordings.read(tmp_path / "a.mat"), "read from 'run1', and not 'run2'")
    second = recordings.read(tmp_path / "a.mat", mapping={"sheet": "run2"})
    assert second.signals.voltage_v[:, 0].tolist() == VOLTS[:, 2].tolist()


@pytest.mark.parametrize(
    ("write", "library", "extra"),
    [(tdms_waveforms, "nptdms", "tdms"), (mdf_of_messages, "asammdf", "mdf")],
)
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, write, library, extra):
    write(tmp_path / "a")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf"needs {library}.*packbench\[{extra}\]"):
        recordings.read(tmp_path / "a")
