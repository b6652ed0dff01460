"""The compiled kernels equal plain numpy versions of the equations in docs/signature.md."""

import ast
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numba import njit

from diagnosis import Pack
from diagnosis.signature import (
    SignatureDiagnoser,
    averages,
    common_mode,
    glr,
    kalman,
    leaks,
    limits,
    model,
    response,
)
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.model import DISCHARGE_V_S, FAST_S, OFFSET, SLOPE, TERMS, TREND
from diagnosis.signature.moves import less_neighbours
from tests.diagnosis.signature.test_abrupt import healthy, with_added

ROOT = Path(__file__).parents[3]


def transition(step_s, charge_as):
    matrix = np.eye(TERMS)
    matrix[OFFSET, TREND], matrix[OFFSET, SLOPE] = step_s, charge_as
    return matrix


def process_noise(dt, charge_as, ohm, fall, scale, jump):
    per_as = ohm / DISCHARGE_V_S
    trend = kalman.TREND_NOISE_V_S**2 + (fall * kalman.TREND_NOISE_PER_FALL) ** 2
    usual = [dt * kalman.OFFSET_NOISE_V**2, dt * trend]
    usual += [abs(charge_as) * per_as * (per_as * kalman.SLOPE_NOISE_V) ** 2]
    usual += [dt * (unit * kalman.RESISTANCE_NOISE) ** 2 for unit in (ohm, ohm, ohm, 1, 1)]
    relaxing = dt * (kalman.RELAXATION / np.array([1, max(FAST_S, dt), *[np.inf] * 6])) ** 2
    return np.diag(scale * np.array(usual) + jump * relaxing)


@njit
def compiled_row(filters, dt, charge_as, ohm, fall, h, y, noise):
    predicted, variance, p_h = np.zeros(len(y)), np.zeros(len(y)), np.zeros((TERMS, len(y)))
    kalman.predict(filters, dt, charge_as, ohm, fall)
    kalman.project(filters.weights, filters.covariance, h, predicted, p_h, variance)
    for j in range(len(y)):
        predicted[j], variance[j] = y[j] - predicted[j], 1 / (variance[j] + noise)
    kalman.update(filters, p_h, variance, predicted, np.zeros((TERMS, len(y))))
    return predicted


def test_the_filter_is_the_textbook_one():
    random, filters = np.random.default_rng(0), FilterBank(7).filters
    filters.process_noise_scale[:3], filters.disturbance[1] = [1, 2, 30], 1e-4
    x, p = np.zeros((8, TERMS)), filters.covariance.transpose(2, 0, 1).copy()
    for _ in range(50):
        dt, h, y = random.uniform(0.5, 30), random.normal(size=TERMS), random.normal(0, 0.01, 8)
        h[:3], drive, jumps = (1, 0, 0), (dt, dt * h[3], 0.02, 1e-4), filters.disturbance.copy()
        innovations = compiled_row(filters, *drive, h, y, 1e-6)
        f = transition(*drive[:2])
        for j, scale in enumerate(filters.process_noise_scale):
            x[j], p[j] = f @ x[j], f @ p[j] @ f.T + process_noise(*drive, scale, jumps[j])
            error, gain = y[j] - h @ x[j], p[j] @ h / (h @ p[j] @ h + 1e-6)
            x[j], p[j] = x[j] + gain * error, p[j] - np.outer(gain, h @ p[j])
            assert innovations[j] == pytest.approx(error, rel=1e-5)
    assert pytest.approx(x, rel=1e-5) == filters.weights.T
    assert filters.covariance.transpose(2, 0, 1) == pytest.approx(np.tril(p), rel=1e-4, abs=1e-15)


@pytest.fixture(scope="module")
def bank():
    diagnoser = SignatureDiagnoser(Pack(healthy().layout))
    diagnoser.update(healthy().signals[:300])
    return diagnoser._bank


def plain_glr(bank, onset, channel):
    """Each shape's d and C, by running the filter with its stored gains on the shape itself."""
    window, slots = bank.window, bank.slots(onset)
    rows, load = window.rows[slots], bank.load()[slots]
    dt = rows["step_s"] * np.r_[0.5, np.ones(len(slots) - 1)]
    elapsed = np.cumsum(dt)

    def polarising(signal):
        ages_s = elapsed[:, None] - elapsed + dt
        lagged = np.tril(1 - np.exp(-ages_s / FAST_S)) @ np.diff(signal, prepend=0)
        return signal + glr.POLARISATION * lagged + np.cumsum(signal * dt) / DISCHARGE_V_S

    step, before_v = np.ones(len(slots)), window.rows["median_v"][slots[0] - 1]
    shapes = [step, load, polarising(step), polarising(load), elapsed, rows["median_v"] - before_v]
    learned, left = np.zeros((TERMS, len(shapes))), []
    for row, slot, values in zip(rows, slots, np.transpose(shapes), strict=True):
        learned = transition(row["step_s"], row["charge_as"]) @ learned
        left.append(values - window.regressors[slot] @ learned)
        learned += np.outer(window.gains[slot, :, channel], left[-1])
    weighted = np.transpose(left) * window.precisions[slots, channel]
    return weighted @ window.innovations[slots, channel], weighted @ left


@pytest.mark.parametrize("channel", [0, 4, 6])
def test_the_glr_statistics_are_the_plain_ones(bank, channel):
    first = bank.rows - 30
    scan = glr.scan_onsets(bank.window, first, bank.rows, bank.load(), channel)
    for onset in (first, first + 11, bank.rows - 3):
        d, c = plain_glr(bank, onset, channel)
        fits = glr.fit_onset(bank.window, onset, bank.rows, bank.load())
        assert fits.correlation[:, channel] == pytest.approx(d)
        assert fits.gram[:, :, channel] == pytest.approx(c)
        expected = np.array([d / c.diagonal(), d**2 / 2 / c.diagonal()])
        assert scan[:, onset - first, :-1] == pytest.approx(expected)


