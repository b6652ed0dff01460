from math import comb

import pytest
import sympy

from diagnosis import structural
from diagnosis.structural import Equation, Model, SearchLimit, msos
from recordings import InputError


def model_of(*rows):
    return Model([Equation(f"e{i}", tuple(row), (f"f{i}",)) for i, row in enumerate(rows)])


def test_a_long_chain():
    model = model_of(["x0"], *([f"x{i}", f"x{i + 1}"] for i in range(5000)), ["x5000"], ["x0"])
    assert sorted(map(len, structural.isolability(model).classes)) == [1, 1, 5001]
    assert sorted(map(len, structural.all_msos(model))) == [2, 5002, 5002]
    assert len(structural.smallest_for_each_fault(model)["f7"]) == 5002


def test_many_components():
    assert len(structural.all_msos(model_of(*([f"x{i // 3}"] for i in range(600))))) == 600


def test_few_sets_at_a_high_redundancy():
    sensors = [[f"x{i}"] for i in range(25)]
    links = [[f"x{i}", f"x{i + 1}"] for i in range(24)]
    assert len(structural.all_msos(model_of(*sensors, *links))) == comb(25, 2)


def test_the_limit_on_sets():
    model = model_of(*["xyz"] * 10)
    assert len(structural.all_msos(model, limit=210)) == comb(10, 4)
    with pytest.raises(SearchLimit, match="limit of 209 sets"):
        structural.all_msos(model, limit=209)


def test_the_limit_on_work(monkeypatch):
    monkeypatch.setattr(msos, "MAX_IDLE_STEPS", 100)
    with pytest.raises(SearchLimit, match="100 steps"):
        structural.all_msos(model_of(*["x"] * 60))


def test_too_many_switch_states():
    with pytest.raises(SearchLimit, match="switch states"):
        structural.active_isolability(structural.converter_arm(200))


def test_a_fault_in_several_equations_gets_its_own():
    texts = ["y_1 = x + f_a", "y_2 = x + f_a", "y_3 = x + f_b"]
    model = Model([Equation.parse(f"e{i}", text) for i, text in enumerate(texts)])
    assert model.faults == {"f_b": "e2", "f_a": "x_f_a"}
    assert model["e0"].to_sympy() == sympy.sympify("y_1 - x - x_f_a")
    assert len(structural.smallest_msos(model, "f_a")[0]) == 3


def test_names_that_sympy_reserves_are_plain_symbols():
    equation = Equation.parse("e", "E = I*S^2 + exp(-N)", parameters=["S"])
    e, i, s, n = sympy.symbols("E I S N")
    assert (equation.unknowns, equation.parameters) == (("E", "I", "N"), ("S",))
    assert equation.to_sympy() == e - i * s**2 - sympy.exp(-n)


@pytest.mark.parametrize("text", ["x = open('a')", "x = a.b", "x = y = z", "x = 'a'", "x +", ""])
def test_only_arithmetic_is_accepted(text):
    with pytest.raises(InputError, match="equation 'e1'"):
        Equation.parse("e1", text)
