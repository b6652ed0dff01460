"""One MSO set of any model, as a residual that can be run on signals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from diagnosis.residual.program import Program, Variables, states_of, step_matrix
from diagnosis.residual.sequence import order
from diagnosis.structural import Equation, Model, Mso
from recordings import InputError
from recordings.model import Array

_PREVIOUS, _STEP = "{}__previous", "step__s"


class Residual:
    """Sets one equation aside, solves the others with the faults at zero, and evaluates that one.

    States are integrated with each row's inputs held until the next. A state that the set does
    not allow to be integrated is differentiated, by a backward difference.
    """

    def __init__(self, model: Model, equations: Mso | Iterable[str]) -> None:
        names = list(equations.equations if isinstance(equations, Mso) else equations)
        if strangers := set(names) - {equation.name for equation in model.equations}:
            raise InputError(f"{model.name} has no equation {min(strangers)!r}. Check the set.")
        chosen = [model[name] for name in dict.fromkeys(names)]
        self.mso = Mso.of(chosen)
        self.inputs = tuple(dict.fromkeys(x for e in chosen for x in (*e.known, *e.parameters)))
        """The signals and parameters that `run` needs."""
        _check_is_mso(chosen, self.mso)

        self.differentiated = _hard_states(chosen)
        chosen = [_differenced(e) if _state(e) in self.differentiated else e for e in chosen]
        states = states_of(chosen)
        self.states = tuple(states)
        known = [*self.inputs, *map(_PREVIOUS.format, self.differentiated), _STEP]
        self._program = Program(chosen, Variables(known, states, ()), self.differentiated)

    def run(
        self,
        time_s: ArrayLike,
        values: Mapping[str, ArrayLike],
        initial: Mapping[str, float] | None = None,
    ) -> Array:
        """The residual at each time, as its equation's left side less its right.

        `values` gives each of the `inputs`, and each switch of the requirement, as a number or a
        value per row. States start from `initial`, or 0. Where the switches do not meet the
        requirement or a value is missing, the residual is NaN and the states stand still.
        """
        times = np.asarray(time_s, dtype=float)
        if times.ndim != 1 or not (np.diff(times) > 0).all():
            raise InputError("time_s should be a list of times that rise from row to row.")
        if strangers := set(initial or ()) - set(self.states):
            raise InputError(f"{min(strangers)} is not one of the states {self.states}.")
        inputs = _columns(self.inputs, values, len(times))
        closed = _columns(list(self.mso.requirement), values, len(times)) != 0
        valid = (closed == list(self.mso.requirement.values())).all(1) & np.isfinite(inputs).all(1)

        residual = np.full(len(times), math.nan)
        states = np.array([(initial or {}).get(name, 0.0) for name in self.states], dtype=float)
        steps_s = np.diff(times, prepend=math.nan, append=times[-1:])
        previous, last_row = np.full(len(self.differentiated), math.nan), -1
        for row in np.flatnonzero(valid).tolist():
            step_s = steps_s[row] if row == last_row + 1 else math.nan
            known = [*inputs[row].tolist(), *previous.tolist(), float(step_s)]
            try:
                table, previous = self._program.evaluate(known, states.tolist())
            except (ArithmeticError, ValueError):  # As when it divides by a current of zero.
                continue
            residual[row], last_row = table[0, 0], row
            if np.isfinite(table[1:]).all():
                states += step_matrix(table[1:, 1:], steps_s[row + 1]) @ table[1:, 0]
        return residual

    @staticmethod
    def threshold(healthy: ArrayLike, margin: float = 7.0) -> float:
        """For the residual's magnitude, from a healthy run of it: `margin` standard deviations
        beyond its mean, and beyond anything that it reached."""
        values = np.asarray(healthy, dtype=float)
        if len(values := values[np.isfinite(values)]) < 10:
            raise InputError(
                "a threshold needs at least 10 healthy rows that meet the requirement."
            )
        return float(max(abs(values.mean()) + margin * values.std(), 1.2 * abs(values).max()))


def _check_is_mso(equations: Sequence[Equation], mso: Mso) -> None:
    for equation in equations:
        if any(mso.requirement[switch] != closed for switch, closed in equation.when.items()):
            raise InputError(f"equation {equation.name!r} cannot hold together with the others.")
    sequence = order({equation.name: set(equation.unknowns) for equation in equations})
    if len(sequence.spare) != 1 or sequence.unsolved:
        raise InputError(
            "these equations are not an MSO set, which has one equation more than its unknowns "
            "need. Take one from smallest_msos or all_msos."
        )


def _state(equation: Equation) -> str | None:
    return equation.derivative[1] if equation.derivative else None


def _hard_states(equations: Sequence[Equation]) -> tuple[str, ...]:
    """Those that must be differentiated, after as many as possible have been given to integrate."""
    states, integrated = states_of(equations), set()
    for state in states:
        trial = {*integrated, state}
        incidence = {
            each.name: set(each.unknowns) - trial for each in equations if _state(each) not in trial
        }
        if len(order(incidence).spare) == 1:
            integrated.add(state)
    return tuple(state for state in states if state not in integrated)


def _differenced(equation: Equation) -> Equation:
    assert equation.derivative
    rate, state = equation.derivative
    return Equation.parse(equation.name, f"{rate} = ({state} - {_PREVIOUS.format(state)})/{_STEP}")


def _columns(names: Sequence[str], values: Mapping[str, ArrayLike], rows: int) -> Array:
    if missing := [name for name in names if name not in values]:
        raise InputError(f"the residual needs {', '.join(missing)}. Add them to its values.")
    table = np.empty((rows, len(names)))
    for index, name in enumerate(names):
        try:
            table[:, index] = values[name]
        except (TypeError, ValueError):
            raise InputError(f"{name} should be a number, or {rows} of them.") from None
    return table
