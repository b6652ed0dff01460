import pytest

import packbench
from diagnosis import load_cell

SHEET = {"Chemistry": "LFP", "capacity_ah": 20, "max_charge_a": 10, "max_discharge_a": 40}


def test_the_ratings_are_the_sheets_and_the_curves_its_chemistrys():
    cell, typical = load_cell(SHEET | {"min_v": 2.8}), load_cell("lfp-100ah")
    assert (cell.capacity_ah, cell.min_v, cell.max_v, cell.max_charge_a) == (20, 2.8, 3.65, 10)
    assert cell.ocv(0.5) == typical.ocv(0.5) and cell.r0(0.5) == pytest.approx(5 * typical.r0(0.5))
    assert load_cell(SHEET | {"resistance_ohm": 0.002}).r0(0.5) == pytest.approx(0.002)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"max_v": 4.2}, "would overcharge"), ({"Chemistry": "lead"}, "chemistry: should be 'nmc'")],
)
def test_a_sheet_that_cannot_be_right_is_refused(change, message):
    with pytest.raises(packbench.InputError, match=message):
        load_cell(SHEET | change)


def test_it_is_enough_to_run_and_to_diagnose():
    bench = {"pack": {"cell": SHEET, "series": 16}, "simulation": {}}
    short = {"kind": "short", "location": 9, "size": 1, "start_s": 400}
    experiment = {"step": [{"profile": "fuds", "peak_a": 18, "duration_s": 600}], "fault": [short]}
    score = packbench.replay(packbench.run(experiment, bench)).score
    assert (score.found, score.false_alarms) == (1, 0)
