"""Names, settings, plug-ins, channels and command profiles, as users get them wrong."""

import math
import subprocess
import sys
from dataclasses import replace

import pytest

from drivers import Channel, InstrumentError, SettingsError, driver_names, make_driver
from tests.drivers.plants import LIMITS
from tests.drivers.rigs import ROLES, channels_of, named, template


@pytest.mark.parametrize(
    ("name", "role", "settings", "message"),
    [
        ("chroma", "tester", {}, "no tester called 'chroma'; choose from ea_psb10000, itech"),
        ("espec", "tester", {}, "no tester called 'espec'"),
        ("espec", "oven", {}, "no role 'oven'"),
        ("espec", "chamber", {}, "port: is missing"),
        ("espec", "chamber", {"port": ""}, "port: '' is not an address"),
        ("espec", "chamber", {"port": "192.0.2.1"}, "Give a host and port"),
        ("espec", "chamber", {"port": "192.0.2.1:99999"}, "not an address"),
        ("espec", "chamber", {"port": "TCPIP::"}, "not an address"),
        ("espec", "chamber", {"port": "COM4", "timeout": 1}, "Did you mean timeout_s"),
        ("espec", "chamber", {"port": "COM4", "timeout_s": math.nan}, "timeout_s: "),
        ("espec", "chamber", {"port": "COM4", "wire_log": "no/such/w.log"}, "folder that exists"),
        ("keysight_34970a", "logger", {"port": "COM4", "nplc": 3}, "nplc: choose from 0.02"),
        ("profile_tester", "tester", {"port": "COM4"}, "commands: is missing"),
    ],
)
def test_bad_settings(name, role, settings, message):
    with pytest.raises(SettingsError, match=message):
        make_driver(name, role, settings)


def test_the_tests_know_every_driver():
    assert set(ROLES) <= set(driver_names())


def test_a_plug_in_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme_oven.py").write_text(
        "class Oven:\n"
        "    def __init__(self, settings, clock): self.settings = settings\n"
        "    open = close = set_temperature = temperature_c = print\n"
        "def unfinished(settings, clock): return clock.MODEL\n"
    )
    (metadata := tmp_path / "acme-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[packbench.drivers]\nacme = acme_oven:Oven\nbroken = acme_missing:Oven\n"
        "unfinished = acme_oven:unfinished\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert make_driver("acme", "chamber", {"colour": "red"}).settings == {"colour": "red"}
    assert "acme" in driver_names("chamber")
    with pytest.raises(SettingsError, match="a tester needs: arm, measure, output_off"):
        make_driver("acme", "tester", {})
    with pytest.raises(SettingsError, match="acme_missing"):
        make_driver("broken", "chamber", {})
    with pytest.raises(SettingsError, match=r"AttributeError.*acme_oven\.py, line 4"):
        make_driver("unfinished", "chamber", {})


def test_importing_loads_no_library():
    code = (
        "import sys, drivers.emulators, drivers.contract;"
        "print({'numpy', 'pydantic', 'pyvisa', 'serial'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", named("logger"))
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "101\n*RST"}, "is not a channel"),
        ({"name": "101\n"}, "is not a channel"),
        ({"name": "\u0661\u0660\u0661"}, "is not a channel"),
        ({"quantity": "temperature", "thermocouple": "K;*RST"}, "is not a thermocouple"),
        ({"range_v": 1000}, "no range of 1000 V|refused"),
    ],
)
def test_bad_channels(running, name, change, message):
    with pytest.raises(InstrumentError, match=message):
        running(name).driver.start([replace(channels_of(name)[0], **change)], 1.0)


@pytest.mark.parametrize(
    ("name", "options", "names", "period_s", "message"),
    [
        ("hioki_lr8450", {"units": 2}, ["CH3_1"], 1, "slot 3 is empty"),
        ("hioki_lr8450", {}, ["CH1_16"], 1, "module has this channel"),
        ("hioki_lr8450", {}, ["CH1_1", "CH1_1"], 1, "listed twice"),
        ("hioki_lr8450", {}, ["CH1_1"], 0.01, "Lower interval_s"),
        ("keysight_34970a", {"cards": ["34901A", "34901A", "34908A"]}, ["301"], 1, "a 34908A"),
        ("keysight_34970a", {}, ["121"], 1, "no voltage input 121"),
        ("keysight_34970a", {}, ["101", "102", "103", "104", "105"], 0.1, "Lower nplc"),
        ("profile_logger", {}, ["102", "101"], 1, "rising order"),
    ],
)
def test_channels_that_the_logger_cannot_serve(running, name, options, names, period_s, message):
    logger = running(name, options=options).driver
    with pytest.raises(InstrumentError, match=message):
        logger.start([Channel(name) for name in names], period_s)


