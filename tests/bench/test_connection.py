"""Lab scripts, in virtual time."""

import threading
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import packbench
from bench.safety.operator import Pause
from bench.virtual.pack import VirtualPack
from packbench import InputError, RunAborted
from recordings.layout import broken_rule
from tests.bench.wired import messages


def connect(bench="virtual-2p6s", out=None, **options):
    return packbench.connect(bench, out, **{"diagnoser": None} | options)


def the_interfaces_script(out):
    with packbench.connect("virtual-2p6s", out, sample_period_s=1, soc=0.55) as rig:
        rig.set_current(-3)
        rig.wait(10)
        rig.inject("short", 5, 9.1)
        sample = rig.wait_until(lambda s: min(s.voltage_v) < 3.6, timeout_s=600)
        rig.release("short", 5)
        rig.play({"profile": "fuds", "peak_a": 12.8, "duration_s": 100})
    return sample, rig.recording


def test_a_script_is_one_recording_and_repeats_exactly(tmp_path):
    sample, recording = the_interfaces_script(tmp_path / "a.h5")
    [short] = recording.faults
    assert (recording.status, short.start_s, short.end_s) == ("complete", 11, sample.time_s + 1)
    assert recording.signals.time_s.tolist() == list(range(int(sample.time_s) + 101))
    assert packbench.replay(recording).score.faults == 1
    again = the_interfaces_script(tmp_path / "b.h5")[1]
    assert (again.signals.voltage_v == recording.signals.voltage_v).all()


def test_loads_last_just_as_long_as_asked_and_follow_with_no_gap():
    with connect() as rig:
        rig.set_current(-3)
        rig.wait(2)
        rig.play({"current_a": 2, "duration_s": 3})
        rig.play({"current_a": -1, "until_ah": 2 / 3600 - 1e-5})
        rig.wait(1)
        rig.set_power(-48)
        assert rig.wait(2).current_a == pytest.approx(-48 / rig.read().pack_voltage_v, rel=0.01)
        rig.rest(1)
    setpoints = rig.recording.extras["setpoint_a"].round().tolist()
    assert setpoints == [0, -3, -3, 2, 2, 2, -1, -1, 0, -2, -2, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rig: rig.set_current(-500), r"set_current\(-500\): .*past the cells' rating"),
        (lambda rig: rig.set_current(float("nan")), "finite number"),
        (lambda rig: rig.inject("shrot", 5, 9.1), "Did you mean short"),
        (lambda rig: rig.inject("short", 7, 9.1), "no module 7"),
        (lambda rig: rig.release("short", 5), "no such fault"),
        (lambda rig: rig.set_switches("AAA-BBB"), "no switches"),
        (lambda rig: rig.set_chamber(90), "max_c"),
        (lambda rig: rig.play({"current_a": -1}), "never ends"),
        (lambda rig: rig.wait(-1), "0 or more seconds"),
        (lambda rig: rig.verdicts, "no live diagnoser"),
    ],
)
def test_a_refused_command_leaves_the_run_going(call, message):
    with connect() as rig:
        rig.set_current(-3)
        with pytest.raises(InputError, match=message):
            call(rig)
        assert rig.wait(2).current_a == pytest.approx(-3, abs=0.05)
    assert rig.recording.status == "complete"


def test_a_fault_lasts_a_tick_at_least_and_ends_by_itself_if_timed():
    with connect() as rig:
        for _ in range(2):
            rig.inject("short", 2, 5)
            rig.release("short", 2)
        rig.inject("voltage_sensor", 1, 0.1, duration_s=2)
        with pytest.raises(InputError, match="on already"):
            rig.inject("voltage_sensor", 1, 0.2)
        rig.wait(4)
        rig.release("voltage_sensor", 1)
    recording = rig.recording
    assert [(f.start_s, f.end_s) for f in recording.faults] == [(1, 2), (2, 3), (3, 5)]
    bias_v = recording.signals.voltage_v - recording.extras["true_voltage_v"]
    assert np.flatnonzero(bias_v[:, 0]).tolist() == [3, 4]


def test_a_limit_ends_the_run_and_every_later_call_says_so():
    rig = connect({"base": "virtual-2p6s", "limits": {"max_c": 30}})
    rig.set_chamber(29.9)
    rig.set_current(-12)
    for call in (lambda: rig.wait(5000), rig.read, rig.rest, rig.close):
        with pytest.raises(RunAborted, match="max_c"):
            call()
    assert rig.recording.status == "aborted"


def test_a_wait_that_runs_out_is_a_warning_and_the_run_goes_on(caplog):
    with connect(diagnoser="default") as rig:
        assert rig.wait_until(lambda sample: False, timeout_s=3) is None
        assert rig.wait_for_verdict(timeout_s=2) is None
    assert rig.recording.status == "complete" and "did not hold within 3 s" in caplog.text
    assert len(messages(rig.recording, "warning")) == 2


