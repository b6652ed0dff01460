"""Runs through the real drivers and emulators, on a virtual clock, with things going wrong."""

import errno
from functools import partial

import numpy as np
import pytest

import bench
import diagnosis
from bench.control import load
from bench.planning.checks import make_plan
from bench.safety.safe_state import make_safe
from drivers import InstrumentError
from recordings.writer import Writer
from tests.bench.rigs import EXAMPLES, SHORT
from tests.bench.wired import LOAD, SHORTED, SWITCHED, messages, wired

DRIVERS = {
    "tester": ["ea_psb10000", "itech_it6000c"],
    "logger": ["hioki_lr8450", "keysight_34970a"],
    "relays": ["waveshare_relay", "numato_relay"],
    "gates": ["numato_gpio"],
    "chamber": ["espec", "watlow_f4t"],
}


def fault_switches():
    for role, names in DRIVERS.items():
        for name in names:
            with wired({role: {"driver": name}}, "virtual-2s3p") as rig:
                yield from ((role, name, switch) for switch in rig.emulators[role].FAULTS)


@pytest.fixture(scope="module")
def undisturbed():
    runs = {}
    for base, experiment in (("virtual-2p6s", SHORTED), ("virtual-2s3p", SWITCHED)):
        with wired(base=base) as rig:
            runs[base] = rig.run(experiment).signals
    return runs


@pytest.mark.parametrize("times", [1, None], ids=["once", "for good"])
@pytest.mark.parametrize(("role", "driver", "switch"), list(fault_switches()))
def test_every_fault_switch_ends_in_a_right_run_or_a_safe_abort(
    undisturbed, role, driver, switch, times
):
    base, experiment = ("virtual-2s3p", SWITCHED) if role == "gates" else ("virtual-2p6s", SHORTED)
    if role == "chamber":
        experiment = experiment | {"chamber_c": 25}
    with wired({role: {"driver": driver}}, base) as rig:
        try:
            recording = rig.run(experiment, {15: rig.strike(role, switch, times)})
        except bench.RunAborted as aborted:
            recording = aborted.recording
            assert role in recording.reason
        if not rig.is_safe():
            # A board that ignores every command cannot be made to let go. That must be said.
            assert role in ("tester", "relays")
            assert "MAY NOT BE SAFE" in recording.reason
    signals, right = recording.signals, undisturbed[base]
    rows = signals.time_s.astype(int)
    wrong = np.abs(signals.voltage_v - right.voltage_v[rows]).max(axis=1) > 0.012
    wrong |= np.abs(signals.current_a - right.current_a[rows]) > 0.15  # An EA's step is 0.1 A.
    if role == "tester" and (recording.status == "aborted" or messages(recording, "gap")):
        wrong &= rows <= 15  # Later rows may truly show a load that was not the one asked for.
    assert not wrong.any()
    assert messages(recording, "gap") or np.isfinite(signals.voltage_v).all()


def test_a_short_outage_is_ridden_out_and_recorded_as_a_gap():
    with wired() as rig:
        recording = rig.run(SHORTED, {15: rig.strike("logger", "missing_reply", 2, 0.5)})
    assert np.isnan(recording.signals.voltage_v[:, 0]).nonzero()[0].tolist() == [16, 17]
    assert np.isfinite(recording.signals.current_a).all()
    assert "back after" in messages(recording, "gap")[-1]


def test_a_dead_tester_does_not_keep_the_short_closed():
    with wired() as rig:
        recording = rig.aborted(SHORTED, {15: rig.strike("tester", "missing_reply")})
        assert rig.truth()["active_faults"] == []
    assert "tester" in recording.reason and "MAY NOT BE SAFE" in recording.reason


def test_the_safe_state_goes_output_then_relays_then_gates_whatever_fails(monkeypatch):
    def step(name):
        def do(*_):
            done.append(name)
            if name == "tester":
                raise ZeroDivisionError("a driver's bug")

        return do

    done = []
    with wired(base="virtual-2s3p") as emulated:
        rig = emulated.rig()
        monkeypatch.setattr(rig.tester, "output_off", step("tester"))
        monkeypatch.setattr(rig.relays["relays"], "write", step("relays"))
        monkeypatch.setattr(rig.gates, "make_harmless", step("gates"))
        (failure,) = make_safe(rig).failures
        rig.close()
    assert failure.startswith(f"tester: ZeroDivisionError: a driver's bug ({__file__}, line ")
    assert done == ["tester", "relays", "gates", "tester", "tester"]


