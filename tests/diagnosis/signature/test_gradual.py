from dataclasses import replace

import numpy as np
import pytest

from benchmarks import _scenarios, real_packs
from diagnosis import replay
from tests.diagnosis.signature.test_abrupt import changed, healthy, run, with_added


@pytest.mark.parametrize("fault", _scenarios.GRADUAL, ids=lambda fault: fault["kind"])
def test_a_gradual_fault_is_found_and_sized_whatever_the_blocks(fault):
    recording = run(fault | {"location": 3, "start_s": 600}, duration_s=2400)
    result = replay(recording)
    [outcome] = result.score.outcomes
    assert (outcome.isolated, result.score.false_alarms) == (True, 0)
    assert outcome.size_error < 0.35
    assert replay(recording, block_rows=37).verdicts == result.verdicts


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_a_loosening_wire_is_not_taken_for_a_step_when_the_load_steps(seed):
    score = replay(_scenarios.gradual(_scenarios.STEPPED, seed)).score
    assert (score.isolated, score.false_alarms) == (1, 0)


def test_a_drift_that_ends_is_cleared():
    drift = _scenarios.GRADUAL[0] | {"location": 2, "start_s": 500, "end_s": 1900}
    [verdict] = replay(run(drift, duration_s=2400)).verdicts
    assert verdict.cleared_s == pytest.approx(1900, abs=150)


@pytest.mark.parametrize("seed", [23, 43, 92, 106])
def test_bends_in_the_cells_curve_are_not_leaks(seed):
    assert replay(_scenarios.healthy(_scenarios.DEVELOPMENT, seed)).verdicts == ()


@pytest.mark.parametrize("seed", [94, 119, 141])
def test_unequal_cells_near_empty_are_not_faults(seed):
    settings = replace(_scenarios.UNEQUAL, first_seed=1_000_000)
    assert replay(_scenarios.healthy(settings, seed)).verdicts == ()


@pytest.mark.parametrize(
    ("seed", "duration_s"),
    [(26, 1800), (36, 320), (43, 320)],
    ids=["leaving a plateau", "a bend under a heavy load", "the first wide swing"],
)
def test_unequal_cells_near_full_are_not_faults(seed, duration_s):
    scenario = _scenarios.Scenario(_scenarios.UNEQUAL, 40_000 + seed, (1e-4, 5e-4, 1e-3, 2e-3))
    scenario.experiment["soc"] = 0.95
    assert replay(scenario.run(duration_s)).verdicts == ()


@pytest.mark.parametrize(
    "seed",
    [34, 47, 157],
    ids=["the others fan out", "a heavy load near empty", "one span alone sees a leak"],
)
def test_very_unequal_cells_are_not_faults(seed):
    settings = replace(_scenarios.HELD_OUT, first_seed=6_000_000)
    assert replay(_scenarios.healthy(settings, seed)).verdicts == ()


def test_an_open_cell_is_not_cleared_by_regeneration():
    (verdict,) = replay(_scenarios.published(_scenarios.UNEQUAL, 74)).verdicts
    assert (verdict.kind, verdict.cleared_s) == ("open_cell", None)


def test_standing_differences_and_bad_data_are_observations():
    recording = with_added(with_added(healthy(), slice(None), 1, -0.08), 300, 4, 0.05)
    volts, time_s = recording.signals.voltage_v.copy(), recording.signals.time_s.copy()
    volts[400:403, 2], volts[450, 3] = np.nan, 0.0
    time_s[600:] += 86_400
    result = replay(changed(recording, voltage_v=volts, time_s=time_s))
    observed = {o.kind: o for o in result.observations}
    assert result.verdicts == ()
    assert observed["low_cell"].location == 2 and observed["dropout"].message.endswith(": 4")
    assert {"gap", "glitch"} <= observed.keys()


def test_the_real_pack_with_its_out_of_step_pack_sensor_has_only_its_shorts(data):
    lab = real_packs.load(data / "packs" / real_packs.LAB)
    aux = np.loadtxt(
        data / "packs" / real_packs.LAB.replace(".csv", "_aux.csv"), delimiter=",", skiprows=1
    )
    score = replay(replace(lab, signals=replace(lab.signals, pack_voltage_v=aux[:, 1]))).score
    assert (score.found, score.false_alarms) == (5, 0)


def test_the_sinking_cell_of_a_real_car_is_pointed_out(data):
    observations = replay(data / "packs" / real_packs.HEALTHY["car2"]).observations
    [low] = [observation for observation in observations if observation.kind == "low_cell"]
    assert low.location == 82 and "has lost" in low.message
