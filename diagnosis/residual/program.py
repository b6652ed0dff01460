"""Equations turned into a Python function: their residuals, and how faults move them.

The function is written once, as straight-line arithmetic. Derivatives are carried through it by the
chain rule, so sympy only ever differentiates one equation at a time.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg.lapack import dgesv

from diagnosis.residual.sequence import Block, order
from diagnosis.structural import Equation
from recordings import InputError
from recordings.model import Array

Term = float | str
"""A constant, or the code that gives a value."""

_NEWTON_STEPS = 50


class Variables(NamedTuple):
    """Every other symbol in the equations is an unknown."""

    known: Sequence[str]
    states: Mapping[str, str]
    faults: Sequence[str]
    """What slopes are wanted against. Each is zero, unless it is also known."""


def states_of(equations: Iterable[Equation]) -> dict[str, str]:
    """Each state, and its derivative."""
    return {each.derivative[1]: each.derivative[0] for each in equations if each.derivative}


class Program:
    """The residuals of some equations, with their states taken as known."""

    def __init__(
        self, equations: Iterable[Equation], variables: Variables, watched: Sequence[str] = ()
    ) -> None:
        forms = {each.name: _form(each) for each in equations if not each.derivative}
        given = {*variables.known, *variables.states, *variables.faults}
        # The simplest solve first: a current is then taken from a balance, not from Ohm's law.
        simplest = sorted(forms, key=lambda name: len(forms[name].symbols))
        sequence = order({name: set(forms[name].symbols) - given for name in simplest})
        writer = _Writer(variables)
        if sequence.unsolved:
            raise InputError(f"the equations do not give {min(sequence.unsolved)}. Add a sensor.")
        for block in sequence.blocks:
            writer.solve(block, [forms[name] for name in block.equations])

        self.residuals = {name: forms[name].symbols for name in sequence.spare}
        """The equation that each residual evaluates, and the symbols in it."""
        rows = [writer.evaluate(forms[name]) for name in sequence.spare]
        rows += [writer.look_up(derivative) for derivative in variables.states.values()]
        self._shape = len(rows), 1 + len(variables.states) + len(variables.faults)
        entries = {
            row * self._shape[1] + column: term
            for row, (value, gradient) in enumerate(rows)
            for column, term in {0: value, **gradient}.items()
        }
        self._places = np.array(list(entries), dtype=np.intp)
        outputs = [*entries.values(), *(writer.look_up(name)[0] for name in watched)]
        self._function = writer.function(outputs)

    def evaluate(self, known: Sequence[float], states: Sequence[float]) -> tuple[Array, Array]:
        """A table, and the watched unknowns, all without faults.

        The table's rows are the residuals, then the derivatives of the states. Its columns are
        their values, then their slopes against each state, then against each fault.
        """
        outputs = np.array(self._function(*known, *states))
        table = np.zeros(self._shape)
        table.ravel()[self._places] = outputs[: len(self._places)]
        return table, outputs[len(self._places) :]


def step_matrix(slopes: Array, step_s: float) -> Array:
    """Multiplies the states' derivatives to give their change over a step with the inputs held.

    It is a Padé approximation of the exact answer for linear dynamics, and stable at any step.
    """
    one, z = np.eye(len(slopes)), slopes * step_s
    return dgesv(one + (z / 6 - 2 / 3 * one) @ z, step_s * (one - z / 6))[2] if len(z) else z


class _Form(NamedTuple):
    """An equation as code, in which `{0}`, `{1}`, ... stand for its symbols."""

    symbols: tuple[str, ...]
    code: str
    slopes: tuple[Term, ...]
    linear: tuple[bool, ...]


@cache
def _form(equation: Equation) -> _Form:
    expression = equation.to_sympy()
    symbols = sorted(expression.free_symbols, key=str)
    slots = tuple(sympy.Symbol(f"slot{index}", real=True) for index in range(len(symbols)))
    shape = expression.xreplace(dict(zip(symbols, slots, strict=True)))
    return _Form(tuple(map(str, symbols)), *_differentiate(shape, slots))


@cache
def _differentiate(
    shape: sympy.Expr, slots: tuple[sympy.Symbol, ...]
) -> tuple[str, tuple[Term, ...], tuple[bool, ...]]:
    """Cached apart from `_form`, since every cell's equations have the same shapes."""
    slopes = [shape.diff(slot) for slot in slots]
    return (
        _code(shape),
        tuple(float(slope) if slope.is_number else _code(slope) for slope in slopes),
        tuple(not slope.has(slot) for slope, slot in zip(slopes, slots, strict=True)),
    )


def _code(expression: sympy.Expr) -> str:
    return re.sub(r"slot(\d+)", r"{\1}", sympy.pycode(expression))