def test_an_exception_in_the_script_aborts_it_and_is_passed_on():
    with pytest.raises(ZeroDivisionError), connect() as rig:
        rig.inject("short", 5, 9.1)
        rig.wait_until(lambda sample: 1 / (sample.time_s - 3) > 0)
    assert "ZeroDivisionError" in rig.recording.reason and len(rig.recording.signals) == 4
    assert rig.recording.faults[0].released_s is not None


def test_switches_keep_a_held_current_and_are_checked_against_it():
    with connect("virtual-2s3p") as rig:
        rig.set_current(-30)
        with pytest.raises(InputError, match="rating, 1 x"):
            rig.set_switches("AOO-AAA")
        with pytest.raises(InputError, match="illegal"):
            rig.set_switches("AAB-AAA")
        rig.set_current(-3)
        rig.set_switches("AOO-BBB")
        assert rig.wait(2).cell_current_a[0] == pytest.approx(-3, abs=0.05)
        rig.play({"current_a": -1, "duration_s": 1})
        rig.wait(2)
    assert rig.recording.signals.switches[-1].tolist() == [1, 0, 0, -1, -1, -1]


def test_it_works_from_another_thread_and_keeps_notes_and_provenance():
    with connect(operator="Night shift", sample_id=17) as rig:
        worker = threading.Thread(target=lambda: (rig.note("<b>lid off</b>"), rig.wait(3)))
        worker.start()
        worker.join()
        assert rig.read().time_s == 3
    assert messages(rig.recording, "note") == ["<b>lid off</b>"]
    assert (rig.recording.metadata["operator"], rig.recording.metadata["sample_id"]) == (
        "Night shift",
        "17",
    )
    with pytest.raises(RunAborted, match="closed"):
        rig.set_current(-1)


def test_the_rig_fixture_is_a_connection(rig):
    rig.set_current(-2)
    assert rig.wait(2).current_a == pytest.approx(-2, abs=0.05)


STATES = st.sampled_from(["AAA-AAA", "AOO-BBB", "BBB-OAA", "ABA-AAA", "OOO-AAA", "OOA-AOO"])
SITES = st.sampled_from([("bypass_leak", 2, 3.3), ("bypass_leak", 5, 10), ("cell_ocv", 1, 0.5)])
CALLS = st.one_of(
    st.tuples(st.just("set_current"), st.sampled_from([-70, -50, -19, -3, 0, 3, 11])),
    st.tuples(st.just("set_switches"), STATES),
    st.tuples(
        st.just("play"), STATES.map(lambda s: {"c_rate": -1, "duration_s": 2, "switches": s})
    ),
    SITES.map(lambda site: ("inject", *site)),
    SITES.map(lambda site: ("release", *site[:2])),
    st.tuples(st.sampled_from(["pause", "resume", "skip", "tick", "tick"])),
)


def steer(rig, calls):
    operator = rig._options.operator
    for name, *arguments in [*calls, ("resume",), ("tick",)]:
        if name in ("pause", "resume", "play"):  # Nobody could end a pause during `play`.
            operator.pause = Pause(name == "pause", "a test")
        if name == "skip":
            operator.skips.append("a test")
        if name in ("pause", "resume", "skip", "tick"):
            rig.wait_until(lambda sample: True)
        else:
            with suppress(InputError):
                getattr(rig, name)(*arguments)


@settings(max_examples=40)
@given(st.lists(CALLS, min_size=4, max_size=16))
def test_no_calls_pass_a_limit_unjudged_make_an_illegal_state_or_hide_a_fault(calls):
    gates, scans = [], []
    set_gates, sensors = VirtualPack.set_gates, VirtualPack.sensors

    def note_gates(pack, active, bypass):
        gates.append((active, bypass))
        set_gates(pack, active, bypass)

    def note_scan(pack):
        scans.append({fault[:2] for fault in pack.active_faults()})
        return sensors(pack)

    with (
        mock.patch.multiple(VirtualPack, set_gates=note_gates, sensors=note_scan),
        suppress(RunAborted),
        connect("virtual-2s3p") as rig,
    ):
        steer(rig, calls)
    recording = rig.recording
    signals, limits = recording.signals, recording.metadata["limits"]
    volts, amperes = recording.extras["true_voltage_v"], recording.extras["true_cell_current_a"]
    past = (volts < limits["cell_min_v"]) | (volts > limits["cell_max_v"])
    past |= (amperes > 1.05 * limits["cell_charge_a"]) | (
        -amperes > 1.05 * limits["cell_discharge_a"]
    )
    assert signals.time_s.tolist() == list(range(len(signals)))
    assert not past[:-1].any() and (recording.status == "aborted" or not past.any())

    for active, bypass in gates:
        assert not any(any(active[row]) and any(bypass[row]) for row in (slice(3), slice(3, 6)))
    assert not any(broken_rule(state.tolist(), recording.layout) for state in signals.switches)

    injected = [fault for fault in recording.faults if not fault.not_injected]
    for time_s, really_on in zip(signals.time_s, scans[-len(signals) :], strict=True):
        on = [f for f in injected if f.start_s <= time_s < (f.end_s or np.inf)]
        assert {(fault.kind, fault.location) for fault in on} == really_on
    assert all(fault.released_s is not None for fault in injected)
