"""Rigs beyond one of each: several loggers and boards, further inputs, and no tester."""

import threading

import numpy as np
import pytest
import tomli_w

import bench
from bench.rig.no_tester import NoTester
from bench.rig.rig import Rig, hardware_rig
from bench.safety.safe_command import salvage
from drivers import InstrumentError, RealClock
from packbench import InputError
from tests.bench.rigs import SHORT, real_bench
from tests.bench.wired import LOAD, wired

HIOKI = {"driver": "hioki_lr8450"}
DOOR = {"channel": "CH2_1", "name": "Door"}
PRESSURE = {"channel": "CH2_2", "name": "pressure", "unit": "bar", "gain": 0.5, "max": 2.5}
WATCHED = {"logger": HIOKI | {"interlock": [DOOR], "input": [PRESSURE]}}


def relay(channel, **fault):
    return {"channel": channel, "kind": "short", "resistor_w": 5, **fault}


def test_96_modules_on_two_loggers_are_read_in_order():
    with wired({"pack": {"series": 96, "sensing": "cell"}}) as rig:
        assert {"logger 1", "logger 2"} <= rig.emulators.keys()
        rig.emulated.pack.set_fault("voltage_sensor", 70, 0.1)
        recording = rig.run({"step": [{"current_a": -3, "duration_s": 3}]})
    volts = recording.signals.voltage_v
    assert volts.shape == (3, 96) and volts[0].argmax() == 69
    assert recording.signals.temperature_c.shape == (3, 24)


def test_one_silent_logger_leaves_the_others_readings_and_is_named():
    with wired({"logger": [HIOKI, {"driver": "keysight_34970a"}]}) as rig:
        recording = rig.aborted({"step": [LOAD]}, {5: rig.strike("logger 1", "missing_reply")})
    assert recording.reason.startswith("logger 1:")
    assert np.isnan(recording.signals.voltage_v[-1]).tolist() == [True] * 3 + [False] * 3


def test_in_real_time_instruments_are_read_side_by_side():
    rig = Rig(bench.load_bench("virtual-2p6s"), RealClock(), {})
    both = threading.Barrier(2, timeout=10)
    results = rig.side_by_side({"logger 1": both.wait, "logger 2": both.wait})
    assert sorted(result() for result in results.values()) == [0, 1]


def test_each_of_two_boards_switches_its_own_faults_and_both_end_safe():
    boards = [
        {"driver": "waveshare_relay", "fault": [relay(1, location=5, size=9.1)]},
        {"driver": "numato_relay", "fault": [relay(1, location=2, size=6.1)]},
    ]
    faults = [SHORT | {"end_s": 20}, SHORT | {"location": 2, "size": 6.1, "start_s": 15}]
    with wired({"relays": boards}) as rig:
        seen = []
        experiment = {"step": [{"rest": True, "duration_s": 30}], "fault": faults}
        look = dict.fromkeys((10, 17, 25), lambda: seen.append(rig.truth()["active_faults"]))
        recording = rig.run(experiment, look)
        assert rig.is_safe()
    assert [[fault["location"] for fault in on] for on in seen] == [[5], [5, 2], [2]]
    assert all(fault.confirmed_s and fault.released_s for fault in recording.faults)


def test_a_channels_gain_and_offset_are_applied_and_recorded():
    with wired() as rig:
        plain = rig.run({"step": [{"rest": True, "duration_s": 2}]}).signals.voltage_v[0]
        logger = rig.bench.contents()["logger"]
        logger["calibration"] = {"ch1_2": {"gain": 1.01, "offset": -0.01}}
        rig.bench = bench.load_bench(rig.bench.contents() | {"logger": logger})
        recording = rig.run({"step": [{"rest": True, "duration_s": 2}]})
    plain[1] = 1.01 * plain[1] - 0.01
    assert recording.signals.voltage_v[0] == pytest.approx(plain, abs=1e-3)
    assert recording.metadata["channels"][1].items() >= {"gain": 1.01, "offset": -0.01}.items()


def reading(rig, name, value):
    return lambda: rig.emulated.plants["logger"].values.update({name: value})


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("door", 3.01, None),
        ("door", 2.99, "the interlock door is open: channel CH2_1 reads 2.99 V"),
        ("door", np.nan, "the interlock door is open: channel CH2_1 has no reading"),
        ("pressure", 2.49, None),
        ("pressure", 2.51, "pressure read 2.51 bar, past its max (2.5 bar)"),
    ],
)
def test_an_interlock_or_an_input_ends_the_run_at_that_sample(tmp_path, name, value, reason):
    import h5py

    with wired(WATCHED) as rig:
        experiment, upset = {"step": [LOAD], "fault": [SHORT]}, {10: reading(rig, name, value)}
        if reason:
            recording = rig.aborted(experiment, upset)
            assert recording.reason.startswith(reason) and recording.signals.time_s[-1] == 11
            assert rig.is_safe()
            with pytest.raises(InstrumentError, match=name):
                rig.run(experiment)
        else:
            assert rig.run(experiment, upset, tmp_path / "r.h5").extras[name][-1] == pytest.approx(
                value, abs=1e-3
            )
            with h5py.File(tmp_path / "r.h5") as file:
                assert file["extras/pressure"].attrs["unit"] == "bar"


