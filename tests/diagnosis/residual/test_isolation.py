import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

import bench
from diagnosis import replay
from diagnosis.residual import isolating_states, self_test_states
from diagnosis.structural import isolability, model_for
from recordings import Layout
from recordings.layout import ACTIVE, BYPASSED, broken_rule, format_state
from tests.diagnosis.residual.runs import fault, named, run

EXAMPLE = Path(__file__).parents[3] / "examples" / "active_isolation.toml"
MODULE = Layout(2, 3, topology="reconfigurable")


@pytest.mark.parametrize(
    ("candidates", "states"),
    [
        ([("contact_resistance", 5), ("active_resistance", 5)], ["AAA-OBO"]),
        ([("cell_ocv", 2), ("cell_resistance", 2)], ["AOA-AAA"]),
        ([("active_leak", 2), ("current_sensor", 2)], ["AAA-AAA"]),
        ([("bypass_leak", cell) for cell in (1, 2, 3)], []),
        ([("contact_resistance", 3), ("positive_busbar", 3)], []),
        ([("cell_ocv", 2)], []),
    ],
)
def test_the_fewest_states_are_chosen_and_none_where_none_helps(candidates, states):
    assert [format_state(state, MODULE) for state in isolating_states(candidates, MODULE)] == states


def test_a_row_whose_active_switch_may_be_stuck_closed_is_never_bypassed():
    candidates = [("contact_resistance", 1), ("active_resistance", 1), ("active_stuck_closed", 2)]
    assert all(BYPASSED not in state for state in isolating_states(candidates, MODULE))


@pytest.mark.parametrize(("series", "parallel"), [(2, 3), (3, 1), (3, 2), (1, 2), (1, 1)])
def test_a_self_test_is_legal_and_exposes_all_that_can_show(series, parallel):
    layout = Layout(series, parallel, topology="reconfigurable")
    states, model = self_test_states(layout), model_for(layout)
    assert not any(broken_rule(state, layout) for state in states)
    hidden = set(model.faults)
    for state in [(ACTIVE,) * layout.cells, *states]:
        hidden &= set(isolability(model, state).undetectable)
    never = {"f_Rbyp"} | ({"f_iactoff"} if parallel == 1 else set()) if series == 1 else set()
    assert {name.rpartition("_")[0] for name in hidden} == never


@pytest.mark.parametrize("kind", ["active_resistance", "contact_resistance"])
def test_switching_narrows_the_same_verdict_and_the_recording_replays_to_it(kind):
    experiment = tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
    experiment["fault"][0]["kind"] = kind
    experiment["step"][-1]["duration_s"] = 260
    recording = bench.run(experiment, "virtual-2s3p")
    (after,) = replay(recording, block_rows=13).verdicts
    until_then = recording.signals[recording.signals.time_s <= after.time_s]
    (before,) = replay(replace(recording, signals=until_then)).verdicts
    assert named(before) >= {("active_resistance", 2), ("contact_resistance", 2)}
    assert (named(after), after.episode) == ({(kind, 2)}, before.episode)


@pytest.mark.parametrize(("kind", "size"), [("bypass_resistance", 0.01), ("active_leak", 3.3)])
def test_a_self_test_finds_what_driving_cannot(kind, size):
    steps = [{"rest": True, "duration_s": 30}, {"self_test": True, "repeat": 2}]
    (verdict,) = replay(run(fault(kind, 3, size, 76), steps=steps, live={"hold_s": 5})).verdicts
    assert named(verdict) == {(kind, 3)}
    assert verdict.size == pytest.approx(size, rel=0.1)
