"""Every fault switch, on every driver: the right value, or an error that names the cause."""

import math

import pytest

from drivers import InstrumentError, LinkError, SettingsError, VirtualClock
from tests.drivers.plants import LIMITS, SMALL_LIMITS, Plant
from tests.drivers.rigs import ROLES, channels_of, emulator_for

_TESTED = set()


def switches(*faults):
    _TESTED.update(faults)
    pairs = [(name, f) for name in ROLES for f in faults if f in faults_of(name)]
    return pytest.mark.parametrize(("name", "fault"), pairs)


def faults_of(name):
    return emulator_for(name, Plant(clock := VirtualClock()), clock).FAULTS


def read_afresh(name, rig, step):
    """Change the truth, and return whether the driver reads the new one."""
    driver, plant = rig.driver, rig.plant
    match ROLES[name]:
        case "tester":
            plant.open_circuit_v = 21.0 + step / 10
            return driver.measure()[:2] == pytest.approx((20.5 + step / 10, -5.0))
        case "load" | "supply":
            plant.open_circuit_v = 21.0 + step / 10
            rig.wait(driver.reading_age_s)
            volts, amps = plant.terminals()
            return amps and driver.measure()[:3] == pytest.approx((volts, abs(amps), True))
        case "logger":
            plant.inputs[channels_of(name)[0].name] = 3 + step / 10
            return driver.scan().values == pytest.approx([3 + step / 10, 0.05, 25])
        case "board":
            driver.write([step])
            return driver.read() == plant.on == {step}
    plant.air = 20.0 + step
    return driver.temperature_c() == pytest.approx(20.0 + step, abs=1e-4)


def change_something(name, rig):
    match ROLES[name]:
        case "tester":
            return rig.driver.set_current(2.0)
        case "load":
            return rig.driver.sink(2.0)
        case "supply":
            return rig.driver.source(2.0, 24.0)
        case "logger":
            return rig.driver.start(channels_of(name), 1.0)
        case "board":
            return rig.driver.write([2])
    return rig.driver.set_temperature(40.0)


@switches("late_reply", "split_reply", "missing_reply", "garbled_reply", "bad_crc")
def test_a_spoilt_reply_fails_its_own_call_only(running, name, fault):
    rig = running(name)
    assert read_afresh(name, rig, 1)
    rig.emulator.set_fault(fault, times=1)
    cause = {"garbled_reply": "garbled", "bad_crc": "bad CRC"}.get(fault, "no reply")
    # Only the call that must fail gets little time, so a busy machine cannot fail the test.
    rig.driver.link.timeout_s = 0.02 if cause == "no reply" else 10
    with pytest.raises(LinkError, match=cause):
        read_afresh(name, rig, 2)
    rig.driver.link.timeout_s = 10
    assert read_afresh(name, rig, 3)
    assert read_afresh(name, rig, 4)


@pytest.mark.parametrize("name", ["keysight_34970a", "waveshare_relay", "numato_gpio", "espec"])
def test_replies_that_all_come_late_are_never_believed(running, name):
    rig = running(name, options={"serial": True} if name == "espec" else {})
    rig.emulator.set_fault("late_reply")
    rig.driver.link.timeout_s = 0.02
    for step in range(1, 6):
        with pytest.raises(LinkError):
            read_afresh(name, rig, step)
    rig.emulator.clear_fault("late_reply")
    rig.driver.link.timeout_s = 10
    assert read_afresh(name, rig, 7)


@switches("idle_disconnect")
def test_a_dropped_connection_is_made_again(running, name, fault):
    rig = running(name)
    rig.emulator.set_fault(fault, times=1)
    rig.wait(0.5)
    assert not rig.emulator.misbehaves(fault)
    assert read_afresh(name, rig, 1)


@switches("rejected_setting", "echo_without_action")
def test_a_setting_that_was_not_taken_is_an_error(running, name, fault):
    rig = running(name)
    rig.emulator.set_fault(fault)
    if name == "itech_it6000c":
        rig.driver.link.timeout_s = 0.5  # It refuses by silence.
    with pytest.raises(InstrumentError, match=r"refused|did not") as caught:
        change_something(name, rig)
    assert not isinstance(caught.value, LinkError)
    rig.emulator.clear_fault(fault)
    change_something(name, rig)


