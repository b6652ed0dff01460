"""Each limit on a rig's readings, just inside and just outside: at rest, soaking and running."""

from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

import bench
import diagnosis
from bench.safety.preflight import weak_guards
from bench.safety.stopping import Stop
from bench.safety.supervisor import Supervisor
from drivers import InstrumentError, LinkError
from tests.bench.rigs import REST, SHORT, real_bench
from tests.bench.wired import SWITCHED, messages, wired

BRIEF = {"step": [{"current_a": -1, "duration_s": 8}]}
AIR = "air"
# The channel, the limit's name, a reading just inside it, and one just outside.
READINGS = [
    (2, "cell_min_v", 2.501, 2.499),
    (2, "cell_max_v", 4.299, 4.301),
    (8, "min_c", 0.1, -0.1),
    (8, "max_c", 59.9, 60.1),
    (AIR, "min_c", 0.1, -0.1),
    (AIR, "max_c", 59.9, 60.1),
]
readings = pytest.mark.parametrize(
    ("channel", "limit", "value", "passes"),
    [(*row[:2], value, value == row[2]) for row in READINGS for value in row[2:]],
)


def misread(rig, channel, value):
    """What to do to make one input read this. The tester sees a cell's voltage change too."""

    def sensors():
        return np.where(np.arange(len(true := scan())) == channel, value, true)

    def terminals():
        volts, amperes = measure()
        return volts + (value - scan()[channel] if channel < 6 else 0), amperes

    pack = rig.emulated.pack
    scan, measure = pack.sensors, pack.terminals
    changes = {"air_c": lambda: value} if channel == AIR else {"sensors": sensors}
    changes |= {} if channel == AIR else {"terminals": terminals}
    return lambda: vars(pack).update(changes)


def misreport(rig, **values):
    def change():
        measure = rig.drivers["tester"].measure
        rig.drivers["tester"].measure = lambda: measure()._replace(**values)

    return change


def call_after(clock, seconds, change):
    """By a timer on the clock, since no sample of a soak reaches a script."""

    def tick():
        if clock.now() >= seconds:
            change()

    clock.timers.append(SimpleNamespace(due_s=lambda: seconds, tick=tick))


@contextmanager
def ending(passes, words, error=bench.RunAborted):
    with nullcontext() if passes else pytest.raises(error, match=words):
        yield


@readings
def test_at_rest(channel, limit, value, passes):
    with wired() as rig, ending(passes, limit, InstrumentError):
        misread(rig, channel, value)()
        rig.run({"step": [REST]})


@readings
def test_while_running(channel, limit, value, passes):
    with wired() as rig:
        with ending(passes, limit):
            rig.run(BRIEF | {"fault": [SHORT | {"start_s": 0}]}, {3: misread(rig, channel, value)})
        assert rig.is_safe()


@readings
def test_in_the_soak(channel, limit, value, passes):
    tables = {"chamber": {"driver": "espec", "soak_s": 10, "tolerance_c": 40}}
    with wired(tables) as rig:
        call_after(rig.clock, 5, misread(rig, channel, value))
        experiment = {"chamber_c": 25, "step": [REST]}
        recording = rig.run(experiment) if passes else rig.aborted(experiment)
    assert passes or (limit in recording.reason and len(recording.signals) == 0)


@pytest.mark.parametrize(
    ("current_a", "passes"), [(-27.29, True), (-27.31, False), (16.79, True), (16.81, False)]
)
def test_the_pack_s_current_may_pass_its_limit_by_a_twentieth(current_a, passes):
    with wired() as rig, ending(passes, "over charge_a" if current_a > 0 else "over discharge_a"):
        rig.run(BRIEF, {3: misreport(rig, current_a=current_a)})


@pytest.mark.parametrize("share", [1.04, 1.06])
@pytest.mark.parametrize("way", ["charge", "discharge"])
def test_a_cell_s_current_has_a_rating_each_way(way, share):
    rating_a = getattr(diagnosis.load_cell("inr18650-25r"), f"max_{way}_a")
    current_a = share * rating_a * (1 if way == "charge" else -1)
    wide = {"logger": {"driver": "hioki_lr8450", "shunt_range_v": 0.2}}
    with wired(wide, "virtual-2s3p") as rig, ending(share < 1.05, "cell 2's current"):
        rig.run(BRIEF, {3: misread(rig, 13, current_a)})


def test_limits_are_judged_every_second_however_seldom_rows_are_recorded():
    with wired() as rig:
        experiment = {"step": [REST | {"duration_s": 100}], "sample_period_s": 60}
        recording = rig.aborted(experiment, {0: misread(rig, 2, 4.31)})
    assert recording.signals.time_s.tolist() == [0, 1]


@pytest.mark.parametrize(("share", "passes"), [(0.019, True), (0.021, False)])
def test_the_tester_and_the_logger_must_agree_to_a_fiftieth(share, passes):
    with wired() as rig, ending(passes, "add up to", InstrumentError):
        measure = rig.emulated.pack.terminals
        rig.emulated.pack.terminals = lambda: (measure()[0] * (1 - share), measure()[1])
        rig.run({"step": [REST]})


