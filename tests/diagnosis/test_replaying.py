import json

import numpy as np
import pytest

from diagnosis import Evidence, Observation, Pack, Verdict, make_diagnoser, replay
from diagnosis.registry import name_of
from recordings import Fault, InputError, Layout, Recording, Signals

RECORDING = Recording(
    Signals(np.arange(10.0), np.full((10, 4), 3.7)), Layout(4), faults=(Fault("short", 2, 5.0, 3),)
)
OWN = """
from diagnosis import Verdict

class Own:
    def __init__(self, pack, at_s=4.0):
        self.at_s = at_s

    def update(self, block):
        return [Verdict("short", 2, t) for t in block.time_s if t == self.at_s]
"""


def saying(answer):
    class Saying:
        def __init__(self, pack):
            pass

        def update(self, block):
            return answer(block)

    return Saying


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own_diagnoser.py").write_text(OWN, encoding="utf-8")
    return f"{tmp_path / 'own_diagnoser.py'}:Own"


@pytest.fixture
def table(tmp_path):
    rows = "".join(f"{t},-1,3.7,3.7,3.7,3.7\n" for t in range(10))
    (tmp_path / "t.csv").write_text(f"time_s,current_a,v01,v02,v03,v04\n{rows}", encoding="utf-8")
    return tmp_path / "t.csv"


def test_the_default_depends_on_the_layout():
    assert name_of(None, Layout(6)) == "signature"
    assert name_of("default", Layout(2, 3, topology="reconfigurable")) == "residual"


def test_own_diagnoser_by_file_module_and_entry_point(own, tmp_path, monkeypatch):
    package = tmp_path / "own-1.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: own\nVersion: 1\n", encoding="utf-8")
    points = "[packbench.diagnosers]\nmine = own_diagnoser:Own\n"
    (package / "entry_points.txt").write_text(points, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    for name in (own, "own_diagnoser:Own", "mine"):
        assert replay(RECORDING, name, options={"at_s": 5}).score.outcomes[0].delay_s == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pc", {}, "Did you mean pcc"),
        ("absent.py:Own", {}, "no such file"),
        ("absent_module:Own", {}, "cannot be imported"),
        ("json:Own", {}, "has no class"),
        ("builtins:str", {}, "not a diagnoser"),
        (None, {"at": 1}, "Did you mean at_s"),
        (None, {"at_s": "soon"}, "cannot be 'soon'"),
    ],
)
def test_bad_choices_are_explained(own, name, options, message):
    with pytest.raises(InputError, match=message):
        make_diagnoser(name or own, Pack(Layout(4)), **options)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda block: None, "Return a list"),
        (lambda block: ["short"], "in place of a diagnosis.Verdict"),
        (lambda block: [Verdict("fire", 1, 1)], "kind 'fire'"),
        (lambda block: [Verdict("short", 0, 1)], "1 to 4"),
        (lambda block: [Verdict("connection", 4, 1)], "1 to 3"),
        (lambda block: [Verdict("short", 1, np.nan)], "time_s nan"),
        (lambda block: [Verdict("short", 1, 99)], "after the last row"),
        (lambda block: [Verdict("short", 1, 1, size="big")], "Give a number"),
        (lambda block: [Verdict("short", 1, 1, candidates=(3,))], "candidate 3"),
        (lambda block: 1 / 0, r"test_replaying.py, line \d+\): ZeroDivisionError"),
        (lambda block: block.voltage_v.fill(0), "read-only"),
    ],
)
def test_nonsense_is_refused(answer, message):
    with pytest.raises(InputError, match=message):
        replay(RECORDING, saying(answer))


def test_revisions_fold_into_one_verdict_that_prints_as_json():
    growing = saying(lambda b: [Verdict("short", np.int64(2), 3.0, np.nan, b.time_s[-1])])
    document = json.loads(json.dumps(replay(RECORDING, growing, block_rows=4).to_json()))
    (verdict,) = document["verdicts"]
    assert (verdict["size"], verdict["onset_s"], document["score"]["found"]) == (9, None, 1)


def test_a_verdict_cannot_be_backdated():
    late = saying(lambda block: [Verdict("short", 2, 3.0)] if block.time_s[0] >= 8 else [])
    assert [v.time_s for v in replay(RECORDING, late, block_rows=1).verdicts] == [8]


def test_evidence_is_joined_and_observations_kept():
    class Explaining:
        def __init__(self, pack):
            self.time_s = None

        def update(self, block):
            self.time_s = block.time_s
            return []

        def evidence(self):
            return {"t": Evidence(self.time_s, self.time_s + 1)} if self.time_s[0] else {}

        def observations(self):
            return [Observation("low", "It is low.", np.int64(2))]

    diagnosis = replay(RECORDING, Explaining, block_rows=4, evidence=True)
    np.testing.assert_array_equal(diagnosis.evidence["t"].values, [np.nan] * 4 + [*range(4, 10)])
    assert json.loads(json.dumps(diagnosis.to_json()))["observations"][0]["location"] == 2


def test_labels_must_fit_the_pack(own):
    with pytest.raises(InputError, match="module 9, but the recording has 4"):
        replay(RECORDING, own, faults=[Fault("short", 9, 1.0, 1)])


def test_command_scores_and_reports(cli, own, table, tmp_path):
    truth, report = tmp_path / "faults.csv", tmp_path / "r.html"
    truth.write_text("kind,location,size,start_s,end_s\nshort,2,5,3,\n", encoding="utf-8")
    arguments = "replay", table, "--diagnoser", own, "--faults", truth
    assert "Found 1 of 1" in cli(*arguments, "--report", report).out
    assert "short" in report.read_text(encoding="utf-8")
    (early,) = cli(*arguments, "--option", "at-s=0", "--json").json()
    assert (early["samples"], early["score"]["false_alarms"]) == (10, 1)


def test_command_goes_on_past_a_bad_file(cli, own, table, tmp_path):
    outcome = cli("replay", tmp_path / "absent.csv", table, "--diagnoser", own, "--json")
    assert (outcome.code, "absent.csv" in outcome.err) == (2, True)
    assert ["score" in document for document in outcome.json()] == [False]


@pytest.mark.parametrize(
    "wrong", [("--option", "x"), ("--option", "a.b=1"), ("--sensing", "x"), ("--diagnoser", "x")]
)
def test_command_refuses_bad_usage(cli, table, wrong):
    outcome = cli("replay", table, *wrong)
    assert (outcome.code, outcome.out) == (2, "")


def test_a_report_never_replaces_a_recording(cli, table):
    assert cli("replay", table, "--report", table).code == 2
    assert table.read_text(encoding="utf-8").startswith("time_s")


def test_a_wrong_signature_is_refused_before_any_row():
    class TwoArguments(saying(list)):
        def update(self, time_s, voltage_v):
            return []

    with pytest.raises(InputError, match=r"'voltage_v'\. Write update\(self, block\)"):
        make_diagnoser(TwoArguments, Pack(Layout(4)))
    with pytest.raises(InputError, match=r"Write __init__\(self, pack\)"):
        make_diagnoser(lambda: None, Pack(Layout(4)))
