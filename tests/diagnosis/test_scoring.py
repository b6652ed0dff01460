from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from diagnosis import Candidate, Verdict, score
from recordings import Fault, Signals

TIME_S = np.arange(1000.0)
SIGNALS = Signals(TIME_S, np.ones((1000, 6)), np.where(TIME_S < 150, 0.001, -5.0))
SHORT = Fault("short", 2, 10.0, 100, 200, commanded_s=100.0)


def results(verdicts, faults, signals=SIGNALS):
    scored = score(verdicts, faults, signals)
    return [outcome.result for outcome in scored.outcomes], scored.false_alarms


@pytest.mark.parametrize(
    ("verdicts", "result", "false_alarms"),
    [
        ([], "missed", 0),
        ([Verdict("short", 2, 100)], "found", 0),
        ([Verdict("short", 2, 99)], "missed", 1),
        ([Verdict("short", 2, 101), Verdict("short", 2, 150)], "found", 1),
        ([Verdict("short", 2, 205, onset_s=100)], "found", 0),
        ([Verdict("short", 2, 201, onset_s=200)], "missed", 1),
        ([Verdict("short", 2, 211, onset_s=100)], "missed", 1),
        ([Verdict("short", 3, 101)], "wrong_place", 0),
        ([Verdict("voltage_sensor", 2, 101)], "wrong_kind", 0),
        ([Verdict("connection", 1, 101)], "wrong_kind", 0),
        ([Verdict("voltage_sensor", 5, 101)], "missed", 1),
        ([Verdict("short", place, 101) for place in range(1, 7)], "found", 5),
    ],
)
def test_one_fault(verdicts, result, false_alarms):
    assert results(verdicts, [SHORT]) == ([result], false_alarms)


def test_a_label_may_be_one_row_late_and_no_more():
    label = replace(SHORT, commanded_s=None)
    assert score([Verdict("short", 2, 99)], [label], SIGNALS).outcomes[0].delay_s == 0
    assert results([Verdict("short", 2, 98)], [label]) == (["missed"], 1)


def test_a_repeated_verdict_is_no_attempt_at_another_fault():
    twice = [Verdict("short", 2, 101), Verdict("short", 2, 102)]
    assert results(twice, [SHORT, replace(SHORT, location=4)]) == (["found", "missed"], 1)


def test_candidates_find_one_fault_each_and_do_not_isolate():
    either = Verdict("short", 2, 101, candidates=(Candidate("short", 2), Candidate("short", 4)))
    faults = [SHORT, replace(SHORT, location=4)]
    assert results([either], faults) == (["found", "missed"], 0)
    scored = score([either, Verdict("short", 2, 105)], faults, SIGNALS)
    assert (scored.found, scored.isolated, scored.false_alarms) == (2, 1, 0)


def test_intermittent_episodes_each_need_a_verdict():
    faults = [Fault("short", 2, 10.0, t, t + 3, commanded_s=t) for t in (100, 106, 112)]
    said = [Verdict("short", 2, 107), Verdict("short", 2, 108)]
    assert results(said, faults) == (["missed", "found", "missed"], 1)
    late = [Verdict("short", 2, 107, onset_s=100)]
    assert results(late, faults) == (["found", "missed", "missed"], 0)


def test_a_connection_shows_once_current_flows():
    fault = Fault("connection", 2, 0.01, 100)
    (outcome,) = score([Verdict("connection", 2, 152, size=0.009)], [fault], SIGNALS).outcomes
    assert (outcome.delay_s, outcome.visible_delay_s) == (52, 2)
    assert outcome.size_error == pytest.approx(0.1)
    assert score([Verdict("short", 2, 152)], [SHORT], SIGNALS).outcomes[0].visible_delay_s == 52


