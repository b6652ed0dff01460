from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench
from diagnosis import replay
from recordings import InputError
from tests.diagnosis.residual.runs import WLTP, altered, fault, named, run

EXAMPLES = Path(__file__).parents[3] / "examples"
FIRST_ROW = {("bypass_leak", cell) for cell in (1, 2, 3)}
SWITCHING = [
    {**WLTP, "duration_s": 60},
    *(
        {"current_a": amperes, "duration_s": 10, "switches": state}
        for amperes, state in [(-6, "AOO-AAA"), (3, "BBB-OAA"), (-4, "OAA-BOB"), (0, "AAA-AAA")]
    ),
]


@pytest.fixture(scope="module")
def leak():
    return run(fault("bypass_leak", 2, 3.3, end_s=90))


def test_the_published_leak_is_found_in_its_row():
    diagnosis = replay(bench.run(EXAMPLES / "bypass_leak.toml", "virtual-2s3p"))
    (verdict,) = diagnosis.verdicts
    assert (diagnosis.diagnoser, named(verdict)) == ("residual", FIRST_ROW)
    assert 610 <= verdict.onset_s <= verdict.time_s <= 613
    assert verdict.size == pytest.approx(3.3, rel=0.03)
    assert verdict.cleared_s is None
    assert [each.kind for each in diagnosis.observations] == ["ambiguous"]


@pytest.mark.parametrize(
    ("kind", "location", "size", "others"),
    [
        ("voltage_sensor", 5, -0.02, []),
        ("current_sensor", 4, 0.3, []),
        ("temperature_sensor", 1, 3, []),
        ("pack_current_sensor", 1, 0.3, []),
        ("cell_ocv", 3, -0.05, []),
        ("cell_resistance", 2, 0.01, []),
        ("active_resistance", 2, 0.01, [("contact_resistance", 2)]),
        ("active_stuck_open", 5, None, []),
    ],
)
def test_a_fault_is_named_sized_and_cleared(kind, location, size, others):
    steps = [{"self_test": True}, {"profile": "us06", "peak_a": 25, "duration_s": 80}]
    recording = run(fault(kind, location, size, 95, end_s=115), steps=steps, live={"hold_s": 5})
    (verdict,) = replay(recording).verdicts
    assert named(verdict) == {(kind.replace("stuck_open", "resistance"), location), *others}
    assert verdict.size == (size and pytest.approx(size, rel=0.1))
    assert (verdict.time_s, verdict.cleared_s) == (
        pytest.approx(99, abs=3),
        pytest.approx(116, abs=2),
    )


def test_a_fault_that_builds_up_in_a_state_is_found():
    steps = [{"profile": "us06", "peak_a": 25, "duration_s": 220}]
    (verdict,) = replay(run(fault("rc_resistance", 4, 0.015, 110), steps=steps)).verdicts
    assert ("rc_resistance", 4) in named(verdict)


@pytest.mark.parametrize(
    "simulation",
    [
        {},
        {"noise_v": 5e-3, "noise_a": 0.05, "noise_c": 0.3},
        {"resolution_v": 5e-3, "pack_resolution_v": 0.01, "resolution_a": 0.02},
        {"resistance_spread": 0.2, "soc_spread": 0.1, "current_gain_error": 0.01},
        {"switch_ohm": 0.02, "contact_ohm": 0.01, "busbar_ohm": 0.002},
    ],
)
def test_a_healthy_module_is_switched_without_alarm(simulation):
    diagnosis = replay(run(steps=SWITCHING, simulation=simulation, chamber_c=10))
    assert not diagnosis.verdicts
    assert not diagnosis.observations


def test_a_leak_stays_one_episode_through_states_first_met_after_it():
    (verdict,) = replay(run(fault("bypass_leak", 1, 5, 40), steps=SWITCHING)).verdicts
    assert (named(verdict), verdict.cleared_s) == (FIRST_ROW, None)


def test_a_leak_that_was_there_from_the_start_is_not_taken_as_normal():
    (verdict,) = replay(run(fault("bypass_leak", 7, 3.3, 0), pack={"parallel": 4})).verdicts
    assert (verdict.kind, verdict.size) == ("bypass_leak", pytest.approx(3.3, rel=0.05))
    assert {location for _, location in named(verdict)} == {5, 6, 7, 8}


def test_overlapping_faults_are_each_followed_to_their_end():
    faults = fault("bypass_leak", 2, 3.3, 30, end_s=80), fault("bypass_leak", 6, 8, 55, end_s=100)
    first, second = replay(run(*faults)).verdicts
    assert (first.onset_s, first.cleared_s, second.onset_s, second.cleared_s) == (30, 80, 55, 100)
    assert (first.size, second.size) == pytest.approx((3.3, 8), rel=0.05)


def test_a_ramp_is_one_episode_and_an_intermittent_fault_several():
    (ramp,) = replay(run(fault("bypass_leak", 5, 5, 30, ramp_s=60))).verdicts
    assert ramp.size == pytest.approx(5, rel=0.1)
    pulses = replay(run(fault("bypass_leak", 5, 5, 30, every_s=30, for_s=5))).verdicts
    assert [(each.onset_s, each.cleared_s) for each in pulses] == [(30, 35), (60, 65), (90, 95)]


