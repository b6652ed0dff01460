"""Third-party logs, and files laid out like them, against the answers in their notes."""

import numpy as np
import pytest

import recordings
from tests.recordings.reading.conftest import said

SIX_CELLS = {"samples": 120, "duration_s": 119, "cell_voltage_channels": 6}
LOADED = SIX_CELLS | {"first_voltage_v": 3.7003, "min_current_a": -4, "max_current_a": 2}
ANSWERS = {
    "leafspy.csv": {"cell_voltage_channels": 96, "first_voltage_v": 4.047, "duration_s": 885},
    "digatron_milliseconds.csv": {"duration_s": 119},
    "bms_current_unread.csv": {"min_current_a": -2.0809, "max_current_a": 1.7053},
    "graphtec_500ms.csv": SIX_CELLS | {"duration_s": 59.5},
    "graphtec_1s.csv": SIX_CELLS | {"first_voltage_v": 3.7001, "temperature_channels": 1},
    "biologic_coulombs.mpt": {"temperature_channels": 0},
    "can_date_in_parts.csv": LOADED,
    "novonix_rows_in_quotes.csv": {
        **{"samples": 50, "duration_s": 1764, "first_voltage_v": 4.1},
        **{"min_current_a": -2, "max_current_a": 0},
    },
    "chroma_detail.csv": {
        **{"samples": 400, "first_time_s": 0.01, "last_time_s": 32680.314},
        **{"first_voltage_v": 4.192663, "min_current_a": -20.01161, "max_current_a": 20.01232},
        "temperature_channels": 4,
    },
    "labview.lvm": SIX_CELLS | {"first_voltage_v": 3.7003},
    "mdf_export.csv": LOADED,
    "bms_prefixed_names.csv": LOADED | {"voltage_channels": 7},
    "french_names.csv": LOADED,
}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_loggers_file_gives_its_answers(cli, data, name):
    (info,) = cli("info", data / "cases/files" / name, "--json").json()
    assert {key: info[key] for key in ANSWERS[name]} == pytest.approx(ANSWERS[name])


def test_a_pause_within_a_step_is_kept(data):
    assert recordings.read(data / "cases/files/pec_paused.csv").signals.time_s[30] == 1830


@pytest.mark.parametrize(
    "layout",
    ["plain", "unused_inputs", "one_message_a_row", "modules_and_cells", "one_cell_a_row"],
)
def test_a_real_short_is_found_in_every_layout(cli, data, layout):
    (result,) = cli("replay", data / f"cases/files/short_{layout}.csv", "--json").json()
    (verdict,) = result["verdicts"]
    assert (result["samples"], verdict["kind"], verdict["location"]) == (263, "short", 3)
    assert 763 < verdict["time_s"] < 773


@pytest.mark.parametrize("name", ["lost_tap", "resistive_joint"])
def test_an_orion_export_equals_its_plain_twin(data, name):
    export, twin = (
        recordings.read(data / f"packs/fsae_84s_orion/{name}{ending}.csv.gz").signals.arrays()
        for ending in ("_orion_export", "")
    )
    np.testing.assert_equal(export, twin)


def test_a_leafs_log_gives_its_96_cells(data):
    signals = recordings.read(data / "packs/leaf_96s_leafspy/drive.csv.gz").signals
    assert signals.voltage_v.shape == (243, 96) and signals.current_a[0] == -37.805
    assert signals.voltage_v.sum(axis=1) == pytest.approx(signals.pack_voltage_v, rel=0.02)
    assert signals.time_s[1] == 19


def test_two_cells_in_parallel_give_their_branches_and_the_sum(data):
    signals = recordings.read(data / "packs/parallel_2p/c_over_4.csv.gz").signals
    assert signals.cell_current_a.shape == (8640, 2)
    assert np.quantile(np.abs(signals.current_a), 0.9) == pytest.approx(1.25, abs=0.01)


@pytest.mark.parametrize(("name", "current_a"), [("charge", 34), ("discharge", -83)])
def test_a_bms_with_each_name_twice_gives_its_four_cells(data, name, current_a):
    signals = recordings.read(data / f"packs/lfp_4s_90ah/{name}.csv.gz").signals
    assert signals.voltage_v.shape[1] == 4
    assert np.median(signals.current_a) == pytest.approx(current_a, abs=2)


@pytest.mark.parametrize("mapping", [None, {"current_sign": "discharge-positive"}])
def test_a_modules_seven_currents_are_reversed_together(data, mapping):
    run = recordings.read(data / "cases/module/leak_discharge_positive.csv.gz", mapping=mapping)
    signals = run.signals
    assert signals.current_a.mean() < 0 and said(run, "'i01'", "sign was reversed")
    assert np.corrcoef(signals.cell_current_a.T, signals.current_a)[-1].min() > 0.9