def test_a_stuck_switch_is_found_as_its_kind_once_the_switch_should_be_open():
    signals = replace(SIGNALS, switches=np.where(TIME_S < 300, -1.0, 1.0)[:, None].repeat(6, 1))
    fault = Fault("bypass_stuck_closed", 2, None, 100)
    (outcome,) = score([Verdict("bypass_leak", 2, 301, size=0.1)], [fault], signals).outcomes
    assert (outcome.result, outcome.visible_delay_s, outcome.size_error) == ("found", 1, None)


@pytest.mark.parametrize(("kind", "reached"), [("short", 40.0), ("connection", 2.5)])
def test_a_ramp_cut_short_is_sized_as_far_as_it_got(kind, reached):
    fault = Fault(kind, 2, 10.0, 200, 300, ramp_s=400)
    assert (
        score([Verdict(kind, 2, 250, size=reached)], [fault], SIGNALS).outcomes[0].size_error == 0
    )


def test_faults_that_never_started_do_not_count():
    skipped, too_late = replace(SHORT, commanded_s=None), Fault("short", 1, 5.0, 2000)
    assert score([], [SHORT, skipped], SIGNALS).faults == 1
    assert score([], [too_late], SIGNALS).faults == 0
    assert score([], [SHORT], SIGNALS[:0]).faults == 0


sites = st.tuples(st.sampled_from(["short", "connection"]), st.integers(1, 3), st.integers(0, 60))


@given(st.lists(sites, max_size=8), st.lists(sites, max_size=8))
def test_everything_is_counted_once(said, injected):
    faults = [Fault(kind, place, 1.0, t, t + 20) for kind, place, t in injected]
    scored = score([Verdict(*site) for site in said], faults, SIGNALS)
    answered = scored.found + scored.wrong_kind + scored.wrong_place
    assert answered + scored.missed == len(faults)
    assert answered + scored.false_alarms == len(said)


def test_a_fault_that_was_not_injected_is_nobodys_miss():
    assert results([], [replace(SHORT, not_injected="the run ended first")]) == ([], 0)


@pytest.mark.parametrize(
    ("kind", "sensors", "result", "false_alarms"),
    [
        ("stuck_sensor", [2], "found", 0),
        ("stuck_sensor", [2, 3], "found", 1),
        ("open_sense_wire", [3], "found", 0),
        ("open_sense_wire", [2, 3], "found", 0),
        ("open_sense_wire", [2, 2], "found", 1),
        ("open_sense_wire", [2, 4], "found", 1),
    ],
)
def test_a_fault_in_the_sensing_is_named_by_the_readings_it_spoils(
    kind, sensors, result, false_alarms
):
    verdicts = [Verdict("voltage_sensor", sensor, 101) for sensor in sensors]
    assert results(verdicts, [replace(SHORT, kind=kind)]) == ([result], false_alarms)


@pytest.mark.parametrize(("weak_a", "visible_delay_s"), [(-0.11, 52), (-0.09, 2)])
def test_a_current_counts_from_2_percent_of_the_peak(weak_a, visible_delay_s):
    signals = replace(SIGNALS, current_a=np.where(TIME_S < 150, weak_a, -5.0))
    scored = score([Verdict("connection", 2, 152)], [Fault("connection", 2, 0.01, 100)], signals)
    assert scored.outcomes[0].visible_delay_s == visible_delay_s


@pytest.mark.parametrize(("time_s", "found"), [(290, 1), (320, 0)])
def test_with_slow_rows_a_verdict_may_come_three_rows_after_the_end(time_s, found):
    rows = SIGNALS[20::30]
    assert score([Verdict("short", 2, time_s, onset_s=110)], [SHORT], rows).found == found


def test_a_fault_that_was_switched_late_counts_from_when_it_was():
    late = replace(SHORT, commanded_s=130.1, released_s=230.1)
    assert score([Verdict("short", 2, 132)], [late], SIGNALS).outcomes[0].delay_s == 2
    assert results([Verdict("short", 2, 120)], [late]) == (["missed"], 1)
    assert results([Verdict("short", 2, 225)], [late]) == (["found"], 0)