@pytest.mark.parametrize(
    ("channel", "value", "passes"),
    [(1, 3.73, True), (1, 3.68, False), (13, -19, True), (13, -21, False)],
)
def test_closing_the_switches_may_draw_neither_a_sag_nor_a_cell_s_rating(channel, value, passes):
    def close_gates(active, bypass):
        set_gates(active, bypass)
        vars(pack).pop("sensors", None)
        if any(active):
            pack.sensors = lambda: np.where(np.arange(18) == channel, value, scan())

    wide = {"logger": {"driver": "hioki_lr8450", "shunt_range_v": 0.2}}
    with wired(wide, "virtual-2s3p") as rig:
        pack = rig.emulated.pack
        set_gates, scan, pack.set_gates = pack.set_gates, pack.sensors, close_gates
        with ending(passes, "DREW CURRENT", InstrumentError):
            rig.run({"step": [REST]})
        assert passes or rig.truth()["gates_on"] == []


def test_a_rig_that_fails_its_check_has_every_mosfet_opened():
    with wired(base="virtual-2s3p") as rig:
        rig.run({"step": [REST]})
        misread(rig, 8, 70)()
        with pytest.raises(InstrumentError):
            rig.run({"step": [REST]})
        assert rig.truth()["gates_on"] == []


@pytest.mark.parametrize(("ticks", "passes"), [(2, True), (4, False)])
@pytest.mark.parametrize(
    ("role", "switch"),
    [("logger", "garbled_reply"), ("logger", "over_range"), ("tester", "garbled_reply")],
)
def test_an_outage_is_ridden_out_for_outage_s(role, switch, ticks, passes):
    with wired({"tester": {"driver": "ea_psb10000", "watchdog_s": 9}}) as rig, ending(passes, role):
        mend = lambda: rig.emulators[role].clear_fault(switch)  # noqa: E731
        rig.run(BRIEF, {1: rig.strike(role, switch, timeout_s=0.05), 1 + ticks: mend})


@pytest.mark.parametrize(("moved_v", "passes"), [(0.05, True), (0.07, False)])
def test_a_logger_is_stale_if_the_pack_moves_10_mv_a_cell_and_it_does_not(moved_v, passes):
    with wired() as rig, ending(passes, "stale"):
        frozen = rig.emulated.pack.sensors()
        rig.emulated.pack.sensors = frozen.copy
        pack_v = frozen[:6].sum()
        rig.run({"step": [REST]}, {2: misreport(rig, voltage_v=pack_v - moved_v)})


@pytest.mark.parametrize(("silent_s", "passes"), [(56, True), (64, False)])
def test_a_chamber_may_be_silent_for_a_minute(silent_s, passes):
    def fall_silent():
        setattr(rig.drivers["chamber"], read, Mock(side_effect=LinkError("no reply")))

    read = "temperature_c"
    with wired() as rig, ending(passes, "chamber: no reading for 60 s"):
        silence = {1: fall_silent, 1 + silent_s: lambda: vars(rig.drivers["chamber"]).pop(read)}
        rig.run({"step": [REST | {"duration_s": 70}]}, silence)


@pytest.mark.parametrize(("current_a", "passes"), [(-0.99, True), (-1.01, False)])
def test_cells_are_switched_only_under_1_a(current_a, passes):
    with wired(base="virtual-2s3p") as rig, ending(passes, "still flows"):
        rig.run(SWITCHED, {18: misreport(rig, current_a=current_a)})


@pytest.mark.parametrize(
    ("at_s", "stall_s", "passes"),
    [(1, 3.8, True), (1, 4.8, False), (35, 4.8, True), (34, 4.8, False)],
)
def test_a_tenth_of_the_samples_or_one_outage_s_worth_may_be_missed(at_s, stall_s, passes):
    patient = {"tester": {"driver": "ea_psb10000", "watchdog_s": 9}}
    with wired(patient) as rig, ending(passes, "max_missed_share"):
        rig.run({"step": [REST | {"duration_s": 45}]}, {at_s: rig.stall(stall_s)})


def test_too_many_missed_at_the_very_end_is_no_complete_run():
    with wired() as rig:
        assert "max_missed_share" in rig.aborted({"step": [REST]}, {4: rig.stall(9)}).reason


def test_a_step_that_never_reaches_its_end_is_given_up():
    with pytest.raises(bench.RunAborted, match="step 1 has not ended"):
        bench.run({"soc": 1.0, "step": [{"c_rate": 2, "until_ah": 1}]}, "virtual-2p6s")


def test_a_trip_is_named():
    with wired() as rig:
        assert "it tripped" in rig.aborted(BRIEF, {3: rig.strike("tester", "trip", 1, 1.0)}).reason