@switches("trip", "watchdog_expiry")
def test_a_trip_is_named_and_never_cleared(running, name, fault):
    rig = running(name)
    rig.emulator.set_fault(fault, times=1)
    if ROLES[name] == "chamber":
        with pytest.raises(InstrumentError, match="alarm 1"):
            rig.driver.temperature_c()
        return
    if name.startswith("siglent"):
        assert rig.driver.measure()[1:4] == (0, False, None)
        return
    cause = {"trip": "voltage", "watchdog_expiry": "watchdog"}[fault]
    cause = "status" if name == "profile_tester" else cause
    rig.wait(getattr(rig.driver, "reading_age_s", 0))
    reading = rig.driver.measure()
    assert cause in reading.trip
    assert (reading.output_on, reading.current_a) == (False, 0)
    rig.driver.output_off()
    with pytest.raises(InstrumentError, match=cause):
        rig.driver.output_on()
    if fault == "trip":
        with pytest.raises(InstrumentError, match=cause):
            rig.driver.arm(LIMITS if ROLES[name] == "tester" else SMALL_LIMITS)
    assert rig.plant.current_a == 0


@switches("over_range", "under_range", "burn_out", "no_data")
def test_a_sentinel_is_never_a_reading(running, name, fault):
    rig = running(name)
    rig.emulator.set_fault(fault, times=1)
    if ROLES[name] == "chamber":
        with pytest.raises(InstrumentError, match="no data"):
            rig.driver.temperature_c()
    else:
        values, invalid = rig.driver.scan()
        assert values == pytest.approx([math.nan, 0.05, 25], nan_ok=True)
        causes = {"keysight": "overload", "profile": "sentinel"}
        assert list(invalid) == [0]
        assert causes.get(name.split("_")[0], fault.replace("_", " ")) in invalid[0].replace(
            "-", " "
        )
    assert read_afresh(name, rig, 1)


@switches("frozen")
@pytest.mark.parametrize("memory_full", [False, True])
def test_a_frozen_logger_gives_no_readings(running, name, fault, memory_full):
    rig = running(name)
    rig.emulator.set_fault("buffer_overflow", times=int(memory_full))
    for step in (1, 2):
        rig.wait(0.1)
        assert read_afresh(name, rig, step)
    rig.emulator.set_fault(fault)
    for pause_s in (0.1, 0.0, 0.1):
        rig.wait(pause_s)
        values, invalid = rig.driver.scan()
        assert all(map(math.isnan, values))
        assert "stale" in invalid[2]
    rig.emulator.clear_fault(fault)
    rig.wait(0.1)
    assert read_afresh(name, rig, 3)


@switches("buffer_overflow")
def test_an_overflow_moves_no_reading_to_another_channel(running, name, fault):
    rig = running(name)
    rig.emulator.set_fault(fault, times=1)
    rig.wait(1)
    if name == "profile_logger":
        with pytest.raises(LinkError, match="2 values for 3 channels"):
            rig.driver.scan()
    elif name.startswith("keysight"):
        assert rig.driver.scan() == (
            pytest.approx([math.nan, 0.05, 25], nan_ok=True),
            {0: "no data"},
        )
    for step in (1, 2):
        assert read_afresh(name, rig, step)
        rig.wait(1)


@switches("stray_digit")
@pytest.mark.parametrize("options", [{}, {"serial": True}])
def test_a_stray_digit_after_a_reading_spoils_no_other(running, name, fault, options):
    rig = running(name, options=options)
    rig.emulator.set_fault(fault)
    for step in (1, 2):
        assert read_afresh(name, rig, step)
    rig.driver.output_off()
    assert not rig.driver.measure().output_on


@switches("reboot")
def test_a_line_that_a_restart_dropped_is_reported_and_never_rewritten(running, name, fault):
    rig = running(name)
    rig.driver.start_watchdog(3)
    rig.driver.write([1])
    rig.emulator.set_fault(fault, times=1)
    with pytest.raises(InstrumentError, match="channel 1 has dropped"):
        rig.driver.feed_watchdog()
    with pytest.raises(InstrumentError, match="channel 1 is off"):
        rig.driver.write([1, 2])
    assert 1 not in rig.plant.on
    assert read_afresh(name, rig, 3)


def test_no_switch_is_left_out():
    assert {fault for name in ROLES for fault in faults_of(name)} == _TESTED


def test_a_switch_that_does_not_apply_lists_those_that_do():
    with pytest.raises(SettingsError, match=r"no fault 'bad_crc'.*late_reply"):
        emulator_for("espec", None, VirtualClock()).set_fault("bad_crc")
