"""What is refused before anything is energised."""

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from bench import load_bench, load_experiment
from bench.planning.checks import make_plan
from recordings import InputError
from tests.bench.rigs import REST, SHORT, real_bench

LOAD = {"current_a": -6, "duration_s": 100}


def refusal(experiment, bench="virtual-2p6s"):
    with pytest.raises(InputError) as refused:
        make_plan(load_experiment(experiment), load_bench(bench))
    return str(refused.value)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (
            {"current_a": -1, "duraton_s": 5},
            "step 1, duraton_s: unknown key. Did you mean duration_s?",
        ),
        ({"current_a": -1}, "never ends"),
        ({"current_a": 0, "until_cell_v": 3}, "never ends"),
        ({"duration_s": 5}, "exactly one of"),
        ({"current_a": -1, "profile": "fuds"}, "not profile and current_a together"),
        ({"current_a": -1, "duration_s": 5, "peak_a": 3}, "peak_a cannot go with current_a"),
        ({"current_a": True, "duration_s": 5}, "current_a: should be a valid number, not true"),
        ({"current_a": float("nan"), "duration_s": 5}, "current_a: should be a finite"),
        ({"current_a": -1, "duration_s": -5}, "duration_s: should be greater than 0"),
        ({"current_a": 1, "until_c_rate": 0.1}, "hold_cell_v"),
        ({"profile": "fudz"}, "step 1, profile: 'fudz'"),
        ({"profile": "fuds", "peak_a": 128}, "step 1, peak_a: it would discharge at 128 A"),
        ({"c_rate": 9, "duration_s": 5}, "c_rate: it would charge"),
        ({"power_w": -5000, "duration_s": 5}, "power_w: it would discharge"),
        ({"current_a": 1, "hold_cell_v": 4.5, "duration_s": 5}, "hold_cell_v: choose"),
        ({"current_a": -1, "until_pack_v": 3}, "until_pack_v: choose"),
        ({"current_a": 0, "duration_s": 1e12}, "duration_s: the steps could take"),
        ({"current_a": 0, "duration_s": 1, "repeat": 10**9}, "repeat: over"),
        ({**REST, "switches": "AAA-AAA"}, "no switches"),
        ({"self_test": True}, "no switches"),
    ],
)
def test_a_bad_step_is_named(step, words):
    assert words in refusal({"step": [step]})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"kind": "shrot"}, "Did you mean short?"),
        ({"kind": "bypass_leak"}, "has no bypass_leak"),
        ({"location": 7}, "location: there is no module 7"),
        ({"kind": "connection", "location": 6}, "location: there is no wire 6"),
        ({"size": -1}, "size: should be above 0"),
        ({"size": None}, "size is missing"),
        ({"kind": "open_cell"}, "open_cell has none"),
        ({"start_s": 100}, "start_s: 100 s is not before"),
        ({"end_s": 1}, "end_s (1) should come after"),
        ({"end_s": 5.2}, "at least one tick"),
        ({"every_s": 5}, "both every_s and for_s"),
    ],
)
def test_a_bad_fault_is_named(change, words):
    assert words in refusal({"step": [LOAD], "fault": [SHORT | change]})


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ("ABA-AAA", "shorts that cell"),
        ("OOO-AAA", "breaks the current path"),
        ("BBB-BBB", "no cell is active"),
        ("AA-AAA", "not a switch state"),
    ],
)
def test_an_illegal_switch_state_is_refused(state, words):
    assert words in refusal({"step": [{**REST, "switches": state}]}, "virtual-2s3p")


@pytest.mark.parametrize("key", ["until_w", "peak_v"])
def test_a_key_in_another_unit_is_not_offered_as_the_one_meant(key):
    assert "unknown key. Choose from" in refusal({"step": [LOAD | {key: 1}]})
    assert "unknown key. Choose from" in refusal({"step": [LOAD], "fault": [SHORT | {"at_soc": 1}]})


def test_the_rating_is_that_of_the_cells_left_active():
    steps = [{**REST, "switches": "AOO-AAA"}, {"current_a": -45, "duration_s": 5}]
    assert "step 2, current_a" in refusal({"step": steps}, "virtual-2s3p")
    assert make_plan(load_experiment({"step": steps[1:]}), load_bench("virtual-2s3p")).ticks == 5


