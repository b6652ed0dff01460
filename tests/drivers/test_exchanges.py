"""The drivers against exchanges as the manuals and public logs give them, with no emulator."""

import math
from dataclasses import replace

import pytest

from drivers import Channel, InstrumentError, LinkError
from tests.drivers.plants import LIMITS, SMALL_LIMITS
from tests.drivers.rigs import scripted

EA = "EA Elektro-Automatik GmbH&Co.KG, PSB 10080-340, 1234560001, V3.02 V3.02 V1.0.2"
EA_STATUS = "STAT:QUES:COND?;:STAT:OPER:COND?"
ITECH = "ITECH Electronics,IT6054C-800-225,8031,000.006.101,640.R,132.R"


def lines(*table, send_end="\n", reply_end="\n"):
    return [(ask + send_end, "" if reply is None else reply + reply_end) for ask, reply in table]


def frames(*table):
    return [tuple(map(bytes.fromhex, row)) for row in table]


def read_back(*settings):
    """Rows that set two values a line, from `(header, value)` or `(header, value, reply)`."""
    pairs = [settings[first : first + 2] for first in range(0, len(settings), 2)]
    return [
        (";:".join(f"{h} {v};:{h}?" for h, v, *_ in pair), ";".join(s[-1] for s in pair))
        for pair in pairs
    ]


EA_ARM = [
    ("*IDN?", EA),
    (EA_STATUS, "0;0"),
    ("SYST:NOM:VOLT?;:SYST:NOM:CURR?;:SYST:NOM:POW?", "80.00 V;340.0 A;10.00 kW"),
    ("SYST:LOCK ON;:SYST:LOCK:OWN?", "REMOTE"),
    *read_back(
        ("OUTP", "OFF"),
        ("POW:STAG:AFT:REM", "OFF"),
        ("SYST:ALAR:ACT:OTEM", "OFF"),
        ("SYST:ALAR:ACT:PFA", "OFF"),
        ("SYST:CONF:MODE", "UIP"),
        *((f"SYST:CONF:{event}:ACT", "NONE") for event in ("OVD", "UCD", "OCD", "OPD")),
        *((f"SYST:SINK:CONF:{event}:ACT", "NONE") for event in ("UCD", "OCD", "OPD")),
        ("SYST:COMM:MON:TIM", "3"),
        ("SYST:COMM:MON:ACT", "ON"),
        *(
            (side + header, *values)
            for side, limit, trip in (("", "8", "8.8"), ("SINK:", "15", "16.5"))
            for header, *values in (
                ("CURR:LIM:LOW", "0", "0.0 A"),
                ("CURR", "0", "0.0 A"),
                ("CURR:LIM:HIGH", limit),
                ("CURR:PROT", trip),
                ("POW", "0", "0 W"),
                ("POW:LIM:HIGH", "10000", "10.00 kW"),
                ("POW", "10000", "10.00kW"),
                ("POW:PROT", "11000", "11000W"),
            )
        ),
        ("VOLT:LIM:LOW", "0"),
        ("VOLT", "0"),
        ("VOLT:LIM:HIGH", "25", "25.00 V"),
        ("VOLT", "18", "18.00 V"),
        ("VOLT:LIM:LOW", "18"),
        ("VOLT:PROT", "25.5"),
        ("SYST:CONF:UVD", "16.8"),
        ("SYST:CONF:UVD:ACT", "ALARM"),
    ),
]


def test_ea_zeroes_one_side_before_it_raises_the_other():
    table = lines(
        *EA_ARM,
        ("CURR 2.54;:CURR?;:VOLT 25;:VOLT?", "2.5 A;25.00 V"),
        ("CURR 0;:CURR?;:SINK:CURR 12.5;:SINK:CURR?", "0.0 A;12.5 A"),
        ("VOLT 18;:VOLT?", "18.00 V"),
        ("SINK:CURR 3;:SINK:CURR?", "3.0 A"),
        ("SINK:CURR 0;:SINK:CURR?", "0.0 A"),
    )
    with scripted("ea_psb10000", table) as tester:
        tester.arm(LIMITS)
        for current_a in (2.54, -12.5, -3.0, 0.0):
            tester.set_current(current_a)


