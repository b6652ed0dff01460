"""The Dulmage-Mendelsohn decomposition, and which faults can be detected and told apart."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from diagnosis.structural.graph import Matching, rows_of
from diagnosis.structural.limits import SearchLimit
from diagnosis.structural.model import Model, State
from diagnosis.structural.switches import Setting, meets

MAX_STATE_WORK = 5_000_000
"""Switch states times equations, in an analysis over every state."""


@dataclass(frozen=True)
class Decomposition:
    """A Dulmage-Mendelsohn decomposition of a model's equations, by name."""

    underdetermined: tuple[str, ...]
    just_determined: tuple[str, ...]
    classes: tuple[tuple[str, ...], ...]
    """The overdetermined part. Remove one equation of a class, and the rest leave that part."""
    matching: Mapping[str, str]
    """One maximum matching: equation to the unknown that it is solved for."""
    redundancy: int

    @property
    def overdetermined(self) -> tuple[str, ...]:
        """The equations that have redundancy, and so can detect a fault."""
        return tuple(name for group in self.classes for name in group)


@dataclass(frozen=True)
class Isolability:
    """Which faults can be detected, and told from one another."""

    faults: tuple[str, ...]
    symptoms: tuple[Mapping[str, int], ...]
    """For each switch state analysed, the number of each detectable fault's class."""

    @cached_property
    def _groups(self) -> dict[tuple[int | None, ...], list[str]]:
        groups: dict[tuple[int | None, ...], list[str]] = {}
        for fault in self.faults:
            groups.setdefault(tuple(state.get(fault) for state in self.symptoms), []).append(fault)
        return groups

    @property
    def undetectable(self) -> list[str]:
        """The faults that no residual can see."""
        return sorted(self._groups.get((None,) * len(self.symptoms), ()))

    @property
    def classes(self) -> list[list[str]]:
        """The detectable faults, in classes that cannot be told apart."""
        hidden = (None,) * len(self.symptoms)
        return sorted(sorted(group) for key, group in self._groups.items() if key != hidden)

    @property
    def indistinguishable(self) -> list[list[str]]:
        """The groups of faults that no residual can tell apart."""
        return [group for group in self.classes if len(group) > 1]

    def matrix(self) -> NDArray[np.bool_]:
        """True at (f, g) where f is not isolable from g. So is an undetectable fault's row."""
        merged = np.ones((len(self.faults),) * 2, dtype=bool)
        for state in self.symptoms:
            labels = np.array([state.get(fault, -1) for fault in self.faults])[:, None]
            merged &= (labels == labels.T) | (labels < 0)
        return merged


def fixed(model: Model, state: State | None) -> Model:
    """The model in the given state, or else in its usual one."""
    return model.in_state({} if state is None else state) if model.switches or state else model


def decompose(model: Model, state: State | None = None) -> Decomposition:
    """Decompose a model in one switch state, by default its usual one."""
    model = fixed(model, state)
    names = [equation.name for equation in model.equations]
    matching = Matching(rows_of(model.equations))
    under = matching.underdetermined()
    placed = under.union(matching.overdetermined)
    return Decomposition(
        underdetermined=tuple(names[i] for i in sorted(under)),
        just_determined=tuple(name for i, name in enumerate(names) if i not in placed),
        classes=tuple(tuple(names[i] for i in group) for group in matching.classes()),
        matching={names[i]: model.unknowns[x] for x, i in matching.solver.items()},
        redundancy=len(matching.spare),
    )


def isolability(model: Model, state: State | None = None) -> Isolability:
    """Work out the isolability in one switch state, by default the model's usual one."""
    return active_isolability(model, [{} if state is None else state])


def active_isolability(model: Model, states: Iterable[State] | None = None) -> Isolability:
    """Work out the isolability with a choice of switch states, by default all the legal ones."""
    settings = legal_settings(model) if states is None else map(model.setting, states)
    rows = rows_of(model.equations)
    symptoms = []
    for setting in settings:
        valid = [i for i, e in enumerate(model.equations) if not e.when or meets(setting, e.when)]
        symptoms.append(
            {
                fault: number
                for number, group in enumerate(Matching(rows, valid).classes())
                for i in group
                for fault in model.equations[i].faults
            }
        )
    return Isolability(tuple(model.faults), tuple(symptoms))


def legal_settings(model: Model) -> Sequence[Setting]:
    """List every legal setting of the switches, the usual one first."""
    limit = max(1, MAX_STATE_WORK // max(1, len(model.equations)))
    settings = list(islice(model.legal.settings({}), limit + 1))
    if len(settings) > limit:
        raise SearchLimit(
            f"{model.name}: stopped at the limit of {limit:,} switch states for a model of this "
            "size. Name the states to analyse, or analyse a smaller pack."
        )
    return settings
