"""Tests of a BMS: `pytest examples/test_bms.py`, with `--packbench bench.toml` for your own."""

from pathlib import Path

import pytest

pytestmark = pytest.mark.packbench("virtual-bms")


def test_a_hard_short_is_flagged_and_cut_off(bench):
    trial = bench.run(Path(__file__).with_name("bms_short.toml"), "bms")
    trial.assert_expectations()
    trial.assert_diagnosed("short", 5, within_s=2)


def test_a_healthy_pack_is_read_well_and_left_alone(bench):
    experiment = {
        "step": [{"rest": True, "duration_s": 10}, {"current_a": -3, "duration_s": 20}],
        "expect": [
            {"signal": "Contactor", "equals": "Closed", "never_changes": True},
            {"cells_within_v": 0.005},
        ],
    }
    trial = bench.run(experiment, "bms")
    trial.assert_expectations()
    trial.assert_no_false_alarm()