def test_ea_reads_the_alarm_before_the_error_queue_could_erase_it():
    table = lines(
        *EA_ARM,
        ("SINK:CURR 3;:SINK:CURR?", "0.0 A"),
        ("SINK:CURR?", "0.0 A"),
        (EA_STATUS, "1026;0"),
    )
    with scripted("ea_psb10000", table) as tester:
        tester.arm(LIMITS)
        with pytest.raises(InstrumentError, match=r"over-current \(OCP\)"):
            tester.set_current(-3.0)


@pytest.mark.parametrize(
    ("reply", "reading"),
    [
        ("12.5V, 33.3A, 420W;3072;512", (12.5, 33.3, True, None, False)),
        ("44.31 V, -33.3 A, -1.48 kW;3072;4608", (44.31, -33.3, True, None, False)),
        ("12.5V, 0.0A, 0W;1032;0", (12.5, 0, False, "over-temperature", False)),
    ],
)
def test_ea_measurements(reply, reading):
    identity = EA.replace("&Co.", " & Co. ")
    table = lines(("*IDN?", identity), (f"MEAS:ARR?;:{EA_STATUS}", reply))
    with scripted("ea_psb10000", table) as tester:
        assert tester.measure() == reading


def test_ea_refuses_limits_past_its_ratings():
    with scripted("ea_psb10000", lines(*EA_ARM[:3])) as tester:
        with pytest.raises(InstrumentError, match="ratings of 80 V"):
            tester.arm(replace(LIMITS, max_v=100, trip_max_v=101))
        with pytest.raises(InstrumentError, match="not armed"):
            tester.set_current(1.0)


def test_itech_sets_the_priority_before_the_limits():
    measure = "FETC:VOLT?;:FETC:CURR?;:OUTP?;:STAT:QUES:COND?;:STAT:OPER:COND?"
    table = lines(
        ("*IDN?", ITECH),
        ("STAT:QUES:COND?", "0"),
        ("SYST:REM", None),
        ("OUTP OFF", None),
        ("OUTP?", "0"),
        ("SYST:ERR?;:SYST:CLE", '0,"No error"'),
        *read_back(
            ("FUNC:MODE", "FIX", "FIXed"),
            ("FUNC", "CURR", "CURRent"),
            ("CURR", "0"),
            ("VOLT:LIM:NEG", "0"),
            ("VOLT:LIM", "25"),
            ("VOLT:LIM:NEG", "18"),
            ("POW:LIM", "224.4"),
            ("POW:LIM:NEG", "-420.75"),
            ("VOLT:PROT", "25.5"),
            ("VOLT:UND:PROT", "16.8"),
            ("VOLT:UND:PROT:WARM", "0"),
            ("CURR:PROT", "16.5"),
            *(
                row
                for trip in ("VOLT", "VOLT:UND", "CURR")
                for row in ((f"{trip}:PROT:DEL", "0.1"), (f"{trip}:PROT:STAT", "ON", "1"))
            ),
            *((f"{name}:STAT", "OFF", "0") for name in ("POW:PROT", "CURR:UND:PROT", "SINK:RES")),
            ("OUTP:DEL:RISE", "0"),
            ("OUTP:DEL:FALL", "0"),
            ("OUTP:PROT:WDOG:DEL", "3"),
            ("OUTP:PROT:WDOG:STAT", "ON", "1"),
        ),
        ("CURR -2;:CURR?", "0"),
        ("CURR?", "-2"),
        (measure, "12.001;-1.99969;ON;0;2048"),
        (measure, "9.91E+37;0;1;0;0"),
    )
    with scripted("itech_it6000c", table) as tester:
        tester.arm(LIMITS)
        tester.set_current(-2)
        assert tester.measure() == (12.001, -1.99969, True, None, False)
        with pytest.raises(LinkError, match="overload"):
            tester.measure()


