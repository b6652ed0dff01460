"""`info`, `import` and `export`, and merging."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import reduce

import numpy as np
import pytest

import recordings
from recordings import Event, Fault, InputError, Layout, Recording, Signals
from tests.recordings.reading.conftest import said
from tests.recordings.reading.test_makers import TESTERS

TABLE = "time_s,current_a,v01,v02,v_pack\n5,-1,,3.8,7.5\n7,2,3.7,3.9,7.6\n"


def pack_run(cells=3, **more):
    random = np.random.default_rng(1)
    current_a = np.repeat(random.normal(0, 3, 6), 5)
    voltage_v = 3.7 + 0.02 * current_a[:, None] + random.normal(0, 1e-4, (30, cells))
    signals = Signals(np.arange(30) / 3, voltage_v, current_a, **more)
    return Recording(signals, Layout(cells), status="complete")


@pytest.fixture
def rich_run():
    random = np.random.default_rng(2)
    run = pack_run(
        4,
        pack_voltage_v=np.full(30, 7.4),
        temperature_c=random.normal(25, 1, (30, 6)),
        cell_current_a=random.normal(0, 1, (30, 4)),
        switches=np.ones((30, 4)),
        ambient_c=np.full(30, 24.5),
    )
    run.signals.voltage_v[3, 1] = np.nan
    extras = {
        "setpoint_a": run.signals.current_a.round(),
        "true_voltage_v": run.signals.voltage_v + 0.1,
        "charge_ah": np.cumsum(run.signals.current_a) / 10_800,
        "step": np.arange(30) // 10.0,
        "cycle": np.ones(30),
        "lateness_s": random.random(30),
    }
    return replace(
        run,
        layout=Layout(2, 2, topology="reconfigurable"),
        extras=extras,
        cell={"name": "a cell"},
        faults=(
            Fault("bypass_leak", 2, 9.1, 1.5, None, 2.0),
            Fault("active_stuck_open", 1, None, 3, 4),
        ),
        events=(Event(1.0, "step", "rest"),),
    )


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.bdf.csv", "a.parquet", "a.bdf.parquet"])
def test_what_is_exported_imports_back_equal(cli, tmp_path, rich_run, name):
    for run in (rich_run, pack_run(1), pack_run(3)):
        recordings.write(run, tmp_path / "run.h5", force=True)
        assert cli("export", tmp_path / "run.h5", "--out", tmp_path / name, "--force").code == 0
        assert cli("import", tmp_path / name, "--out", tmp_path / "back.h5", "--force").code == 0
        back = recordings.read(tmp_path / "back.h5")
        np.testing.assert_equal(back.signals.arrays(), run.signals.arrays())
        np.testing.assert_equal(back.extras, run.extras)
        if name.endswith("parquet"):
            for part in ("layout", "cell", "faults", "events"):
                assert getattr(back, part) == getattr(run, part)


def test_the_exported_headers_are_the_formats_own(tmp_path):
    def header(name, format=None):
        recordings.export(pack_run(2), tmp_path / name, format)
        return (tmp_path / name).read_text().split("\n")[0]

    assert header("a.csv") == "time_s,current_a,v01,v02"
    assert header("b.csv", "BDF").startswith("Test Time / s,Voltage / V,Current / A,Cell Voltage 1")
    assert 7 < np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=1)[0, 1] < 8


def test_bdf_needs_a_current(read, tmp_path):
    with pytest.raises(InputError, match="has no current"):
        recordings.export(read("time_s,v01\n0,3.7\n"), tmp_path / "a.bdf.csv")


def test_faults_and_layout_travel_beside_a_table(cli, tmp_path, rich_run, save):
    run, table, faults, back = (tmp_path / name for name in ("r.h5", "t.csv", "f.csv", "b.h5"))
    recordings.write(rich_run, run)
    assert cli("export", run, "--out", table, "--faults", faults).code == 0
    mapping = save('topology = "reconfigurable"')
    options = ["--faults", faults, "--parallel", 2, "--mapping", mapping]
    assert cli("import", table, "--out", back, *options).code == 0
    assert recordings.read(back).faults == rich_run.faults
    assert recordings.read(back).layout == rich_run.layout


@pytest.mark.parametrize("command", ["import", "export"])
def test_nothing_is_overwritten_without_force_and_the_input_never(cli, save, command):
    source, out = save(TABLE), save("precious", "out")
    refused = cli(command, source, "--out", out)
    assert (refused.code, out.read_text()) == (2, "precious")
    assert "--force" in refused.err
    assert cli(command, save("junk", "junk"), "--out", out, "--force").code == 2
    assert cli(command, source, "--out", source, "--force").code == 2
    assert (out.read_text(), source.read_text()) == ("precious", TABLE)
    assert cli(command, source, "--out", out, "--force").code == 0
    assert len(recordings.read(out).signals) == 2
    assert sorted(path.name for path in out.parent.iterdir()) == ["file.dat", "junk", "out"]


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "table", [TABLE, TESTERS["maccor, days and unsigned"], "Time,T1 (C)\n0,25\n"]
)
def test_a_streamed_import_equals_a_read_and_info_agrees(cli, save, tmp_path, table):
    source, out = save(table), tmp_path / "new" / "run.h5"
    assert cli("import", source, "--out", out).code == 0
    np.testing.assert_equal(*(recordings.read(path).signals.arrays() for path in (source, out)))
    before, after = cli("info", source, out, "--json").json()
    assert after == before | {"file": str(out), "format": "packbench", "status": "complete"}


def test_info_describes_each_file_and_carries_on_past_a_bad_one(cli, save):
    outcome = cli("info", save("junk", "junk"), save(TABLE), "--json")
    (info,) = outcome.json()
    assert outcome.code == 2
    assert "junk" in outcome.err
    expected = {
        **{"format": "table", "status": None, "samples": 2, "duration_s": 2, "voltage_channels": 3},
        **{"first_voltage_v": 3.7, "min_current_a": -1, "max_current_a": 2},
    }
    assert {key: info[key] for key in expected} == expected


def test_info_shows_how_columns_were_understood(cli, save):
    out = cli("info", save(TESTERS["maccor, minutes and milliamperes"])).out
    assert any({"mAmps", "current_a", "mA"} <= set(line.split()) for line in out.splitlines())
    assert "Not used: Rec" in out
    assert "has no sign" in out


def test_only_an_imported_recording_takes_another_layout(tmp_path, read):
    recordings.write(pack_run(), tmp_path / "ours.h5")
    recordings.write(read(TABLE), tmp_path / "theirs.h5")
    assert recordings.read(tmp_path / "theirs.h5", parallel=2).layout.parallel == 2
    ours = recordings.read(tmp_path / "ours.h5", parallel=2)
    assert ours.layout.parallel == 1
    assert said(ours, "its own layout")


def load_a(time_s):
    return np.random.default_rng(3).integers(-5, 3, 100)[(time_s // 7).astype(int)]


@pytest.fixture
def two_files(save):
    """The logger starts 40 s into the test, at half the tester's rate."""

    def write(logger_date=None, flat=False):
        tester_s, logger_s = np.arange(0, 300), np.arange(40, 320, 2)
        start = datetime(2024, 5, 6, 10)
        tester = "Test Time (s),Date,Current (A),Voltage (V)\n" + "".join(
            f"{t},{start + timedelta(seconds=int(t))},{a},{7.4 + 0.04 * a}\n"
            for t, a in zip(tester_s, load_a(tester_s), strict=True)
        )
        volts = 3.7 + 0.02 * load_a(logger_s) * (not flat)
        times = [
            logger_date + timedelta(seconds=int(t)) if logger_date else t for t in logger_s - 40
        ]
        logger = "Time,CH1 (V),CH2 (V)\n" + "".join(
            f"{t},{v},{v + 0.01}\n" for t, v in zip(times, volts, strict=True)
        )
        return save(tester, "tester"), save(logger, "logger")

    return write


