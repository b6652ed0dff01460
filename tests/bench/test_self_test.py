"""`check --self-test`, in real time, against emulators with or without cells behind them."""

from types import SimpleNamespace

import pytest
import tomli_w

import bench
from bench.safety.lock import BenchLock
from bench.self_test import self_test
from drivers import InstrumentError, RealClock
from drivers.contract import replay_self_test
from drivers.emulators import Server, make_emulator
from tests.bench.rigs import real_bench
from tests.drivers.plants import Plant


@pytest.fixture
def lab(tmp_path):
    plant, contents, emulators = Plant(RealClock()), real_bench(), {}
    plant.open_circuit_v = 0.0
    del contents["chamber"]
    with Server() as server:
        for role in ("tester", "logger", "relays"):
            emulators[role] = make_emulator(contents[role]["driver"], plant, plant.clock)
            contents[role]["port"] = server.add(emulators[role])
        (path := tmp_path / "bench.toml").write_text(tomli_w.dumps(contents))
        report = tmp_path / "report.txt"
        command = ("check", path, "--self-test", "--report", report)
        yield SimpleNamespace(plant=plant, path=path, report=report, command=command, **emulators)
        assert not (plant.on or emulators["tester"].output_on)


def test_with_no_cells_it_switches_each_wired_relay_and_its_report_replays(cli, lab):
    outcome = cli(*lab.command, "--yes")
    assert outcome.code == 0 and "Skipped" not in outcome.out
    wired = bench.load_bench(lab.path).instruments()["relays"].board_channels
    assert {frozenset(on) for _, on in lab.plant.switchings if on} == {
        frozenset({channel}) for channel in wired
    }
    assert "output_on" in lab.report.read_text()
    for name in ("tester", "logger", "relays"):
        calls = replay_self_test(lab.report, name)
        assert len(calls) > 3 and not any(call.error for call in calls)
    assert cli(*lab.command).code == 2


def test_with_no_terminal_it_switches_nothing_on_and_says_so(cli, lab):
    outcome = cli(*lab.command)
    assert outcome.code == 0 and "add --yes" in outcome.out
    assert not lab.plant.switchings and "OUTP ON" not in lab.report.read_text()


def test_cells_and_a_failure_are_both_reported_and_nothing_is_switched_on(cli, lab):
    lab.plant.open_circuit_v = 22.0
    lab.logger.set_fault("rejected_setting")
    outcome = cli(*lab.command, "--yes")
    report = lab.report.read_text()
    for told in (outcome.err, report):
        assert "22.00 V on the terminals of tester" in told and "logger, " in told
    assert outcome.code == 1 and not lab.plant.switchings and "OUTP ON" not in report


def test_a_stop_with_a_relay_on_ends_safe_and_still_writes_the_report(lab):
    loaded, switch = bench.load_bench(lab.path), lab.plant.switch
    lab.plant.switch = lambda on: (switch(on), on and BenchLock(loaded).ask_holder_to_stop())
    with pytest.raises(InstrumentError, match="not finished: stopped by `packbench safe`"):
        self_test(loaded, lab.report, lambda _: True, print)
    assert lab.plant.switchings and "not finished" in lab.report.read_text()


def test_a_bench_in_use_is_refused_before_any_question(cli, lab):
    with BenchLock(bench.load_bench(lab.path)).held():
        assert cli(*lab.command, "--yes").code != 0
    assert not lab.report.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--self-test"], "is virtual"),
        (["--self-test", "--offline"], "a bench alone"),
        (["--yes"], "go with --self-test"),
    ],
)
def test_options_that_do_not_go_together(cli, arguments, message):
    outcome = cli("check", "virtual-2p6s", *arguments)
    assert outcome.code == 2 and message in outcome.err
