"""Each maker's layouts. The files here are written for the tests, after the makers' headers."""

# ruff: noqa: E501

import csv
import gzip
import re
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

import recordings
from tests.recordings.reading.conftest import said

# All tell one story: rest at 3.7 V, then 2 A of discharge, at 0, 10, 20 and 30 s.
TESTERS = {
    "arbin, underscores and no units": """
        Data_Point,Test_Time,DateTime,Step_Time,Step_Index,Cycle_Index,Current,Voltage,Charge_Capacity,Discharge_Capacity,dV/dt,Temperature
        0,0,1494377253,0,1,1,0,3.7,0,0,0,25
        1,10,1494377263,10,1,1,0,3.7,0,0,0,25
        2,20,1494377273,10,2,1,-2,3.6,0,0.0056,0,25
        3,30,1494377283,20,2,1,-2,3.59,0,0.0111,0,25""",
    "arbin, with a reference electrode": """
        Data_Point,Test_Time(s),Date_Time,Step_Time(s),Step_Index,Cycle_Index,Current(A),Voltage(V),Aux_Voltage_1(V),Aux_Voltage_2(V)
        1,0,1/2/2020 1:00:00 PM,0,1,1,0,3.7,3.8,0.1
        2,10,1/2/2020 1:00:10 PM,10,1,1,0,3.7,3.8,0.1
        3,20,1/2/2020 1:00:20 PM,10,2,1,-2,3.6,3.75,0.15
        4,30,1/2/2020 1:00:30 PM,20,2,1,-2,3.59,3.75,0.16""",
    "neware, records under steps and cycles": """
        Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah),Chg. Time,DChg. Time
        ,Step Index,Step Number,Step Type,Step Time,Capacity(Ah),Oneset Volt.(V),End Voltage(V)
        ,,DataPoint,Time,Total Time,Current(A),Voltage(V),Date,V1(V),T1(?),Aux. Vmax(V),Aux. ?V(V)
        1,0,0.01,00:00:00,00:00:20,1,1,Rest,00:00:10,0,3.7,3.7
        ,,1,00:00:00,00:00:00,0,3.7,2026-03-06 12:00:00,0,25,0,0
        ,,2,00:00:10,00:00:10,0,3.7,2026-03-06 12:00:10,0,25,0,0
        ,2,2,CC DChg,00:00:20,0.01,3.6,3.59
        ,,3,00:00:10,00:00:20,-2,3.6,2026-03-06 12:00:20,0,25,0,0
        ,,4,00:00:20,00:00:30,-2,3.59,2026-03-06 12:00:30,0,25,0,0""",
    "neware, nested, unsigned, with only a step clock": """
        Cycle ID\t\tCap_Chg(mAh)\t\tCap_DChg(mAh)
        \tStep ID\t\tStep Type\t\tStep Time(H:M:S:ms)
        \t\tRecord ID\t\tTime(H:M:S:ms)\t\tVol(mV)\t\tCur(mA)\t\tRealtime
        1\t\t0.0\t\t11.1
        \t1\t\tRest\t\t0:00:10:000
        \t\t1\t\t0:00:00:000\t\t3700.0\t\t0.0\t\t2019-05-01 10:00:00
        \t\t2\t\t0:00:10:000\t\t3700.0\t\t0.0\t\t2019-05-01 10:00:10
        \t2\t\tCC_DChg\t\t0:00:10:000
        \t\t3\t\t0:00:00:000\t\t3600.0\t\t2000.0\t\t2019-05-01 10:00:20
        \t\t4\t\t0:00:10:000\t\t3590.0\t\t2000.0\t\t2019-05-01 10:00:30""",
    "neware, detail sheet": """
        Record Index,Status,JumpTo,Cycle,Step,Cur(mA),Voltage(V),CapaCity(mAh),Relative Time(h:min:s.ms),Absolute Time
        1,Rest,1,1,1,0,3.7,0,0:00:00.000,2019-11-15 19:28:43
        2,Rest,1,1,1,0,3.7,0,0:00:10.000,2019-11-15 19:28:53
        3,CC_DChg,1,1,2,-2000,3.6,5.6,0:00:10.000,2019-11-15 19:29:03
        4,CC_DChg,1,1,2,-2000,3.59,11.1,0:00:20.000,2019-11-15 19:29:13""",
    "neware, in Chinese": """
        DataPoint,Step Type,Total Time,电流(mA),电压(V),T1(℃)
        1,搁置,00:00:00,0,3.7,25
        2,搁置,00:00:10,0,3.7,25
        3,恒流放电,00:00:20,2000,3.6,25
        4,恒流放电,00:00:30,2000,3.59,25""".replace("        ", "").encode("gbk"),
    "maccor, days and unsigned": """
        Today's Date:\t14 December 2020\tDate of Test:\t11 December 2020, 12:22:12 PM
        Filename:\tM50\tTester Channel:\t1
        Rec#\tCyc#\tStep\tTestTime\tStepTime\tAmp-hr\tAmps\tVolts\tState\tES\tAux #1\t Units\t
        1\t0\t1\t  0d 00:00:0\t  0d 00:00:0\t0\t0\t3.7\tR\t0\t25.0\t C  \t
        2\t0\t1\t  0d 00:00:10\t  0d 00:00:10\t0\t0\t3.7\tR\t0\t25.0\t C  \t
        3\t0\t2\t  0d 00:00:20.0\t  0d 00:00:10\t0.0056\t2\t3.6\tD\t0\t25.0\t C  \t
        4\t0\t2\t  0d 00:00:30\t  0d 00:00:20\t0.0111\t2\t3.59\tD\t0\t-2501.7\t C  \t""",
    "maccor, minutes and milliamperes": """
        Rec\tCycle P\tCycle C\tStep\tTest (Min)\tmAmps\tVolts\tMD\tES
        1\t0\t1\t1\t0\t0\t3.7\tR\t0
        2\t0\t1\t1\t0.1666667\t0\t3.7\tR\t0
        3\t0\t1\t2\t0.3333333\t2000\t3.6\tD\t0
        4\t0\t1\t2\t0.5\t2000\t3.59\tD\t0""",
    "basytec, hours, blanks and decimal commas": """
        ~Resultfile from Basytec Battery Test System
        ~Start of Test: 19.06.2023 17:56:53
        ~Time[h] DataSet t-Step[h] Line Command U[V] I[A] Ah[Ah] T1[°C] State
        0 1 0 3 Pause 3,7 0 0 25 3
        0,002777778 2 0,002777778 3 Pause 3,7 0 0 25 1
        0,005555556 3 0,002777778 4 Discharge 3,6 -2 -0,0056 25 0
        0,008333333 4 0,005555556 4 Discharge 3,59 -2 -0,0111 25 2""",
    "digatron, in German, with a message": """
        Batteriename;Zelle 4

        Zeitstempel;Schritt;Zustand;Progr. Zeit;Schrittzeit;Spannung;Strom;AhAkku
        ;;;;;[V];[A];[Ah]
        01.02.2020 10:00:00;1;PAU;00:00:00,000;00:00:00,000;3,7;0;0
        01.02.2020 10:00:10;1;PAU;00:00:10,000;00:00:10,000;3,7;0;0
        01.02.2020 10:00:10;1;MSG;00:00:10,000;00:00:10,000;;;
        01.02.2020 10:00:20;2;ELA;00:00:20,000;00:00:10,000;3,6;-2;-0,0056
        01.02.2020 10:00:30;2;ELA;00:00:30,000;00:00:20,000;3,59;-2;-0,0111""",
    "digatron, units after #": """
        Timestamp,Step,Status,Program Duration#s,Voltage#V,Current#A,AhAccu#Ah,T1#degC
        2024-01-01 10:00:00+01:00,1,PAU,0,3.7,0,0,25
        2024-01-01 10:00:10+01:00,1,PAU,10,3.7,0,0,25
        2024-01-01 10:00:20+01:00,2,DCH,20,3.6,-2,-0.0056,25
        2024-01-01 10:00:30+01:00,2,DCH,30,3.59,-2,-0.0111,25""",
    "bitrode, units after commas and idle inputs": """
        Exclude,"Total Time, (h:m:s)",Loop Counter #1,"Current, A","Voltage, V","Watt-Hours, WH",Cell Voltage A1,Cell Voltage A2,Mode
        No,="0:00:00.0",1,0,3.7,0,0,0,REST
        No,="0:00:10.0",1,0,3.7,0,0,0,REST
        No,="0:00:20.0",1,-2,3.6,0,0,0,DCHG
        No,="0:00:30.0",1,-2,3.59,0,0,0,DCHG""",
    "bitrode, repeated names": """
        Exclude,Time(s),Cycle,Loop,Loop,Step,StepTime(s),Current(A),Voltage(V),Capacity(Ah),Mode,Data,
        No,0.0,1,1,1,3,0.0,0.00,3.7,0,REST, ,
        No,10.0,1,1,1,3,10.0,0.00,3.7,0,REST,S,
        No,20.0,1,1,1,4,10.0,-2.00,3.6,-0.0056,DCHG, ,
        No,30.0,1,1,1,4,20.0,-2.00,3.59,-0.0111,DCHG,Q,""",
    "bdf, labels": """
        Unix Time / s,Step Time / s,Test Time / s,Voltage / V,Current / A,Step Count / 1
        1700000000,0,0,3.7,0,1
        1700000010,10,10,3.7,0,1
        1700000020,10,20,3.6,-2,2
        1700000030,20,30,3.59,-2,2""",
    "table, of an unknown maker": """
        mode\ttime/s\tcontrol/V\tEwe/V\t<I>/mA
        3\t0\t0\t3.7\t0
        3\t10\t0\t3.7\t0
        1\t20\t0\t3.6\t-2000
        1\t30\t0\t3.59\t-2000""",
}


