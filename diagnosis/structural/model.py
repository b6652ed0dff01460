"""A structural model: which variables occur in which equations, and when each equation holds."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from diagnosis.structural import expressions
from diagnosis.structural.switches import Rules, Setting, meets, setting_of
from diagnosis.verdicts import Candidate
from recordings import InputError, Layout

State = Setting | Sequence[int] | str
"""Switch positions by name; for a built-in model also a bench's state, as codes or `AOA-BBB`."""


@dataclass(frozen=True)
class Equation:
    """One equation of a structural model: which unknowns, faults and signals occur in it."""

    name: str
    unknowns: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    """Measured or commanded signals."""
    parameters: tuple[str, ...] = ()
    when: Setting = field(default_factory=dict, hash=False)
    """The switch positions that it needs in order to hold."""
    expression: str | None = None
    derivative: tuple[str, str] | None = None
    """`("dx", "x")`, if all that it says is that `dx` is the time derivative of `x`."""

    @classmethod
    def parse(
        cls,
        name: str,
        text: str,
        when: Setting | None = None,
        *,
        faults: Collection[str] = (),
        known: Collection[str] = (),
        parameters: Collection[str] = (),
    ) -> Equation:
        """Read `v = Em + Ro*i` or `dx = d(x)/dt`.

        Besides the names listed, `f_*` is a fault, `y_*` a known signal and `*_nom` a parameter.
        Every other name is an unknown.
        """
        derivative = expressions.derivative_in(text)
        try:
            variables = derivative or expressions.names_in(text)
        except InputError as error:
            raise InputError(f"equation {name!r}: {error}") from None

        def role(variable: str) -> str:
            listed = {"faults": faults, "known": known, "parameters": parameters}
            for role, names in listed.items():
                if variable in names:
                    return role
            by_prefix = {"f_": "faults", "y_": "known"}.get(variable[:2])
            return by_prefix or ("parameters" if variable.endswith("_nom") else "unknowns")

        roles: dict[str, Any] = {}
        for variable in variables:
            roles.setdefault(role(variable), []).append(variable)
        roles = {role: tuple(names) for role, names in roles.items()}
        return cls(name, **roles, when=when or {}, expression=text, derivative=derivative)

    def to_sympy(self) -> Any:
        """The expression that is zero, in plain symbols."""
        if self.expression is None or self.derivative:
            raise InputError(f"equation {self.name!r} has no algebraic expression. Give it one.")
        return expressions.to_sympy(self.expression)


