import numpy as np
import pytest

from benchmarks.published_runs import soc_errors
from diagnosis import load_cell
from diagnosis.pcc import SocFilter

CELL = load_cell("nca-3200")
TIME_S = np.arange(3000.0)
CURRENT_A = -1.5 + 3 * np.sign(np.sin(TIME_S / 7))
SOC = 0.8 + np.cumsum(CURRENT_A) / 3600 / CELL.capacity_ah
POLARISATION_V = np.convolve(CURRENT_A, 0.025 / 40 * np.exp(-TIME_S / 40))[: len(TIME_S)]
VOLTAGE_V = CELL.ocv(SOC) + 0.06 * CURRENT_A + POLARISATION_V


@pytest.mark.parametrize("start", [None, 0.6, 1.0])
def test_it_finds_the_charge_and_a_resistance_half_as_large_again(start):
    tracking = SocFilter(CELL, parallel=2, soc=start)
    soc = tracking.update(TIME_S, 2 * CURRENT_A, VOLTAGE_V)
    assert np.abs(soc - SOC)[600:].max() < 0.03
    assert tracking.parameters[0] == pytest.approx(0.03, rel=0.05)


def test_it_counts_charge_while_the_voltage_is_missing():
    soc = SocFilter(CELL, soc=0.8).update(TIME_S, CURRENT_A, np.full(len(TIME_S), np.nan))
    np.testing.assert_allclose(soc, SOC, atol=1e-3)


def test_gamma_makes_it_heed_the_voltage_more_than_a_kalman_filter():
    biased_a = CURRENT_A + 0.5
    kalman, robust = (
        SocFilter(CELL, state_gamma=gamma).update(TIME_S, biased_a, VOLTAGE_V)[-1] - SOC[-1]
        for gamma in (0, 1000)
    )
    assert abs(robust) < abs(kalman)


@pytest.mark.parametrize("start", [0.6, 1.0])
def test_measured_fuds_trace(data, start):
    assert soc_errors(data, "fuds", start).max() < 0.03