def test_one_fault_cannot_overlap_itself():
    assert "overlaps fault 1" in refusal({"step": [LOAD], "fault": [SHORT, SHORT | {"size": 5}]})


@pytest.mark.parametrize(
    ("relay", "fault", "words"),
    [
        ({}, {"size": 3}, "no relay is wired for a short of 3 ohm at module 5"),
        ({}, {"location": 4}, "no relay is wired"),
        ({}, {"ramp_s": 10}, "a relay cannot ramp"),
        ({"resistor_w": 1}, {}, "past its resistor_w"),
        ({"contact_a": 0.2}, {}, "contact_a is 0.2 A"),
    ],
)
def test_a_real_bench_makes_only_what_is_safely_wired(relay, fault, words):
    bench = real_bench()
    bench["relays"]["fault"][0] |= relay
    assert words in refusal({"step": [LOAD], "fault": [SHORT | fault]}, bench)


def test_a_contact_in_the_current_path_limits_even_a_healthy_run():
    bench = real_bench()
    bench["relays"]["fault"][2]["contact_a"] = 5
    assert "relay 3 would carry 6 A" in refusal({"step": [LOAD]}, bench)


@pytest.mark.parametrize(
    ("table", "change", "words"),
    [
        ("limits", {"cell_maxv": 4.2}, "Did you mean cell_max_v?"),
        ("limits", {"cell_max_v": 42}, "far above"),
        ("limits", {"cell_min_v": 0.5}, "far below"),
        ("logger", {"voltage_channels": ["CH1_1"]}, "needs 6 channels"),
        ("logger", {"temperature_channels": ["ch1_1"]}, "CH1_1 is used 2 times"),
        ("relays", {"spare_channel": 1}, "channel 1 is used 2 times"),
        ("pack", {"topology": "reconfigurable", "sensing": "cell"}, "[gates] is missing"),
    ],
)
def test_a_bad_bench_is_named(table, change, words):
    bench = real_bench()
    bench[table] |= change
    assert words in refusal({"step": [REST]}, bench)


def test_all_problems_come_in_one_message_and_no_file_is_written(cli, tmp_path):
    steps = [{"profile": "fuds", "peak_a": 500}, LOAD]
    experiment = tmp_path / "bad.toml"
    experiment.write_text(
        tomli_w.dumps({"chamber_c": 95, "step": steps, "fault": [SHORT | {"location": 9}]})
    )
    outcome = cli("run", experiment, "--bench", "virtual-2p6s", "--out", tmp_path / "run.h5")
    assert outcome.code == 2
    assert all(word in outcome.err for word in ("bad.toml", "peak_a", "chamber_c", "location"))
    assert list(tmp_path.iterdir()) == [experiment]


def test_a_newer_format_is_refused():
    assert "Upgrade packbench" in refusal({"format_version": 2, "step": [REST], "novelty": 1})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, encoding):
    text = 'Title = "25 °C"\n[[Step]]\nCurrent_A = 0\nduration_s = 9\n'
    text += '[[FAULT]]\nkind = " Open Cell"\nlocation = 1\nstart_s = 2\n'
    (path := tmp_path / "e.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    fault = {"kind": "open_cell", "location": 1, "start_s": 2}
    clean = {"title": "25 °C", "step": [{"current_a": 0, "duration_s": 9}], "fault": [fault]}
    assert load_experiment(path).contents() == load_experiment(clean).contents()


VALUES = st.one_of(
    st.floats(),
    st.integers(-2, 10**20),
    st.booleans(),
    st.sampled_from(["fuds", "short", "", [], {}]),
)
STEP_KEYS = [
    "profile",
    "peak_a",
    "current_a",
    "power_w",
    "duration_s",
    "until_ah",
    "repeat",
    "step",
]


@given(
    st.dictionaries(st.sampled_from(STEP_KEYS), VALUES, max_size=2),
    st.dictionaries(st.sampled_from([*SHORT, "end_s", "every_s", "for_s"]), VALUES, max_size=2),
    st.dictionaries(st.sampled_from(["soc", "sample_period_s", "live"]), VALUES, max_size=1),
)
def test_any_experiment_is_planned_or_refused(step, fault, top):
    try:
        experiment = load_experiment({"step": [LOAD | step], "fault": [SHORT | fault], **top})
        assert make_plan(experiment, load_bench("virtual-2p6s")).ticks > 0
    except InputError as error:
        assert str(error).startswith("experiment")