def one_by_one(*settings, then=()):
    """Rows that send each `(command, reply)`, and read it back by its header and any channel."""
    rows = []
    for command, reply in settings:
        header, value = command.split()
        channel = f" {value[:3]}" if value.startswith("CH") else ""
        rows += [(command, None), *then, (f"{header}?{channel}", reply)]
    return rows


def test_dl3000():
    status = ":STAT:QUES:COND?"
    table = lines(
        ("*IDN?", "RIGOL TECHNOLOGIES,DL3021,DL3A204800938,00.01.05.00.01"),
        *one_by_one((":SOUR:INP:STAT OFF", "0")),
        (status, "16384"),
        *one_by_one(
            (":SOUR:FUNC:MODE FIX", "FIX"),
            (":SOUR:FUNC CURR", "CC"),
            (":SOUR:CURR:RANG MAX", "40.000000"),
            (":SOUR:SENS OFF", "0"),
            (":SOUR:CURR:VLIM 28.550", "28.550000"),
            (":SOUR:CURR:ILIM 7.700", "7.700000"),
            (":SOUR:CURR:VON 16.800", "16.800000"),
            (":SOUR:CURR:LEV:IMM 7.000", "7.000000"),
            (":SOUR:CURR:LEV:IMM 0.000", "0.000000"),
            (":SOUR:CURR:LEV:IMM 2.500", "2.500000"),
        ),
        (status, "16384"),
        *one_by_one((":SOUR:INP:STAT ON", "1")),
        (":MEAS:VOLT?", "21.996532"),
        (":MEAS:CURR?", "0.000067"),
        (":SOUR:INP:STAT?", "0"),
        (status, "8200"),
    )
    with scripted("rigol_dl3000", table) as load:
        load.arm(SMALL_LIMITS)
        load.sink(2.5)
        load.sink(2.5)
        load.output_on()
        assert load.measure()[:4] == (21.996532, 67e-6, False, "over-power, protective shutdown")


def test_sdl1000x_waits_for_each_setting_and_notices_a_clamp():
    def settings(*rows):
        return one_by_one(*rows, then=[("*OPC?", "1")])

    table = lines(
        ("*IDN?", "Siglent Technologies,SDL1020X,SDL13GCX000001,1.1.1.23R4"),
        *settings((":INP OFF", "0")),
        (":SHOR?", "0"),
        *settings(
            (":FUNC CURR", "CURRENT"),
            (":CURR:IRANG 30", "30"),
            (":CURR:VRANG 36", "36"),
            ("SYST:SENS ON", "1"),
            (":CURR:PROT:LEV 7.700", "7.700"),
            (":CURR:PROT:DEL 0.100", "0.100"),
            (":CURR:PROT:STAT ON", "1"),
            (":POW:PROT:LEV 200.000", "200.00"),
            (":POW:PROT:DEL 0.100", "0.100"),
            (":POW:PROT:STAT ON", "1"),
            (":VOLT:LEV:ON 16.800", "16.800"),
            (":VOLT:LATC OFF", "0"),
            (":CURR 7.000", "7.000"),
            (":CURR 0.000", "0.000"),
            (":CURR 2.674", "2.674"),
            (":INP ON", "1"),
        ),
        ("MEAS:VOLT?", "7.924678"),
        ("MEAS:CURR?", "2.673901"),
        (":INP?", "1"),
        *settings((":CURR 6.000", "5.000")),
        (":CURR?", "5.000"),
    )
    with scripted("siglent_sdl1000x", table, sense=True) as load:
        load.arm(SMALL_LIMITS)
        load.sink(2.674)
        load.output_on()
        assert load.measure() == (7.924678, 2.673901, True, None, False)
        with pytest.raises(InstrumentError, match=r"clamped: ':CURR\?' gives 5"):
            load.sink(6)


