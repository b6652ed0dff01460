"""One holder of the bench, and a loop that users' code cannot harm. Real processes, real time."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import pytest
import tomli_w

import bench
import recordings
from benchmarks._emulated import (
    PACKBENCH,
    SHORT_ON,
    Terminal,
    emulation,
    has_ended,
    side_process,
    started,
    wait_for,
)
from tests.platforms import needs_posix

HOLD = SHORT_ON | {"sample_period_s": 0.25}
BRIEF = {"sample_period_s": 0.25, "step": [{"current_a": -3, "duration_s": 1.5}]}
CONNECTION = {"kind": "connection", "location": 3, "size": 0.0151, "start_s": 0}
LATCHED = HOLD | {"fault": [CONNECTION]}
# It says that it has been reached, and then waits to be let go.
WAITING = """
import pathlib, time

def wait_here():
    pathlib.Path("waiting").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.02)
"""


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    with emulation(tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@pytest.fixture
def rig(emulated, cli):
    direct = emulated.bench
    with emulated.behind_proxies() as emulated.links:
        yield emulated
        cli("safe", emulated.bench, "--unlock")
    cli("safe", direct)
    wait_for(emulated.is_safe)


@contextmanager
def script(rig, folder, source, *command):
    """Run this Python source, which finds the bench file in RIG."""
    head = f"import bench\nRIG, HOLD, BRIEF = {str(rig.bench)!r}, {LATCHED}, {BRIEF}\n"
    (folder / "test_lab.py").write_text(head + WAITING + source)
    command = sys.executable, *command, "test_lab.py"
    with started(command, folder / "log", cwd=folder) as process:
        yield process


def live(rig, process):
    wait_for(lambda: rig.truth()["active_faults"] or process.poll() is not None)
    assert rig.truth()["output_on"]


def ends_without_energising(rig, process):
    wait_for(rig.is_safe)
    while process.poll() is None:
        assert rig.is_safe()
        time.sleep(0.02)
    return process.returncode


def log(folder):
    return (folder / "log").read_text()


def test_safe_ends_a_campaign_between_runs_and_its_results_are_written(rig, cli, tmp_path):
    slow = "class Slow:\n def __init__(self, pack): pass\n"
    slow += " def update(self, block):\n  wait_here()\n  return []\n"
    (tmp_path / "slow.py").write_text(WAITING + slow)
    (tmp_path / "base.toml").write_text(tomli_w.dumps(BRIEF))
    campaign = {"experiment": "base.toml", "seeds": 2, "healthy": True}
    campaign |= {"diagnosers": "slow.py:Slow", "conditioning": {"rest_s": 1, "until_c_rate": 0.4}}
    (tmp_path / "c.toml").write_text(tomli_w.dumps(campaign))
    command = *PACKBENCH, "campaign", "c.toml", "--bench", rig.bench, "--out", "out"
    with started(command, tmp_path / "log", cwd=tmp_path) as process:
        wait_for((tmp_path / "waiting").exists)
        assert cli("check", rig.bench).code == 2
        assert cli("safe", rig.bench).code == 0
        (tmp_path / "go").touch()
        assert ends_without_energising(rig, process) == 1
    done, left = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    assert done["status"] == "complete" and "packbench safe" in left["reason"]
    assert "packbench safe" in (tmp_path / "out" / "junit.xml").read_text()


@pytest.mark.parametrize(
    "first",
    [
        "def test_between(bench): wait_here()",
        "def test_before_any_bench(): wait_here()",
        "def test_at_a_limit(bench):\n pathlib.Path('waiting').touch()\n bench.run(EMPTIES)",
    ],
    ids=["safe between", "safe before", "limit"],
)
def test_safe_or_a_limit_ends_a_test_session(rig, cli, tmp_path, first):
    if at_a_limit := "EMPTIES" in first:
        rig.bench.write_text(rig.bench.read_text().replace("cell_min_v = 2.5", "cell_min_v = 3.8"))
    empties = {"step": [{"current_a": -20, "duration_s": 60}]}
    source = f"EMPTIES = {empties}\n{first}\ndef test_next(bench): bench.run(BRIEF)\n"
    with script(rig, tmp_path, source, "-m", "pytest", f"--packbench={rig.bench}") as process:
        wait_for((tmp_path / "waiting").exists)
        if at_a_limit:
            assert process.wait() == 1
        else:
            assert cli("safe", rig.bench).code == 0
            (tmp_path / "go").touch()
            assert ends_without_energising(rig, process) == 1
    assert "will not be energised again" in log(tmp_path)
    assert not list(tmp_path.glob("packbench-recordings/*test_next*"))


@needs_posix("signals")
def test_ctrl_c_ends_a_test_session(rig, tmp_path):
    source = "def test_hold(bench): bench.run(HOLD)\n"
    with script(rig, tmp_path, source, "-m", "pytest", f"--packbench={rig.bench}") as process:
        live(rig, process)
        process.send_signal(signal.SIGINT)
        assert ends_without_energising(rig, process) == pytest.ExitCode.INTERRUPTED


def test_a_test_session_shares_its_hold_with_the_plain_api(rig, tmp_path):
    source = "def test_plain(): assert bench.run(BRIEF, RIG, 'r.h5').status == 'complete'\n"
    with script(rig, tmp_path, source, "-m", "pytest", f"--packbench={rig.bench}") as process:
        assert process.wait() == 0, log(tmp_path)


def test_a_locked_bench_refuses_everything_until_it_is_unlocked(rig, cli, tmp_path):
    with rig.running(LATCHED, tmp_path / "first.h5") as run:
        live(rig, run)
        assert "locked until --unlock" in cli("safe", rig.bench, "--lock").out
        assert run.wait() == 1
    refused = cli("run", tmp_path / "first.toml", "--bench", rig.bench, "--out", tmp_path / "r.h5")
    assert refused.code == 2 and "--unlock" in refused.err and not (tmp_path / "r.h5").exists()
    with pytest.raises(recordings.InputError, match="hands in the rig"):
        bench.run(BRIEF, rig.bench, tmp_path / "r.h5")
    assert [cli(name, rig.bench).code for name in ("check", "safe", "check")] == [2, 0, 2]
    assert cli("check", rig.bench, "--offline").code == 0
    assert cli("safe", rig.bench, "--unlock").code == 0
    assert bench.run(BRIEF, rig.bench, tmp_path / "r.h5").status == "complete"


def test_another_spelling_of_the_address_is_locked_out_and_touches_nothing(rig, cli, tmp_path):
    (copy := tmp_path / "copy.toml").write_text(rig.bench.read_text().replace("127.0.0.1", "127.1"))
    with rig.running(LATCHED, tmp_path / "r.h5") as run:
        live(rig, run)
        assert cli("check", copy).code == 2
        assert run.poll() is None and rig.truth()["output_on"]


@pytest.mark.parametrize(
    "source",
    [
        "import threading\n"
        "threading.Thread(target=lambda: bench.run(HOLD, RIG, 'r.h5')).start()\n"
        "threading.Event().wait()",
        "from concurrent.futures import ThreadPoolExecutor\n"
        "with ThreadPoolExecutor() as pool: pool.submit(bench.run, HOLD, RIG, 'r.h5').result()",
        "bench.run(HOLD, RIG, 'r.h5', on_sample=lambda sample: time.sleep(1000))",
    ],
    ids=["thread", "executor", "stuck in on_sample"],
)
@needs_posix("signals")
def test_one_ctrl_c_stops_a_script_s_run_wherever_it_is(rig, tmp_path, source):
    with script(rig, tmp_path, source) as process:
        live(rig, process)
        process.send_signal(signal.SIGINT)
        process.wait(30)
        wait_for(rig.is_safe, 2)
    recording = recordings.read(tmp_path / "r.h5")
    assert recording.status == "aborted" and "Ctrl-C" in recording.reason


def test_a_call_that_holds_the_interpreter_neither_starves_the_loop_nor_gets_killed(rig, tmp_path):
    source = """
