"""The self-test's walk over every driver, and the replay of what it logged."""

import pytest

from drivers import LinkError, VirtualClock
from drivers.contract import replay_self_test, replaying
from drivers.self_test import InstrumentUnderTest, SelfTest
from packbench.errors import InputError
from tests.drivers.plants import SMALL_LIMITS
from tests.drivers.rigs import ROLES, channels_of, driver_for

RUNS_CALLS = {
    "tester": {"arm", "set_current", "output_on", "output_off", "measure"},
    "load": {"arm", "sink", "output_on", "output_off", "measure"},
    "supply": {"arm", "source", "output_on", "output_off", "measure"},
    "logger": {"start", "scan", "stop"},
    "board": {"set", "write", "read"},
    "chamber": {"set_temperature", "temperature_c"},
}
RIG = ("rigol_dl3000", "rigol_dp800", "hioki_lr8450", "waveshare_relay", "espec")


@pytest.fixture
def walk(make_rig):
    """Returns the test and the rigs, after `meddle` has had the rigs by name."""

    def run(*names, meddle=lambda rigs: None, **settings):
        clock, rigs, instruments = VirtualClock(), {}, []
        for name in names:
            rig = rigs[name] = make_rig(name, clock, **settings)
            rig.plant.open_circuit_v, inputs = 0.0, channels_of(name)
            given = rig.driver.settings.model_dump(exclude_unset=True)
            instruments.append(
                InstrumentUnderTest(
                    name, ROLES[name], rig.driver, name, given, inputs, {inputs[0].name: 1}, [2, 5]
                )
            )
        meddle(rigs)
        test = SelfTest(instruments, SMALL_LIMITS, clock)
        test.look()
        assert not switched_on(test)
        test.switch()
        test.finish()
        return test, rigs

    return run


def switched_on(test):
    on = ("output_on", "set", "pulse", "set_temperature")
    return {call.instrument for call in test.calls if call.method in on}


def saved(test, folder):
    (path := folder / "report.txt").write_text("\n".join(["A heading", *test.wire_log]))
    return path


def outcomes(calls):
    return [(call.method, repr(call.result), (call.error or "").split(":")[0]) for call in calls]


@pytest.mark.parametrize("name", ROLES)
def test_every_driver_passes_and_its_log_replays(walk, tmp_path, name):
    test, rigs = walk(name)
    assert (test.failures, test.skipped, test.cells_seen) == ([], [], {})
    assert {call.method for call in test.calls} >= RUNS_CALLS[ROLES[name]]
    plant = rigs[name].plant
    assert not (plant.on or getattr(rigs[name].emulator, "output_on", False))
    assert all(on in (set(), {2}, {5}) for _, on in plant.switchings)
    assert outcomes(replay_self_test(saved(test, tmp_path), name)) == outcomes(test.calls)


@pytest.mark.parametrize("fault", ["garbled_reply", "missing_reply", "rejected_setting"])
@pytest.mark.parametrize("name", ["siglent_sdl1000x", "waveshare_relay"])
def test_a_failure_replays_as_it_happened(walk, tmp_path, name, fault):
    test, _ = walk(name, meddle=lambda r: r[name].emulator.set_fault(fault, 1), timeout_s=0.5)
    assert outcomes(replay_self_test(saved(test, tmp_path), name)) == outcomes(test.calls)
    # That load's first setting is off, which it already is.
    assert test.failures or (name, fault) == ("siglent_sdl1000x", "rejected_setting")


@pytest.mark.parametrize(
    "connect",
    [
        lambda rigs: setattr(rigs["rigol_dl3000"].plant, "open_circuit_v", 22.0),
        lambda rigs: rigs["hioki_lr8450"].plant.inputs.update(CH1_1=-3.7),
    ],
)
def test_nothing_is_switched_on_with_cells_on_the_terminals_or_a_channel(walk, connect):
    test, _ = walk(*RIG, meddle=connect)
    assert len(test.cells_seen) == 1 and not switched_on(test)


@pytest.mark.parametrize(
    ("broken", "still_switched"),
    [
        ("rigol_dl3000", {"espec"}),
        ("rigol_dp800", {"espec"}),
        ("hioki_lr8450", {"rigol_dl3000", "rigol_dp800", "espec"}),
        ("waveshare_relay", {"rigol_dl3000", "rigol_dp800", "espec"}),
        ("espec", {"rigol_dl3000", "rigol_dp800", "waveshare_relay"}),
    ],
)
def test_the_others_go_on_after_a_failure_as_far_as_is_safe(walk, broken, still_switched):
    def break_it(rigs):
        rigs[broken].driver.open = lambda: 1 / 0

    test, _ = walk(*RIG, meddle=break_it)
    assert [(call.instrument, call.error[:4]) for call in test.failures] == [(broken, "Zero")]
    assert {call.instrument for call in test.calls if not call.error} == {*RIG} - {broken}
    assert switched_on(test) == still_switched


def test_a_watchdog_that_does_not_act_is_found(walk):
    test, rigs = walk("labjack_t7", meddle=lambda r: setattr(r["labjack_t7"].emulator, "tick", int))
    assert [call.error for call in test.failures] == ["its watchdog left [5] on"]
    assert not rigs["labjack_t7"].plant.on


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        ("> ':INP ON", "> ':INP 1", AssertionError, r"sent b':INP ON.*line \d+ of"),
        ('["measure"]', '["__init__"]', InputError, r"Cannot read line \d+"),
        ("< '1\\n'", "< '1", InputError, r"Cannot read line \d+"),
        (" siglent_sdl1000x ", " load ", InputError, "choose from load"),
    ],
)
def test_a_log_that_differs_or_is_damaged_is_named(walk, tmp_path, old, new, error, message):
    path = saved(walk("siglent_sdl1000x")[0], tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(error, match=message):
        replay_self_test(path, "siglent_sdl1000x")


def test_a_plain_wire_log_replays_with_its_dropped_and_refused_connections(running, tmp_path):
    rig = running("watlow_f4t", wire_log=(log := tmp_path / "wire.log"))
    rig.emulator.set_fault("idle_disconnect", times=1)
    rig.wait(1)
    air_c = rig.driver.temperature_c()
    with log.open("a") as file:
        file.write(f"10:00:00.0 {rig.port} ? a hang-up\n10:00:00.1 {rig.port} ! refused\n")
    chamber = driver_for("watlow_f4t", "127.0.0.1:1", VirtualClock())
    with replaying(chamber, log, rig.port):
        chamber.open()
        assert chamber.temperature_c() == air_c
        with pytest.raises(LinkError, match="refused"):
            chamber.temperature_c()
    chamber = driver_for("watlow_f4t", "127.0.0.1:1", VirtualClock())
    with pytest.raises(AssertionError, match="stopped short"), replaying(chamber, log, rig.port):
        chamber.open()