def test_dp800_sets_the_voltage_before_the_output_goes_on():
    no_trip = [(":OUTP:OVP:QUES? CH2", "NO"), (":OUTP:OCP:QUES? CH2", "NO")]
    table = lines(
        ("*IDN?", "RIGOL TECHNOLOGIES,DP832,DP8C000000001,00.01.19"),
        *one_by_one((":OUTP CH2,OFF", "OFF")),
        *no_trip,
        *one_by_one((":INST:NSEL 2", "2")),
        (":TIMER?", "OFF"),
        (":DELAY?", "OFF"),
        (":OUTP:SENS? CH2", "NONE"),
        *one_by_one(
            (":SOUR2:VOLT 25.000", "25.000"),
            (":SOUR2:CURR 3.000", "3.000"),
            (":SOUR2:CURR 0.000", "0.000"),
        ),
        (":SOUR2:VOLT:PROT:LEV? MAX", "33.000"),
        *one_by_one((":OUTP:OVP:VAL CH2,28.550", "28.550"), (":OUTP:OVP CH2,ON", "ON")),
        (":SOUR2:CURR:PROT:LEV? MAX", "3.300"),
        *one_by_one((":OUTP:OCP:VAL CH2,3.300", "3.300"), (":OUTP:OCP CH2,ON", "ON")),
        *one_by_one((":SOUR2:VOLT 24.199", "24.20"), (":SOUR2:CURR 1.500", "1.500")),
        *no_trip,
        *one_by_one((":OUTP CH2,ON", "ON")),
        (":OUTP? CH2", "ON"),
        (":MEAS:VOLT? CH2", "24.1990"),
        (":MEAS:CURR? CH2", "0.0500"),
        (":OUTP:MODE? CH2", "CV"),
    )
    with scripted("rigol_dp800", table, channel=2) as supply:
        supply.arm(SMALL_LIMITS)
        supply.source(1.5, 24.1999)
        supply.output_on()
        assert supply.measure() == (24.199, 0.05, True, None, True)


@pytest.mark.parametrize(
    ("identity", "channel", "off", "on", "own"),
    [
        (
            "SPD1305X,SPD13000000001,2.1.2.12R3,V2.0",
            1,
            "0x0",
            "0x11",
            [
                ("MODE:SET 2W", None),
                ("SYST:STAT?", "0x0"),
                *one_by_one(("OVP 28.550", "28.550"), ("OCP 3.500", "3.500")),
            ],
        ),
        ("SPD3303X,SPD3X000000001,1.01.01.03.12R1 V6.1", 2, "0x14", "0x36", []),
    ],
)
def test_spd_reads_its_output_from_the_status(identity, channel, off, on, own):
    output = f"CH{channel}"
    table = lines(
        ("*IDN?", f"Siglent Technologies,{identity}"),
        (f"OUTP {output},OFF", None),
        *[("SYST:STAT?", off)] * 2,
        *own,
        *one_by_one(
            (f"{output}:VOLT 25.000", "25.000"),
            *((f"{output}:CURR {amps}", amps) for amps in ("3.000", "0.000", "0.500")),
        ),
        (f"OUTP {output},ON", None),
        *[("SYST:STAT?", on)] * 2,
        (f"MEAS:VOLT? {output}", "22.451"),
        (f"MEAS:CURR? {output}", "0.499"),
    )
    with scripted("siglent_spd", table, channel=channel) as supply:
        supply.arm(SMALL_LIMITS)
        supply.source(0.5, 30)
        supply.output_on()
        assert supply.measure() == (22.451, 0.499, True, None, False)