import ctypes, os, threading
seen = []
experiment = HOLD | {"step": [{"current_a": -3, "duration_s": 5}]}
options = {"on_sample": seen.append}
run = threading.Thread(target=bench.run, args=(experiment, RIG, "r.h5"), kwargs=options)
run.start()
while not seen:
    time.sleep(0.01)
ctypes.PyDLL("kernel32").Sleep(4000) if os.name == "nt" else ctypes.PyDLL(None).sleep(4)
run.join()
print(len(seen))
"""
    with script(rig, tmp_path, source) as process:
        assert process.wait() == 0
    recording = recordings.read(tmp_path / "r.h5")
    assert recording.status == "complete" and int(log(tmp_path).split()[-1]) == len(
        recording.signals
    )


def test_an_exception_in_on_sample_reaches_the_script_with_the_rig_safe(rig, tmp_path):
    with pytest.raises(ZeroDivisionError) as raised:
        bench.run(LATCHED, rig.bench, tmp_path / "r.h5", on_sample=lambda sample: 1 / 0)
    assert "is in the safe state" in raised.value.__notes__[0]
    wait_for(rig.is_safe, 1)
    assert "ZeroDivisionError" in recordings.read(tmp_path / "r.h5").reason


def test_a_handle_stops_its_run(rig, tmp_path):
    run = bench.start(LATCHED, rig.bench, tmp_path / "r.h5")
    wait_for(lambda: rig.truth()["active_faults"] or run.done)
    with pytest.raises(TimeoutError):
        run.wait(0.01)
    run.stop()
    with pytest.raises(bench.RunAborted, match=r"stopped by the script.*safe state") as stopped:
        run.wait()
    assert run.done and stopped.value.recording.status == "aborted"


@needs_posix("fork")
def test_the_script_s_death_ends_the_run_though_a_fork_of_it_lives(rig, tmp_path):
    source = """
