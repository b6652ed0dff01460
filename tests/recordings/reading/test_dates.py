"""Dates in parts and in words, and clocks checked against them."""

import numpy as np
import pytest

from recordings import InputError
from tests.recordings.reading.conftest import said
from tests.recordings.reading.logs import CELL_COLUMNS, LOAD, TIME_S, assert_is_the_log, dates, log

HALVES_S = TIME_S / 2
UNIX_S = 1_741_942_820
READINGS = LOAD | CELL_COLUMNS
MILLISECONDS = {"ms": HALVES_S % 1 * 1000}


def in_parts(**written):
    return {name: dates(form, HALVES_S) for name, form in written.items()}


DAY, HOURS = in_parts(Year="%Y", Month="%m", Day="%d"), in_parts(Hour="%H", Min="%M", Sec="%S")


@pytest.mark.parametrize(
    "written",
    [
        "%a %b %d %H:%M:%S CET %Y",
        '"%A, %d %B %Y %H:%M:%S GMT"',
        "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        '"%b %d, %Y @ %H:%M:%S.000"',
        "%Y%m%d%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M:%S",
        "%Y/%m/%d 上午 %I:%M:%S",
    ],
)
@pytest.mark.parametrize("name", ["Time", "Aika"])
def test_dates_are_read_however_they_are_spelt(read, written, name):
    assert_is_the_log(run := read(log({name: dates(written)} | READINGS)))
    assert run.metadata["time_zero"] == ["2025-03-14T09:00:20"]


def test_a_change_to_summer_time_takes_no_hour(read):
    run = read("Time,v01\nSun Mar 08 01:59:59 CST 2026,3.7\nSun Mar 08 03:00:00 CDT 2026,3.7\n")
    assert run.signals.time_s.tolist() == [0, 1]


@pytest.mark.parametrize(
    "columns",
    [
        DAY | HOURS | MILLISECONDS,
        DAY | in_parts(Time="%H:%M:%S.%f"),
        in_parts(Date="%d.%m.%Y") | HOURS | MILLISECONDS,
        in_parts(Timestamp="%Y/%m/%d %H:%M:%S") | MILLISECONDS,
        in_parts(Date="%Y/%m/%d", Time="%H:%M:%S", us="%f"),
        in_parts(Date="%Y/%m/%d", Time="%H:%M", sec="%S.%f"),
        in_parts(Date="%Y/%m/%d", Time="%H:%M:%S.%f") | {"sec": 0},
        in_parts(Fecha="%d/%m/%Y", Hora="%H:%M:%S.%f"),
        in_parts(Date="%d/%m/%Y %H:%M") | {"epoch time": UNIX_S + HALVES_S},
        {"stamp.sec": UNIX_S + HALVES_S // 1, "stamp.nanosec": HALVES_S % 1 * 1e9},
    ],
    ids=",".join,
)
def test_parts_and_fractions_make_one_time(read, columns):
    assert_is_the_log(run := read(log(columns | READINGS)), HALVES_S)
    assert run.metadata["time_zero"] == ["2025-03-14T09:00:20"]


def test_a_time_of_day_in_parts_runs_over_midnight(read):
    run = read("Hour,Minute,Second,v01\n23,59,59,3.7\n0,0,1,3.7\n")
    assert np.diff(run.signals.time_s).tolist() == [2]


def test_parts_that_make_no_date_are_refused(read):
    with pytest.raises(InputError, match="2025, 2, 30, which is no date"):
        read("Year,Month,Day,Hour,Minute,v01\n2025,2,28,0,0,3.7\n2025,2,30,0,0,3.7\n")


def test_a_clock_in_another_unit_than_its_heading_is_put_right_by_the_dates(read):
    run = read(log({"Timestamp": dates(), "Test Time (s)": TIME_S * 1000} | READINGS))
    assert_is_the_log(run)
    assert said(run, "'Test Time (s)'", "read as ms", "'Timestamp'")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("pause_s", [900, 59 * 159])
def test_a_clock_that_stood_still_keeps_its_unit_and_is_reported(read, pause_s):
    paused = dates(time_s=TIME_S + pause_s * (TIME_S > 150))
    run = read(log({"Timestamp": paused, "Test Time (s)": TIME_S} | READINGS))
    assert_is_the_log(run)
    assert said(run, "spans 159 s", f"'Timestamp' spans {159 + pause_s} s")


def test_a_heading_may_spell_out_its_clock(read):
    run = read("Total Time (Hours in hh:mm:ss.xxx),Step Time (s),v01\n00:30:30.000,330,3.7\n")
    assert run.signals.time_s.tolist() == [1830]


@pytest.mark.parametrize(
    ("name", "scale"), [("TimeUS", 1e6), ("ms_today", 1e3), ("Time", 1e3), ("timestamp", 1e3)]
)
def test_a_clocks_unit_is_told_by_a_word_of_its_name_or_by_its_steps(read, name, scale):
    assert_is_the_log(read(log({name: TIME_S * scale} | LOAD | CELL_COLUMNS)))


@pytest.mark.parametrize("step_s", [10, 60, 300, 3600, 86_400])
def test_steps_of_whole_minutes_are_seconds(read, step_s):
    assert_is_the_log(read(log({"Time": TIME_S * step_s} | LOAD | CELL_COLUMNS)), TIME_S * step_s)


def test_steps_that_may_be_milliseconds_or_microseconds_are_refused(read):
    with pytest.raises(InputError, match="steps by 100000, which may be ms or µs"):
        read(log({"timestamp": TIME_S * 100_000} | CELL_COLUMNS))


@pytest.mark.parametrize("written", ["%H%M%S", "%m%d%H%M%S", "%y%m%d%H%M%S"])
@pytest.mark.parametrize("step_s", [1, 10])
def test_a_clock_without_colons_is_not_a_count_of_seconds(read, written, step_s):
    time_s = TIME_S * step_s
    run = read(log({"Time": dates(written, time_s + 53_900)} | LOAD | CELL_COLUMNS))  # Midnight.
    assert_is_the_log(run, time_s + run.signals.time_s[0])


def test_a_date_in_parts_is_read_between_a_title_and_a_total(read):
    table = log(DAY | HOURS | MILLISECONDS | READINGS)
    assert_is_the_log(read(f"Report{',' * 15}\n{table}Total{',9000' * 15}\n"), HALVES_S)


@pytest.mark.parametrize(
    "times",
    [
        dates("%Y_%m_%d_%H_%M_%S"),
        dates("%Y:%m:%d:%H:%M:%S"),
        dates("%H:%M:%S %d/%m/%Y"),
        dates("%Y-%m-%d %H:%M:%S.000000000 +0000 UTC"),
        [f"{739_690.375 + seconds / 86_400:.10f}" for seconds in TIME_S],
        [f"{63_877_539_620 + seconds:.0f}0000000" for seconds in TIME_S],
    ],
    ids=lambda times: times[0],
)
def test_dates_are_read_as_programs_print_them(read, times):
    assert_is_the_log(read(log({"time": times} | READINGS)))
