"""The emulators against documented exchanges, and what they do with no traffic."""

import socket
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers import InstrumentError, RealClock, SettingsError, VirtualClock
from drivers.emulators import make_emulator
from tests.drivers.plants import LIMITS, Plant
from tests.drivers.rigs import address_of, driver_for, named

TALKS = {
    "ea_psb10000": [
        ("VOLT 20", None),
        ("SYST:LOCK:OWN?;:VOLT?;:SYST:ERR?", 'NONE;0.00V;-221,"Settings conflict"'),
        ("syst:lock on;:source:voltage 20V;:VOLT?", "20.00V"),
        ("VOLT 81.7;:VOLT:LIM:HIGH 19;:VOLTA 1", None),
        (
            "SYST:ERR:ALL?",
            '-222,"Data out of range", -221,"Settings conflict", -100,"Command error"',
        ),
        ("OUTP?;:OUTP?;:OUTP?;:OUTP?;:OUTP?;:OUTP?", None),
        ("SYST:ERR?;:SYST:ERR?", '-223,"Too much data";0,"No error"'),
        ("*IDN?;*IDN?;*IDN?", None),
        ("CURR 9;:SINK:CURR 2;:POW MAX;:SINK:POW 1kW;:OUTP ON", None),
        ("MEAS:ARR?;:STAT:QUES:COND?;:STAT:OPER:COND?", "21.80V, -2.0A, -44W;3072;4608"),
        ("VOLT:PROT 21;:STAT:QUES:COND?", "1025"),
        ("SYST:ERR?;:STAT:QUES:COND?", '-225,"Out of memory";1024'),
    ],
    "itech_it6000c": [
        ("SYST:REM;:VOLT 0.2;:FUNC CURR;:FUNC?;:VOLT:LIM?", "CURRent;0.2"),
        ("CURR:LIM 5;:SYST:ERR?", None),
        ("SYST:ERR?", '-221,"Settings conflict"'),
        ("VOLT:LIM 25;LIM:NEG 18;:CURR -2;:OUTP 1", None),
        ("MEAS:CURR?;:STAT:OPER:COND?;:SYST:ERR?", '-2.00000;2048;0,"No error"'),
    ],
    "rigol_dl3000": [
        (":SOUR:FUNC?;:SOUR:CURR:VLIM?;ILIM?;RANG?", "CC;155;70;6.000000"),
        ("CURR:LEV:IMM 9;:CURR?", "6.000000"),
        (":INP 1;:MEAS:CURR?;:STAT:QUES:COND?", "0.000000;16384"),
        (":CURR:RANG MAX;:SYST:ERR?", '-221,"Settings conflict"'),
    ],
    "siglent_sdl1000x": [
        (":FUNC?;:VOLT:LATC?", "CURRENT1"),
        (":CURR 9", None),
        (":CURR?;:SYST:ERR?", "5.000+0, No error"),
        (":INP ON", None),
        (":INP?", "0"),
        (":OCP:RES?", None),
        ("SYST:ERR?", "-113,Undefined header,"),
    ],
    "rigol_dp800": [
        (":SOUR1:VOLT? MAX;:SOUR1:VOLT:PROT:LEV? MAX;:OUTP:SENS? CH1", "32.000;33.000;NONE"),
        (":OUTP:OVP:VAL CH1,8.8;:OUTP:OVP CH1,ON;:OUTP:OVP:VAL? CH1", "8.800"),
        (":SOUR1:VOLT 25;:SOUR1:CURR 1;:OUTP CH1,ON", None),
        (":OUTP:MODE? CH1;:OUTP:OVP:QUES? CH1;:OUTP? CH1", "CV;YES;OFF"),
        (":OUTP:OVP CH1,OFF;:SOUR:VOLT:PROT:CLE;:OUTP? CH1", "ON"),
    ],
    "siglent_spd": [
        ("CH1:VOLT -25;:CH1:CURR 0.5;:CH1:CURR 6", None),
        ("CH1:VOLT?;:CH1:CURR?;:SYST:ERR?", "25.000;0.500;+0, No error"),
        ("MEAS:VOLT? CH1", "0.000"),
        ("OUTP CH1,ON", None),
        ("OUTP?", None),
        ("*RST", None),
        ("SYST:STAT?", "0x11"),
        ("TIMER CH1,ON;:CH1:CURR 1;:CH1:CURR?", "0.500"),
    ],
    "hioki_lr8450": [
        ("*ESR?;*ESR?", "128;0"),
        (":HEAD ON;*IDN?;:HEAD OFF", "*IDN HIOKI,LR8450,000000001,V1.10"),
        (":MEM:TAREA? UNIT1", "NO_STORAGE"),
        (":UNIT:RANG CH1_1,5;:UNIT:RANG? CH1_1", "CH1_1,+1.0E+01"),
        (":UNIT:STOR CH1_1,ON;:UNIT:STOR CH1_2,ON;:UNIT:INMO CH1_2,TC;:UNIT:WIRE UNIT1,ON", None),
        (":MEM:TAFET? UNIT1;*ESR?", "32"),
        (":MEM:GETR;:MEM:TAFET? UNIT1;:MEM:TVFET? UNIT1", "7400,32766;+3.70000E+00,+3.27660E+03"),
        (":STAR;:CONF:SAMP 1;*ESR?", "16"),
        (":STOP;:STATUS?;:STOP;:STATUS?", "3;0"),
        (":ABORT;*ESR?", None),
        ("*ESR?", "32"),
    ],
    "keysight_34970a": [
        ("ROUT:SCAN?", "#13(@)"),
        ("FORM:READ:CHAN ON;:CONF:VOLT:DC 10,(@101:103);:FORM:READ:CHAN?", "0"),
        ("ROUT:SCAN?", "#214(@101,102,103)"),
        ("CONF:VOLT:DC 10,(@121);:SYST:ERR?", '-222,"Data out of range"'),
        ("FORM:READ:CHAN ON;TIME ON;:TRIG:SOUR TIM;TIM 1;COUN INF;:INIT", None),
        ("*OPC?", None),
        ("DATA:POIN?;:TRIG:COUN?", "+3;+9.90000000E+37"),
        ("DATA:REM? 4", None),
        ("DATA:REM? 2", "+3.70000000E+00,000000000.000,101,+9.90000000E+37,000000000.000,102"),
    ],
    "espec": [
        ("TEMP, S25.0 H60.0 L0.0", "OK:TEMP, S25.0 H60.0 L0.0"),
        ("TEMP?", "23.4,25.0,60.0,0.0"),
        ("TEMP,S61", "NA:DATA OUT OF RANGE"),
        ("TEMP,X", "NA:PARA ERR"),
        ("TEMPO?", "NA:CMD ERR"),
        ("MON?", "23.4,,STANDBY,0"),
    ],
}


