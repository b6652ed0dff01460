"""Charging tapers on the highest cell, whatever the others do."""

import numpy as np
import pytest

import bench
from tests.bench.rigs import SHORT

PLAIN = {"pack": {"cell": "nca-3200", "series": 6, "parallel": 2}, "simulation": {}}
CC_CV = {"c_rate": 0.5, "hold_cell_v": 4.2, "until_c_rate": 0.05}
UNEVEN = [0.85] * 4 + [0.5, 0.85]


def run(*steps, on=PLAIN, **top):
    return bench.run({"step": list(steps), **top}, on)


def test_healthy_cells_are_not_overcharged_after_a_short_has_drained_their_neighbour():
    drain = SHORT | {"start_s": 0, "end_s": 5400}
    recording = run({"rest": True, "duration_s": 7200}, CC_CV, soc=0.7, fault=[drain])
    assert recording.signals.voltage_v.max() == pytest.approx(4.2, abs=0.002)
    assert recording.signals.current_a[-1] == pytest.approx(0.32, abs=0.02)


@pytest.mark.parametrize("period_s", [0.05, 1, 30])
@pytest.mark.parametrize("spread", [0.02, 0.5])
def test_the_taper_is_smooth_at_any_period_and_with_unequal_cells(period_s, spread):
    pack = PLAIN | {"simulation": {"resistance_spread": spread}}
    step = CC_CV | {"duration_s": min(3000 * period_s, 3000)}
    recording = run(step, on=pack, soc=[0.92] * 4 + [0.5, 0.92], sample_period_s=period_s)
    held = recording.extras["clipped"] > 0
    highest_v = recording.signals.voltage_v.max(axis=1)
    assert held.sum() > 20 and highest_v.max() < 4.203
    assert highest_v[held][10:].min() > 4.197
    assert np.diff(recording.signals.current_a[held][10:]).max() < 0.03


def test_a_noisy_logger_neither_overcharges_nor_ends_the_taper_early():
    noisy, quiet = (
        run(CC_CV, on=PLAIN | {"simulation": {"noise_v": noise_v}}, soc=UNEVEN)
        for noise_v in (0.001, 0.0)
    )
    assert noisy.signals.voltage_v.max() < 4.207
    charges_ah = (recording.extras["charge_ah"][-1] for recording in (noisy, quiet))
    assert next(charges_ah) == pytest.approx(next(charges_ah), abs=0.005 * 6.4)


@pytest.mark.parametrize(
    "step",
    [{"c_rate": 1, "duration_s": 900}, {"profile": "us06", "peak_a": 15, "duration_s": 300}],
    ids=["constant", "regeneration"],
)
@pytest.mark.parametrize("faults", [[], [{"kind": "open_cell", "location": 1, "start_s": 9}]])
def test_clipping_keeps_the_highest_cell_at_the_top_of_the_window(step, faults):
    recording = run(step, soc=[0.97] * 4 + [0.5, 0.97], fault=faults)
    assert recording.extras["clipped"].any()
    # The tick at which a cell drops out cannot be foreseen.
    volts = recording.signals.voltage_v[recording.signals.time_s != 9]
    assert 4.197 < volts[12:].max() < 4.21


def test_a_charge_far_from_the_top_is_not_held_back():
    recording = run({"c_rate": 1, "duration_s": 60}, soc=0.6)
    assert not recording.extras["clipped"].any()


def test_a_cautious_first_tick_does_not_end_a_step():
    recording = run({"c_rate": 1, "until_cell_v": 4.2}, soc=0.85)
    assert recording.extras["clipped"][0]
    assert recording.signals.voltage_v[-1].max() > 4.194


def test_a_hold_on_discharge_is_on_the_lowest_cell():
    step = {"c_rate": -1, "hold_cell_v": 3.4, "until_c_rate": 0.1}
    lowest_v = run(step, soc=[0.5] * 5 + [0.3]).signals.voltage_v.min()
    assert lowest_v == pytest.approx(3.4, abs=0.002)


def test_a_cell_that_is_switched_out_does_not_count():
    step = {"current_a": 5, "hold_cell_v": 3.9, "duration_s": 600, "switches": "AAA-BBB"}
    volts = run(step, on="virtual-2s3p", soc=[0.6, 0.95]).signals.voltage_v
    assert 3.895 < volts[:, :3].max() < 3.902 and volts[:, 3:].min() > 4
