"""Our emulators, driven by clients that other people wrote for the real instruments.

Each client is given its emulator's address; no discovery helper is ever called. Needs ptys.
"""

import time
from contextlib import closing

import pytest
import pyvisa
from pymodbus.client import ModbusSerialClient, ModbusTcpClient

from drivers import RealClock
from drivers.emulators import Server, make_emulator
from tests.drivers.plants import Plant
from tests.drivers.rigs import address_of, as_pty


@pytest.fixture
def plant():
    plant = Plant(RealClock())
    plant.inputs = {"101": 3.7, "102": 3.6, "103": 25.0}
    return plant


@pytest.fixture
def serve(plant):
    with Server() as server:
        yield lambda name, **options: server.add(make_emulator(name, plant, plant.clock, **options))


def test_ea_with_instro(serve, plant):
    from instro.eload import LoadMode
    from instro.psu.drivers.ea_psb10000 import EAPSB10000Visa

    device = EAPSB10000Visa(serve("ea_psb10000"))
    source, sink = device.source, device.sink
    source.open()
    sink.open()
    source.set_overvoltage_protection_level(26, 1)
    source.set_overcurrent_protection_level(9, 1)
    assert source.get_overvoltage_protection_level(1) == 26
    assert source.get_overcurrent_protection_level(1) == 9
    source.set_voltage(25, 1)
    source.set_current_limit(2, 1)
    source.output_enable(True, 1)
    assert source.get_output_status(1)
    assert (source.get_voltage(1), source.get_current(1)) == (22.2, 2)
    sink.set_mode(LoadMode.CV, 1)
    sink.set_level(LoadMode.CV, 18, 1, curr_limit=5)
    assert (sink.get_current(1), plant.current_a) == (5, -5)
    with pytest.raises(RuntimeError, match="-222"):
        source.set_voltage(500, 1)
    sink.close()
    source.close()
    time.sleep(0.1)
    assert plant.current_a == 0


def test_itech_with_pts(serve, plant):
    from pts_itech_m3905d_psu.pts_itech_m3905d_psu import ITechM3905DPSU

    supply = ITechM3905DPSU(serve("itech_it6000c"))
    supply.open_connection()
    assert supply.identity().startswith("ITECH")
    supply.system_remote()
    supply.set_mode("CURRent")
    assert supply.get_mode().startswith("CURR")
    supply.set_voltage_upper_limit(25)
    supply.set_voltage_lower_limit(18)
    supply.set_current(-2)
    supply.output_on()
    assert (float(supply.get_current()), int(supply.output_status())) == (-2, 1)
    assert plant.driven == (-2, 18, 25)
    supply.output_off()
    assert (supply.system_error().strip(), plant.current_a) == ('0,"No error"', 0)
    supply.close_connection()


def test_dl3000_with_instro(serve, plant):
    from instro.eload import LoadMode
    from instro.eload.drivers import RigolDL30xx

    with closing(RigolDL30xx(serve("rigol_dl3000"))) as load:
        load.open()
        load.set_function_mode("FIXed")
        load.set_mode(LoadMode.CC, 1)
        load.set_cc_params(range=60, v_on=17, v_limit=30, i_limit=9)
        load.set_level(LoadMode.CC, 8, 1, None)
        load.output_enable(True, 1)
        time.sleep(1.3)
        assert (load.get_voltage(1), load.get_current(1), plant.current_a) == (21.2, 8, -8)
        with pytest.raises(RuntimeError, match="-222"):
            load.set_cc_params(v_on=500)
        load.output_enable(False, 1)
        assert plant.current_a == 0


def charge_with_instro(supply, plant):
    supply.open()
    supply.set_voltage(25, 1)
    supply.set_current_limit(2, 1)
    supply.output_enable(True, 1)
    assert supply.get_output_status(1) and not supply.get_output_status(2)
    assert (supply.get_voltage_setpoint(1), supply.get_current_setpoint(1)) == (25, 2)
    assert (supply.get_voltage(1), supply.get_current(1), plant.current_a) == (22.2, 2, 2)


def test_dp800_with_instro(serve, plant):
    from instro.psu.drivers import RigolDP800

    with closing(RigolDP800(serve("rigol_dp800"))) as supply:
        charge_with_instro(supply, plant)
        assert supply.get_operating_mode(1).name in ("CC", "CONSTANT_CURRENT")
        supply.set_overvoltage_protection_level(20, 1)
        supply.set_overvoltage_protection_enabled(True, 1)
        time.sleep(0.6)
        assert supply.get_overvoltage_protection_tripped(1)
        assert (supply.get_output_status(1), plant.current_a) == (False, 0)


