from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bench
from diagnosis import Pack, make_diagnoser, replay
from recordings import InputError, Layout, Recording, Signals

EXAMPLES = Path(__file__).parents[3] / "examples"
SIZES = {"short": 5.0, "connection": 0.015, "voltage_sensor": -0.02, "open_cell": None}


def fault(kind, location, start_s=450, **more):
    size = {"size": SIZES[kind]} if SIZES[kind] else {}
    return {"kind": kind, "location": location, "start_s": start_s, **size, **more}


def run(*faults, **pack):
    steps = [{"profile": "us06", "peak_a": 12.8, "duration_s": 900}]
    rig = {"base": "virtual-2p6s", "pack": pack}
    return bench.run({"step": steps, "fault": list(faults)}, rig)


def with_signals(recording, **changes):
    return replace(recording, signals=replace(recording.signals, **changes))


def assert_exact(diagnosis):
    score = diagnosis.score
    assert (score.isolated, score.false_alarms) == (score.faults, 0), diagnosis.verdicts
    assert all((outcome.size_error or 0) < 0.1 for outcome in score.outcomes)


@pytest.fixture(scope="module")
def healthy():
    return run()


@pytest.fixture(scope="module")
def two_faults():
    return run(fault("short", 5, end_s=700), fault("open_cell", 1, 560))


@pytest.mark.parametrize("name", "abcde")
def test_published_runs(name):
    recording = bench.run(EXAMPLES / f"run_{name}.toml", "virtual-2p6s")
    diagnosis = replay(recording, "pcc")
    assert_exact(diagnosis)
    assert all(outcome.visible_delay_s <= 4 for outcome in diagnosis.score.outcomes)
    if name == "c":
        assert replay(recording, "pcc-plain").verdicts[0].time_s > diagnosis.verdicts[0].time_s


@pytest.mark.parametrize("kind", SIZES)
def test_a_fault_clears_and_returns(kind):
    diagnosis = replay(run(fault(kind, 3, end_s=560), fault(kind, 3, 770)), "pcc")
    assert_exact(diagnosis)
    first, second = diagnosis.verdicts
    assert 560 <= first.cleared_s <= 570
    assert second.cleared_s is None


@pytest.mark.parametrize(
    "pair",
    [
        (("connection", 1), ("connection", 4)),
        (("connection", 2), ("connection", 3)),
        (("connection", 1), ("voltage_sensor", 4)),
        (("connection", 1), ("short", 4)),
        (("short", 2), ("open_cell", 5)),
        (("short", 2), ("short", 3)),
        (("voltage_sensor", 2), ("open_cell", 5)),
        (("voltage_sensor", 1), ("voltage_sensor", 4)),
    ],
    ids=str,
)
def test_two_faults_together(pair):
    assert_exact(replay(run(*(fault(*site, 570) for site in pair)), "pcc"))


@pytest.mark.parametrize("block_rows", [1, 97])
def test_block_size_changes_nothing(two_faults, block_rows):
    whole = replay(two_faults, "pcc", evidence=True)
    cut = replay(two_faults, "pcc", evidence=True, block_rows=block_rows)
    assert len(whole.verdicts) == 2
    assert cut.verdicts == whole.verdicts
    np.testing.assert_equal(dict(cut.evidence), dict(whole.evidence))


def test_coefficients_match_the_obvious_sums(healthy):
    volts, amperes = healthy.signals.voltage_v, healthy.signals.current_a
    steps_a = np.diff(amperes, prepend=amperes[0])
    wave_v = 0.035 * (-1.0) ** np.arange(len(volts)) * np.exp(-0.5 * steps_a**2)
    diagnosis = replay(healthy, "pcc-plain", evidence=True)
    lowest = diagnosis.evidence["lowest coefficient of neighbours"].values
    for row in (30, 400, 899):
        matrix = np.corrcoef((volts + wave_v[:, None])[max(0, row - 79) : row + 1].T)
        assert lowest[row] == pytest.approx(min(matrix[i, i - 1] for i in range(6)), abs=1e-10)


def test_correction_hides_an_unequal_resistance(healthy):
    signals = healthy.signals
    unequal = with_signals(
        healthy, voltage_v=signals.voltage_v + np.outer(signals.current_a, [0, 0.008, 0, 0, 0, 0])
    )
    corrected, plain = (replay(unequal, name, evidence=True) for name in ("pcc", "pcc-plain"))
    key = "lowest coefficient of neighbours"
    assert plain.evidence[key].values[330:].min() < 0.9999
    assert corrected.evidence[key].values[330:].min() > 0.9999
    assert corrected.verdicts == ()