def emulated(name):
    plant = Plant(clock := VirtualClock())
    plant.inputs = {"CH1_1": 3.7, "101": 3.7}
    return make_emulator(name, plant, clock)


@pytest.mark.parametrize("name", TALKS)
def test_text_exchanges(name):
    emulator = emulated(name)
    for request, reply in TALKS[name]:
        found = emulator.respond(f"{request}\r\n".encode()).decode().strip()
        assert (request, found or None) == (request, reply)


@pytest.mark.parametrize("name", TALKS)
@given(data=st.data())
def test_a_mangled_command_leaves_it_answering(name, data):
    emulator = emulated(name)
    for request, _ in TALKS[name]:
        cut = data.draw(st.integers(0, len(request)))
        junk = data.draw(st.sampled_from(["", ",", "?", ";", "9E999", "-", "\xff", " "]))
        emulator.respond(f"{request[:cut]}{junk}{request[cut + 1 :]}\n".encode("latin-1"))
    assert emulator.respond(b"ROM?\n" if name == "espec" else b"*IDN?\n").count(b"\n") == 1


def test_waveshare_frames():
    emulator = emulated("waveshare_relay")
    for request, reply, on in [
        ("01 0F 00 00 00 08 01 03 BE 94", "01 0F 00 00 00 08 54 0D", {1, 2}),
        ("01 05 04 01 00 06 1D 38", "01 05 04 01 00 06 1D 38", {1}),
        ("01 05 00 FF 00 00 FD FA", "01 05 00 FF 00 00 FD FA", set()),
        ("01 05 00 00 FF 00 8C 3B", "", set()),
        ("02 05 00 00 FF 00 8C 09", "", set()),
        ("01 03 80 00 00 01 AD CA", "01 03 02 01 2C B8 09", set()),
        ("01 05 02 00 FF 00 8D 82", "01 85 03 02 91", set()),
    ]:
        assert (emulator.respond(bytes.fromhex(request)), emulator.on) == (bytes.fromhex(reply), on)


def test_numato_framing_and_mask():
    assert emulated("numato_relay").respond(b"relay read 0\r") == b"relay read 0\n\roff\n\r>"
    gpio = emulated("numato_gpio")
    for command, on in [
        ("gpio writeall 0007", set()),
        ("gpio iomask 0003", set()),
        ("gpio iodir 0000", {1, 2}),
        ("gpio set G", {1, 2}),
    ]:
        assert (gpio.respond(f"{command}\r".encode()), gpio.on) == (f"{command}\n\r>".encode(), on)