def test_spd3303x_with_instro(serve, plant):
    from instro.psu.drivers import SiglentSPD3303

    with closing(SiglentSPD3303(serve("siglent_spd", model="SPD3303X"))) as supply:
        charge_with_instro(supply, plant)
        status = supply.query_status()
        assert status["ch1_mode"] == "CC" and "INDEPENDENT" in status.values()
        supply.output_enable(False, 1)
        assert plant.current_a == 0


def test_spd1305x_with_pymeasure(serve, plant):
    from pymeasure.instruments.siglenttechnologies import SPD1305X
    from pymeasure.instruments.siglenttechnologies.siglent_spdbase import SystemStatusCode

    # It sends INST and OUTP with no pause between.
    supply = SPD1305X(serve("siglent_spd", drops_bursts=False), visa_library="@py")
    with closing(supply.adapter):
        channel = supply.ch_1
        channel.voltage_setpoint, channel.current_limit = 25, 2
        supply.enable_4W_mode(True)
        channel.enable_output()
        assert (channel.voltage_setpoint, channel.current_limit) == (25, 2)
        assert (channel.voltage, channel.current, plant.current_a) == (22.2, 2, 2)
        wanted = SystemStatusCode.OUTPUT_ENABLED | SystemStatusCode.FOUR_WIRE
        assert supply.system_status_code & wanted == wanted


def test_daq970a_with_scpi_instrument_control(serve):
    from scpi_control import DataLogger

    logger = DataLogger(*address_of(serve("keysight_daq970a")))
    logger.connect()
    try:
        assert "DAQ970A" in logger.identify()
        logger.configure_voltage_dc([101, 102], "10")
        logger.configure_temperature([103], "TC", "K")
        logger.set_scan_list([101, 102, 103])
        logger.set_trigger_source("IMM")
        logger.set_trigger_count(1)
        assert [reading.value for reading in logger.read()] == [3.7, 3.6, 25]
        assert logger.get_error() == '+0,"No error"'
    finally:
        logger.disconnect()


def test_34970a_with_daqmon(serve):
    from daqmon.instrument import HP34970A

    with as_pty(serve("keysight_34970a")) as device, closing(HP34970A(port=device)) as logger:
        logger.open()
        assert "34970A" in logger.idn()
        logger.reset()
        logger.clear_status()
        logger.configure_dc_voltage([101, 102], "10", 1)
        logger.configure_thermocouple([103], "K")
        logger.set_scan_list([101, 102, 103])
        logger.enable_channel_in_readings()
        logger.set_scan_interval(0.1)
        logger.set_scan_count(0)
        assert logger.get_scan_channel_list() == "#214(@101,102,103)"
        logger.initiate_scan()
        time.sleep(0.25)
        logger.abort_scan()
        assert logger.get_data_count() >= 6
        assert (
            logger.query_readings_with_channels("DATA:REM? 6")
            == [(3.7, 101), (3.6, 102), (25, 103)] * 2
        )
        assert logger.query("SYST:ERR?") == '+0,"No error"'


def test_34972a_with_dvg_devices(serve):
    from dvg_devices.Keysight_3497xA_protocol_SCPI import Keysight_3497xA

    with closing(Keysight_3497xA(serve("keysight_34970a", serial=False))) as logger:
        assert logger.connect(pyvisa.ResourceManager("@py"))
        # It leaves the terminator to GPIB or VXI-11, and begin() reads the relays' wear counters.
        logger.device.read_termination = "\n"
        logger.SCPI_setup_commands = ["conf:volt:dc 10,(@101:102)", "rout:scan (@101:102)"]
        assert logger.abort_reset_clear()
        assert logger.perform_SCPI_setup_commands()
        assert logger.query_all_scan_list_channels()
        assert logger.init_scan()
        logger.wait_for_OPC()
        assert logger.fetch_scan()
        assert list(logger.state.readings) == [3.7, 3.6]
        logger.query_all_errors_in_queue()
        assert logger.state.all_errors == []