class _Writer:
    """Collects the function's lines. No name from the model reaches the code."""

    def __init__(self, variables: Variables) -> None:
        self._lines: list[str] = []
        self._arguments = {
            name: f"a{index}" for index, name in enumerate([*variables.known, *variables.states])
        }
        self._values = dict.fromkeys(variables.faults, "0.0") | self._arguments
        self._gradients: dict[str, dict[int, Term]] = {
            name: {column: 1.0}
            for column, name in enumerate([*variables.states, *variables.faults], 1)
        }

    def look_up(self, name: str) -> tuple[Term, dict[int, Term]]:
        return self._values[name], self._gradients.get(name, {})

    def evaluate(self, form: _Form) -> tuple[Term, dict[int, Term]]:
        return self._fill(form.code, form), self._gradient(form)

    def solve(self, block: Block, forms: Sequence[_Form]) -> None:
        form, unknown = forms[0], block.unknowns[0]
        if len(forms) > 1 or not form.linear[form.symbols.index(unknown)]:
            self._solve_by_newton(block.unknowns, forms)
            return
        self._values[unknown] = "0.0"
        slope = self._slope(form, unknown)
        factor = -1 / slope if isinstance(slope, float) else self._store(f"-1 / {slope}")
        self._values[unknown] = str(self._store(_times(factor, self._fill(form.code, form))))
        self._gradients[unknown] = {
            column: self._store(_times(factor, term))
            for column, term in self._gradient(form).items()
        }

    def function(self, outputs: Iterable[Term]) -> Callable[..., list[float]]:
        head = f"def program({', '.join(self._arguments.values())}):"
        tail = f"return [{', '.join(map(str, outputs))}]"
        scope: dict[str, Any] = {"math": math, "newton": _newton}
        exec("\n    ".join([head, *self._lines, tail]), scope)
        return scope["program"]

    def _solve_by_newton(self, unknowns: Sequence[str], forms: Sequence[_Form]) -> None:
        names = [f"z{len(self._lines)}_{index}" for index in range(len(unknowns))]
        self._values |= dict(zip(unknowns, names, strict=True))
        errors = _listed(self._fill(form.code, form) for form in forms)
        slopes = _listed(_listed(self._slope(form, name) for name in unknowns) for form in forms)
        system = f"lambda {', '.join(names)}: ({errors}, {slopes})"
        self._lines.append(f"{_listed(names)}, inverse = newton({system}, {len(names)})")

        gradients = [self._gradient(form) for form in forms]
        if columns := sorted(set().union(*gradients)):
            pushes = _listed(_listed(row.get(c, 0.0) for c in columns) for row in gradients)
            moves = self._store(f"(-inverse @ {pushes}).tolist()")
            for row, name in enumerate(unknowns):
                self._gradients[name] = {c: f"{moves}[{row}][{k}]" for k, c in enumerate(columns)}

    def _gradient(self, form: _Form) -> dict[int, Term]:
        """Of the equation, through all that has been solved before it."""
        parts: dict[int, list[Term]] = {}
        for name in form.symbols:
            if gradient := self._gradients.get(name):
                slope = self._store(self._slope(form, name))
                for column, term in gradient.items():
                    parts.setdefault(column, []).append(_times(slope, term))
        sums = {column: _plus(terms) for column, terms in parts.items()}
        return {column: term for column, term in sums.items() if term != 0}

    def _slope(self, form: _Form, name: str) -> Term:
        slope = form.slopes[form.symbols.index(name)] if name in form.symbols else 0.0
        return slope if isinstance(slope, float) else self._fill(slope, form)

    def _fill(self, code: str, form: _Form) -> str:
        return f"({code.format(*(self._values[name] for name in form.symbols))})"

    def _store(self, term: Term) -> Term:
        if isinstance(term, float) or term.isidentifier():
            return term
        self._lines.append(f"v{len(self._lines)} = {term}")
        return f"v{len(self._lines) - 1}"


def _times(factor: Term, term: Term) -> Term:
    if isinstance(factor, float) and isinstance(term, float):
        return factor * term
    return term if factor == 1 else factor if term == 1 else f"{factor} * {term}"


def _plus(terms: Sequence[Term]) -> Term:
    if all(isinstance(term, float) for term in terms):
        return sum(map(float, terms))
    return terms[0] if len(terms) == 1 else f"({' + '.join(map(str, terms))})"


def _listed(terms: Iterable[Term]) -> str:
    return f"[{', '.join(map(str, terms))}]"


def _newton(system: Callable[..., tuple[Any, Any]], size: int) -> tuple[list[float], Array]:
    """A root, and the inverse of the slopes there. NaN if none is found."""
    point = np.linspace(1.0, 1.5, size)  # Unequal, since a symmetric start is often singular.
    for _ in range(_NEWTON_STEPS):
        errors, slopes = system(*point.tolist())
        inverse = np.linalg.inv(slopes)
        step = inverse @ errors
        point -= step
        if np.abs(step).max() <= 1e-10 * (1 + np.abs(point).max()):
            return point.tolist(), inverse
    return [math.nan] * size, inverse