@pytest.mark.parametrize("layout", TESTERS)
def test_a_testers_layouts_tell_the_same_story(read, layout):
    run = read(TESTERS[layout])
    assert run.format == layout.split(",")[0]
    assert run.signals.time_s == pytest.approx([0, 10, 20, 30], abs=1e-4)
    assert run.signals.current_a.tolist() == [0, 0, -2, -2]
    assert run.signals.voltage_v.tolist() == [[3.7], [3.7], [3.6], [3.59]]
    assert run.layout == recordings.Layout(1)
    if re.search(r"[,\t ]25\b", str(TESTERS[layout])):
        assert run.signals.temperature_c[0].tolist() == [25]
    if "0.0111" in str(TESTERS[layout]):
        assert run.extras["charge_ah"] == pytest.approx([0, 0, -0.0056, -0.0111])


LOGGERS = {
    "hioki, modules and a pack channel": """
        "File name","AUTO0001.CSV","V 1.10"
        "Title comment",""
        "Trigger Time","'21-03-04 10:00:00"
        "CH","U1-1","U1-2","U1-3","U1-4"
        "Mode","Voltage","Voltage","Voltage","Tc"
        "Comment","","","Pack",""
        "Time","U1-1[V]","U1-2[V]","U1-3[V]","U1-4[°C]","ALM1","Event"
        +0.000000000E+00,+3.70000E+00,+3.80000E+00,+7.5E+00,+2.5E+01,0,0
        +1.000000000E+01,+3.60000E+00,+7.77777E+34,+7.3E+00,+2.5E+01,0,0""",
    "hioki, dates and units from the mode": """
        "Trigger Time","'21-03-04 23:59:55"
        "Ch","CH-1","CH-2","CH-3"
        "Mode","Voltage","Voltage","Tc"
        "Time","CH-1","CH-2","CH-3"
        "'21-03-04 23:59:55.000",3.7,3.8,25
        "'21-03-05 00:00:05.000",3.6,BURNOUT,25""",
    "keysight_benchlink, named channels": """
        &Instrument:,34970A,Address:,ASRL1::INSTR
        Scan,Time,Elapsed,101 <Cell 1> (VDC),Alarm 101,102 <Cell 2> (VDC),Alarm 102,103 <Can> (C),Alarm 103
        1,3/4/2023 13:46:59:479,000:00:00:00.000,3.7,0,3.8,0,25,0
        2,3/4/2023 13:47:09:479,000:00:00:10.000,3.6,0,9.9E+37,0,25,0""",
    "keysight_benchlink, a time for each channel": """
        Name:;Data 34972A
        Scan;101(Time stamp);101(VDC);102(Time stamp);102(VDC);103(Time stamp);103(C)
        1;4.3.2023 13:46:59:479;3,7;4.3.2023 13:46:59:500;3,8;4.3.2023 13:46:59:600;25
        2;4.3.2023 13:47:09:479;3,6;4.3.2023 13:47:09:500;-9,9E+37;4.3.2023 13:47:09:600;25""",
    "keysight_benchlink, from BenchVue": """
        Scan Sweep Time (Sec),Scan Number,101 (Vdc)- low cell,102 (Vdc)- high cell,103 (°C)
        2020-02-21 13:41:31.610,1,3.7,3.8,25
        2020-02-21 13:41:41.610,2,3.6,9.9E+37,25""",
}