import os
def fork_once(sample):
    if sample.time_s == 0 and os.fork() == 0:
        wait_here()
        os._exit(0)
bench.run(HOLD, RIG, "r.h5", on_sample=fork_once)
"""
    with script(rig, tmp_path, source) as process:
        wait_for((tmp_path / "waiting").exists)
        controller = side_process(process, "bench.session")
        process.kill()
        try:
            wait_for(lambda: has_ended(controller), 30)
        finally:
            (tmp_path / "go").touch()
    wait_for(rig.is_safe, 1)
    assert "script that started it has ended" in recordings.read(tmp_path / "r.h5").reason


def test_the_controller_s_death_is_an_error_in_the_script(rig, tmp_path):
    with script(rig, tmp_path, "bench.run(HOLD, RIG, 'r.h5')") as process:
        live(rig, process)
        side_process(process, "bench.session").kill()
        assert process.wait() == 1
    assert "RunAborted: The run was interrupted: the controller" in log(tmp_path)
    wait_for(rig.is_safe, 1)


def test_a_tester_that_answers_slowly_is_armed_without_passing_for_a_hang(rig, tmp_path):
    rig.links["tester"].delay_s = 0.2
    with rig.running({"step": [{"current_a": -3, "duration_s": 2}]}, tmp_path / "r.h5") as run:
        assert run.wait() == 0


def test_a_paused_terminal_holds_up_neither_the_loop_nor_the_recording(rig, tmp_path):
    experiment = LATCHED | {"step": [{"current_a": -3, "duration_s": 6}]}
    with (
        closing(Terminal()) as terminal,
        rig.running(experiment, out := tmp_path / "r.h5", stderr=terminal.descriptor) as run,
    ):
        terminal.pause()
        live(rig, run)
        rig.links["logger"].frozen = True
        time.sleep(0.6)
        rig.links["logger"].mend()
        wait_for(lambda: not list(tmp_path.glob("*.journal")), 30)
        assert recordings.read(out).status == "complete"
        terminal.resume()
        assert run.wait() == 0
        wait_for(lambda: "no reply" in terminal.text(), 5)


def test_a_reader_that_goes_away_does_not_change_the_exit_code(rig, tmp_path):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with rig.running(BRIEF, tmp_path / "r.h5", **streams) as run:
        run.stdout.close()
        assert run.wait() == 0


@needs_posix("signals")
def test_ctrl_c_after_the_last_step_leaves_the_run_complete_everywhere(rig, tmp_path):
    with rig.running(BRIEF, out := tmp_path / "r.h5", "--json", stdout=subprocess.PIPE) as run:
        wait_for(lambda: rig.truth()["output_on"])
        wait_for(rig.is_safe)
        while run.poll() is None:
            os.kill(run.pid, signal.SIGINT)
            time.sleep(0.01)
        printed = json.load(run.stdout)
    assert (run.returncode, printed["status"]) == (0, "complete")
    assert recordings.read(out).status == "complete"


@needs_posix("removal of open files")
def test_a_kill_after_the_folder_was_removed_loses_nothing(rig, tmp_path):
    (out := tmp_path / "out" / "r.h5").parent.mkdir()
    with rig.running(LATCHED, out) as run:
        live(rig, run)
        time.sleep(1)
        shutil.rmtree(out.parent)
        wait_for(out.exists, 10)
        time.sleep(0.5)
    time_s = recordings.read(out).signals.time_s
    assert time_s[0] == 0 and time_s[-1] > 1


def test_a_kill_while_the_guardian_starts_leaves_no_traceback(rig, tmp_path):
    with rig.running(HOLD, out := tmp_path / "r.h5") as run:
        wait_for(lambda: side_process(run, "bench.safety.guardian"))
        guardian = side_process(run, "bench.safety.guardian")
        time.sleep(0.05)
        run.kill()
        run.wait()
        wait_for(lambda: has_ended(guardian))
    assert "Traceback" not in out.with_suffix(".log").read_text()


def test_the_guardian_goes_on_trying_after_the_controller_has_given_up(rig, tmp_path):
    with rig.running(LATCHED, out := tmp_path / "r.h5") as run:
        live(rig, run)
        guardian = side_process(run, "bench.safety.guardian")
        rig.links["relays"].cut()
        assert run.wait() == 1
        wait_for(lambda: "keeps trying" in out.with_suffix(".log").read_text(), 10)
        assert not rig.is_safe()
        rig.links["relays"].mend()
        wait_for(lambda: has_ended(guardian))
        wait_for(rig.is_safe, 1)
    recording = recordings.read(out)
    assert "MAY NOT BE SAFE" in recording.reason and recording.faults[0].released_s is None


def test_an_operator_sees_pauses_resumes_and_skips_from_another_terminal(rig, cli, tmp_path):
    def status():
        return cli("status", rig.bench, "--json").json()[0]

    assert status() == dict.fromkeys(("running", "locked"), False) | dict.fromkeys(
        ("output_on", "time_s", "step")
    )
    assert cli("pause", rig.bench).code == 2
    steps = [*HOLD["step"], {"name": "last", "rest": True, "duration_s": 1}]
    with rig.running(LATCHED | {"step": steps}, tmp_path / "r.h5") as run:
        live(rig, run)
        wait_for(lambda: status()["step"])
        assert status().items() >= {"running": True, "output_on": True, "step": 1}.items()
        assert "connection of 0.0151 ohm" in cli("status", rig.bench).out
        assert cli("pause", rig.bench).code == 0
        wait_for(lambda: rig.truth()["current_a"] == 0 and not rig.truth()["active_faults"], 1)
        assert cli("resume", rig.bench).code == 0
        wait_for(lambda: rig.truth()["current_a"] < -2 and rig.truth()["active_faults"], 1)
        assert cli("skip", rig.bench).code == 0
        assert run.wait() == 0
    kinds = [event.kind for event in recordings.read(tmp_path / "r.h5").events]
    assert [kind for kind in kinds if kind in ("pause", "resume", "skip")] == [
        "pause",
        "resume",
        "skip",
    ]
    assert not status()["running"]


STEERED = """
import packbench
with packbench.connect(RIG, "r.h5", sample_period_s=0.25, silence_s=SILENCE, diagnoser=None) as rig:
    rig.set_current(-3)
    rig.inject("connection", 3, 0.0151)
    print(rig.wait(1).time_s, flush=True)
    wait_here()
    rig.set_current(-1)
    print(round(rig.wait(0.5).current_a))