class Reading(NamedTuple):
    """Where a recording holds a known signal: a field of `Signals`, and its column from 0."""

    signal: str
    column: int | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """Equations, and the rules for the switches that they mention.

    A fault `f` given in several equations is moved to one of its own, `x_f = f`.
    """

    equations: Sequence[Equation]
    rules: Sequence[Setting] = ()
    """A legal setting agrees with each rule on at least one switch."""
    usual: Setting = field(default_factory=dict)
    """The positions preferred where there is a choice. Open, if not given."""
    name: str = "model"
    measurable: Sequence[str] = ()
    """The unknowns that a sensor could be added to. If none is given, any."""
    layout: Layout | None = None
    """Of a built-in model, as are the next two."""
    candidates: Mapping[str, Candidate] = field(default_factory=dict)
    """What each fault is called on the bench."""
    readings: Mapping[str, Reading] = field(default_factory=dict)

    def __post_init__(self) -> None:
        equations = tuple(self.equations)
        _check_names(equations)
        object.__setattr__(self, "equations", _one_equation_a_fault(equations))

    def __getitem__(self, name: str) -> Equation:
        return self._by_name[name]

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.equations)} equations, {len(self.faults)} faults>"

    @cached_property
    def _by_name(self) -> dict[str, Equation]:
        return {equation.name: equation for equation in self.equations}

    @cached_property
    def unknowns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(x for equation in self.equations for x in equation.unknowns))

    @cached_property
    def faults(self) -> Mapping[str, str]:
        """Each fault, with the name of its equation."""
        return {fault: equation.name for equation in self.equations for fault in equation.faults}

    @cached_property
    def switches(self) -> Setting:
        """Each switch, with its usual position."""
        mentions = [self.usual, *(equation.when for equation in self.equations), *self.rules]
        return {name: bool(self.usual.get(name)) for setting in mentions for name in setting}

    @cached_property
    def legal(self) -> Rules:
        return Rules(self.switches, self.rules)

    def setting(self, state: State) -> Setting:
        """The position of every switch. Those left out are put as usual, if the rules allow."""
        if not isinstance(state, Mapping):
            if self.layout is None:
                raise InputError(f"{self.name}: give the switches by name, as in {{'S1': True}}.")
            codes = self.layout.circuit.parse_state(state) if isinstance(state, str) else state
            state = setting_of(codes, self.layout)
        if strangers := sorted(state.keys() - self.switches.keys()):
            raise InputError(
                f"{self.name} has no switch {strangers[0]!r}. "
                f"Its switches are: {', '.join(self.switches) or 'none'}."
            )
        setting = self.legal.complete({name: bool(closed) for name, closed in state.items()})
        if setting is None:
            raise InputError(f"{self.name}: that switch state breaks the rules. Choose another.")
        return setting

    def in_state(self, state: State) -> Model:
        """The model without switches that is left in one state."""
        setting = self.setting(state)
        kept = [
            replace(equation, when={}) if equation.when else equation
            for equation in self.equations
            if meets(setting, equation.when)
        ]
        return replace(self, equations=kept, rules=(), usual={})

    def with_sensors(self, unknowns: Iterable[str]) -> Model:
        """Measure these too, each with a fault. A second sensor on `x` is called `x_b`."""
        equations = list(self.equations)
        taken = {*self._by_name, *self.faults}
        for unknown in unknowns:
            if unknown not in self.unknowns:
                raise InputError(f"{self.name} has no unknown {unknown!r} to measure.")
            label, copies = unknown, 1
            while {f"e_{label}", f"f_{label}"} & taken:
                copies += 1
                label = f"{unknown}_b" if copies == 2 else f"{unknown}_b{copies - 1}"
            taken.add(f"e_{label}")
            text = f"y_{label} = {unknown} + f_{label}"
            equations.append(
                Equation(f"e_{label}", (unknown,), (f"f_{label}",), (f"y_{label}",), (), {}, text)
            )
        return replace(self, equations=equations)

    def equation_of(self, fault: str) -> Equation:
        """Return the equation in which a fault occurs."""
        if fault not in self.faults:
            some = ", ".join(list(self.faults)[:5]) or "none"
            raise InputError(f"{self.name} has no fault {fault!r}. Its faults begin: {some}.")
        return self[self.faults[fault]]


def _check_names(equations: Sequence[Equation]) -> None:
    for name, count in Counter(equation.name for equation in equations).items():
        if count > 1:
            raise InputError(f"{count} equations are called {name!r}. Give each its own name.")


def _one_equation_a_fault(equations: Sequence[Equation]) -> Sequence[Equation]:
    counts = Counter(fault for equation in equations for fault in set(equation.faults))
    shared = [fault for fault, count in counts.items() if count > 1]
    if not shared:
        return equations
    taken = {name for equation in equations for name in (equation.name, *equation.unknowns)}
    stand_ins = {}
    for fault in sorted(shared):
        name = f"x_{fault}"
        while name in taken:
            name += "_"
        taken.add(name)
        stand_ins[fault] = name

    def rewrite(equation: Equation) -> Equation:
        text = equation.expression
        return replace(
            equation,
            unknowns=(
                *equation.unknowns,
                *(stand_ins[f] for f in equation.faults if counts[f] > 1),
            ),
            faults=tuple(fault for fault in equation.faults if counts[fault] == 1),
            expression=text and re.sub(r"\w+", lambda word: stand_ins.get(word[0], word[0]), text),
        )

    own = [Equation(x, (x,), (f,), expression=f"{x} = {f}") for f, x in stand_ins.items()]
    return (*map(rewrite, equations), *own)