@pytest.mark.parametrize("layout", LOGGERS)
def test_a_loggers_layouts_tell_the_same_story(read, layout):
    run = read(LOGGERS[layout])
    assert run.format == layout.split(",")[0]
    assert run.signals.time_s.tolist() == [0, 10]
    np.testing.assert_equal(run.signals.voltage_v, [[3.7, 3.8], [3.6, np.nan]])
    assert run.signals.temperature_c.tolist() == [[25], [25]]
    assert run.signals.current_a is None
    assert said(run, "1 overload")


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_across_its_data_sheets_and_no_further(tmp_path):
    header = ["Data_Point", "Test_Time(s)", "Step_Index", "Current(A)", "Voltage(V)"]

    def records(*times):
        return [header, *([t, t + 0.125, 1, -1.125, 3.712] for t in times)]

    sheets = {
        "Info": [["TEST REPORT"], ["Channel", "Start_DateTime"], [6, datetime(2020, 1, 2)]],
        "Statistics_1-006": [header[1:], *([t, 1, 0, 4.2] for t in range(9))],
        "Channel_1-006": records(0, 1),
        "Channel_1-006_1": records(2, 3, 4),
        "More": records(5)[1:],
        "Channel_1-007": records(0, 1),
    }
    path = workbook(tmp_path / "book.xlsx", sheets).rename(tmp_path / "book.dat")
    run = recordings.read(path)
    assert run.signals.time_s.tolist() == [0.125, 1.125, 2.125, 3.125, 4.125, 5.125]
    assert run.signals.voltage_v[0, 0] == 3.712
    assert said(run, "and not", "Channel_1-007")
    assert len(recordings.read(path, mapping={"sheet": "channel_1-007"}).signals) == 2
    with pytest.raises(recordings.InputError, match="Its sheets are: Info"):
        recordings.read(path, mapping={"sheet": "Data"})