def test_an_exception_in_a_script_leaves_the_rig_safe_and_reaches_the_script():
    with wired() as rig:
        with pytest.raises(FileNotFoundError) as raised:
            rig.run(SHORTED, {15: (EXAMPLES / "missing").read_text})
        assert rig.is_safe()
    assert "safe state" in raised.value.__notes__[0]


def test_a_full_disk_leaves_the_rig_safe_and_the_samples_kept(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with wired() as rig:
        recording = rig.aborted(SHORTED, {15: lambda: monkeypatch.setattr(Writer, "append", full)})
        assert rig.is_safe()
    assert "No space left" in recording.reason and len(recording.signals) == 16


def test_readings_that_stand_still_are_stale(monkeypatch):
    with wired() as rig:
        frozen = rig.emulated.pack.sensors()
        freeze = lambda: monkeypatch.setattr(rig.emulated.pack, "sensors", frozen.copy)  # noqa: E731
        assert "stale" in rig.aborted({"step": [LOAD]}, {10: freeze}).reason


@pytest.mark.parametrize(
    ("base", "fault"),
    [
        ("virtual-2p6s", SHORT),
        ("virtual-2p6s", {"kind": "connection", "location": 3, "size": 0.0151}),
        ("virtual-2p6s", {"kind": "open_cell", "location": 1}),
        ("virtual-2s3p", {"kind": "bypass_leak", "location": 2, "size": 3.3}),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
class TestConfirmation:
    def experiment(self, fault):
        step = {"profile": "fuds", "peak_a": 12.8, "duration_s": 260}
        return {"step": [step], "fault": [fault | {"start_s": 50, "end_s": 200}]}

    def test_a_switching_is_seen_in_the_measurements(self, base, fault):
        with wired(base=base) as rig:
            [made] = rig.run(self.experiment(fault)).faults
        assert 50 <= made.commanded_s < made.confirmed_s < 56
        assert 200 <= made.released_s < made.release_confirmed_s < 206

    def test_a_contact_that_never_closes_is_recorded(self, base, fault, monkeypatch):
        with wired(base=base) as rig:
            monkeypatch.setattr(rig.emulated.pack, "set_fault", lambda *_: None)
            recording = rig.run(self.experiment(fault))
        assert recording.faults[0].confirmed_s is None and recording.faults[0].not_injected
        assert diagnosis.replay(recording).score.faults == 0
        assert "check relay and wiring" in messages(recording, "unconfirmed")[0]

    def test_a_welded_contact_aborts_the_run(self, base, fault, monkeypatch):
        with wired(base=base) as rig:
            monkeypatch.setattr(rig.emulated.pack, "clear_fault", lambda *_: None)
            with pytest.raises(bench.RunAborted, match=r"WELDED.*MAY NOT BE SAFE") as stopped:
                rig.run(self.experiment(fault))
        assert "is in the safe state" not in str(stopped.value)
        assert len(stopped.value.recording.signals) < 240


@pytest.mark.parametrize(
    ("table", "board", "words", "ends_by_s"),
    [
        ({}, {}, "renewed 4 s pulses", 18.5),
        ({}, {"second_pulse": "ignored"}, "renewal failed", 30.1),
        (
            {"fault": [SHORT | {"channel": 1, "resistor_w": 5, "start_s": None}]},
            {},
            "not tested",
            30.1,
        ),
        ({"driver": "numato_relay"}, {}, "latched", None),
    ],
)
def test_how_a_short_is_held_and_when_it_ends_if_abandoned(table, board, words, ends_by_s):
    def abandon():
        """Let time pass with the controller doing nothing."""
        for time_s in np.arange(15.5, 40, 0.1):
            rig.clock.sleep_until(rig.clock.now() + 0.1)
            if not rig.truth()["active_faults"]:
                ended_s.append(time_s)

    if "fault" in table:
        table = {"fault": [{k: v for k, v in table["fault"][0].items() if v is not None}]}
    ended_s = []
    with wired({"relays": {"driver": "waveshare_relay", **table}}, relays=board) as rig:
        whole = rig.run(SHORTED)
        assert "watchdog" in rig.aborted(SHORTED, {15: abandon}).reason
    assert words in messages(whole, "hold")[0]
    assert not messages(whole, "relay") and whole.faults[0].release_confirmed_s
    assert (ended_s[0] if ended_s else None) == (ends_by_s and pytest.approx(ends_by_s, abs=0.5))


def test_a_relay_that_comes_on_by_itself_aborts_the_run():
    with wired() as rig:
        board = rig.emulators["relays"]
        recording = rig.aborted({"step": [LOAD]}, {5: lambda: board._switch({2: True})})
        assert rig.is_safe()
    assert "relay 2 is on" in recording.reason


def test_the_output_is_off_while_a_row_is_open(monkeypatch):
    def spy(active, bypass):
        closed = np.logical_or(active, bypass).reshape(2, 3)
        seen.append((closed.any(axis=1).all(), rig.emulators["tester"].output_on))
        set_gates(active, bypass)

    seen = []
    with wired(base="virtual-2s3p") as rig:
        set_gates = rig.emulated.pack.set_gates
        monkeypatch.setattr(rig.emulated.pack, "set_gates", spy)
        assert rig.run(SWITCHED).signals.current_a[-1] == pytest.approx(-2, abs=0.02)
    assert (False, False) in seen and (False, True) not in seen


@pytest.mark.parametrize("driver", DRIVERS["chamber"])
def test_the_soak_waits_for_the_cells_with_the_output_off(driver):
    tables = {"chamber": {"driver": driver, "soak_s": 30}, "simulation": {"chamber_lag_s": 5.0}}
    with wired(tables) as rig:
        recording = rig.run({"chamber_c": 27, "step": [LOAD | {"duration_s": 2}]})
    assert recording.signals.temperature_c[0] == pytest.approx(26.1, abs=0.15)
    assert (
        recording.extras["charge_ah"][0] == 0 and "at 27 C after" in messages(recording, "soak")[0]
    )


def test_a_chamber_that_never_gets_there_is_given_up():
    with wired({"chamber": {"driver": "espec", "give_up_s": 20}}) as rig:
        assert "tolerance_c" in rig.aborted({"chamber_c": 45, "step": [LOAD]}).reason


def test_bad_sense_leads_are_all_named_and_nothing_is_energised(monkeypatch):
    with wired() as rig:
        true = rig.emulated.pack.sensors
        miswired = np.array([1, -1, 0, 2, 1, 1, np.nan, 1, 1, 1, 1, 1])
        monkeypatch.setattr(rig.emulated.pack, "sensors", lambda: true() * miswired)
        with pytest.raises(InstrumentError, match="has 4 problems") as failed:
            rig.run(SHORTED)
    for pattern in (
        "CH1_2 .* swapped",
        "CH1_3 .* open",
        "CH1_4 .* more than one",
        "CH1_7 is invalid",
    ):
        failed.match(pattern)


def test_wrong_gate_lists_are_caught_and_no_cell_is_left_shorted():
    with wired(base="virtual-2s3p") as rig:
        odd, even = tuple(range(1, 13, 2)), tuple(range(2, 13, 2))
        gates = rig.bench.gates.model_copy(update={"active_channels": odd, "bypass_channels": even})
        rig.bench = rig.bench.model_copy(update={"gates": gates})
        with pytest.raises(InstrumentError, match=r"DREW CURRENT.*active_channels"):
            rig.run(SWITCHED)
        assert rig.truth()["gates_on"] == [] and min(rig.truth()["soc"]) > 0.78


def test_a_switch_that_sticks_closed_ends_with_every_gate_open():
    stuck = {"kind": "bypass_stuck_closed", "location": 2, "start_s": 5}
    with wired(base="virtual-2s3p") as rig:
        rig.aborted({"step": [LOAD], "fault": [stuck]})
        assert rig.truth()["gates_on"] == []


def test_a_run_starts_from_the_state_that_the_last_one_left():
    with wired(base="virtual-2s3p") as rig:
        rig.run(SWITCHED)
        assert rig.truth()["gates_on"] == [1, 3, 10, 11, 12]
        assert rig.run({"step": [LOAD]}).status == "complete"


def test_a_tripped_tester_is_found_before_the_run():
    with wired() as rig:
        rig.aborted(SHORTED, {5: rig.strike("tester", "trip", 1, 1.0)})
        with pytest.raises(InstrumentError, match="has tripped"):
            rig.run(SHORTED)


def test_a_tester_that_is_not_on_the_pack_is_noticed(monkeypatch):
    with wired() as rig:
        monkeypatch.setattr(rig.emulated.pack, "terminals", lambda: (0.0, 0.0))
        with pytest.raises(InstrumentError, match="Check the power leads"):
            rig.run(SHORTED)


def test_a_run_over_the_wire_repeats_and_agrees_with_one_in_process():
    first, again = (bench.run(SHORTED, "virtual-2p6s", over_wire=True).signals for _ in range(2))
    assert np.array_equal(first.voltage_v, again.voltage_v)
    assert first.voltage_v == pytest.approx(
        bench.run(SHORTED, "virtual-2p6s").signals.voltage_v, abs=0.002
    )


@pytest.mark.parametrize(("current_a", "words"), [(-28.0, "discharge_a"), (17.5, "over charge_a")])
def test_a_measured_current_past_its_limit_aborts(monkeypatch, current_a, words):
    def misread():
        tester = rig.drivers["tester"]
        measure = tester.measure
        monkeypatch.setattr(tester, "measure", lambda: measure()._replace(current_a=current_a))

    with wired() as rig:
        assert words in rig.aborted(SHORTED, {8: misread}).reason


def test_a_cold_cell_aborts(monkeypatch):
    with wired() as rig:
        true, chilled = rig.emulated.pack.sensors, np.r_[np.zeros(11), -30.0]
        chill = partial(monkeypatch.setattr, rig.emulated.pack, "sensors", lambda: true() + chilled)
        assert "temperature 6" in rig.aborted(SHORTED, {8: chill}).reason


def test_an_output_that_someone_else_switches_off_aborts():
    with wired() as rig:
        recording = rig.aborted(SHORTED, {8: lambda: rig.drivers["tester"].output_off()})
    assert "output went off" in recording.reason


def test_a_gate_board_that_is_reset_aborts():
    with wired(base="virtual-2s3p") as rig:
        reset = {4: lambda: rig.drivers["gates"].write((1, 2, 4, 5, 6))}
        assert "was it reset" in rig.aborted({"step": [LOAD]}, reset).reason


def test_no_cell_is_left_alone_with_the_whole_of_the_old_current(monkeypatch):
    def spy(active, bypass):
        currents_a.append(rig.truth()["current_a"])
        set_gates(active, bypass)

    currents_a, lighter = [], {"current_a": -2, "duration_s": 2, "switches": "AOO-AAA"}
    with wired(base="virtual-2s3p") as rig:
        set_gates = rig.emulated.pack.set_gates
        monkeypatch.setattr(rig.emulated.pack, "set_gates", spy)
        rig.run({"step": [{"current_a": -30, "duration_s": 2}, lighter]})
    assert len(currents_a) == 2 and min(currents_a) > -2


def test_overdue_ticks_are_left_out_and_the_grid_is_kept():
    with wired() as rig:
        stall = {5: rig.stall(2.2)}
        recording = rig.run({"step": [LOAD | {"duration_s": 10}]}, stall)
    assert recording.signals.time_s.tolist() == [0, 1, 2, 3, 4, 5, 7, 8, 9]
    assert recording.extras["lateness_s"][5:8] == pytest.approx([0, 0.5, 0], abs=0.05)
    assert messages(recording, "gap") == ["1 tick was missed"]


def test_the_tester_is_armed_as_tightly_as_the_plan_allows():
    plan = make_plan(bench.load_experiment(SWITCHED), bench.load_bench("virtual-2s3p"))
    armed = load.tester_limits(plan)
    assert (armed.max_discharge_a, armed.max_charge_a) == pytest.approx((11, 5.5))
    assert (armed.trip_min_v, armed.min_v, armed.max_v, armed.trip_max_v) == (2.4, 2.5, 8.4, 8.6)