def test_what_fits_no_single_fault_is_observed_and_not_guessed():
    diagnosis = replay(run(fault("bypass_leak", 2, 3.3), fault("bypass_leak", 6, 8)))
    assert not diagnosis.verdicts
    assert [(each.kind, each.time_s) for each in diagnosis.observations] == [("unexplained", 61)]


@pytest.mark.parametrize("block_rows", [1, 7])
def test_verdicts_do_not_depend_on_the_blocks(leak, block_rows):
    assert replay(leak, block_rows=block_rows).verdicts == replay(leak).verdicts != ()


def test_evidence_crosses_its_threshold_only_during_the_fault(leak):
    evidence = replay(leak, evidence=True).evidence["current residuals, in standard deviations"]
    assert list(np.flatnonzero(evidence.values > evidence.threshold)) == list(range(60, 90))


def test_bad_data_is_no_fault_and_hides_none(leak):
    voltage_v, current_a = leak.signals.voltage_v.copy(), leak.signals.current_a.copy()
    voltage_v[20:30, 1], voltage_v[:5, 4], voltage_v[40, 3] = 0, np.nan, 3.0
    current_a[33:37] = np.nan
    holed = altered(leak, voltage_v=voltage_v, current_a=current_a)
    rows = np.r_[0:45, 44, 53:120]
    diagnosis = replay(replace(holed, signals=holed.signals[rows]))
    assert [(named(each), each.time_s) for each in diagnosis.verdicts] == [(FIRST_ROW, 61)]
    assert {each.kind for each in diagnosis.observations} == {"dropout", "time", "ambiguous"}


@pytest.mark.parametrize("scale", [1e-2, 1, 1e4])
def test_nonsense_readings_do_not_break_it(leak, scale):
    random = np.random.default_rng(0)
    nonsense = {
        name: values + scale * random.standard_cauchy(values.shape) * (random.random() < 0.7)
        for name, values in leak.signals[:60].arrays().items()
        if name not in ("time_s", "switches")
    }
    signals = replace(
        leak.signals[:60], time_s=np.cumsum(10 ** random.uniform(-6, 6, 60)), **nonsense
    )
    assert replay(replace(leak, signals=signals)).samples == 60


@pytest.mark.parametrize("signal", ["cell_current_a", "pack_voltage_v", "temperature_c"])
def test_it_makes_do_with_fewer_sensors(leak, signal):
    (verdict,) = replay(altered(leak, **{signal: None})).verdicts
    assert ("bypass_leak", 2) in named(verdict)


def test_a_signal_that_it_needs_is_named(leak):
    with pytest.raises(InputError, match="Record it as current_a"):
        replay(altered(leak, current_a=None))


def test_without_switch_states_every_cell_is_taken_as_active(leak):
    diagnosis = replay(altered(leak, switches=None))
    assert diagnosis.verdicts == replay(leak).verdicts
    assert "every cell is taken as active" in diagnosis.observations[0].message


def test_it_asks_for_the_cell(leak):
    with pytest.raises(InputError, match="--cell"):
        replay(replace(leak, cell=None))


@pytest.mark.parametrize(
    ("kind", "location", "size"),
    [
        ("short", 5, 6.1),
        ("connection", 3, 0.0151),
        ("open_cell", 1, None),
        ("voltage_sensor", 6, 0.02),
    ],
)
def test_it_serves_the_series_parallel_pack(kind, location, size):
    steps = [{"profile": "fuds", "peak_a": 12.8, "duration_s": 300}]
    recording = run(fault(kind, location, size, 180), steps=steps, base="virtual-2p6s")
    (verdict,) = replay(recording, "residual").verdicts
    assert (named(verdict), verdict.cleared_s) == ({(kind, location)}, None)
    assert size is None or verdict.size == pytest.approx(size, rel=0.15)


def test_it_follows_a_converter_arm_under_modulation():
    (verdict,) = replay(bench.run(EXAMPLES / "converter_arm.toml", "virtual-mmc")).verdicts
    assert named(verdict) == {("cell_resistance", 2)}
    assert verdict.size == pytest.approx(6e-4, rel=0.05)


@pytest.mark.parametrize(
    ("state", "arm_voltage", "merged"),
    [("FFF", True, False), ("FFF", False, True), ("BFF", True, True)],
)
def test_only_the_arms_voltage_tells_an_inserted_cell_from_its_sensor(state, arm_voltage, merged):
    recording = run(
        fault("voltage_sensor", 1, 0.05, 0.015),
        steps=[{"sine_a": 40, "duration_s": 0.02, "switches": state}],
        base="virtual-mmc",
        pack={"series": 3, "pack_voltage_sensor": arm_voltage},
    )
    (verdict,) = replay(recording).verdicts
    assert named(verdict) == {("voltage_sensor", 1), *[("cell_ocv", 1)] * merged}