def test_waveshare_with_pymodbus(serve, plant):
    with (
        as_pty(serve("waveshare_relay")) as device,
        ModbusSerialClient(device, baudrate=9600, retries=0) as client,
    ):
        assert client.read_holding_registers(0x8000).registers == [300]
        assert not client.write_coils(0, [True, True] + [False] * 6).isError()
        assert not client.write_coil(6, True).isError()
        assert plant.on == {1, 2, 7}
        assert client.read_coils(0, count=8).bits == [n in (0, 1, 6) for n in range(8)]
        assert client.write_coil(8, True).exception_code == 2
        assert not client.write_coil(0xFF, False).isError()
        assert plant.on == set()


def test_numato_relay_with_the_vendors_package(serve, plant):
    from numato_usb_relay.relay import Relay

    with as_pty(serve("numato_relay")) as device:
        board = Relay(numberRelays=8, port=device, name="x", timeout=0.2)
        assert (board.ver(), board.id_get()) == ("00000009", "00000000")
        # It does not wait for the answer to a setting.
        board.relay_on(2)
        time.sleep(0.1)
        assert (plant.on, board.relay_read(2), board.relay_read(3)) == ({3}, "on", "off")
        board.relay_writeall("81")
        time.sleep(0.1)
        assert (plant.on, board.relay_readall()) == ({1, 8}, "81")
        board.reset()
        time.sleep(0.1)
        assert plant.on == set()


def test_numato_gpio_with_numato_gpio(serve, plant):
    import numato_gpio

    with as_pty(serve("numato_gpio")) as device:
        board = numato_gpio.NumatoUsbGpio(device)
        try:
            assert board.spec.ports == 16
            for pin in (0, 11):
                board.setup(pin, direction=numato_gpio.Direction.OUT)
                board.write(pin, value=1)
            assert (plant.on, board.readall()) == ({1, 12}, 0x0801)
        finally:
            board.cleanup()
        assert plant.on == set()


def test_espec_with_instro(serve, plant):
    from instro.unstable.chamber.drivers import EspecGL
    from instro.unstable.chamber.drivers.espec_gl import OperationMode

    with closing(EspecGL(serve("espec"))) as chamber:
        chamber.open()
        chamber.identify()
        chamber.set_temperature_setpoint(-10)
        chamber.set_operation_mode(OperationMode.CONSTANT)
        assert plant.target_c == chamber.get_temperature_setpoint().latest == -10
        assert chamber.get_temperature().latest == 23.4
        with pytest.raises(RuntimeError, match="OUT OF RANGE"):
            chamber.set_temperature_setpoint(500)


def test_espec_with_espec_pr3j(serve, plant):
    from espec_pr3j import EspecPr3j, OperationMode

    with closing(EspecPr3j(resource_path=serve("espec"))) as chamber:
        chamber.set_temperature_limits(upper_limit=60, lower_limit=0)
        chamber.set_target_temperature(40)
        chamber.set_mode(OperationMode.CONSTANT)
        assert (chamber.get_mode(), plant.target_c) == (OperationMode.CONSTANT, 40)
        status = chamber.get_temperature_status()
        assert (status.current_temperature, status.upper_limit) == (23.4, 60)


def test_t7_with_pymodbus(serve, plant):
    host, port = address_of(serve("labjack_t7"))
    with ModbusTcpClient(host, port=port, retries=0) as client:

        def put(register, value):
            words = client.convert_to_registers(value, client.DATATYPE.UINT32)
            assert not client.write_registers(register, words).isError()

        assert client.read_holding_registers(55100, count=2).registers == [0x0011, 0x2233]
        product = client.read_holding_registers(60000, count=2).registers
        assert client.convert_from_registers(product, client.DATATYPE.FLOAT32) == 7
        put(2800, 0b100)
        put(2850, 0b111)
        assert plant.on == {1, 2}
        client.read_holding_registers(2001)
        assert plant.on == {1}
        for register, value in ((61604, 1), (61630, 1), (61632, 0xFF), (61634, 0xFF), (61600, 1)):
            put(register, value)
        time.sleep(1.3)
        assert plant.on == set()


def test_watlow_with_pymodbus(serve, plant):
    host, port = address_of(serve("watlow_f4t", fahrenheit=False))
    with ModbusTcpClient(host, port=port, retries=0) as client:
        as_float = {"data_type": client.DATATYPE.FLOAT32, "word_order": "little"}
        registers = client.read_holding_registers(2820, count=2).registers
        assert client.convert_from_registers(registers, **as_float) == pytest.approx(23.4)
        client.write_registers(2782, client.convert_to_registers(25.0, **as_float))
        client.write_register(2730, 10)
        assert plant.target_c == 25
        assert client.read_holding_registers(9999).exception_code == 2
