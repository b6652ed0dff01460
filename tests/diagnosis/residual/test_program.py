import numpy as np
import pytest

from diagnosis.residual.program import Program, Variables, states_of
from diagnosis.structural import decompose, reconfigurable_module

MODEL = reconfigurable_module()


@pytest.mark.parametrize("state", ["AAA-AAA", "AOA-BBB", "OBO-OOA"])
def test_there_is_a_residual_for_each_redundancy_and_its_slopes_are_true(state):
    equations = MODEL.in_state(state).equations
    states, faults = states_of(equations), list(MODEL.faults)
    known = sorted({name for each in MODEL.equations for name in each.known + each.parameters})
    program = Program(equations, Variables([*known, *faults], states, faults))
    random = np.random.default_rng(0)
    values = np.r_[random.uniform(1, 2, len(known)), np.zeros(len(faults))]
    point = np.r_[values, random.uniform(1, 2, len(states))]

    def table(at):
        return program.evaluate(at[: len(values)].tolist(), at[len(values) :].tolist())[0]

    varied = [*range(len(values), len(point)), *range(len(known), len(values))]
    nudges = 1e-6 * np.eye(len(point))[varied]
    differences = [(table(point + nudge) - table(point - nudge))[:, 0] / 2e-6 for nudge in nudges]
    np.testing.assert_allclose(table(point)[:, 1:], np.transpose(differences), atol=1e-6)
    assert len(program.residuals) == decompose(MODEL, state).redundancy == 19
