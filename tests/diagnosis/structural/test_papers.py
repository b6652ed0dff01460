"""The results of Schmid et al. (2021) and Hashemniya et al. (2023), from the built-in models."""

import pytest

from diagnosis import Candidate, structural
from diagnosis.structural import Equation, Model
from diagnosis.structural.switches import state_of
from recordings import FAULT_KINDS, Layout
from recordings.layout import legal_states

MODULE = structural.reconfigurable_module()
ONE_CLASS = ["f_Rbn_3", "f_Rbn_6", "f_Rbp_1", "f_Rbp_4", "f_vtot"]
INSEPARABLE = [ONE_CLASS, ["f_Rbp_3", "f_Rcon_3"], ["f_Rbp_6", "f_Rcon_6"]]


def test_counts():
    assert sum(not equation.derivative for equation in MODULE.equations) == 177
    assert len(MODULE.faults) == len(set(MODULE.candidates.values())) == 86
    assert len(structural.reconfigurable_module(resistive=True).faults) == 74


def test_the_rules_allow_the_147_states_of_the_bench():
    states = [state_of(setting, MODULE.layout) for setting in MODULE.legal.settings({})]
    assert len(states) == 147
    assert sorted(states) == sorted(legal_states(MODULE.layout))


def test_switching_detects_every_fault():
    assert len(structural.isolability(MODULE).undetectable) == 12
    active = structural.active_isolability(MODULE)
    assert (active.undetectable, active.indistinguishable) == ([], INSEPARABLE)


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_example_iv_1(method):
    model = Model(
        [
            Equation.parse(f"e{number}", text, when, known=["a", "b"])
            for number, (text, when) in enumerate(
                [
                    ("x1^2 + 2*x2 + a", {}),
                    ("x2 + 4*x3 - b", {"S1": True}),
                    ("x1 + x3 - b", {"S1": False}),
                    ("x1 + x2^3 + a/2", {"S2": True}),
                    ("x1 + x3^2 + 2*a", {"S2": False}),
                    ("x2 - y_2 - f_x2", {}),
                    ("x3 - y_3 - f_x3", {}),
                ],
                1,
            )
        ]
    )
    found = structural.smallest_msos(model, "f_x3", 2, method=method)
    assert {mso.equations: mso.requirement for mso in found} == {
        ("e3", "e5", "e7"): {"S1": False, "S2": False},
        ("e2", "e6", "e7"): {"S1": True},
    }
    assert method == "exact" or found[0].equations == ("e3", "e5", "e7")


def test_sizes_of_the_smallest_sets():
    by_place = {
        **dict.fromkeys(["icell", "iactoff"], (3, 3, 3)),
        **dict.fromkeys(["vcell", "Em", "Cp", "Rp"], (7, 7, 7)),
        **dict.fromkeys(["Rcon", "Ract"], (20, 20, 21)),
        **{"Ro": (9, 9, 9), "Ts": (10, 10, 10), "ibypoff": (11, 11, 11)},
        **{"Rbp": (35, 20, 21), "Rbn": (20, 21, 35), "Rbyp": (35, 37, 39)},
    }
    expected = {f"f_{x}_{i + 1}": sizes[i % 3] for x, sizes in by_place.items() for i in range(6)}
    found = structural.smallest_for_each_fault(MODULE)
    assert {f: len(mso) for f, mso in found.items()} == expected | {"f_itot": 11, "f_vtot": 35}


@pytest.mark.parametrize(
    ("fault", "sizes"),
    [
        ("f_icell_2", [3, 9, 11]),
        ("f_Rp_2", [7, 9, 10]),
    ],
)
def test_next_smallest(fault, sizes):
    assert [len(mso) for mso in structural.smallest_msos(MODULE, fault, 3)] == sizes


@pytest.mark.parametrize(("fault", "size"), [("f_vcell_2", 7), ("f_ibypoff_2", 11)])
def test_greedy_search_on_the_module(fault, size):
    (mso,) = structural.smallest_msos(MODULE, fault, state="AAO-AAA", method="greedy")
    (exact,) = structural.smallest_msos(MODULE, fault, state="AAO-AAA")
    assert size <= len(exact) == len(mso)


def resistive(sensors, thermal):
    return structural.reconfigurable_module(thermal=thermal, resistive=True, sensors=sensors)


def test_published_sensor_set_without_the_thermal_model():
    voltages = tuple(f"vcell_{i}" for i in range(1, 7))
    assert (*voltages, "vtot", "vtot") in structural.minimal_sensor_sets(
        resistive([], thermal=False), [*voltages, "icell_1", "itot", "vtot"]
    )


@pytest.mark.parametrize("thermal", [False, True])
def test_sensor_sets_reach_the_best_isolability(thermal):
    def merged(sensors):
        return structural.isolability(resistive(sensors, thermal)).indistinguishable

    best = merged(resistive([], thermal).measurable * 2)
    published = ["Ts" if thermal else "vcell", "vtot", "vtot", "itot"]
    if thermal:
        assert ["f_Em_1", "f_Ract_1"] in merged(published)
        published.append("vcell")
    assert merged(published) == best


def table_ii(setup, n, inserted):
    classes = []
    for k in range(1, n + 1):
        group = [f"f_{x}_{k}" for x in ("Cp", "Ro", "Rp", "vocv")]
        if k > inserted or setup in ("I", "III"):
            group.append(f"f_vcell_{k}")
        if k == inserted == 1 and setup in ("I", "II"):
            group.append("f_iout")
        classes.append(sorted(group))
    return [] if inserted else ["f_iout"], sorted(classes)


@pytest.mark.parametrize("n", range(1, 7))
@pytest.mark.parametrize("setup", ["I", "II", "III", "IV"])
def test_table_ii(setup, n):
    model = structural.converter_arm(n, setup)
    found = [structural.isolability(model, state) for state in structural.arm_states(n)]
    expected = [table_ii(setup, n, inserted) for inserted in range(n + 1)]
    assert [(each.undetectable, each.indistinguishable) for each in found] == expected


def test_a_second_sensor_isolates_the_arm_current():
    found = structural.isolability(structural.converter_arm(2, "I", second_sensor=True), "IB")
    assert ["f_iout"] in found.classes


@pytest.mark.parametrize(
    "layout",
    [
        Layout(4, 2),
        Layout(4, 2, "crossover"),
        Layout(3, 2, topology="reconfigurable"),
        Layout(3, topology="converter-arm"),
    ],
)
def test_every_fault_and_signal_has_a_name_on_the_bench(layout):
    model = structural.model_for(layout)
    assert model.candidates.keys() == model.faults.keys()
    assert model.readings.keys() == {name for e in model.equations for name in e.known}
    for kind, location in model.candidates.values():
        assert layout.topology in FAULT_KINDS[kind].topologies
        assert 1 <= location <= FAULT_KINDS[kind].locations(layout)


def test_only_crossover_sensing_tells_the_wires_apart():
    def merged(sensing, **options):
        model = structural.series_parallel_pack(3, 2, sensing, **options)
        assert model.candidates["f_connection_2"] == Candidate("connection", 2)
        return structural.isolability(model)

    wires = ["f_connection_1", "f_connection_2"]
    assert merged("cell", pack_sensor=False).undetectable == wires
    assert wires in merged("cell").indistinguishable
    assert ["f_connection_1"] in merged("crossover").classes
