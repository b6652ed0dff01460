"""A supply and a load as the tester, behind a fail-safe contactor."""

import numpy as np
import pytest

import bench
import diagnosis
from bench.safety.preflight import weak_guards
from drivers import InstrumentError
from packbench import InputError
from tests.bench.rigs import real_bench
from tests.bench.wired import messages, wired

SHORT = {"kind": "short", "location": 2, "size": 10, "start_s": 5}
HOLD = {"step": [{"current_a": -3, "duration_s": 20}], "fault": [SHORT]}


def supply_and_load(tables=None, **options):
    return wired(tables, "virtual-supply-load", **options)


def without(*keys, **changes):
    contents = bench.load_bench("virtual-supply-load").contents() | changes
    return {key: table for key, table in contents.items() if key not in keys}


def test_cc_cv_and_a_drive_cycle_with_a_short_are_recorded_and_diagnosed():
    charge = {"c_rate": 0.5, "hold_cell_v": 4.02, "until_c_rate": 0.3}
    drive = {"profile": "fuds", "peak_a": 6, "duration_s": 420}
    fault = SHORT | {"when": {"step": 2}, "start_s": 330, "end_s": 400}
    with supply_and_load() as rig:
        recording = rig.run({"step": [charge, drive], "fault": [fault]})
        assert rig.is_safe() and not rig.truth()["contactor_closed"]
    signals, driving = recording.signals, recording.extras["step"] == 2
    assert signals.voltage_v[~driving].max() == pytest.approx(4.02 - 0.03 / 4, abs=0.005)
    assert np.abs(signals.current_a - recording.extras["setpoint_a"])[driving].max() < 0.1
    score = diagnosis.replay(recording).score
    assert (score.found, score.false_alarms, recording.metadata["missed_samples"]) == (1, 0, 0)


def test_a_plain_diode_leaves_a_charge_short_and_the_run_says_so():
    charge = {"c_rate": 0.5, "hold_cell_v": 4.15, "until_c_rate": 0.4}
    with supply_and_load({"simulation": {"diode_v": 0.4}}) as rig:
        recording = rig.run({"step": [charge]})
    assert recording.signals.current_a.max() == pytest.approx(1.5, abs=0.05)
    assert recording.signals.voltage_v[-1].mean() == pytest.approx(4.05, abs=0.005)
    assert "short of hold_cell_v" in messages(recording, "warning")[-1]


@pytest.mark.parametrize("board", [{}, {"driver": "labjack_t7", "active_low": True}])
def test_with_nobody_left_the_current_and_the_short_end_within_4_s(board):
    with supply_and_load({"relays": board}) as rig:
        seen = []

        def die():
            seen.append(rig.truth())
            rig.stall(4.05)()
            seen.append(rig.truth())

        recording = rig.aborted(HOLD, {10: die})
    assert [(t["current_a"] < -2, bool(t["active_faults"])) for t in seen] == [(1, 1), (0, 0)]
    assert not recording.signals.current_a[11:].round(1).any()


def test_a_contactor_that_drops_is_not_closed_again():
    with supply_and_load() as rig:
        recording = rig.aborted(
            {"step": HOLD["step"]}, {10: lambda: rig.drivers["relays"].set(7, False)}
        )
        assert not rig.truth()["contactor_closed"]
    assert (
        "the contactor has dropped out" in recording.reason or "pack is empty" in recording.reason
    )


def test_a_relay_that_a_watchdog_dropped_aborts_the_run():
    with supply_and_load({"relays": {"driver": "labjack_t7", "active_low": True}}) as rig:
        recording = rig.aborted(HOLD, {10: lambda: rig.drivers["relays"].set(1, False)})
    assert "relay 1 has dropped out" in recording.reason


def test_a_watchdog_holds_a_short_on_a_rig_with_no_contactor_too():
    short = {"kind": "short", "location": 5, "size": 9.1, "start_s": 5}
    with wired({"relays": {"driver": "labjack_t7", "active_low": True}}) as rig:
        seen = []

        def die():
            rig.stall(4.05)()
            seen.append(rig.truth()["active_faults"])

        rig.aborted(HOLD | {"fault": [short]}, {10: die})
    assert seen == [[]]


def test_a_welded_contactor_or_pulses_that_do_not_renew_refuse_the_run():
    with supply_and_load() as rig:
        rig.emulated.boards[0].welding = frozenset([7])
        rig.emulated.leads.switch(True)
        rig.stall(2)()  # The load's reading is renewed.
        with pytest.raises(InstrumentError, match="DOES NOT CUT THE PACK OFF"):
            rig.run(HOLD)
    with supply_and_load(relays={"second_pulse": "ignored"}) as rig:
        with pytest.raises(InstrumentError, match="would not be fail-safe"):
            rig.run(HOLD)
        assert rig.is_safe() and not rig.truth()["contactor_closed"]


def test_with_no_contactor_the_user_must_accept_it_and_the_recording_keeps_that():
    with pytest.raises(InputError, match="accept_no_watchdog = true"):
        bench.load_bench(without("relays"))
    accepted = without("relays", load={"driver": "siglent_sdl1000x", "accept_no_watchdog": True})
    with wired(accepted, None) as rig:
        recording = rig.run({"step": HOLD["step"]})
    assert recording.metadata["accepted_no_watchdog"] is True
    assert "THE CURRENT GOES ON" in messages(recording, "warning")[0]


def test_a_load_with_no_shunt_is_warned_of():
    contents = real_bench("supply-load")
    assert not any("a second old" in warning for warning in weak_guards(bench.load_bench(contents)))
    del contents["logger"]["pack_current_channel"]
    assert any("a second old" in warning for warning in weak_guards(bench.load_bench(contents)))


@pytest.mark.parametrize("over_wire", [False, True])
def test_with_a_load_alone_regeneration_is_clipped_and_a_charge_refused(over_wire):
    experiment = {"step": [{"profile": "dst", "peak_a": 8, "duration_s": 70}]}
    wanted = bench.run(experiment, "virtual-supply-load").extras["setpoint_a"]
    recording = bench.run(experiment, without("supply"), over_wire=over_wire)
    assert (wanted > 0).any() and (recording.extras["clipped"] == (wanted > 0)).all()
    assert recording.signals.current_a == pytest.approx(np.minimum(wanted, 0), abs=0.05)
    with pytest.raises(InputError, match=r"no \[supply\]"):
        bench.run({"step": [{"current_a": 1, "duration_s": 5}]}, without("supply"))


def test_a_load_is_not_sampled_faster_than_it_can_reverse():
    with pytest.raises(InputError, match="a load needs at least 1 s"):
        bench.run(HOLD | {"sample_period_s": 0.5}, "virtual-supply-load")
