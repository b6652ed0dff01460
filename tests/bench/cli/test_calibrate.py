"""From a logger's file to a verdict, and a calibration through every command that takes one."""

import re

import pytest

import bench
import recordings

MODULE = {"step": [{"profile": "us06", "peak_a": 20, "duration_s": 100}]}
LEAK = {"kind": "bypass_leak", "location": 5, "size": 3.3, "start_s": 60}
EXPERIMENT = '[[step]]\nprofile = "fuds"\npeak_a = 12.8\nduration_s = 700\n'
SHORT = '[[fault]]\nkind = "short"\nlocation = 5\nsize = 5\nstart_s = 500\n'


@pytest.fixture
def command(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, *paths):
        outcome = cli(*line.split(), *paths)
        return outcome.code, outcome.json() if "--json" in line else outcome.out, outcome.err

    return call


@pytest.fixture(scope="module")
def table():
    frame = bench.run(MODULE | {"fault": [LEAK]}, "virtual-2s3p").to_dataframe()
    return frame.filter(regex=r"^(time_s|current_a|v_pack|[vit]\d+)$")


def kinds(document):
    return [verdict["kind"] for verdict in document["verdicts"]]


@pytest.mark.parametrize("pack", ["--bench virtual-2s3p", "--cell inr18650-25r"])
def test_a_loggers_table_is_diagnosed_as_a_module(command, table, pack):
    table.to_csv("log.csv", index=False)
    code, (result,), _ = command(f"replay log.csv {pack} --json")
    assert (code, result["diagnoser"], kinds(result)) == (0, "residual", ["bypass_leak"])
    assert "every cell is taken as active" in result["notes"][-1]
    assert ("2 rows of 3" in result["notes"][0]) == ("--cell" in pack)


@pytest.mark.parametrize(
    ("dropped", "line", "message"),
    [
        ([], "replay log.csv", "Give --bench"),
        (["current_a"], "replay log.csv --cell inr18650-25r", "--bench|current"),
        (["v06", "i06"], "replay log.csv --bench virtual-2s3p", "has 5 cell voltages"),
        ([], "calibrate log.csv --diagnoser signature --out c.toml", "takes no calibration"),
        ([], "calibrate log.csv --diagnoser pcc --out log.csv", "ends in .toml"),
        ([], "calibrate log.csv --diagnoser pcc --out c.toml --until 5", "too short"),
        ([], "replay log.csv --calibration none.toml", "none.toml"),
    ],
)
def test_refusals(command, table, tmp_path, dropped, line, message):
    table.drop(columns=dropped).to_csv("log.csv", index=False)
    code, _, error = command(line)
    assert code == 2
    assert re.search(message, error)
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_a_calibration_serves_replay_campaigns_and_live_diagnosis(command, tmp_path):
    files = {
        "rig.toml": 'base = "virtual-2p6s"\n[simulation]\nnoise_v = 0.001\n',
        "healthy.toml": EXPERIMENT,
        "short.toml": EXPERIMENT + SHORT + '[live]\nstop_on = "any"\n',
        "sweep.toml": 'experiment = "healthy.toml"\n' + SHORT.replace("fault", "sweep"),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    bench.run("healthy.toml", "rig.toml", out="healthy.h5", seed=3)
    calibrate = "calibrate healthy.h5 --diagnoser pcc --out pcc.toml --json"
    code, (made,), error = command(calibrate)
    assert (code, made["samples"], made["margin"]) == (0, 700, 1.2)
    assert "Warning: too short" in error
    assert "The moving threshold" in (tmp_path / "pcc.html").read_text(encoding="utf-8")
    assert command(calibrate)[0] == 2

    given = "--calibration pcc.toml --json"
    assert command(f"run short.toml --bench rig.toml --out short.h5 {given}")[0] == 0
    stopped = recordings.read("short.h5")
    assert 500 < stopped.signals.time_s[-1] < 600
    _, (default, pcc), _ = command(
        f"replay short.h5 --diagnoser default --diagnoser pcc --report r.html {given}"
    )
    assert (default["diagnoser"], pcc["diagnoser"], kinds(pcc)) == ("signature", "pcc", ["short"])
    (live,) = (event for event in stopped.events if event.kind == "verdict")
    assert live.time_s == pytest.approx(pcc["verdicts"][0]["time_s"], abs=1)
    assert "6 and 1" in (tmp_path / "r.html").read_text(encoding="utf-8")

    _, (campaign,), _ = command(f"campaign sweep.toml --bench rig.toml --out o --workers 1 {given}")
    assert (campaign["score"]["found"], campaign["score"]["false_alarms"]) == (1, 0)
    assert "pcc calibration=pcc.toml" in (tmp_path / "o" / "results.csv").read_text()


@pytest.mark.parametrize(
    ("name", "verdicts", "observed"),
    [
        ("healthy_tester_clock", [], {("scan_skew", None)}),
        ("healthy_slow_scan", [], {("scan_skew", None)}),
        ("leak_discharge_positive", [("bypass_leak", 2, 611)], {("ambiguous", 2)}),
        ("leak_from_start", [], {("standing_leak", 4)}),
        ("joint_from_start", [], {("bad_joint", 3)}),
    ],
)
def test_another_simulators_modules(command, data, name, verdicts, observed):
    path = data / "cases" / "module" / f"{name}.csv.gz"
    _, (result,), _ = command("replay --bench virtual-2s3p --json", path)
    assert [(v["kind"], v["location"], v["time_s"]) for v in result["verdicts"]] == verdicts
    assert {(o["kind"], o["location"]) for o in result["observations"]} == observed