"""


def test_a_script_that_falls_silent_has_its_current_and_fault_ended(rig, tmp_path):
    with script(rig, tmp_path, "SILENCE = 1.5" + STEERED) as process:
        wait_for((tmp_path / "waiting").exists)
        assert rig.truth()["active_faults"]
        wait_for(lambda: rig.truth()["current_a"] == 0 and not rig.truth()["active_faults"], 5)
        (tmp_path / "go").touch()
        assert process.wait() == 0
    assert "silent for 1.5 s" in log(tmp_path) and "-1" in log(tmp_path).split()
    assert recordings.read(tmp_path / "r.h5").status == "complete"


def test_a_script_that_is_killed_leaves_the_rig_safe_and_someone_told(rig, tmp_path):
    tell = [sys.executable, "-c", f"open({str(tmp_path / 'told')!r}, 'w').write(input())"]
    with rig.bench.open("a") as file:
        file.write(tomli_w.dumps({"notify": {"command": tell}}))
    with script(rig, tmp_path, "SILENCE = 60" + STEERED) as process:
        wait_for((tmp_path / "waiting").exists)
        controller = side_process(process, "bench.session")
        process.kill()
        wait_for(rig.is_safe, 2)
        wait_for(lambda: has_ended(controller))
    recording = recordings.read(tmp_path / "r.h5")
    assert recording.status == "aborted" and len(recording.signals) >= 4
    assert json.loads((tmp_path / "told").read_text())["safe"] is True
