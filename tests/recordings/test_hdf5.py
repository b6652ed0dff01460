"""The finished file: what it keeps, how it reads without us, and what is refused."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from recordings import Event, Fault, InputError, Layout, Recording, Signals, write
from recordings.hdf5 import create, is_recording, read_hdf5

TIME_S = np.arange(5.0)
CELLS = np.random.default_rng(0).random((5, 6))
CELLS[2, 3] = np.nan
FULL = Recording(
    Signals(TIME_S, CELLS, -TIME_S, TIME_S + 7, CELLS + 1, CELLS + 2, CELLS.round(), TIME_S + 25),
    Layout(2, 3, "cell", "reconfigurable"),
    cell={"name": "nca", "ocv_v": [3.0, 4.2]},
    faults=(
        Fault("bypass_leak", 2, 3.3, 1.0, 4.0, 0.5, 1.1, 1.2, 4.1, 4.2),
        Fault("active_stuck_open", 6, None, 2.0),
    ),
    events=(Event(0.0, "step", "9.1 Ω <b>"), Event(4.0, "limit", "")),
    extras={"setpoint_a": TIME_S * 2, "true_voltage_v": CELLS + 3},
    metadata={
        "title": "Zelle 5 überbrückt",
        "seed": 2**70,
        "sample_period_s": 0.1,
        "bench_toml": "# long\n" * 20_000,
        "instruments": {"tester": "EA"},
        "odd": "a\0b\udcff",
        "raw_json": "{",
        "flag": True,
        "nothing": None,
    },
    status="aborted",
    reason="cell 4 is over its limit",
    notes=("assumed volts",),
)


@pytest.fixture
def path(tmp_path):
    write(FULL, tmp_path / "run.h5")
    return tmp_path / "run.h5"


def test_everything_survives(path):
    back = read_hdf5(path)
    np.testing.assert_equal(back.signals.arrays(), FULL.signals.arrays())
    np.testing.assert_equal(back.extras, FULL.extras)
    for name in ("layout", "cell", "faults", "events", "metadata", "status", "reason", "notes"):
        assert getattr(back, name) == getattr(FULL, name)
    assert back.metadata["flag"] is True
    assert back.path == str(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("faults", [None, ()])
def test_unknown_truth_differs_from_a_healthy_run(tmp_path, faults):
    write(Recording(Signals(TIME_S, CELLS), Layout(6), faults=faults), tmp_path / "a.h5")
    back = read_hdf5(tmp_path / "a.h5")
    assert (back.faults, back.signals.current_a, back.status) == (faults, None, "complete")


def test_plain_h5py_understands_it(path):
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file.attrs["status"]) == (1, "aborted")
        np.testing.assert_equal(file["signals/voltage_v"][:], CELLS)
        units = [file[f"signals/{name}"].attrs["unit"] for name in FULL.signals.arrays()]
        assert units == ["s", "V", "A", "V", "degC", "A", "1", "degC"]
        assert file["extras/setpoint_a"].attrs["unit"] == "A"
        assert list(file["faults"]["size_unit"]) == [b"ohm", b""]
        assert file["metadata"].attrs["title"] == FULL.metadata["title"]
        assert json.loads(file.attrs["cell_json"]) == FULL.cell


def test_an_instruments_garbage_can_be_quoted(path):
    write(replace(FULL, reason="got \0", events=(Event(0, "link", "\udcff\0"),)), path, force=True)
    back = read_hdf5(path)
    assert (back.reason, back.events[0].message) == (r"got \x00", r"\udcff\x00")


def test_only_force_overwrites(path):
    shorter = replace(FULL, signals=FULL.signals[:2], extras={})
    with pytest.raises(InputError, match=r"run\.h5: already exists.*--force"):
        write(shorter, path)
    assert len(read_hdf5(path).signals) == 5
    write(shorter, path, force=True)
    assert len(read_hdf5(path).signals) == 2


@pytest.mark.parametrize(("name", "problem"), [(".", "not a file"), ("run.h5/a.h5", "be written")])
def test_an_impossible_output_is_refused(path, name, problem):
    with pytest.raises(InputError, match=problem):
        write(FULL, path.parent / name, force=True)


def test_blocks_are_joined(tmp_path):
    with create(tmp_path / "new" / "a.h5") as file:
        for rows in (slice(0), slice(2), slice(0), slice(2, 5)):
            file.append(FULL.signals[rows].arrays())
        file.describe(FULL)
    back = read_hdf5(tmp_path / "new" / "a.h5")
    np.testing.assert_equal(back.signals.arrays(), FULL.signals.arrays())


def test_a_log_without_cell_voltages(tmp_path):
    signals = Signals(TIME_S, np.empty((5, 0)), temperature_c=CELLS)
    with create(tmp_path / "a.h5") as file:
        for block in signals.blocks(2):
            file.append(block.arrays())
        file.describe(Recording(signals, Layout(0)))
    np.testing.assert_equal(read_hdf5(tmp_path / "a.h5").signals.arrays(), signals.arrays())


def test_a_failed_import_changes_nothing(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="line 9"), create(path, force=True) as file:
        file.append(FULL.signals.arrays())
        raise InputError("line 9")
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_least_that_another_program_must_write(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(format_version=[1.0], status=np.bytes_("complete"))
        file["signals/time_s"] = np.arange(5)
        file["signals/voltage_v"] = CELLS.astype("f4")
    back = read_hdf5(tmp_path / "a.h5")
    assert (back.layout, back.status, back.faults) == (Layout(6), "complete", None)
    assert back.signals.time_s.dtype == back.signals.voltage_v.dtype == np.float64


def _grow(file, rows):
    for dataset in [*file["signals"].values(), *file["extras"].values()]:
        dataset.resize(rows, axis=0)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda f: f.attrs.modify("format_version", 2), "newer format version 2.*Upgrade"),
        (lambda f: f.attrs.pop("format_version"), "not a packbench recording"),
        (lambda f: f.pop("signals"), "not a packbench recording"),
        (lambda f: f.pop("signals/time_s"), "time_s is missing"),
        (lambda f: f["signals/current_a"].resize((3,)), r"current_a has shape \(3,\)"),
        (lambda f: f["signals/voltage_v"].attrs.modify("unit", "mV"), "in mV, not V"),
        (lambda f: f["layout"].attrs.modify("series", 9), "6 voltage sensors"),
        (lambda f: f.attrs.modify("status", "fine"), "status is 'fine'"),
        (lambda f: _grow(f, 10**12), "GB of memory"),
    ],
)
def test_a_file_that_we_cannot_trust_is_refused(path, change, problem):
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(InputError, match=rf"run\.h5: .*{problem}"):
        read_hdf5(path)


@pytest.mark.parametrize("kept", [0.001, 0.1, 0.5, 0.999])
def test_a_truncated_file_says_so(path, kept):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(len(whole) * kept)])
    assert is_recording(path)
    with pytest.raises(InputError, match=r"run\.h5: is truncated"):
        read_hdf5(path)


def test_a_changed_sample_is_noticed(path):
    path.write_bytes(path.read_bytes().replace(CELLS[0].tobytes(), CELLS[1].tobytes()))
    with pytest.raises(InputError, match="is damaged"):
        read_hdf5(path)


def test_other_files_are_not_recordings(path):
    path.write_text("time_s,v01\n0,3.7\n")
    for other, problem in [(path, "not an HDF5 file"), (path.with_name("no.h5"), "be opened")]:
        assert not is_recording(other)
        with pytest.raises(InputError, match=problem):
            read_hdf5(other)
