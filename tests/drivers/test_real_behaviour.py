"""The drivers against what owners' logs and the manuals' small print say of the real things."""

import importlib.util

import pytest

from drivers import Channel, InstrumentError, LinkError, SettingsError, VirtualClock, contract
from tests.drivers.plants import LIMITS
from tests.drivers.rigs import driver_for

each_itech_driver = pytest.mark.parametrize("name", ["itech_it6000c", "profile_tester"])


def duration_s(rig, call):
    start_s = rig.clock.now()
    call()
    return rig.clock.now() - start_s


def say(rig, line):
    return rig.emulator.respond(f"{line}\n".encode()).decode().strip()


@each_itech_driver
def test_an_itech_is_read_without_its_slow_measurement(running, name):
    rig = running(name)
    assert duration_s(rig, rig.driver.measure) < 0.2


def test_an_itech_can_be_made_to_measure_once_for_each_reading(running):
    rig = running("itech_it6000c", fetch=False)
    assert 0.38 < duration_s(rig, rig.driver.measure) < 0.5
    assert rig.driver.measure()[:2] == (21.5, -5)


@pytest.mark.parametrize("accepted", [0, 1])
def test_a_refusal_that_ends_an_itechs_line_is_no_dead_link(running, monkeypatch, accepted):
    rig, strikes = running("itech_it6000c"), iter([False] * accepted + [True])
    monkeypatch.setattr(
        rig.emulator, "misbehaves", lambda f: f == "rejected_setting" and next(strikes, False)
    )
    rig.driver.link.timeout_s = 0.5
    with pytest.raises(InstrumentError, match=r"was refused.*-200") as caught:
        rig.driver.set_current(2.0, limit_v=24)
    assert not isinstance(caught.value, LinkError)


@each_itech_driver
def test_an_itech_is_switched_off_even_if_it_refuses_the_command_before(running, name):
    rig = running(name)
    respond = rig.emulator.respond
    rig.emulator.respond = lambda line: respond(line.replace(b"SYST:REM", b"SYST:NONSENSE"))
    rig.driver.link.timeout_s = 2
    rig.driver.output_off()
    assert not rig.emulator.output_on


ITECH_LEFT_OVER = {
    "POW:PROT:STAT": ("ON;:POW:PROT 150", "0"),
    "CURR:UND:PROT:STAT": ("ON;:CURR:UND:PROT 13", "0"),
    "SINK:RES:STAT": ("ON", "0"),
    "OUTP:DEL:RISE": ("5", "0"),
    "OUTP:DEL:FALL": ("5", "0"),
}
EA_LEFT_OVER = {
    "SYST:CONF:MODE": ("UIR", "UIP"),
    **{f"SYST:CONF:{event}:ACT": ("ALARM", "NONE") for event in ("OVD", "UCD", "OCD", "OPD")},
    **{f"SYST:SINK:CONF:{event}:ACT": ("ALARM", "NONE") for event in ("UCD", "OCD", "OPD")},
}


@pytest.mark.parametrize(
    ("name", "remote", "left_over"),
    [
        ("itech_it6000c", "SYST:REM", ITECH_LEFT_OVER),
        ("profile_tester", "SYST:REM", ITECH_LEFT_OVER),
        ("ea_psb10000", "SYST:LOCK ON", EA_LEFT_OVER),
    ],
)
def test_arming_undoes_what_an_earlier_user_set(make_rig, name, remote, left_over):
    rig = make_rig(name)
    for header, (value, harmless) in left_over.items():
        assert say(rig, f"{remote};:{header} {value};:{header}?") not in ("", harmless)
    rig.driver.open()
    rig.driver.arm(LIMITS)
    rig.driver.output_on()
    rig.driver.set_current(-12)
    assert rig.driver.measure()[1:4] == (-12, True, None)
    assert [say(rig, f"{header}?") for header in left_over] == [v for _, v in left_over.values()]


