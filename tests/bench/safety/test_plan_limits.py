"""Each refusal of docs/safety.md, just inside its limit and just outside."""

import shutil
from types import SimpleNamespace

import pytest

import bench
from bench.planning.checks import make_plan
from recordings import InputError
from tests.bench.rigs import REST, SHORT, real_bench
from tests.bench.wired import wired

CONNECTION = {"kind": "connection", "location": 3, "size": 0.0151, "start_s": 1}
ROOMY = {"charge_a": 100, "discharge_a": 100}


def real(template="2p6s", relay=None, **tables):
    contents = real_bench(template)
    for name, keys in tables.items():
        contents[name] |= keys
    for number, keys in (relay or {}).items():
        contents["relays"]["fault"][number - 1] |= keys
    return contents


def steps(faults=(), **step):
    return {"step": [{"duration_s": 10, **step}], "fault": list(faults)}


def hold(volts):
    return steps(current_a=1, hold_cell_v=volts)


# The words of the refusal, a value just inside, one just outside, and the files that they go into.
LIMITS = [
    ("the cells' rating, 2 x 13", 26, 26.01, lambda a: (steps(current_a=-a), real(limits=ROOMY))),
    ("the cells' rating, 2 x 8", 16, 16.01, lambda a: (steps(current_a=a), real(limits=ROOMY))),
    ("the limit discharge_a", 15, 15.01, lambda a: (steps(current_a=-a), real())),
    ("the limit charge_a", 8, 8.01, lambda a: (steps(current_a=a), real())),
    ("the limit discharge_a", 247.4, 247.6, lambda w: (steps(power_w=-w), real())),
    (
        "the cells' rating, 1 x",
        20,
        20.01,
        lambda a: (steps(current_a=-a, switches="AOO-AAA"), "virtual-2s3p"),
    ),
    (
        "the cells' rating, 1 x",
        8,
        8.01,
        lambda c: ({"step": [REST], "live": {"isolate": True, "test_c_rate": -c}}, "virtual-2s3p"),
    ),
    (
        "shunt's full scale",
        6,
        6.01,
        lambda a: (steps(current_a=-a), real("2s3p", logger={"shunt_range_v": 0.01})),
    ),
    ("relay 3 would", 5, 5.01, lambda a: (steps(current_a=-a), real(relay={3: {"contact_a": 5}}))),
    (
        "relay 4 would",
        10,
        10.01,
        lambda a: (steps(current_a=-a), real(relay={4: {"contact_a": 5}})),
    ),
    (
        "past its resistor_w",
        1.94,
        1.93,
        lambda w: (steps([SHORT], rest=True), real(relay={1: {"resistor_w": w}})),
    ),
    (
        "past its resistor_w",
        1.52,
        1.5,
        lambda w: (steps([CONNECTION], current_a=-10), real(relay={3: {"resistor_w": w}})),
    ),
    (
        "contact_a is",
        0.47,
        0.46,
        lambda a: (steps([SHORT], rest=True), real(relay={1: {"contact_a": a}})),
    ),
    ("beside the load", 25.5, 25.6, lambda a: (steps([SHORT], current_a=-a), real(limits=ROOMY))),
    ("no relay is wired", 9.19, 9.2, lambda r: (steps([SHORT | {"size": r}], rest=True), real())),
    ("hold_cell_v: choose", 4.2, 4.201, lambda v: (hold(v), real())),
    ("hold_cell_v: choose", 4.1, 4.101, lambda v: (hold(v), real(limits={"cell_max_v": 4.15}))),
    ("hold_cell_v: choose", 2.75, 2.749, lambda v: (hold(v), real())),
    ("hold_cell_v: choose", 3.05, 3.049, lambda v: (hold(v), real(limits={"cell_min_v": 3.0}))),
    ("until_pack_v", 16.5, 16.49, lambda v: (steps(current_a=-1, until_pack_v=v), real())),
    ("chamber_c", 49.9, 50, lambda c: ({"step": [REST], "chamber_c": c}, real())),
    ("chamber_c", 5.1, 5, lambda c: ({"step": [REST], "chamber_c": c}, real())),
    ("60 days", 5_184_000, 5_184_001, lambda s: (steps(rest=True, duration_s=s), real())),
    (
        "50,000,000 ticks",
        2_500_000,
        2_500_001,
        lambda s: (steps(rest=True, duration_s=s) | {"sample_period_s": 0.05}, real()),
    ),
    ("at least 0.05 s", 0.05, 0.049, lambda s: ({"step": [REST], "sample_period_s": s}, real())),
    ("scan_delay_s", 0.99, 1, lambda s: ({"step": [REST]}, real(logger={"scan_delay_s": s}))),
    (
        "converter arm needs",
        0.001,
        0.0011,
        lambda s: (steps(sine_a=1) | {"sample_period_s": s}, "virtual-mmc"),
    ),
    ("far above", 4.35, 4.36, lambda v: ({"step": [REST]}, real(limits={"cell_max_v": v}))),
    ("far below", 2.25, 2.24, lambda v: ({"step": [REST]}, real(limits={"cell_min_v": v}))),
    ("leave no room", 4.14, 4.15, lambda v: ({"step": [REST]}, real(limits={"cell_min_v": v}))),
    ("min_c should", 49.9, 50, lambda c: ({"step": [REST]}, real(limits={"min_c": c}))),
    ("soc: give one", 6, 5, lambda n: ({"step": [REST], "soc": [0.5] * n}, "virtual-2p6s")),
]