def test_hioki_scales_raw_counts_itself():
    snapshot = ":MEM:GETR;*OPC?;:MEM:MAXP?;:MEM:TAFET? UNIT1"
    table = lines(
        ("*IDN?", "*IDN HIOKI,LR8450-01,221012345,V1.10"),
        (":HEAD OFF;:STATUS?", "3"),
        (":STOP;:STATUS?", "3"),
        (":STOP;:STATUS?", "0"),
        ("*ESR?", "128"),
        ("*OPT?", "1,0,0,0,0,0,0,0,0,0,0"),
        (":UNIT:STOR CH1_3,ON;:UNIT:INMO CH1_3,VOLTAGE;:UNIT:RANG CH1_3,10;*ESR?", "0"),
        (":UNIT:RANG? CH1_3", "CH1_3,+1.0E+01"),
        (
            ":UNIT:STOR CH1_1,ON;:UNIT:INMO CH1_1,TC;:UNIT:SENS CH1_1,K;:UNIT:RJC CH1_1,INT;"
            ":UNIT:RANG CH1_1,100;*ESR?",
            "0",
        ),
        (":UNIT:RANG? CH1_1", "CH1_1,+1.0E+02"),
        (":UNIT:WIRE UNIT1,ON;:UNIT:DATAR UNIT1,0;*ESR?", "0"),
        (":UNIT:FILT 50HZ;:CONF:RECT 0,0,0,0;:CONF:SAMP 0.02;*ESR?", "0"),
        (":CONF:SAMP?", "+2.0E-02"),
        (":MEM:TARCH? UNIT1", "CH1_1,CH1_2,CH1_3"),
        (":STAR;*ESR?", "0"),
        (":MEM:MAXP?", "0"),
        (":MEM:MAXP?", "5"),
        (snapshot, "1;6;2531,32767,7400"),
        (snapshot, "1;7;32766,0,32768"),
        send_end="\r\n",
        reply_end="\r\n",
    )
    with scripted("hioki_lr8450", table) as logger:
        logger.start([Channel("CH1_3", range_v=5), Channel("CH1_1", "temperature")], 0.1)
        assert logger.scan() == (pytest.approx([3.7, 25.31]), {})
        assert logger.scan().invalid == {0: "under range", 1: "burn-out"}


@pytest.mark.parametrize(
    ("name", "identity", "card", "zero"),
    [
        (
            "keysight_34970a",
            "Agilent Technologies,34972A,MY49001234,1.16-1.12-02-02",
            ("SYST:CTYP? 100", "HEWLETT-PACKARD,34901A,0,2.3"),
            ["ZERO:AUTO ONCE,(@101,112)"],
        ),
        (
            "keysight_daq970a",
            "Keysight Technologies,DAQ970A,MY12345678,A.02.04-00.16-11.29-00.02-02-01",
            ("SYST:CTYP? 1", "Keysight Technologies,DAQM901A,0,0"),
            [],
        ),
    ],
)
def test_keysight_matches_readings_by_their_channel_numbers(name, identity, card, zero):
    set_up = [
        "CONF:VOLT:DC 10,(@112);:VOLT:DC:NPLC 1,(@112)",
        "CONF:TEMP TC,K,(@101);:UNIT:TEMP C,(@101)",
        "SENS:TEMP:TRAN:TC:CHEC ON,(@101);:SENS:TEMP:NPLC 1,(@101)",
        *zero,
        "ROUT:SCAN (@101,112)",
        "FORM:READ:CHAN ON;:FORM:READ:TIME OFF;:FORM:READ:UNIT OFF;:FORM:READ:ALAR OFF",
        "TRIG:SOUR IMM;:TRIG:COUN 1",
    ]
    table = lines(
        ("*IDN?", identity),
        ("ABOR;*CLS;:SYST:ERR?", '+0,"No error"'),
        card,
        *((f"{commands};:SYST:ERR?", '+0,"No error"') for commands in set_up),
        *[("READ?", "+9.90000000E+37,101,+3.70000000E+00,112")] * 2,
        reply_end="\r\n",
    )
    with scripted(name, table) as logger:
        logger.start([Channel("112"), Channel("101", "temperature")], 1.0)
        assert logger.scan().values == pytest.approx([3.7, math.nan], nan_ok=True)