def test_a_pulse_that_drops_out_is_fired_again_and_recorded():
    with wired() as rig:
        drop = {3: lambda: rig.emulators["relays"]._switch({1: False})}
        recording = rig.run(BRIEF | {"fault": [SHORT | {"start_s": 0}]}, drop)
    assert "dropped out" in messages(recording, "relay")[0]


def test_a_run_repeats_the_warning_that_cells_have_no_thermocouples(caplog):
    with wired() as rig:
        logger = rig.bench.logger.model_copy(update={"temperature_channels": ()})
        rig.bench = rig.bench.model_copy(update={"logger": logger})
        rig.run({"step": [REST]})
    assert "judged on the chamber's air alone" in caplog.text


@pytest.mark.parametrize(("timeout_s", "warnings"), [(1.5, 0), (1.6, 1)])
def test_a_timeout_that_could_pass_for_a_hang_is_warned_of(timeout_s, warnings):
    contents = real_bench()
    contents["tester"]["timeout_s"] = timeout_s
    assert len(list(weak_guards(bench.load_bench(contents)))) == warnings


def test_too_many_missed_ends_the_run_there_and_then():
    patient = {"tester": {"driver": "ea_psb10000", "watchdog_s": 9}}
    with wired(patient) as rig:
        recording = rig.aborted({"step": [REST | {"duration_s": 45}]}, {1: rig.stall(6)})
    assert recording.signals.time_s[-1] < 10


def test_a_silent_gates_board_ends_the_run_before_another_tick():
    with wired(base="virtual-2s3p") as rig:
        recording = rig.aborted(BRIEF, {1: rig.strike("gates", "garbled_reply")})
    assert "past outage_s" in recording.reason and recording.signals.time_s[-1] == 4


def test_a_chamber_that_refuses_a_step_s_target_aborts_the_run():
    def refuse():
        rig.drivers["chamber"].set_temperature = Mock(side_effect=InstrumentError("out of range"))

    with wired() as rig:
        recording = rig.aborted({"step": [REST, REST | {"chamber_c": 30}]}, {1: refuse})
    assert "chamber: out of range" in recording.reason


def test_a_stop_that_comes_while_arming_keeps_the_output_off(monkeypatch):
    def arm_and_stop(tester, limits):
        arm(tester, limits)
        rig.stop.set(Stop("stopped by packbench safe"))

    with wired() as rig:
        driver = type(rig.rig().tester)
        arm, output_on = driver.arm, Mock()
        monkeypatch.setattr(driver, "arm", arm_and_stop)
        monkeypatch.setattr(driver, "output_on", output_on)
        assert "packbench safe" in rig.aborted(BRIEF).reason
    assert not output_on.called


def test_a_stop_in_the_last_instant_of_a_wait_keeps_the_next_relay_open(monkeypatch):
    def wait_and_stop(supervisor, deadline_s):
        wait(supervisor, deadline_s)
        rig.stop.set(Stop("stopped by packbench safe"))

    wait = Supervisor.wait_until
    before_the_short = {4: lambda: monkeypatch.setattr(Supervisor, "wait_until", wait_and_stop)}
    with wired() as rig:
        recording = rig.aborted(BRIEF | {"fault": [SHORT]}, before_the_short)
    assert "packbench safe" in recording.reason
    assert [fault.commanded_s for fault in recording.faults] == [None]


def test_after_ctrl_c_no_cell_is_switched_and_the_script_is_interrupted():
    with wired(base="virtual-2s3p") as rig:
        with pytest.raises(bench.RunInterrupted):
            rig.run(SWITCHED, {19: lambda: rig.stop.set(Stop("interrupted", by_signal=True))})
        assert rig.truth()["gates_on"] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("current_a", "passes"), [(-27.29, True), (-27.31, False)])
def test_beside_a_shunt_the_tester_s_own_reading_is_judged_too(current_a, passes):
    logger = {"driver": "hioki_lr8450", "pack_current_channel": "CH2_1"}
    with wired({"logger": logger}) as rig, ending(passes, "over discharge_a"):
        rig.run(BRIEF, {6: misreport(rig, current_a=current_a)})


def test_an_output_that_goes_on_in_the_soak_ends_it():
    with wired({"chamber": {"driver": "espec", "soak_s": 100, "tolerance_c": 40}}) as rig:
        call_after(rig.clock, 5, misreport(rig, output_on=True))
        recording = rig.aborted({"chamber_c": 25, "step": [REST]})
    assert "went on by itself" in recording.reason and len(recording.signals) == 0


def test_a_logger_that_falls_silent_in_the_soak_ends_it():
    with wired({"chamber": {"driver": "espec", "soak_s": 100, "tolerance_c": 40}}) as rig:
        call_after(rig.clock, 5, rig.strike("logger", "garbled_reply"))
        recording = rig.aborted({"chamber_c": 25, "step": [REST]})
    assert "past outage_s" in recording.reason and len(recording.signals) == 0