def test_thresholds_relax_at_the_start_at_low_charge_and_with_spread(healthy):
    def thresholds(recording, **options):
        evidence = replay(recording, "pcc", evidence=True, options=options).evidence
        return evidence["lowest coefficient of neighbours"].threshold

    assert set(thresholds(healthy, equal_soc=1)[[329, 330]]) == {0.995, 0.9999}
    assert set(thresholds(healthy, low_soc=0.95)) == {0.99}
    drift_v = np.outer(healthy.signals.time_s, 2e-4 * np.arange(6))
    drifting = with_signals(healthy, voltage_v=healthy.signals.voltage_v + drift_v)
    assert thresholds(replace(drifting, cell=None))[-1] == pytest.approx(0.998404, abs=1e-6)


def test_glitches_raise_nothing(healthy):
    volts = healthy.signals.voltage_v.copy()
    volts[400::23, 2] -= 0.3
    assert replay(with_signals(healthy, voltage_v=volts), "pcc").verdicts == ()


def test_nothing_is_read_into_a_long_gap(healthy):
    later = healthy.signals.time_s >= 500
    volts = healthy.signals.voltage_v - np.outer(later, [0, 0.03, 0, 0, 0, 0])
    stepped = with_signals(healthy, voltage_v=volts)
    assert len(replay(stepped, "pcc").verdicts) == 1
    assert not replay(
        with_signals(stepped, time_s=stepped.signals.time_s + 1e4 * later), "pcc"
    ).verdicts


def test_missing_readings(two_faults):
    signals, rng = two_faults.signals, np.random.default_rng(0)
    holes = {
        name: np.where(rng.random(values.shape) < 0.02, np.nan, values)
        for name, values in signals.arrays().items()
        if name in ("voltage_v", "current_a", "pack_voltage_v")
    }
    holes["voltage_v"][:3] = holes["voltage_v"][:400, 2] = np.nan
    score = replay(with_signals(two_faults, **holes), "pcc").score
    assert (score.found, score.false_alarms) == (2, 0)


def test_bare_cell_sensing_gives_candidates_and_says_why():
    recording = with_signals(run(fault("short", 2), sensing="cell"), pack_voltage_v=None)
    diagnosis = replay(replace(recording, cell=None), "pcc")
    (verdict,) = diagnosis.verdicts
    assert verdict.candidates == (("short", 2), ("voltage_sensor", 2))
    assert verdict.size == pytest.approx(5, rel=0.1)
    kinds = [observation.kind for observation in diagnosis.observations]
    assert kinds == ["no_cell", "no_pack_sensor", "wires_unsensed"]


def test_real_run_is_scored(data):
    folder = data / "packs" / "lab_20s_short_circuit"
    score = replay(folder / "fuds_short_cell03.csv", "pcc", faults=folder / "events.csv").score
    assert score.faults == 5
    assert score.found >= 3


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        (Layout(2), {}, "3 modules or more"),
        (Layout(4, 3, topology="reconfigurable"), {}, "residual"),
        (Layout(6), {"windw": 3}, "Did you mean window"),
        (Layout(6), {"window": 2.5}, "window: .*integer"),
        (Layout(6), {"threshold": float("nan")}, "threshold: "),
        (Layout(6), {"state_noise_v": 0}, "state_noise_v"),
        (Layout(6), {"moving_threshold": "maybe"}, "moving_threshold: .*boolean"),
        (Layout(6), {"module": 7}, "from 1 to 6"),
    ],
)
def test_refusals(layout, options, message):
    with pytest.raises(InputError, match=message):
        make_diagnoser("pcc", Pack(layout), **options)


def test_it_says_that_it_needs_the_current():
    with pytest.raises(InputError, match="pcc: it needs the current"):
        replay(Recording(Signals(np.arange(3.0), np.ones((3, 4))), Layout(4)), "pcc")


def test_a_sensor_verdict_waits_for_the_pack_coefficient():
    recording = run(fault("voltage_sensor", 3))
    (prompt,) = replay(recording, "pcc").verdicts
    (waited,) = replay(recording, "pcc", options={"pack_threshold": 0.5}).verdicts
    assert (waited.kind, waited.time_s) == ("voltage_sensor", prompt.time_s + 20)


def test_later_steps_of_current_refine_a_resistance(healthy):
    signals = healthy.signals
    ohm = np.select([signals.time_s >= 460, signals.time_s >= 450], [0.02, 0.015])
    volts = signals.voltage_v + np.outer(ohm * signals.current_a, [0, 1, 1, 0, 0, 0])
    pack_v = signals.pack_voltage_v + ohm * signals.current_a
    loosening = with_signals(healthy, voltage_v=volts, pack_voltage_v=pack_v)
    (verdict,) = replay(loosening, "pcc").verdicts
    assert verdict.size == pytest.approx(0.02, rel=0.03)