READ_8 = "01 01 00 00 00 08 3D CC"
NONE_ON = (READ_8, "01 01 01 00 51 88")
RELAYS_0_AND_6 = (READ_8, "01 01 01 41 91 B8")
WAVESHARE_OPEN = [("01 03 80 00 00 01 AD CA", "01 03 02 01 2C B8 09"), NONE_ON]


def test_waveshare_frames():
    table = frames(
        *WAVESHARE_OPEN,
        ("01 05 00 00 FF 00 8C 3A",) * 2,
        RELAYS_0_AND_6,
        RELAYS_0_AND_6,
        ("01 05 00 00 00 00 CD CA",) * 2,
        NONE_ON,
        ("01 0F 00 00 00 08 01 03 BE 94", "01 0F 00 00 00 08 54 0D"),
        (READ_8, "01 01 01 03 11 89"),
        ("01 05 02 00 00 07 8D B0",) * 2,
        RELAYS_0_AND_6,
        ("01 05 00 00 FF 00 8C 3A", "01 85 03 02 91"),
    )
    with scripted("waveshare_relay", table) as board:
        board.set(1, True)
        assert board.read() == {1, 7}
        board.set(1, False)
        board.write([1, 2])
        board.pulse(1, 0.7)
        with pytest.raises(InstrumentError, match="illegal value"):
            board.set(1, True)


def test_waveshare_sends_an_unanswered_pulse_once():
    table = frames(*WAVESHARE_OPEN, ("01 05 02 00 00 07 8D B0", ""), WAVESHARE_OPEN[0], NONE_ON)
    with scripted("waveshare_relay", table) as board:
        board.link.timeout_s = 0.01
        with pytest.raises(LinkError, match="no reply to 01 05 02 00"):
            board.pulse(1, 0.7)
        board.link.timeout_s = 10
        assert board.read() == set()


def console(*table, end="\n\r", case=str):
    rows = [("ver", "00000009"), ("id get", "A0M10.01"), *table]
    return [(f"{ask}\r", end.join([case(ask), *result, ">"])) for ask, *result in rows]


@pytest.mark.parametrize("framing", [{}, {"end": "\r\n", "case": str.upper}])
def test_numato_relay(framing):
    table = console(
        ("relay readall", "0000"),
        ("relay on A",),
        ("relay read A", "on"),
        ("relay writeall 8001",),
        ("relay readall", "8001"),
        **framing,
    )
    with scripted("numato_relay", table, channels=16, id="A0M10.01") as board:
        board.set(11, True)
        board.write([1, 16])


def test_numato_checks_its_id():
    with pytest.raises(InstrumentError, match=r"id 'A0M10\.01', not 'FAULTS01'"):
        scripted("numato_relay", console(), id="FAULTS01").__enter__()


def test_numato_gpio_sets_levels_on_both_sides_of_the_direction():
    table = console(
        ("gpio notify off", "gpio notify disabled"),
        ("gpio readall", "# 0001 0000 FFFF", "F000"),
        ("gpio iomask 0fff",),
        ("gpio writeall 0000",),
        ("gpio iodir 0000",),
        ("gpio writeall 0000",),
        ("gpio readall", "F000"),
        ("gpio writeall 0041",),
        ("gpio readall", "F041"),
    )
    with scripted("numato_gpio", table, channels=12) as board:
        board.write(())
        board.write([1, 7])


