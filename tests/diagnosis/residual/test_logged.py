"""Files as other people's loggers write them, and faults that are there from the start."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks._logged_modules import DEVELOPMENT, logged_run
from diagnosis import load_cell, replay
from diagnosis.cell import ResistanceFactors
from recordings import Fault
from tests.diagnosis.residual.runs import altered, fault, named, run

US06 = {"profile": "us06", "peak_a": 20, "duration_s": 100}


def kinds(diagnosis):
    return [(each.kind, each.location) for each in diagnosis.observations]


def test_steps_that_drift_through_the_scan_are_no_fault_and_hide_none():
    leak = Fault("bypass_leak", 2, 3.3, 300)
    diagnosis = replay(logged_run(DEVELOPMENT, 1, [leak], run=1, rows=330))
    assert (diagnosis.score.found, diagnosis.score.false_alarms) == (1, 0)
    assert ("scan_skew", None) in kinds(diagnosis)


@pytest.mark.parametrize(
    ("flaw", "observed", "words"),
    [
        (("bypass_leak", 5, 20), ("standing_leak", 4), "cells 4 to 6"),
        (("contact_resistance", 3, 0.02), ("bad_joint", 3), "contact or switch of cell 3"),
        (("cell_resistance", 2, 0.02), ("weak_cell", 2), "cell 2"),
    ],
)
def test_a_flaw_from_the_first_row_is_pointed_out(flaw, observed, words):
    diagnosis = replay(run(fault(*flaw, 0), steps=[US06], simulation={"noise_a": 0.008}))
    assert kinds(diagnosis) == [observed]
    assert words in diagnosis.observations[0].message


def test_a_standing_leak_does_not_swallow_a_larger_one_in_its_row():
    faults = fault("bypass_leak", 1, 10, 30), fault("bypass_leak", 2, 2, 80)
    first, second = replay(run(*faults)).verdicts
    assert (first.size, second.size) == pytest.approx((10, 2), rel=0.1)
    assert (first.cleared_s, second.onset_s) == (None, 80)


def test_a_shunt_whose_gain_changes_is_one_fault_of_gain():
    recording = run(steps=[US06])
    current_a = recording.signals.cell_current_a.copy()
    current_a[55:, 1] *= 1.2
    diagnosis = replay(altered(recording, cell_current_a=current_a))
    assert [named(each) for each in diagnosis.verdicts] == [{("current_sensor", 2)}]
    (remark,) = diagnosis.observations
    assert (remark.kind, remark.location) == ("sensor_gain", 2)
    assert "gain, not of offset" in remark.message


def test_the_uneven_sharing_that_a_bad_contact_brings_is_no_further_fault():
    """Healthy rows never measured what the wiring does to it: see `Sharing.scatter`."""
    steps = [{**US06, "duration_s": 150}]
    (verdict,) = replay(run(fault("contact_resistance", 1, 0.02), steps=steps)).verdicts
    assert ("contact_resistance", 1) in named(verdict)


def test_resistances_by_temperature_spare_a_cold_pack_its_first_surprise():
    recording = run(
        steps=[{"current_a": 0, "duration_s": 15}, {"current_a": -9, "duration_s": 3}], chamber_c=2
    )
    plain = load_cell("inr18650-25r")
    factors = tuple(np.exp(1800 / np.array([273.15, 298.15]) - 1800 / 298.15))
    knowing = replace(plain, by_temperature=ResistanceFactors((0, 25), factors, factors))
    name = "voltage residuals, in standard deviations"
    surprised, forewarned = (
        np.nanmax(replay(recording, cell=cell, evidence=True).evidence[name].values[15:17])
        for cell in (plain, knowing)
    )
    assert forewarned < surprised / 2


def test_each_place_of_a_named_kind_has_its_own_residual():
    evidence = replay(run(fault("current_sensor", 2, 0.3)), evidence=True).evidence
    levels = [
        evidence[f"residual for current_sensor, in standard deviations: {cell}"].values[60]
        for cell in range(1, 7)
    ]
    assert np.argmax(levels) == 1
    assert max(levels[3:]) < 7 < levels[1]
