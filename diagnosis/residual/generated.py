"""One MSO set of any model, as a residual that can be run on signals."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from diagnosis.residual.program import Program, Variables, states_of, step_matrix
from diagnosis.residual.sequence import order
from diagnosis.structural import Equation, Model, Mso
from recordings import InputError
from recordings.model import Array

_PREVIOUS, _STEP = "{}__previous", "step__s"
_NO_TIME_S = 1e-9


class Residual:
    """One MSO set of a model, as a residual that can be run on signals.

    It sets one equation aside, solves the others with the faults at zero, and evaluates that one.
    States are integrated with each row's inputs held until the next. A set that cannot be solved
    without differentiating a signal takes backward differences instead, and has no first value.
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

        states = states_of(chosen)
        self.states = tuple(states)
        self.differentiates = not _can_integrate(chosen, states)
        known = list(self.inputs)
        if self.differentiates:
            chosen, states = [_differenced(e) if e.derivative else e for e in chosen], {}
            known += [_STEP, *map(_PREVIOUS.format, self.states)]
        self._program = Program(chosen, Variables(known, states, self.mso.faults), self.states)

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
        steps_s = np.diff(times, prepend=math.nan, append=times[-1:]).tolist()
        for row in np.flatnonzero(valid).tolist():
            with suppress(ArithmeticError, ValueError):  # As when it divides by a current of zero.
                if self.differentiates:
                    follows = row > 0 and valid[row - 1]
                    known = [*inputs[row].tolist(), steps_s[row] if follows else _NO_TIME_S]
                    table, states = self._program.evaluate([*known, *states.tolist()], [])
                    residual[row] = table[0, 0] if follows else math.nan
                else:
                    table, _ = self._program.evaluate(inputs[row].tolist(), states.tolist())
                    residual[row] = table[0, 0]
                    stepper = step_matrix(table[1:, 1 : len(table)], steps_s[row + 1])
                    states += np.nan_to_num(stepper @ table[1:, 0])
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


def _can_integrate(equations: Sequence[Equation], states: Mapping[str, str]) -> bool:
    algebraic = {e.name: set(e.unknowns) - set(states) for e in equations if not e.derivative}
    return len(order(algebraic).spare) == 1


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
