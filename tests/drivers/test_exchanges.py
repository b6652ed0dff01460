"""The drivers against exchanges as the manuals and public logs give them, with no emulator."""

import math
from dataclasses import replace

import pytest

from drivers import Channel, InstrumentError, LinkError
from tests.drivers.plants import LIMITS
from tests.drivers.rigs import scripted

EA = "EA Elektro-Automatik GmbH&Co.KG, PSB 10080-340, 1234560001, V3.02 V3.02 V1.0.2"
EA_STATUS = "STAT:QUES:COND?;:STAT:OPER:COND?"
ITECH = "ITECH Electronics,IT6054C-800-225,8031,000.006.101,640.R,132.R"


def lines(*table, send_end="\n", reply_end="\n"):
    return [(request + send_end, reply + reply_end) for request, reply in table]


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
    measure = "MEAS:VOLT?;:MEAS:CURR?;:OUTP?;:STAT:QUES:COND?;:STAT:OPER:COND?"
    table = lines(
        ("*IDN?", ITECH),
        ("STAT:QUES:COND?", "0"),
        ("SYST:REM;:OUTP OFF;:OUTP?", "0"),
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


def test_keysight_matches_readings_by_their_channel_numbers():
    set_up = [
        "CONF:VOLT:DC 10,(@112);:VOLT:DC:NPLC 1,(@112)",
        "CONF:TEMP TC,K,(@101);:UNIT:TEMP C,(@101)",
        "SENS:TEMP:TRAN:TC:CHEC ON,(@101);:SENS:TEMP:NPLC 1,(@101)",
        "ROUT:SCAN (@101,112)",
        "FORM:READ:CHAN ON;:FORM:READ:TIME OFF;:FORM:READ:UNIT OFF;:FORM:READ:ALAR OFF",
        "TRIG:SOUR IMM;:TRIG:COUN 1",
    ]
    table = lines(
        ("*IDN?", "Agilent Technologies,34972A,MY49001234,1.16-1.12-02-02"),
        ("ABOR;*CLS;:SYST:ERR?", '+0,"No error"'),
        ("SYST:CTYP? 100", "HEWLETT-PACKARD,34901A,0,2.3"),
        *((f"{commands};:SYST:ERR?", '+0,"No error"') for commands in set_up),
        ("READ?", "+9.90000000E+37,101,+3.70000000E+00,112"),
        reply_end="\r\n",
    )
    with scripted("keysight_34970a", table) as logger:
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


def test_watlow_floats_have_the_low_word_first():
    def row(transaction, request, reply):
        return tuple(
            f"00 {transaction:02x} 00 00 00 {len(bytes.fromhex(body)) + 1:02x} 01 {body}"
            for body in (request, reply)
        )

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
