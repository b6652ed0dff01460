"""The smallest MSO sets that respond to a fault."""

from collections.abc import Collection, Iterator, Sequence
from math import comb, inf
from typing import Literal

import numpy as np

from diagnosis.structural import greedy, program
from diagnosis.structural.analysis import fixed
from diagnosis.structural.graph import Matching, Rows, components, rows_of
from diagnosis.structural.limits import Budget, SearchLimit
from diagnosis.structural.model import Equation, Model, State
from diagnosis.structural.msos import Mso, search
from diagnosis.structural.switches import meets
from recordings import InputError

Method = Literal["exact", "greedy"]

_LISTING_STEPS = 20_000
_LISTING_STEPS_A_CLASS = 1_000
"""Listing every set is tried for about as long as the integer programs would take."""
_LISTING_SETS = 5_000_000
"""It is not tried at all if there could be more sets than this."""


def smallest_msos(
    model: Model,
    fault: str,
    k: int = 1,
    *,
    state: State | None = None,
    exclude: Collection[str] = (),
    method: Method = "exact",
    combine: int = 5,
) -> list[Mso]:
    """Find the simplest residuals for one fault.

    The `k` smallest sets for a fault, smallest first; none if it is undetectable.

    The switches are free, within their rules, unless `state` fixes them. The sets do not respond to
    the faults in `exclude`, and so isolate from them. The greedy search combines at most `combine`
    basic sets, and may miss the smallest.
    """
    if method not in ("exact", "greedy") or k < 1 or combine < 1:
        raise InputError("choose the method 'exact' or 'greedy', with k and combine of 1 or more.")
    start = model.equation_of(fault)
    barred = {model.equation_of(other).name for other in exclude}
    usable = [equation for equation in model.equations if equation.name not in barred]
    if state is not None:
        setting = model.setting(state)
        usable = [equation for equation in usable if meets(setting, equation.when)]
    usable = [usable[i] for i in sorted(Matching(rows_of(usable)).overdetermined)]
    if start not in usable:
        return []
    if method == "greedy":
        found = greedy.search(model, usable, usable.index(start), combine)
    else:
        found = program.search(model, usable, usable.index(start))
    sets = [Mso.of(usable[i] for i in numbers) for _, numbers in zip(range(k), found, strict=False)]
    return sorted(sets, key=len)


def smallest_for_each_fault(model: Model, *, state: State | None = None) -> dict[str, Mso]:
    """Find the simplest residual for each fault.

    One smallest set for each detectable fault. The switches are free unless `state` is given.
    """
    equations = model.equations
    if state is not None:
        equations = [model[equation.name] for equation in fixed(model, state).equations]
    free = state is None and bool(model.switches)
    rows = rows_of(equations)
    matching = Matching(rows)
    class_of = {i: group for group in matching.classes() for i in group}
    smallest: dict[str, Mso] = {}
    for part in components(rows, class_of):
        # Whatever set holds one equation of a class holds them all.
        starts = sorted({class_of[i][0] for i in part if equations[i].faults})
        redundancy = len(part) - len({x for i in part for x in rows[i]})
        classes = len({class_of[i][0] for i in part})
        few = starts and not free and comb(classes, redundancy - 1) <= _LISTING_SETS
        listed = _by_listing(rows, part, starts) if few else None
        for start, numbers in listed or _by_program(model, equations, part, starts):
            mso = Mso.of(equations[i] for i in numbers)
            smallest |= {fault: mso for i in class_of[start] for fault in equations[i].faults}
    return {fault: smallest[fault] for fault in model.faults if fault in smallest}


def _by_program(
    model: Model, equations: Sequence[Equation], part: list[int], starts: list[int]
) -> Iterator[tuple[int, list[int]]]:
    """Each answer shortens the later searches.

    To beat a set already known, a search can do without every equation whose own smallest set
    is no smaller than that one.
    """
    rows = rows_of(equations)
    known: dict[int, list[int]] = {}
    proven: dict[int, int] = {}
    waiting = list(starts)
    while waiting:
        start = next((i for i in waiting if i in known), waiting[0])
        waiting.remove(start)
        to_beat = len(known[start]) if start in known else inf
        hopeful = (i for i in part if proven.get(i, 0) < to_beat)
        among = sorted(Matching(rows, hopeful).overdetermined)
        if start in among:
            sets = program.search(model, [equations[i] for i in among], among.index(start))
            found = [among[i] for i in next(sets, [])]
            known |= {i: found for i in found if i not in known or len(found) < len(known[i])}
        if start in known:
            proven[start] = len(known[start])
            yield start, known[start]


def _by_listing(
    rows: Rows, part: list[int], starts: list[int]
) -> list[tuple[int, list[int]]] | None:
    """None if there are too many sets to list."""
    budget = Budget(_LISTING_STEPS + len(part) + _LISTING_STEPS_A_CLASS * len(starts), "")
    best: dict[int, list[int]] = {}
    wanted = set(starts)
    try:
        for block in search(rows, part, budget):
            members = block.members()
            if not len(members):
                continue
            sizes = members @ np.array([len(group) for group in block.groups])
            order = sizes.argsort(kind="stable")
            leaders = order[members[order].argmax(axis=0)].tolist()
            for column, row in enumerate(leaders):
                for start in wanted.intersection(block.groups[column]):
                    if members[row, column] and (
                        start not in best or sizes[row] < len(best[start])
                    ):
                        chosen = members[row].nonzero()[0]
                        best[start] = sorted(i for group in chosen for i in block.groups[group])
    except SearchLimit:
        return None
    return list(best.items())
