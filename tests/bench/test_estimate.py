"""`check` with no instruments: the plan, and a duration that can be believed."""

import re
import socket

import pytest
import tomli_w

import bench
from bench.planning.checks import make_plan
from recordings import InputError
from tests.bench.rigs import SHORT, real_bench

PAUSE = {"rest": True, "duration_s": 600}
CYCLE = [
    {"c_rate": 0.5, "hold_cell_v": 4.2, "until_c_rate": 0.05},
    PAUSE,
    {"c_rate": -1, "until_cell_v": 3.0},
    PAUSE,
]


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    """Check these contents offline, on a real bench whose ports nobody may open."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("a port was opened"))
    (rig := tmp_path / "bench.toml").write_text(tomli_w.dumps(real_bench()))

    def offline(contents):
        (path := tmp_path / "test.toml").write_text(tomli_w.dumps(contents))
        return cli("check", rig, path, "--offline")

    return offline


@pytest.mark.parametrize(
    "steps",
    [
        [{"step": CYCLE, "repeat": 2}],
        [{"profile": "fuds", "peak_a": 12.8, "until_cell_v": 3.2}],
        [{"power_w": -100, "until_pack_v": 20}],
        [{"c_rate": -1, "until_ah": 2}],
        [{"c_rate": 0.5, "hold_cell_v": 4.0, "duration_s": 9000}, CYCLE[2]],
    ],
    ids=["cycling", "drive cycle", "power", "charge", "timed hold"],
)
def test_the_duration_is_near_a_simulated_run_s(check, steps):
    outcome = check({"step": steps, "soc": 0.6})
    said_s = float(re.search(r"Duration: about (\d+) s", outcome.out)[1])
    played = bench.run({"step": steps, "soc": 0.6, "sample_period_s": 10}, "virtual-2p6s")
    assert said_s == pytest.approx(
        played.signals.time_s[-1], rel=0.15 if "profile" in steps[0] else 0.05
    )
    assert outcome.code == 0 and "not checked" in outcome.out


def test_long_cycling_is_judged_by_its_likely_length():
    def plan(cycles):
        experiment = bench.load_experiment({"step": [{"step": CYCLE, "repeat": cycles}]})
        return make_plan(experiment, bench.load_bench("virtual-2p6s"))

    assert plan(150).duration_s > 60 * 86_400
    with pytest.raises(InputError, match="the most is 60 days"):
        plan(500)


def test_a_fault_that_will_come_too_late_is_foreseen(check):
    outcome = check({"soc": 0.2, "step": [CYCLE[2]], "fault": [SHORT | {"start_s": 3000}]})
    assert "will probably end before fault 1" in outcome.out


def test_a_campaign_is_planned_and_timed(check, tmp_path):
    (tmp_path / "base.toml").write_text(tomli_w.dumps({"step": [PAUSE]}))
    campaign = {"experiment": "base.toml", "seeds": 3, "healthy": True, "sweep": [SHORT]}
    assert "6 runs, about 2:00:00 with conditioning" in check(campaign).out
    refused = check(campaign | {"sweep": [SHORT | {"location": 1}]})
    assert refused.code == 2 and "no relay is wired" in refused.err