def test_an_itechs_slew_is_set_if_the_bench_file_gives_it(running):
    rig = running("itech_it6000c", current_slew=0.005)
    assert say(rig, "CURR:SLEW:POS?;NEG?") == "0.005;0.005"


@pytest.mark.parametrize("name", ["keysight_34970a", "profile_logger"])
def test_a_34970a_sweeps_without_a_zero_reading_for_each_channel(running, name):
    rig = running(name)
    rig.driver.start([Channel(str(101 + n)) for n in range(18)], 1.0)
    assert duration_s(rig, rig.driver.scan) < 0.45


@pytest.mark.parametrize(
    ("name", "nplc", "period_s"), [("keysight_34970a", 0.02, 0.1), ("keysight_daq970a", 1, 1.0)]
)
def test_a_sweep_that_is_slower_than_its_integrations_is_refused(running, name, nplc, period_s):
    logger = running(name, nplc=nplc).driver
    with pytest.raises(InstrumentError, match="too much of the period"):
        logger.start([Channel(str(101 + n)) for n in range(16)], period_s)
    with pytest.raises(InstrumentError, match="not started"):
        logger.scan()


def test_an_spd_drops_a_query_that_comes_straight_after_a_setting(make_rig):
    supply = make_rig("siglent_spd", setting_pause_s=0).driver
    supply.open()
    supply.link.timeout_s = 0.1
    with pytest.raises(LinkError, match="no reply to 'SYST:STAT"):
        supply.output_off()


def test_a_dl3000s_reading_changes_about_once_a_second(running):
    rig, seen = running("rigol_dl3000"), set()
    for step in range(30):
        rig.plant.open_circuit_v = 22 + step / 100
        rig.wait(0.08)
        seen.add(rig.driver.measure().voltage_v)
    assert len(seen) in (3, 4)


def test_a_t7s_watchdog_is_stored_only_when_it_differs(running):
    rig = running("labjack_t7")
    for timeout_s, is_written in ((3, True), (3, False), (2, True)):
        before = rig.emulator.stored_writes
        rig.driver.start_watchdog(timeout_s)
        assert (rig.emulator.stored_writes > before) == is_written
    rig.driver.write([2])
    rig.wait(2)
    assert [on for _, on in rig.plant.switchings] == [{2}, set()]


@pytest.mark.parametrize(("count_step_s", "is_believed"), [(0, False), (0.5, True)])
def test_a_hioki_whose_count_moves_in_coarse_steps(running, count_step_s, is_believed):
    rig = running("hioki_lr8450", count_step_s=count_step_s)
    respond = rig.emulator.respond

    def coarsely(line):
        done, count, *rest = respond(line).split(b";") if b"GETR" in line else (respond(line), None)
        return b";".join([done, b"%d" % (int(count) // 25 * 25), *rest]) if count else done

    rig.emulator.respond, invalid = coarsely, []
    for _ in range(20):
        rig.wait(0.13)
        invalid += rig.driver.scan().invalid
    assert (not invalid) == is_believed
    rig.emulator.set_fault("frozen")
    for _ in range(2):
        rig.wait(0.7)
        scan = rig.driver.scan()
    assert scan.invalid


def test_a_waveshare_with_its_version_elsewhere_keeps_the_contract(make_rig):
    rig = make_rig("waveshare_relay", options={"version_register": 0x2000}, timeout_s=2)
    contract.check_board(rig.driver, rig.clock, lambda: rig.plant.on)


@pytest.mark.parametrize(
    ("port", "module", "package"),
    [
        ("USB0::0x1AB1::0x0E11::X::INSTR", "usb", "pyusb"),
        ("GPIB0::9::INSTR", "gpib_ctypes", "gpib"),
    ],
)
def test_a_missing_usb_or_gpib_package_is_named_before_any_port_is_opened(
    monkeypatch, port, module, package
):
    if importlib.util.find_spec(module):
        pytest.skip(f"{module} is installed")
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with pytest.raises(SettingsError, match=f"pip install {package}"):
        driver_for("keysight_34970a", port, VirtualClock())
