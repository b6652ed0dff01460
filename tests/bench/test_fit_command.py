import tomllib
from pathlib import Path

import numpy as np
import pytest

import bench
from diagnosis import load_cell
from tests.diagnosis.fitting.test_fit import DRIVE, record

TEMPLATES = Path(bench.__file__).with_name("templates") / "characterise"


@pytest.fixture
def table(tmp_path):
    signals = record(DRIVE[:60]).signals
    path = tmp_path / "drive.csv"
    rows = np.c_[signals.time_s, signals.current_a, signals.voltage_v]
    np.savetxt(path, rows, delimiter=",", header="time_s,current_a,voltage_v", comments="")
    return path


def test_fit_writes_a_cell_and_a_page(cli, table, tmp_path):
    out = tmp_path / "cells" / "mine.toml"
    result = cli("fit", table, "--out", out, "--validate", table, "--pairs", 1, "--json")
    (figures,) = result.json()
    assert 0 < figures["rmse_v"] < 0.005 and 0 < figures["validation_rmse_v"] < 0.01
    cell = load_cell(out)
    assert (cell.name, len(cell.pairs), cell.capacity_ah) == ("mine", 1, figures["capacity_ah"])
    assert "data sheet" in result.err
    assert f"Validation: {table.name}" in out.with_suffix(".html").read_text(encoding="utf-8")


def test_only_an_untouched_fit_is_replaced_unasked(cli, table, tmp_path):
    out = tmp_path / "mine.toml"
    assert cli("fit", table, "--out", out).code == 0
    assert "At half charge" in cli("fit", table, "--out", out).out
    edited = out.read_bytes().replace(b"min_v = ", b"min_v =  ")
    out.write_bytes(edited)
    for precious in (out, table):
        refused = cli("fit", table, "--out", precious)
        assert refused.code == 2 and "--force" in refused.err
    assert out.read_bytes() == edited
    assert cli("fit", table, "--out", out, "--force").code == 0


def test_the_hppc_experiment_characterises_a_twin_that_runs(cli, tmp_path):
    rig = {"base": "virtual-2p6s", "pack": {"series": 1, "parallel": 1}}
    experiment = tomllib.loads((TEMPLATES / "hppc.toml").read_text(encoding="utf-8"))
    bench.run(experiment, rig, tmp_path / "hppc.h5")
    assert cli("fit", tmp_path / "hppc.h5", "--out", tmp_path / "twin.toml").code == 0
    twin, truth = load_cell(tmp_path / "twin.toml"), load_cell("nca-3200")
    assert twin.capacity_ah == pytest.approx(3.2, rel=0.02)
    assert twin.r0([0.3, 0.5, 0.8]) == pytest.approx(truth.r0([0.3, 0.5, 0.8]), rel=0.05)

    twin_rig = {"base": "virtual-2p6s", "pack": {"cell": str(tmp_path / "twin.toml")}}
    load = {"step": [{"current_a": -5, "duration_s": 120}]}
    real, rehearsed = (bench.run(load, r).signals.voltage_v for r in ("virtual-2p6s", twin_rig))
    assert rehearsed == pytest.approx(real, abs=0.015)


@pytest.mark.parametrize("name", ["capacity", "ocv", "hppc"])
def test_the_experiments_pass_the_bench_check(cli, name):
    assert cli("check", "virtual-2p6s", TEMPLATES / f"{name}.toml").code == 0


def test_an_unrelated_page_beside_the_cell_is_kept(cli, table, tmp_path):
    out, page = tmp_path / "lab.toml", tmp_path / "lab.html"
    page.write_text("<!doctype html><title>Monday's run</title>")
    refused = cli("fit", table, "--out", out)
    assert refused.code == 2 and "--report" in refused.err
    assert "Monday" in page.read_text() and not out.exists()
    assert cli("fit", table, "--out", out, "--force").code == 0
