import numpy as np
import pytest

import profiles
from bench.planning.profile_tables import load_profile


def test_the_speed_table_is_written(cli, tmp_path):
    assert cli("profile", "wltc-3b", "--speed-table", "--out", tmp_path / "a.csv").code == 0
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert list(table["time_s"]) == list(range(1801))
    assert table["speed_kmh"].sum() == pytest.approx(83758.6)


@pytest.mark.parametrize("name", ["dst", "fuds"])
def test_a_written_cycle_plays_as_the_cycle(cli, tmp_path, name):
    assert cli("profile", name, "--peak-a", 8, "--out", tmp_path / "a.csv").code == 0
    written = load_profile("a.csv", profiles.Vehicle(), tmp_path)
    seconds = np.arange(3000)
    np.testing.assert_allclose(written.at(seconds), profiles.cycle(name).scaled(8).at(seconds))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ftp"], "not a built-in cycle"),
        (["dst", "--speed-table"], "no speeds"),
        (["dst", "--peak-a", "-3"], "above zero"),
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, arguments, message):
    outcome = cli("profile", *arguments, "--out", tmp_path / "a.csv")
    assert outcome.code == 2
    assert message in outcome.err
    assert not list(tmp_path.iterdir())


def test_another_file_is_overwritten_only_by_force(cli, tmp_path):
    (out := tmp_path / "a.csv").write_text("mine")
    assert cli("profile", "dst", "--out", out).code == 2
    assert out.read_text() == "mine"
    assert cli("profile", "dst", "--out", out, "--force").code == 0
    assert out.read_text().startswith("time_s,current_a\n0,0\n")
