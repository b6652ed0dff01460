"""What a run's report says, apart from how a browser draws it."""

import numpy as np
import pytest

import bench
from bench.reports.outcome import extremes
from bench.reports.plots import timeline
from bench.reports.signals import signal_panels
from bench.reports.throughput import cycle_totals, step_totals
from recordings import Fault, Signals


def test_charge_and_energy_are_summed_by_step_and_by_cycle():
    cycle = [{"current_a": -3.6, "duration_s": 100}, {"rest": True, "duration_s": 10}]
    cycle += [{"current_a": 1.8, "duration_s": 100}, {"current_a": 0.9, "duration_s": 100}]
    recording = bench.run({"step": [{"repeat": 3, "step": cycle}]}, "virtual-2p6s")
    steps = step_totals(recording)
    assert steps.numbers.tolist() == list(range(1, 13)) and steps.duration_s[1] == 10
    in_ah, out_ah, in_wh, out_wh = cycle_totals(steps).T
    assert in_ah == pytest.approx([0.075] * 3, rel=0.01)
    assert out_ah == pytest.approx([0.1] * 3, rel=0.01)
    assert out_wh / out_ah == pytest.approx([23.2] * 3, abs=0.4)
    assert (in_wh / in_ah > out_wh / out_ah).all()


def test_the_extremes_are_of_true_readings_beside_their_limits():
    bias = {"kind": "voltage_sensor", "location": 2, "size": 1.0, "start_s": 1}
    experiment = {"step": [{"current_a": -3, "duration_s": 5}], "fault": [bias]}
    [table] = extremes(bench.run(experiment, "virtual-2p6s"))
    rows = {row[0]: (row[1].text, row[2]) for row in table.rows}
    assert rows["Highest cell"][0].startswith("3.") and rows["Highest cell"][1] == "4.300 V"
    assert rows["Largest charge"][0] == "0.00 A" and rows["Largest discharge"][0][:3] in (
        "3.0",
        "2.9",
    )


@pytest.mark.parametrize(("length_s", "unit"), [(900, "s"), (7 * 86_400, "hours"), (4e6, "days")])
def test_a_large_pack_is_a_heat_map_with_its_faulty_cell_picked_out(length_s, unit):
    signals = Signals(np.linspace(0, length_s, 50), np.full((50, 96), 3.7))
    panels = signal_panels(signals, suspects=[Fault("short", 37, 5, 0)])
    plot = timeline(panels, length_s)
    assert plot.layout["xaxis"]["title"]["text"] == f"Time ({unit})"
    assert [trace["type"] for trace in plot.data].count("heatmap") == 1 and len(plot.data) < 12
    assert {trace.get("name") for trace in plot.data} == {None, "lowest", "highest", "37"}
