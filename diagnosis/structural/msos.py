"""Every minimal structurally overdetermined (MSO) set, after Krysander, Aslund and Nyberg."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from diagnosis.structural import batches
from diagnosis.structural.analysis import fixed
from diagnosis.structural.graph import Matching, Rows, components, holders_of, rows_of
from diagnosis.structural.limits import Budget
from diagnosis.structural.model import Equation, Model, State
from diagnosis.structural.switches import Setting

MAX_SETS = 1_000_000
MAX_IDLE_STEPS = 10_000_000
"""Equations visited, beyond those that the sets found have earned."""
_STEPS_EARNED_A_SET = 50
_BATCH_REDUNDANCY = 10
"""Above this, the careful search's pruning saves more than arrays do."""
_BATCH_CLASSES = 1500


@dataclass(frozen=True)
class Mso:
    """A minimal structurally overdetermined set: just enough equations for one residual."""

    equations: tuple[str, ...]
    faults: tuple[str, ...]
    """Those that the residual can respond to."""
    requirement: Setting = field(hash=False)
    """The switch positions that it needs. `model.setting(requirement)` fills in the rest."""

    @classmethod
    def of(cls, equations: Iterable[Equation]) -> "Mso":
        """Make one from its equations."""
        chosen = list(equations)
        return cls(
            tuple(equation.name for equation in chosen),
            tuple(fault for equation in chosen for fault in equation.faults),
            {switch: closed for equation in chosen for switch, closed in equation.when.items()},
        )

    def __len__(self) -> int:
        return len(self.equations)


class MsoFamily(NamedTuple):
    """Some sets, each a union of the same groups of equations."""

    groups: Sequence[Sequence[int]]
    bits: NDArray[np.uint8]

    @classmethod
    def of(cls, groups: Sequence[Sequence[int]], members: NDArray[np.bool_]) -> "MsoFamily":
        return cls(groups, np.packbits(members, axis=1))

    def members(self) -> NDArray[np.bool_]:
        """Sets by groups."""
        return np.unpackbits(self.bits, axis=1, count=len(self.groups)).view(bool)

    def sets(self) -> Iterator[list[int]]:
        for row in self.members():
            yield sorted(i for group in row.nonzero()[0].tolist() for i in self.groups[group])


class MsoSets:
    """Many sets, held as bits. It has a length, and yields each as an `Mso`."""

    def __init__(self, equations: Sequence[Equation], blocks: Iterable[MsoFamily]) -> None:
        self.equations = equations
        self._blocks = list(blocks)

    def __len__(self) -> int:
        return sum(len(block.bits) for block in self._blocks)

    def __iter__(self) -> Iterator[Mso]:
        for block in self._blocks:
            for numbers in block.sets():
                yield Mso.of(self.equations[i] for i in numbers)

    def incidence(self) -> NDArray[np.bool_]:
        """Sets by `equations`: true where the set holds the equation."""
        matrix = np.zeros((len(self), len(self.equations)), dtype=bool)
        start = 0
        for block in self._blocks:
            columns = [i for group in block.groups for i in group]
            members = block.members().repeat([len(group) for group in block.groups], axis=1)
            matrix[start : start + len(members), columns] = members
            start += len(members)
        return matrix


def all_msos(model: Model, state: State | None = None, *, limit: int = MAX_SETS) -> MsoSets:
    """Find every minimal overdetermined set of equations.

    In one switch state: by default, the usual one. Past `limit` sets, raises `SearchLimit`.
    """
    equations = fixed(model, state).equations
    stopped = f"{model.name}: stopped listing MSO sets at the limit of"
    remedy = "Raise the limit, or ask only for the smallest sets."
    idle_steps = MAX_IDLE_STEPS * max(1, limit // MAX_SETS)
    sets = Budget(limit, f"{stopped} {limit:,} sets. {remedy}")
    work = Budget(idle_steps, f"{stopped} {idle_steps:,} steps that found too few. {remedy}")
    blocks = []
    for block in search(rows_of(equations), range(len(equations)), work):
        sets.spend(len(block.bits))
        work.spend(-_STEPS_EARNED_A_SET * len(block.bits))
        blocks.append(block)
    return MsoSets(equations, blocks)


def search(
    rows: Rows, equations: Iterable[int], budget: Budget, holding: Iterable[int] = ()
) -> Iterator[MsoFamily]:
    """Every MSO set among the equations that has all of `holding`, once.

    Each step removes one class or decides to keep it. The class is next to those already kept,
    so that hopeless choices show early: a set is connected, and holds no smaller one.
    """
    pending = [(list(equations), frozenset(holding))]
    while pending:
        among, kept = pending.pop()
        budget.spend(len(among))
        matching = Matching(rows, among)
        class_of = {i: group for group in matching.classes() for i in group}
        if not kept <= class_of.keys():
            continue
        kept = frozenset(i for first in {class_of[i][0] for i in kept} for i in class_of[first])
        if (closed := Matching(rows, kept)).spare:
            if len(closed.spare) == 1 and len(closed.overdetermined) == len(kept):
                yield _whole(list(kept))
            continue
        spare = set(matching.spare)
        for part in components(rows, [*kept, *(i for i in class_of if i not in kept)]):
            if not kept.issubset(part):
                break
            redundancy = len(spare.intersection(part))
            classes = [class_of[i] for i in part if class_of[i][0] == i]
            if redundancy == 1:
                yield _whole(part)
            elif redundancy <= _BATCH_REDUNDANCY and len(classes) <= _BATCH_CLASSES:
                yield from _in_batches(rows, classes, kept, budget)
            else:
                nearest = frozenset(class_of[_most_pressing(rows, part, kept)])
                pending.append((part, kept | nearest))
                # Taken first, as it is richer in sets: a runaway then meets its limit sooner.
                pending.append(([i for i in part if i not in nearest], kept))
            if kept:
                break


def _most_pressing(rows: Rows, part: Sequence[int], kept: frozenset[int]) -> int:
    """An undecided equation, on the unknown of the kept ones that has the fewest such left."""
    undecided = holders_of(rows, (i for i in part if i not in kept))
    choices = [undecided[x] for i in kept for x in rows[i] if x in undecided]
    return min(choices, key=len, default=part)[0]


def _whole(equations: Sequence[int]) -> MsoFamily:
    return MsoFamily.of([equations], np.ones((1, 1), dtype=bool))


def _in_batches(
    rows: Rows, classes: list[list[int]], kept: frozenset[int], budget: Budget
) -> Iterator[MsoFamily]:
    """Each class acts as one equation, on the unknowns that it shares with others."""
    classes.sort(key=lambda group: group[0] not in kept)
    unknowns = [{x for i in group for x in rows[i]} for group in classes]
    seen: set[int] = set()
    shared: set[int] = set()
    for own in unknowns:
        shared |= seen & own
        seen |= own
    budget.spend(len(classes) * (len(shared) + 10) / 5)
    lumped = [sorted(own & shared) for own in unknowns]
    for members in batches.msos_of(lumped, sum(group[0] in kept for group in classes), budget):
        yield MsoFamily.of(classes, members)