@pytest.mark.parametrize(
    ("logger", "options", "how"),
    [
        ({}, [], "by their load steps"),
        ({"logger_date": datetime(2024, 5, 6, 10, 0, 40)}, [], "which their load steps confirm"),
        ({"logger_date": datetime(2024, 5, 6, 10, 0, 40), "flat": True}, [], "by their dates"),
        ({"logger_date": datetime(2024, 5, 6, 11, 0, 40)}, [], "their dates say 3640 s"),
        ({"flat": True}, ["--offset-s", 40], "as given"),
    ],
)
def test_a_testers_and_a_loggers_file_merge_on_time(cli, two_files, tmp_path, logger, options, how):
    assert cli("import", *two_files(**logger), "--out", tmp_path / "run.h5", *options).code == 0
    run = recordings.read(tmp_path / "run.h5")
    assert said(run, how)
    assert run.layout.series == 2
    assert run.signals.time_s == pytest.approx(np.arange(40, 320, 2), abs=0.5)
    assert run.signals.current_a[:130].tolist() == load_a(np.arange(40, 300, 2)).tolist()
    assert run.signals.pack_voltage_v[0] == pytest.approx(7.4 + 0.04 * run.signals.current_a[0])
    assert np.isnan(run.signals.current_a[130:]).all()
    assert said(run, "10 rows lie outside")


