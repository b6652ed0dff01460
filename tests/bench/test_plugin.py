import recordings
from benchmarks._emulated import emulation, wait_for

pytest_plugins = ["pytester"]

LAB_TESTS = """
import pytest
FUDS = {"profile": "fuds", "peak_a": 12.8, "duration_s": 700}
SHORT = {"kind": "short", "location": 5, "size": 9.1, "start_s": 600}

def test_passes(bench, replay):
    trial = bench.run({"step": [FUDS], "fault": [SHORT]})
    assert trial.assert_diagnosed("short", 5, within_s=5, size_within=0.2).time_s >= 600
    trial.assert_no_false_alarm()
    with pytest.raises(AssertionError, match="False alarm: short at 5"):
        replay(trial.recording, faults=[]).assert_no_false_alarm()
    with pytest.raises(AssertionError, match="No short at 4"):
        trial.assert_diagnosed("short", 4, within_s=5)
    with pytest.raises(AssertionError, match="took"):
        trial.assert_diagnosed("short", 5, within_s=-1)
    with pytest.raises(AssertionError, match="sized"):
        trial.assert_diagnosed("short", 5, within_s=5, size_within=1e-9)

def test_misses(bench):
    trial = bench.run({"step": [FUDS], "fault": [SHORT | {"size": 1e6}]})
    trial.assert_diagnosed("short", 5, within_s=5)

@pytest.mark.packbench("virtual-2s3p")
def test_module(bench):
    assert bench.bench.layout.topology == "reconfigurable"
"""

CARELESS_TEST = """
import drivers, pytest

def test_leaves_a_short_on(bench):
    relays = bench.bench.relays
    board = drivers.make_driver(relays.driver, "board", relays.settings)
    board.open()
    board.set(1, True)
    board.close()
    assert 1 / 0

@pytest.mark.packbench("virtual-2s3p")
def test_module(bench): ...
"""


def test_a_failure_keeps_its_recording_and_shows_injected_against_diagnosed(pytester):
    pytester.makepyfile(LAB_TESTS)
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=2, failed=1)
    result.stdout.fnmatch_lines(
        ["*not found: missed*", "Injected *| Diagnosed*", "short, module 5*missed"]
    )
    [kept] = pytester.path.glob("packbench-recordings/*")
    assert "test_misses" in kept.name and len(recordings.read(kept).signals) == 700


def test_the_rig_is_safe_after_a_test_that_left_it_unsafe(pytester, tmp_path):
    pytester.makepyfile(CARELESS_TEST)
    with emulation(tmp_path) as rig:
        result = pytester.runpytest_subprocess(f"--packbench={rig.bench}")
        wait_for(rig.is_safe, 2)
    result.assert_outcomes(failed=1, skipped=1)
    result.stdout.fnmatch_lines(["*ZeroDivisionError*"])