@pytest.mark.parametrize("name", named("tester"))
def test_a_tester_stays_inside_what_it_was_armed_with(running, name):
    rig = running(name)
    rig.driver.set_current(5, limit_v=30)
    assert rig.plant.driven[2] == LIMITS.max_v
    rig.driver.set_current(-5, limit_v=21.8)
    assert rig.driver.measure() == (21.8, -2.0, True, None, True)
    with pytest.raises(InstrumentError, match="outside the armed limits"):
        rig.driver.set_current(-15.1)
    with pytest.raises(InstrumentError, match="finite"):
        rig.driver.arm(replace(LIMITS, max_v=math.inf))


@pytest.mark.parametrize("name", named("tester"))
def test_arming_again_for_another_pack(running, name):
    rig = running(name)
    for volts in (60.0, 7.0):
        rig.driver.output_off()
        rig.plant.open_circuit_v = volts
        low, high = volts - 1, volts + 1
        rig.driver.arm(replace(LIMITS, min_v=low, max_v=high, trip_min_v=low, trip_max_v=high))
        rig.driver.output_on()
        rig.driver.set_current(2)
        assert rig.driver.measure().current_a == 2


@pytest.mark.parametrize(
    ("role", "change", "message"),
    [
        ("tester", {"chrage": []}, "commands, chrage: unknown key. Did you mean charge"),
        ("tester", {"charge": ["CURR 1"]}, r"commands, charge: no command holds \{current_a\}"),
        ("tester", {"charge": ["CURR {amps}"]}, r"holds \{amps\}; the placeholders here are"),
        ("tester", {"charge": ["CURR {current_a.real}"]}, "placeholders here"),
        ("tester", {"charge": ["CURR {current_a:d}"]}, "write a format like"),
        ("tester", {"charge": ["CURR {current_a"]}, r"commands, charge: "),
        ("tester", {"output_off": []}, r"commands, output_off: "),
        ("tester", {"output_off": "OUTP OFF"}, r"commands, output_off: .*list"),
        ("tester", {"output_off": ["OUTP OFF\nOUTP ON"]}, "one line"),
        ("tester", {"rest": [{"send": "CURR 0", "query": "CURR?"}]}, "both query and expect"),
        ("tester", {"identity": {"query": "*IDN?", "pattern": ".*"}}, "also fits a reading"),
        ("logger", {"identity": {"query": "*IDN?", "pattern": "("}}, "not a regular expression"),
        ("logger", {"scan": "READ? {unit}"}, "placeholders of scan"),
    ],
)
def test_bad_command_profiles(role, change, message):
    settings = {"port": "COM4", "commands": template(role) | change}
    with pytest.raises(SettingsError, match=message):
        make_driver(f"profile_{role}", role, settings)


def test_a_profile_can_read_a_hioki_by_raw_counts(make_rig):
    commands = {
        "send_end": "\r\n",
        "sentinels": [32767, -32768, 32766, 32765],
        "identity": {"query": "*IDN?", "pattern": "HIOKI"},
        "no_error": {"query": "*ESR?", "pattern": "^0$"},
        "voltage_channel": [":UNIT:STOR {channel},ON", ":UNIT:RANG {channel},{range_v:g}"],
        "before_scan": [":MEM:GETR"],
        "scan": ":MEM:TAFET? UNIT1",
        "voltage_counts": 20000,
    }
    rig = make_rig("hioki_lr8450")
    rig.plant.inputs = {"CH1_2": 3.7, "CH1_10": 99}
    logger = make_driver("profile_logger", "logger", {"port": rig.port, "commands": commands})
    logger.open()
    logger.start([Channel("CH1_2"), Channel("CH1_10")], 1.0)
    assert logger.scan().values == pytest.approx([3.7, math.nan], nan_ok=True)
    logger.close()


def test_a_profile_can_ask_for_each_channel_in_turn(running):
    commands = template("logger") | {"scan": "ROUT:SCAN (@{channel});:READ?"}
    assert running("profile_logger", commands=commands).driver.scan() == ([3.7, 0.05, 25], {})


def test_a_profile_that_does_not_switch_off_is_caught(running):
    commands = template("tester") | {"output_off": ["SYST:REM", "OUTPUTS OFF"]}
    with pytest.raises(InstrumentError, match="output off was refused"):
        running("profile_tester", commands=commands).driver.output_off()


def test_a_profile_setting_that_reads_back_wrong_is_caught(running):
    commands = template("tester")
    commands["arm"].append({"send": "VOLT:PROT 999", "query": "VOLT:PROT?", "expect": "999"})
    with pytest.raises(InstrumentError, match=r"'VOLT:PROT 999' was refused.* '25\.5'"):
        running("profile_tester", commands=commands)


def test_itech_stays_off_with_the_pack_outside_its_window(running):
    rig = running("itech_it6000c")
    rig.driver.output_off()
    rig.plant.open_circuit_v = 25.3
    with pytest.raises(InstrumentError, match=r"25\.30 V, outside the window"):
        rig.driver.output_on()
    assert not rig.emulator.output_on