def test_a_workbooks_durations_run_past_a_day(tmp_path):
    rows = [["Total Time", "Voltage(V)"], *([timedelta(hours=h), 3.7] for h in (0, 23.5, 49))]
    run = recordings.read(workbook(tmp_path / "book.xlsx", {"record": rows}))
    assert run.signals.time_s.tolist() == [0, 84_600, 176_400]


@pytest.mark.parametrize("packed", [False, True])
def test_every_sample_export_matches_its_answers(data, cli, tmp_path, packed):
    with (data / "exports" / "expected.csv").open(encoding="utf-8") as file:
        answers = list(csv.DictReader(file))
    assert len(answers) >= 9
    for answer in answers:
        path = data / "exports" / answer["file"]
        if packed:
            (tmp_path / "file").write_bytes(gzip.compress(path.read_bytes(), 1))
        (info,) = cli("info", tmp_path / "file" if packed else path, "--json").json()
        assert info["format"] == answer["file"].split(".")[0]
        info["rows"] = info["samples"]
        for key in (key for key in answer if key != "file" and not key.endswith("_column")):
            expected = pytest.approx(float(answer[key]), rel=1e-6) if answer[key] else None
            assert info[key] == expected, (answer["file"], key)
        uses = {column["use"]: column["name"] for column in info["columns"]}
        assert uses["time_s"] == answer["time_column"]
        assert uses.get("current_a", "").startswith(answer["current_column"])


def test_every_measured_run_opens_with_its_values_unchanged(data):
    paths = [*data.glob("cells/*/*_25c*.csv"), *data.glob("packs/*/*.csv*")]
    paths = [path for path in paths if not path.name.startswith(("ocv", "events"))]
    assert len(paths) >= 15
    for path in paths:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
            names, *rows = file.read().splitlines()
        if not names.startswith("time_s,"):
            continue  # Published logs have tests of their own.
        last = dict(zip(names.split(","), map(float, rows[-1].split(",")), strict=True))
        run = recordings.read(path)
        assert len(run.signals) == len(rows)
        cells = [v for name, v in last.items() if name[1:].isdigit() and name[0] == "v"]
        assert run.signals.voltage_v[-1].tolist() == cells or "voltage_v" in last
        assert not said(run, "sign")