def test_espec():
    table = lines(
        ("1,TYPE?", "T,T,GL,185.0"),
        ("1,ROM?", "GL-ENA 3.4.0"),
        ("1,TEMP, S85.0", "OK:1,temp,s85.0"),
        ("1,TEMP?", "23.4,85.0,105.0,-45.0"),
        ("1,MODE,CONSTANT", "OK:MODE,CONSTANT"),
        ("1,MODE?", "CONSTANT"),
        ("1,MON?", "-12.5,,CONSTANT,0"),
        ("1,MON?", "23.4,85,CONSTANT,0"),
        ("1,TEMP, S200.0", "NA :DATA OUT OF RANGE"),
        send_end="\r\n",
        reply_end="\r\n",
    )
    with scripted("espec", table, address=1) as chamber:
        chamber.set_temperature(85)
        assert [chamber.temperature_c(), chamber.temperature_c()] == [-12.5, 23.4]
        with pytest.raises(InstrumentError, match="DATA OUT OF RANGE"):
            chamber.set_temperature(200)


def row(transaction, request, reply):
    """A Modbus TCP exchange with unit 1."""
    return tuple(
        f"00 {transaction:02x} 00 00 00 {len(bytes.fromhex(body)) + 1:02x} 01 {body}"
        for body in (request, reply)
    )


def test_t7_shields_a_line_that_is_on_and_switches_its_watchdog_on_last():
    def get(register, value):
        return f"03 {register:04x} 0002", f"03 04 {value:08x}"

    def put(register, value):
        return f"10 {register:04x} 0002 04 {value:08x}", f"10 {register:04x} 0002"

    stored = {61604: 10, 61610: 1, 61612: 0x7062, 61620: 1, 61630: 1}
    stored |= {61632: 0b11, 61634: 0b11, 61636: 0x7FFFFC}
    changes = [(61600, 0), (61604, 3), (61620, 0), (61600, 1)]
    exchanges = [
        ("03 D7 3C 00 02", "03 04 00 11 22 33"),
        ("03 EA 60 00 02", "03 04 40 E0 00 00"),
        get(60004, 0x3F83D3C3),
        get(60028, 470012345),
        *(get(*setting) for setting in stored.items()),
        *(step(*change) for change in changes for step in (put, get)),
        put(61614, 0x7062),
        *(put(2900, 0x7FFFFC), put(2800, 0b10), get(2850, 0), put(2850, 0b11), put(2800, 0b10)),
        get(2800, 0x7FFFFE),
        *(put(2900, 0x7FFFFD), put(2800, 0b00), get(2850, 0b11), get(2800, 0x7FFFFC)),
        *(get(2800, 0x7FFFFC), get(2850, 0b11), put(61614, 0x7062)),
    ]
    table = frames(*(row(number, *exchange) for number, exchange in enumerate(exchanges)))
    with scripted("labjack_t7", table, channels=2) as board:
        board.start_watchdog(3.5)
        board.write([1])
        board.write([1, 2])
        board.feed_watchdog()


def test_watlow_floats_have_the_low_word_first():
    celsius = ("03 1A 4A 00 01", "03 02 00 0F")
    table = frames(
        row(0, "03 00 00 00 02", "03 04 00 7C 00 00"),
        row(1, "03 00 10 00 0F", "03 1E" + " 00 46" * 15),
        row(2, *celsius),
        ("00 03 00 00 00 06 01 03 0B 04 00 02", "00 03 00 00 00 07 01 03 04 33 33 41 BB"),
        row(4, *celsius),
        row(5, "10 0A DE 00 02 04 00 00 41 C8", "10 0A DE 00 02"),
        row(6, "03 0A DE 00 02", "03 04 00 00 41 C8"),
        row(7, "10 0A AA 00 01 02 00 0A", "10 0A AA 00 01"),
        row(8, "03 0A AA 00 01", "03 02 00 0A"),
    )
    with scripted("watlow_f4t", table) as chamber:
        assert chamber.temperature_c() == pytest.approx(23.4)
        chamber.set_temperature(25.0)
