from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import bench
import recordings
from benchmarks import _scenarios
from diagnosis import replay
from diagnosis.signature import SignatureDiagnoser
from diagnosis.verdicts import Pack
from recordings import InputError, Layout

SHORT = {"kind": "short", "location": 5, "size": 9.1}
CONNECTION = {"kind": "connection", "location": 3, "size": 0.0151}
OPEN_CELL = {"kind": "open_cell", "location": 1}
BIAS = {"kind": "voltage_sensor", "location": 6, "size": 0.006}
FUDS = {"profile": "fuds", "peak_a": 12.8}
START_S = 405


def run(*faults, load=FUDS, duration_s=750, period_s=1.0, pack=None, **simulation):
    experiment = {
        "sample_period_s": period_s,
        "step": [{"rest": True, "duration_s": 30}, load | {"duration_s": duration_s}],
        "fault": [{"start_s": START_S} | fault for fault in faults],
    }
    rig = {"base": "virtual-2p6s", "pack": pack or {}, "simulation": {"soc_spread": 0.03}}
    rig["simulation"] |= simulation
    return bench.run(experiment, rig, seed=1)


@cache
def healthy():
    return run()


def changed(recording, **signals):
    return replace(recording, signals=replace(recording.signals, **signals))


def with_added(recording, rows, channels, volts):
    voltage_v = recording.signals.voltage_v.copy()
    voltage_v[rows, channels] += volts
    return changed(recording, voltage_v=voltage_v)


def verdicts(recording):
    return list(replay(recording, "signature").verdicts)


def places(recording):
    return [(verdict.kind, verdict.location) for verdict in verdicts(recording)]


def place(fault):
    return fault["kind"], fault["location"]


@pytest.mark.parametrize("fault", [SHORT, CONNECTION, OPEN_CELL, BIAS], ids=lambda f: f["kind"])
def test_a_fault_is_named_sized_and_seen_to_clear(fault):
    recording = run(fault | {"end_s": 600})
    diagnosis = replay(recording, "signature")
    (verdict,), (outcome,) = diagnosis.verdicts, diagnosis.score.outcomes
    assert (verdict.kind, verdict.location, verdict.candidates) == (*place(fault), ())
    assert outcome.visible_delay_s <= 3
    assert verdict.size == pytest.approx(fault.get("size", 0.02), rel=0.06)
    assert 600 <= verdict.cleared_s <= 630


def test_two_faults_whose_kinds_are_unclear_are_still_placed():
    recording = _scenarios.pair(_scenarios.STEPPED, 58)
    assert sorted(places(recording)) == [("open_cell", 5), ("open_cell", 8)]


@pytest.mark.parametrize(
    "fault", [SHORT | {"size": 40.0}, CONNECTION | {"size": 0.0015}, BIAS | {"size": -0.002}]
)
def test_a_fault_under_five_millivolts_is_found(fault):
    assert places(run(fault)) == [place(fault)]


@pytest.mark.parametrize("later_s", [0, 100])
@pytest.mark.parametrize("pair", [(SHORT, OPEN_CELL), (CONNECTION, BIAS)])
def test_two_faults_are_told_apart(pair, later_s):
    found = places(run(pair[0], pair[1] | {"start_s": START_S + later_s}, resolution_v=5e-4))
    assert sorted(found) == sorted(map(place, pair))


def test_each_burst_of_an_intermittent_short_is_an_episode():
    found = verdicts(run(SHORT | {"every_s": 100, "for_s": 30, "end_s": 700}))
    assert [round(verdict.onset_s, -1) for verdict in found] == [400, 500, 600]
    assert all(verdict.cleared_s - verdict.onset_s <= 31 for verdict in found)


@pytest.mark.parametrize("load", [{"rest": True}, {"current_a": -3.0}])
def test_a_short_is_found_at_steady_load(load):
    assert places(run(SHORT, load=load)) == [place(SHORT)]


def test_a_short_is_found_a_dozen_rows_into_a_run():
    experiment = {
        "step": [{"current_a": -3, "duration_s": 60}],
        "fault": [{"kind": "short", "location": 5, "size": 9.1, "start_s": 12}],
    }
    (verdict,) = verdicts(bench.run(experiment, "virtual-2p6s"))
    assert (verdict.kind, verdict.location) == ("short", 5) and verdict.time_s < 18


def test_a_short_has_no_size_while_the_resistance_is_unknown():
    assert verdicts(run(SHORT, load={"rest": True}))[0].size is None


@pytest.mark.parametrize(("period_s", "start_s"), [(0.1, 200), (10.0, 1500)])
def test_other_sample_periods(period_s, start_s):
    fault = SHORT | {"start_s": start_s, "size": 3.0}
    assert places(run(fault, period_s=period_s, duration_s=1.3 * start_s)) == [place(SHORT)]


@pytest.mark.parametrize("series", [4, 40])
def test_other_numbers_of_modules(series):
    assert places(run(CONNECTION, pack={"series": series})) == [place(CONNECTION)]


def test_without_a_pack_sensor_a_drop_is_likeliest_a_short():
    (verdict,) = verdicts(changed(run(BIAS | {"size": -0.006}), pack_voltage_v=None))
    assert verdict.kind == "short"
    assert set(verdict.candidates) == {("short", 6), ("voltage_sensor", 6)}


def test_a_wire_that_only_the_pack_sensor_spans_could_be_any():
    (verdict,) = verdicts(run(CONNECTION, pack={"sensing": "cell"}))
    assert list(verdict.candidates) == [("connection", wire) for wire in range(1, 6)]
    assert verdict.size == pytest.approx(0.0151, rel=0.03)