def test_files_that_do_not_overlap_are_not_merged(two_files):
    tester, logger = map(recordings.read, two_files(datetime(2023, 1, 1), flat=True))
    with pytest.raises(InputError, match=r"do not overlap.*--append"):
        recordings.merge(tester, logger)


def test_a_cell_seen_by_both_files_is_one_cell_and_two_loggers_add_up(read):
    tester = read("time_s,current_a,voltage_v\n0,1,3.8\n1,1,3.8\n")
    logger = read("time_s,v01\n0,3.7\n1,3.7\n")
    merged = recordings.merge(tester, logger)
    assert (merged.signals.voltage_v[0], merged.signals.pack_voltage_v[0]) == ([3.7], 3.8)
    more = recordings.merge(merged, read("time_s,v01\n0,3.6\n1,3.6\n"))
    assert more.signals.voltage_v[0].tolist() == [3.7, 3.6]


def test_merge_and_export_take_paths(two_files, tmp_path):
    tester, logger = two_files()
    assert recordings.merge(str(tester), logger).layout.series == 2
    recordings.export(str(logger), tmp_path / "a.csv")
    assert len(recordings.read(tmp_path / "a.csv").signals) == 140


def test_loggers_cells_are_ordered_by_their_numbers_or_else_by_file(read):
    def logger(*numbers):
        names = ",".join(f"Cell {n} (V)" for n in numbers)
        volts = ",".join(f"3.{n}" for n in numbers)
        return read(f"Time (s),{names}\n0,{volts}\n1,{volts}\n")

    tester = read("time_s,current_a,voltage_v\n0,1,3.8\n1,1,3.8\n")
    merged = reduce(recordings.merge, [tester, logger(5, 6), logger(2, 1), logger(3, 4)])
    assert merged.signals.voltage_v[0].tolist() == [3.1, 3.2, 3.3, 3.4, 3.5, 3.6]
    (note,) = (note for note in merged.notes if "Locations" in note)
    assert note == "Locations 1 to 6 are the columns 'Cell 1 (V)' to 'Cell 6 (V)'."
    alike = recordings.merge(logger(2, 3), logger(1, 2))
    assert alike.signals.voltage_v[0].tolist() == [3.2, 3.3, 3.1, 3.2]
    assert said(alike, "are the cells of", "then of")


@pytest.mark.parametrize(
    ("command", "name"), [("import", "a.csv"), ("export", "a.H5"), ("profile", "a.xlsx")]
)
def test_a_misleading_suffix_is_refused(cli, save, tmp_path, command, name):
    outcome = cli(command, save("time_s,current_a\n0,1\n1,2\n"), "--out", tmp_path / name)
    assert outcome.code == 2 and f"{command} writes" in outcome.err
    assert not (tmp_path / name).exists()
