"""The commands that a newcomer types first."""

import socket
import subprocess
import sys

import pytest
import tomli_w

import bench
import recordings
from bench.cli import app
from tests.bench.rigs import EXAMPLES, TEMPLATES, real_bench

COMMANDS = [command.name for command in app.registered_commands]


def test_the_demo_finds_both_faults_over_the_wire_and_nothing_else(cli, tmp_path):
    [printed] = cli("demo", "--out", tmp_path, "--json").json()
    assert [(v["kind"], v["location"]) for v in printed["verdicts"]] == [
        ("short", 5),
        ("open_cell", 1),
    ]
    assert cli("replay", tmp_path / "recording.h5", "--json").json() == [printed]
    recording = recordings.read(tmp_path / "recording.h5")
    assert "LR8450" in recording.metadata["instruments"]["logger"]
    assert all(0 < fault.confirmed_s - fault.commanded_s < 20 for fault in recording.faults)
    assert (tmp_path / "report.html").is_file()
    assert cli("demo", "--out", tmp_path).code == 2


def test_the_demo_is_run_e():
    assert bench.load_experiment(TEMPLATES / "demo.toml").contents() == (
        bench.load_experiment(EXAMPLES / "run_e.toml").contents()
    )


@pytest.mark.parametrize("template", ["2p6s", "2s3p"])
def test_init_writes_files_that_work_and_keeps_what_is_there(cli, tmp_path, template):
    assert cli("init", tmp_path, "--template", template).code == 0
    rig, experiment = tmp_path / "bench.toml", tmp_path / "experiment.toml"
    unfilled = cli("check", rig, experiment)
    assert unfilled.code == 2 and "tester, port" in unfilled.err and "logger, port" in unfilled.err
    rig.write_text(rig.read_text() + "[simulation]\n")
    assert "Fault: " in cli("check", rig, experiment).out
    assert bench.run(experiment, rig).status == "complete"
    assert cli("init", tmp_path).code == 2 and "[simulation]\n" in rig.read_text()


def test_instruments_that_do_not_answer_are_all_named(cli, tmp_path):
    contents = real_bench()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for role in ("tester", "logger", "relays", "chamber"):
            contents[role]["port"] = f"127.0.0.1:{deaf.getsockname()[1]}"
        (rig := tmp_path / "bench.toml").write_text(tomli_w.dumps(contents))
        checked, made_safe = cli("check", rig), cli("safe", rig)
    assert checked.code == 1 and "has 4 problems" in checked.err
    assert made_safe.code == 1 and "hardware stop" in made_safe.err


def test_emulate_does_not_overwrite_a_bench_file(cli, tmp_path):
    (rig := tmp_path / "bench.toml").write_text("# mine")
    outcome = cli("emulate", "virtual-2p6s", "--bench-out", rig, "--state", tmp_path / "s.json")
    assert outcome.code == 2 and rig.read_text() == "# mine"


@pytest.mark.parametrize(("base", "most", "series"), [("2p6s", 480, 481), ("2s3p", 8, 3)])
def test_a_pack_too_big_to_emulate_is_told_the_limit(base, most, series):
    big = {"base": f"virtual-{base}", "pack": {"series": series}}
    with pytest.raises(recordings.InputError, match=f"at most {most} "):
        bench.run({"step": [{"rest": True, "duration_s": 1}]}, big, over_wire=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    assert f"packbench {command} " in cli(command, "--help").out.partition("Example")[2]


@pytest.mark.parametrize("module", ["bench.cli", "packbench.pytest_plugin"])
def test_starting_up_imports_nothing_heavy(module):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "pydantic", "recordings"} & set(loaded)