def test_voltages_alone_give_a_verdict_without_a_size():
    (verdict,) = verdicts(changed(run(SHORT), current_a=None, pack_voltage_v=None))
    assert (verdict.kind, verdict.location, verdict.size) == (*place(SHORT), None)


@pytest.mark.parametrize("fault", [CONNECTION, OPEN_CELL], ids=lambda f: f["kind"])
def test_the_layout_need_not_be_known(fault):
    assert places(replace(run(fault), layout=Layout(6))) == [place(fault)]


def test_a_verdict_in_doubt_is_corrected_in_place():
    steps = [{"rest": True, "duration_s": 30}, FUDS | {"duration_s": 300}]
    steps += [{"current_a": -3.0, "duration_s": 90}, FUDS | {"duration_s": 200}]
    experiment = {"step": steps, "fault": [OPEN_CELL | {"start_s": 400}]}
    recording = replace(bench.run(experiment, "virtual-2p6s"), layout=Layout(6))
    (early,) = verdicts(replace(recording, signals=recording.signals[:419]))
    (final,) = verdicts(recording)
    assert early.kind == "short"
    assert ("open_cell", 1) in early.candidates
    assert (final.kind, final.location) == place(OPEN_CELL)
    assert final.time_s >= 420


def test_verdicts_are_causal_and_ignore_the_block_size():
    recording = run(SHORT | {"end_s": 500}, OPEN_CELL | {"start_s": 550}, noise_v=5e-4)
    whole = verdicts(recording)
    assert len(whole) == 2
    for rows in (1, 37):
        assert list(replay(recording, "signature", block_rows=rows).verdicts) == whole
    signals, last = recording.signals, whole[-1]
    assert len(places(replace(recording, signals=signals[signals.time_s <= last.time_s]))) == 2
    assert len(places(replace(recording, signals=signals[signals.time_s < last.time_s]))) == 1


def test_the_evidence_crosses_its_threshold_at_the_fault():
    evidence = replay(run(SHORT), "signature", evidence=True).evidence["step in a voltage"]
    assert START_S <= np.argmax(evidence.values > evidence.threshold) <= START_S + 2


@pytest.mark.parametrize("noise_v", [1e-4, 2e-3])
def test_a_healthy_pack_is_quiet_down_to_low_charge(noise_v):
    pack = {"cell": "inr18650-25r"}
    assert not verdicts(run(duration_s=6000, pack=pack, noise_v=noise_v))


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("volts", [-0.05, 0.5, -4.0, 9.9e37, np.nan, np.inf])
def test_glitches_and_impossible_readings_are_no_fault(rows, volts):
    assert not verdicts(with_added(healthy(), slice(400, 400 + rows), 2, volts))


def test_a_glitch_in_a_repeated_scan_is_no_fault():
    recording = with_added(healthy(), 400, 2, -0.05)
    recording.signals.voltage_v[401:404] = recording.signals.voltage_v[400]
    assert not verdicts(recording)


def test_a_dead_sensor_does_not_hide_a_fault_elsewhere():
    assert places(with_added(run(SHORT), slice(None), 1, np.nan)) == [place(SHORT)]


@pytest.mark.parametrize("shift_s", [3 * 86_400, -300])
def test_nothing_is_compared_across_a_gap_or_a_clock_set_back(shift_s):
    time_s = healthy().signals.time_s.copy()
    time_s[400:] += shift_s
    time_s[[100, 200]] = time_s[99], np.nan
    recording = with_added(changed(healthy(), time_s=time_s), slice(400, None), 2, -0.02)
    assert not verdicts(recording)
    assert places(with_added(recording, slice(650, None), 3, 0.02)) == [("voltage_sensor", 4)]


@pytest.mark.parametrize("series", [6, 20])
def test_load_steps_inside_the_scan_are_no_fault(series):
    recording = run(pack={"series": series})
    voltage_v = recording.signals.voltage_v.copy()
    for row in range(250, 550):
        early = (row - 250) * series // 300
        voltage_v[row, :early] = recording.signals.voltage_v[row - 1, :early]
    assert not verdicts(changed(recording, voltage_v=voltage_v))


@pytest.mark.parametrize("rows", [0, 1, 5])
def test_a_handful_of_rows_is_no_error(rows):
    diagnoser = SignatureDiagnoser(Pack(healthy().layout))
    assert not diagnoser.update(healthy().signals[:rows])


@pytest.mark.parametrize("layout", [Layout(2), Layout(2, 3, topology="reconfigurable")])
def test_a_pack_that_it_cannot_judge_is_refused(layout):
    with pytest.raises(InputError, match="signature diagnoser"):
        SignatureDiagnoser(Pack(layout))


@pytest.fixture(scope="module")
def lab(data):
    return recordings.read(data / "packs/lab_20s_short_circuit/fuds_short_cell03.csv")


def test_the_real_shorts_are_found_and_nothing_else(lab):
    found = verdicts(lab)
    assert [(verdict.kind, verdict.location) for verdict in found] == [("short", 3)] * 5
    for verdict, start_s in zip(found, (763, 1272, 2413, 2902, 3792), strict=True):
        assert 0 <= verdict.time_s - start_s <= 3
        assert verdict.size == pytest.approx(1.0, rel=0.2)


def test_a_small_short_is_found_among_real_skewed_scans(lab):
    time_s = lab.signals.time_s
    found = verdicts(with_added(lab, (time_s > 1040) & (time_s < 1070), 14, -0.03))
    (added,) = [verdict for verdict in found if verdict.location != 3]
    assert (added.kind, added.location) == ("short", 15)
    assert added.time_s < 1046