@pytest.mark.parametrize("name", named("tester"))
def test_the_watchdog_fires_at_its_time_inside_a_jump(running, name):
    rig, off_at_s = running(name), []
    heard_s, rig.plant.drive = rig.clock.now(), lambda *_: off_at_s.append(rig.clock.now())
    rig.wait(1000)
    assert off_at_s == [pytest.approx(heard_s - rig.emulator.reply_s + LIMITS.watchdog_s)]
    rig.driver.close()
    guardian = driver_for(name, rig.port, rig.clock)
    guardian.open()
    guardian.output_off()
    guardian.close()
    assert not rig.emulator.output_on


@pytest.mark.parametrize("name", named("tester"))
@pytest.mark.parametrize("volts", [16.0, 27.0])
def test_a_trip_needs_no_traffic(running, name, volts):
    rig = running(name)
    rig.plant.open_circuit_v = volts
    rig.wait(0.6)
    assert not rig.emulator.output_on
    assert rig.driver.measure().trip


def test_timers_also_run_in_real_time(running):
    rig = running("waveshare_relay", RealClock())
    rig.driver.pulse(3, 0.1)
    give_up_s = time.monotonic() + 10
    while rig.plant.on and time.monotonic() < give_up_s:
        time.sleep(0.01)
    (on_s, on), (off_s, off) = rig.plant.switchings
    assert (on, off) == ({3}, set())
    assert off_s - on_s > 0.09


@pytest.mark.parametrize(("second_pulse", "length_s"), [("restarts", 7), ("ignored", 4)])
def test_a_second_pulse(running, second_pulse, length_s):
    rig = running("waveshare_relay", options={"second_pulse": second_pulse})
    rig.driver.pulse(1, 4)
    rig.wait(3)
    rig.driver.pulse(1, 4)
    rig.wait(100)
    (on_s, _), (off_s, _) = rig.plant.switchings
    assert off_s - on_s == pytest.approx(length_s, abs=0.05)


def test_a_pulse_that_off_does_not_end_is_replaced_by_the_shortest(running):
    rig = running("waveshare_relay", options={"off_cancels_pulse": False})
    rig.driver.pulse(5, 600)
    rig.driver.write(())
    assert rig.plant.on == set()
    assert rig.clock.now() < 0.4


def test_a_pulse_that_nothing_ends_is_reported(running):
    rig = running(
        "waveshare_relay", options={"off_cancels_pulse": False, "second_pulse": "ignored"}
    )
    rig.driver.pulse(5, 600)
    with pytest.raises(InstrumentError, match="channel 5 is on"):
        rig.driver.write(())


def test_a_pulse_that_is_only_echoed_is_reported(running):
    rig = running("waveshare_relay")
    rig.emulator.set_fault("echo_without_action")
    with pytest.raises(InstrumentError, match="channel 5 is off"):
        rig.driver.pulse(5, 4)


def test_a_gpio_board_that_lost_power_is_reported_and_set_up_again(running):
    rig = running("numato_gpio")
    rig.driver.write([1])
    rig.emulator.respond(b"gpio iodir ffff\r")
    with pytest.raises(InstrumentError, match="lost power"):
        rig.driver.write([2])
    rig.driver.write([3])
    assert rig.plant.on == {3}


def connect(rig):
    connection = socket.create_connection(address_of(rig.port), timeout=10)
    connection.sendall(b"*IDN?\n")
    return connection


def test_ea_drops_an_idle_connection_but_the_driver_copes(running):
    rig = running("ea_psb10000")
    with connect(rig) as bystander:
        assert bystander.recv(999).startswith(b"EA")
        rig.wait(5.1)
        assert bystander.recv(999) == b""
    assert rig.driver.measure().voltage_v == 22


def test_hioki_evicts_the_first_client_and_the_driver_comes_back(running):
    rig = running("hioki_lr8450")
    with connect(rig) as second:
        assert second.recv(999).startswith(b"HIOKI")
        assert rig.driver.scan().values[0] == pytest.approx(3.7)
        assert second.recv(999) == b""


def test_a_serial_line_has_one_owner(running):
    rig = running("waveshare_relay")
    with pytest.raises(InstrumentError, match="no other program has the port"):
        driver_for("waveshare_relay", rig.port, rig.clock).open()


def test_ea_in_local_mode_cannot_be_armed(make_rig):
    tester = make_rig("ea_psb10000", options={"local": True}).driver
    tester.open()
    with pytest.raises(InstrumentError, match="owner is LOCAL"):
        tester.arm(LIMITS)


def test_an_unknown_emulator_lists_the_known():
    with pytest.raises(SettingsError, match="choose from ea_psb10000"):
        emulated("chroma")