def test_the_onset_is_the_latest_of_the_likeliest():
    found = np.random.default_rng(2).uniform(0, 3, (2, 30, glr.SHAPES + 1))
    found[1, 25, glr.RAMP] = 9
    ratios = found[1][:, glr.SCANNED_FAULTS].max(axis=1)
    assert glr.likeliest_onset(found) == np.flatnonzero(ratios >= ratios.max() - 0.5)[-1]


def test_periods_are_matched_as_by_a_plain_search():
    random, ohm, count = np.random.default_rng(3), 1e-3, 400
    common = random.normal(size=(count, averages.CHARGE_AS + 1)) * [0, 0, 0.02, 20, 0, 3e4]
    common[:, averages.ELAPSED_S] = np.cumsum(random.uniform(500, 900, count))
    shape = leaks.BANDS, averages.BATCH
    distances, matches = np.full(shape, np.inf), np.zeros(shape, np.intp)
    leaks._match(common, ohm, 60.0, distances, matches)

    elapsed_s, _, median_v, current_a, _, charge_as = common.T
    features = median_v, np.diff(median_v, prepend=median_v[0]) / 2, 2 * ohm * current_a
    plain = sum(abs(each[-averages.BATCH :, None] - each) for each in features)
    lags_s, moved_as = (each[-averages.BATCH :, None] - each for each in (elapsed_s, charge_as))
    plain[(lags_s < limits.DAY_S / 2) & (abs(moved_as) > limits.CURRENT_ERROR * 60 * lags_s)] = (
        np.inf
    )
    for band in range(leaks.BANDS):
        least_s = leaks.SHORTEST_LAG_S * 2**band
        within = np.where((lags_s > least_s) & (lags_s <= 2 * least_s), plain, np.inf)
        assert distances[band] == pytest.approx(within.min(axis=1))
        assert (matches[band] == within.argmin(axis=1)).all()
    assert np.isfinite(distances[:5]).all()


def test_the_padding_of_the_filters_stays_idle(bank):
    weights, covariance = bank.filters[:2]
    assert weights.shape == (TERMS, 8) and weights.ctypes.data % 64 == 0
    assert weights[:, :7].any() and not weights[:, 7].any() and not covariance[:, :, 7].any()


def test_rows_in_any_layout_of_memory_give_the_same_verdicts():
    recording = with_added(healthy(), slice(300, None), 2, -0.02)
    signals, diagnoser = recording.signals, SignatureDiagnoser(Pack(recording.layout))
    by_column = np.asfortranarray(signals.voltage_v)
    by_column.flags.writeable = False
    odd = replace(signals, voltage_v=by_column, time_s=np.round(signals.time_s).astype(int))
    said = [*diagnoser.update(signals[:200]), *diagnoser.update(odd[200:])]
    assert said == SignatureDiagnoser(Pack(recording.layout)).update(signals) != []


def test_healthy_innovations_have_the_variance_that_is_claimed(bank):
    squares = bank.window.innovations[:, :-1] ** 2 * bank.window.precisions[:, :-1]
    assert 0.5 < squares.mean() < 1.5


def test_a_faulty_module_is_kept_out_of_the_common_voltage():
    diagnoser = SignatureDiagnoser(Pack(healthy().layout))
    diagnoser.update(with_added(healthy(), slice(300, None), 2, -0.2).signals[:302])
    innovations = diagnoser._bank.window.innovations[301 % model.WINDOW_ROWS, :-1]
    assert innovations == pytest.approx([0, 0, -0.2, 0, 0, 0], abs=1e-3)


def test_the_small_routines_equal_numpy():
    random = np.random.default_rng(1)
    values = random.normal(size=(3, 11)).round(1)
    for rank in range(11):
        assert common_mode.ranked.py_func(values[0].copy(), 11, rank) == np.sort(values[0])[rank]
    windows = np.lib.stride_tricks.sliding_window_view(values, 5, axis=1)
    assert less_neighbours(values)[:, 2:-2] == pytest.approx(
        values[:, 2:-2] - np.median(windows, 2)
    )
    table = np.c_[values @ values.T, values[:, 0]]
    expected = np.linalg.solve(table[:, :-1], table[:, -1])
    response._solve.py_func(table)
    assert table[:, -1] == pytest.approx(expected)


def test_the_manual_lists_every_constant_with_its_value():
    page = (ROOT / "docs/signature.md").read_text(encoding="utf-8").partition("## Constants")[2]
    listed = re.findall(r"`(\w+)` = (\([^)]*\)|[-\d.e]+)", page)
    derived = {"HOUR_S", "DAY_S", "NEVER", "TERMS", "SHAPES", "FAULT_SHAPES", "SCANNED_FAULTS"}
    derived |= {"REVIEW_ROWS", "SEARCH_ROWS", "SETTLING_S", "ROUNDING"}
    derived |= {"STATISTICS", "SETTLED_SOON"}
    defined = {}
    for path in (*Path(model.__file__).parent.glob("*.py"), *ROOT.glob("diagnosis/readings/[lm]*")):
        module = import_module(f"diagnosis.{path.parent.name}.{path.stem}")
        source = path.read_text(encoding="utf-8")
        for names in re.findall(r"^([A-Z][A-Z_, ]+) = (?!range|np\.|Typical)", source, re.M):
            defined |= {n: getattr(module, n) for n in names.split(", ") if n not in derived}
    assert {name: ast.literal_eval(value) for name, value in listed} == defined