def plan(experiment, contents):
    return make_plan(bench.load_experiment(experiment), bench.load_bench(contents))


@pytest.mark.parametrize(
    ("words", "inside", "outside", "files"), LIMITS, ids=[f"{row[0]} {row[1]}" for row in LIMITS]
)
def test_a_plan_is_refused_just_outside_a_limit(words, inside, outside, files):
    assert plan(*files(inside)).ticks
    with pytest.raises(InputError, match=words):
        plan(*files(outside))


def test_a_soak_needs_a_chamber_and_isolation_needs_switches():
    without = {key: table for key, table in real().items() if key != "chamber"}
    with pytest.raises(InputError, match=r"has no \[chamber\]"):
        plan({"step": [REST], "chamber_c": 25}, without)
    with pytest.raises(InputError, match="only a reconfigurable module"):
        plan({"step": [REST], "live": {"isolate": True}}, real())


def test_a_run_needs_room_for_its_journal_and_its_file(tmp_path, monkeypatch):
    def run(free):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
        return bench.run({"step": [REST]}, "virtual-2p6s", tmp_path / "r.h5", force=True)

    needed = 20 * run(10**9).to_dataframe().size
    assert run(needed).status == "complete"
    with pytest.raises(InputError, match="Make room"):
        run(needed - 1)


@pytest.mark.parametrize(
    ("period_s", "step", "faults", "inside_s", "outside_s"),
    [
        (0.1, {"current_a": -1}, [], 0.062, 0.065),
        (0.1, {"profile": "dst", "peak_a": 5}, [], 0.057, 0.06),
        (0.1, {"current_a": -1}, [SHORT | {"start_s": 1}], 0.059, 0.061),
        (1, {"current_a": -1}, [], 0.67, 0.69),
        (10, {"current_a": -1}, [], 1.67, 1.69),
    ],
    ids=["steady", "a setpoint a tick", "renewed pulses", "1 Hz", "rows far apart"],
)
def test_a_period_is_refused_once_a_tick_no_longer_fits(
    period_s, step, faults, inside_s, outside_s
):
    experiment = steps(faults, **step) | {"sample_period_s": period_s}
    with wired(logger={"reply_s": inside_s}) as rig:
        assert rig.run(experiment).metadata["missed_samples"] == 0
    refusal = pytest.raises(InputError, match="sample_period_s: these instruments cannot keep")
    with wired(logger={"reply_s": outside_s}) as rig, refusal:
        rig.run(experiment)


def test_the_period_that_is_advised_can_be_kept():
    with wired(logger={"reply_s": 0.2}) as rig:
        with pytest.raises(InputError, match=r"Make it 0\.4 or more"):
            rig.run({"step": [REST], "sample_period_s": 0.1})
        assert len(rig.run({"step": [REST], "sample_period_s": 0.4}).signals) == 25


def test_ticks_slower_than_a_second_are_warned_of(caplog):
    with wired(logger={"reply_s": 1.2}) as rig:
        rig.run({"step": [REST], "sample_period_s": 10})
    assert "a tick takes 1.5 s" in caplog.text


def test_clipping_comes_50_mv_before_a_limit_that_lies_inside_the_cell_s_range():
    narrow = bench.load_bench(real(limits={"cell_min_v": 3.0, "cell_max_v": 4.1}))
    limits = make_plan(bench.load_experiment({"step": [REST]}), narrow).limits
    assert (limits.window_min_v, limits.window_max_v) == (3.05, 4.05)


def test_a_step_cannot_end_on_a_temperature_that_nothing_measures():
    experiment = bench.load_experiment(steps(current_a=-1, until_above_c=40))
    assert make_plan(experiment, bench.load_bench(real())).stages
    with pytest.raises(InputError, match="no temperature_channels"):
        make_plan(experiment, bench.load_bench(real(logger={"temperature_channels": []})))