@pytest.mark.parametrize(("ohm", "aborts"), [(0.005, False), (0.0055, False), (0.01, True)])
def test_a_pack_shunt_gives_the_current_unless_the_tester_disagrees(ohm, aborts):
    with wired({"logger": HIOKI | {"pack_current_channel": "CH2_1"}}) as rig:
        logger = rig.bench.contents()["logger"] | {"pack_shunt_ohm": ohm}
        rig.bench = bench.load_bench(rig.bench.contents() | {"logger": logger})
        experiment = {"step": [{"current_a": -4, "duration_s": 40}]}
        recording = (rig.aborted if aborts else rig.run)(experiment)
    assert recording.signals.current_a[-1] == pytest.approx(-4 * 0.005 / ohm, abs=0.02)
    assert recording.extras["tester_a"][-1] == pytest.approx(-4, abs=0.02)
    assert not aborts or "pack_shunt_ohm" in recording.reason


def test_a_rig_with_no_tester_watches_a_short_at_rest_and_refuses_a_current():
    with wired() as rig:
        contents = rig.emulated.bench.contents()
        del contents["tester"]
        rig.bench = bench.load_bench(contents)
        rig.rig = lambda: hardware_rig(rig.bench, rig.clock)
        recording = rig.run({"step": [{"rest": True, "duration_s": 30}], "fault": [SHORT]})
        with pytest.raises(InputError, match=r"no \[tester\] or \[load\]"):
            rig.run({"step": [LOAD]})
        assert rig.is_safe()
    assert recording.faults[0].confirmed_s and not recording.signals.current_a.any()
    assert recording.signals.pack_voltage_v is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"calibration": {"CH9_1": {"gain": 2}}}, "does not read a channel CH9_1"),
        ({"interlock": [DOOR | {"min_v": 0}]}, "interlock 1, min_v"),
        ({"input": [PRESSURE | {"name": "current_a"}]}, "has a column current_a already"),
        ({"input": [PRESSURE | {"channel": "ch1_1"}]}, "CH1_1 is used 2 times"),
        ({"input": [PRESSURE | {"name": "door"}], "interlock": [DOOR]}, "door is used 2 times"),
    ],
)
def test_a_bad_input_is_refused_with_its_logger(change, message):
    contents = real_bench()
    contents["logger"] |= change
    with pytest.raises(InputError, match=f"logger.*{message}"):
        bench.load_bench(contents)


def test_every_output_and_board_is_salvaged_from_a_file_with_a_mistake(tmp_path):
    tables = [("[load]", "rigol_dl3000"), ("[supply]", "siglent_spd")]
    tables += [("[[relays]]", "numato_relay"), ("[[relays]]", "unknown")]
    text = "".join(
        f'{table}\ndriver = "{driver}"\nport = "COM{n}"\n'
        for n, (table, driver) in enumerate(tables)
    )
    (tmp_path / "rig.toml").write_text(text)
    usable, left_out = salvage(tmp_path / "rig.toml")
    assert (list(usable.instruments()), left_out) == (["load", "supply", "relays 1"], ["relays 2"])


def test_safe_switches_the_tester_off_though_the_board_s_driver_is_broken(cli, tmp_path):
    with wired() as rig:
        contents = rig.emulated.bench.contents()
        contents["relays"]["driver"] = "unknown"
        (tmp_path / "rig.toml").write_text(tomli_w.dumps(contents))
        rig.emulators["tester"].respond(b"SYST:LOCK ON\n")
        rig.emulators["tester"].respond(b"OUTP ON\n")
        assert rig.truth()["output_on"]
        outcome = cli("safe", tmp_path / "rig.toml")
        assert not rig.truth()["output_on"]
    assert outcome.code == 2 and "NOT SWITCHED OFF: relays" in outcome.err


def test_a_misspelt_key_of_a_table_is_not_left_to_the_driver(cli, tmp_path):
    with wired() as rig:
        contents = rig.emulated.bench.contents()
    contents["relays"]["spare_chanel"] = contents["relays"].pop("spare_channel")
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(contents))
    outcome = cli("check", tmp_path / "rig.toml", "--offline")
    assert outcome.code == 2 and "Did you mean spare_channel?" in outcome.err


def test_a_relay_past_the_board_s_last_channel_is_refused():
    with wired() as rig:
        contents = rig.emulated.bench.contents()
    contents["relays"]["spare_channel"] = 9
    with pytest.raises(InputError, match="no channel 9; choose from 1 to 8"):
        hardware_rig(bench.load_bench(contents))


def test_no_tester_takes_no_current():
    with pytest.raises(InstrumentError, match="can only rest"):
        NoTester().set_current(-0.1)
