import json

import pytest

from diagnosis import structural

SWITCHED = {
    "equations": {
        "a": "y_1 = x + f_1",
        "b": {"unknown": ["x"], "faults": ["f_2"], "when": {"S": 1}},
        "<c>": {"expression": "x = u + f_3", "known": ["u"], "when": {"S": 0}},
    }
}


def saved(folder, document, encoding="utf-8", name="model"):
    path = folder / f"{name}.json"
    path.write_text(document if isinstance(document, str) else json.dumps(document), encoding)
    return path


@pytest.fixture(scope="module")
def cases(data):
    return json.loads((data.parent / "methods" / "structural_cases.json").read_text("utf-8"))


def test_reference_cases(cli, cases, tmp_path):
    for case in cases:
        expected = {key: value for key, value in case["expect"].items() if value is not None}
        expected["indistinguishable"].sort()
        options = ["--json", "--smallest", *["--all-msos"] * ("mso_count" in expected)]
        (found,) = cli("structure", saved(tmp_path, case), *options).json()
        assert {key: found[key] for key in expected} == expected, case["name"]


@pytest.mark.parametrize(
    ("case", "name", "state"),
    [
        ("module_2s3p_AOA-AAA_thermal", "module-2s3p", "AOA-AAA"),
        ("module_2s3p_AAA-BBB_electrical", "module-2s3p-electrical", "AAA-BBB"),
        ("resistive_2s3p_thermal", "resistive-2s3p", {}),
        ("bimmc_setupIV_III", "mmc-3-IV", "III"),
    ],
)
def test_built_in_models_have_the_reference_structure(cases, case, name, state):
    (entries,) = (each["equations"] for each in cases if each["name"] == case)
    model = structural.load_model(name).in_state(state)
    assert {e.name: ({*e.unknowns}, {*e.faults}) for e in model.equations} == {
        name: ({*entry["unknown"]}, {*entry["faults"]}) for name, entry in entries.items()
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_switch_states(cli, tmp_path, encoding):
    def undetectable(*options):
        return cli("structure", path, "--json", *options).json()[0]["undetectable"]

    path = saved(tmp_path, SWITCHED, encoding)
    assert undetectable() == ["f_2"]
    assert undetectable("--state", "S=1") == ["f_3"]
    assert undetectable("--active") == []


def test_a_faults_sets_come_with_their_state(cli):
    (found,) = cli("structure", "module", "--fault", "f_icell_2", "--count", 1, "--json").json()
    assert [(s["state"], len(s["equations"])) for s in found["sets"]] == [("AOA-AAA", 3)]


def test_which_sensor_a_bench_should_add(cli, tmp_path):
    bench = tmp_path / "bench.toml"
    bench.write_text('base = "virtual-mmc"\n[pack]\npack_voltage_sensor = false\n', "utf-8")
    (found,) = cli("structure", bench, "--sensors", "--json").json()
    assert found["sensors"][0]["unknown"] == "vout"
    assert "f_vcell_1" in found["sensors"][0]["isolated"]


def test_text_and_report(cli, tmp_path):
    page = tmp_path / "structure.html"
    options = ["--all-msos", "--smallest", "--sensors", "--fault", "f_1", "--report", page]
    outcome = cli("structure", saved(tmp_path, SWITCHED), *options)
    assert "indistinguishable: f_1, f_3" in outcome.out
    assert "1 MSO sets" in outcome.out
    text = page.read_text("utf-8")
    assert all(title in text for title in ("Isolability", "Decomposition", "Smallest MSO sets"))
    assert "<c>" not in text


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('{"equations": {\n"e1": }', "line 2"),
        ("[]", "one model"),
        ('{"equations": {"e": {}, "e": {}}}', "'e' is given twice"),
        ({"equations": {"e": {"unknwn": ["x"]}}}, "unknwn: unknown key"),
        ({"equations": {"e": {"unknown": "x"}}}, "list of names"),
        ({"equations": {"e": {"when": {"S": 2}}}}, "1 (closed)"),
        ({"equations": {"e": {"unknown": ["x"], "faults": ["x"]}}}, "one role"),
        ({"equations": {"e": {"unknown": ["z"], "expression": "x = 1"}}}, "agree"),
        ({"equations": {}, "rule": []}, "Did you mean rules"),
        ({"equations": {}, "rules": [{"S": 1}, {"S": 0}]}, "no setting"),
    ],
)
def test_a_bad_file_is_explained_and_the_others_are_done(cli, tmp_path, document, message):
    outcome = cli("structure", saved(tmp_path, document), "mmc-1", "--json")
    assert (outcome.code, len(outcome.json())) == (2, 1)
    assert "model.json" in outcome.err
    assert message in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["modul"], "module-2s3p"),
        (["module-9999s9p"], "at most"),
        (["module", "--state", "ABA-AAA"], "shorts"),
        (["module", "--state", "AS_1=1,BS_1=1"], "breaks the rules"),
        (["module", "--fault", "f_none"], "no fault"),
        (["mmc", "--all-msos", "--limit", 10], "limit of 10 sets"),
    ],
)
def test_refusals(cli, arguments, message):
    outcome = cli("structure", *arguments)
    assert outcome.code == 2
    assert message in outcome.err
