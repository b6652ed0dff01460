import numpy as np
import pytest

from diagnosis.residual import Residual
from diagnosis.structural import (
    Equation,
    Model,
    all_msos,
    converter_arm,
    reconfigurable_module,
    smallest_msos,
)
from recordings import InputError

RO, RP, CP, OCV = 1.2e-3, 692e-6, 1.52, 4.07
NOMINAL = {"Ro_1_nom": RO, "Rp_1_nom": RP, "Cp_1_nom": CP, "vocv_1_nom": OCV, "inserted_1": 1}
TIME_S = np.arange(201) * 1e-4


def model_of(*texts, **roles):
    return Model([Equation.parse(f"e{n}", text, **roles) for n, text in enumerate(texts, 1)])


def whole(model):
    return Residual(model, [equation.name for equation in model.equations])


def smallest(model, fault):
    return Residual(model, smallest_msos(model, fault)[0])


@pytest.mark.parametrize("sign", [1, -1])
def test_residual_2_has_the_gains_of_the_circuit(sign):
    residual = smallest(converter_arm(1, "I"), "f_iout")
    r = residual.run(TIME_S, {**NOMINAL, "s_1": sign, "y_vcell_1": OCV, "y_iout": 1.0})
    assert residual.states == ("vp_1",)
    assert sign * r[[0, 10, -1]] * 1e3 == pytest.approx([-1.200, -1.625, -1.892], abs=5e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_residual_4_has_gain_one(sign):
    residual = smallest(converter_arm(1, "III"), "f_iout")
    values = {"inserted_1": 1, "s_1": sign, "y_iout": [7, 8, 7], "y_icell_1": [7 * sign] * 3}
    values["y_icell_1"][2] += 1
    # Ours is the paper's times -s, since it evaluates icell = s iout.
    assert list(-sign * residual.run([0, 1, 2], values)) == [0, 1, -sign]


def test_residual_6_has_gain_one_in_every_mode():
    residual = smallest(converter_arm(1, "I", second_sensor=True), "f_iout")
    r = residual.run([0, 1, 2], {"y_iout": [5, 6, 5], "y_extra": [5, 5, 6]})
    assert not residual.mso.requirement
    assert list(r * r[1]) == [0, 1, -1]


def test_the_smallest_set_for_a_leak_is_its_rows_current_balance():
    model = reconfigurable_module()
    residual = Residual(model, smallest_msos(model, "f_ibypoff_2", state="AAA-AAA")[0])
    values = {"y_itot": -6.0, "y_icell_1": -2.4, "y_icell_2": -2.3, "y_icell_3": -2.4}
    switches = {**model.setting("AAA-AAA"), "AS_3": [1, 0]}
    r = residual.run([0, 1], values | switches)
    assert r[0] == pytest.approx(1.1)
    assert np.isnan(r[1])


def test_every_set_of_an_arm_is_zero_on_a_healthy_one():
    vp = RP * 30 * (1 - np.exp(-TIME_S / (RP * CP)))
    vcell = OCV + vp + RO * 30
    values = {"s_1": 1, "y_iout": 30, "y_icell_1": 30, "y_vcell_1": vcell, "y_vout": vcell}
    model = converter_arm(1, "IV").in_state("I")
    sets = list(all_msos(model))
    assert len(sets) == 6
    for mso in sets:
        assert abs(Residual(model, mso).run(TIME_S, NOMINAL | values)).max() < 1e-6


def test_coupled_states_are_integrated_together():
    spring = model_of("dx = v", "dv = -x", "dx = d(x)/dt", "dv = d(v)/dt", "y_x = x + f_x")
    time_s = np.arange(400) * 0.05
    r = whole(spring).run(time_s, {"y_x": np.cos(time_s) + (time_s > 15)}, initial={"x": 1})
    np.testing.assert_allclose(r, time_s > 15, atol=1e-3)


def test_a_step_far_longer_than_the_dynamics_settles():
    lag = model_of("dx = 1000*(y_u - x)", "dx = d(x)/dt", "y_x = x + f_x")
    assert abs(whole(lag).run(np.arange(5.0), {"y_u": 2, "y_x": 2})[2:]).max() < 1e-4


def test_nonlinear_loops_are_solved():
    loop = model_of("a^3 + b = y_1", "a - exp(b) = y_2", "a + 2*b + f_3 = y_3")
    a, b = 1.7, 0.4
    values = {"y_1": a**3 + b, "y_2": a - np.exp(b), "y_3": [a + 2 * b, a + 2 * b + 0.5]}
    healthy, faulty = whole(loop).run([0, 1], values)
    assert abs(healthy) < 1e-9 < 0.1 < abs(faulty)


def test_a_state_that_cannot_be_integrated_is_differentiated():
    tanks = model_of("da + db = y_u + f_u", "da = d(a)/dt", "db = d(b)/dt", "y_a = a", "y_b = b")
    residual, time_s = whole(tanks), np.arange(6.0)
    r = residual.run(time_s, {"y_u": 5 + (time_s > 3), "y_a": 2 * time_s, "y_b": 3 * time_s})
    assert residual.differentiates
    assert np.isnan(r[0])
    assert r[1:] == pytest.approx([0, 0, 0, -1, -1])


def test_names_that_python_reserves_or_that_the_code_uses_are_harmless():
    model = model_of("y_a = math*v0", "y_b = math", "y_c = v0 + f_c")
    assert whole(model).run([0], {"y_a": 6, "y_b": 2, "y_c": 3}) == 0


def test_a_row_that_cannot_be_computed_is_nan():
    model = model_of("y_a = x + log(y_b)", "y_c = x + f_c")
    r = whole(model).run([0, 1], {"y_a": 2, "y_b": [-1, 1], "y_c": 2})
    assert np.isnan(r[0])
    assert r[1] == 0


def test_a_threshold_lies_clear_of_healthy_noise():
    healthy = np.random.default_rng(0).normal(0.5, 0.1, 2000)
    assert Residual.threshold([*healthy, np.nan]) == pytest.approx(1.2, abs=0.03)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda m: Residual(m, ["e1"]), "not an MSO set"),
        (lambda m: Residual(m, ["e1", "e2", "e3"]), "not an MSO set"),
        (lambda m: Residual(m, ["e1", "e9"]), "no equation 'e9'"),
        (lambda m: Residual(m, ["e1", "e2"]).run([0], {"y_a": 1}), "needs y_b"),
        (lambda m: Residual(m, ["e1", "e2"]).run([0], {"y_a": 1, "y_b": [1, 2]}), "y_b should"),
        (lambda m: Residual(m, ["e1", "e2"]).run([1, 0], {"y_a": 1, "y_b": 1}), "rise"),
    ],
)
def test_misuse_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(model_of("y_a = x", "y_b = x", "y_c = x"))
