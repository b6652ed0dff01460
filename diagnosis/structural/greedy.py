"""The search of Schmid, Gebauer and Endisch (2021) for a small MSO set, outward from the fault.

Each unknown on a node's frontier gets an auxiliary equation, as if a sensor measured it. No real
way to it is shorter, so the smallest set in the node bounds all that can grow from it.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, count, product
from typing import NamedTuple

from diagnosis.structural import msos
from diagnosis.structural.graph import Matching, holders_of, rows_of
from diagnosis.structural.limits import Budget
from diagnosis.structural.model import Equation, Model
from diagnosis.structural.switches import Setting, combine, meets

MAX_STEPS = 10_000_000
"""Equations visited."""


class _Node(NamedTuple):
    requirement: Setting
    equations: frozenset[int]
    frontier: frozenset[int]
    expanded: frozenset[int] = frozenset()


def search(
    model: Model, equations: Sequence[Equation], start: int, most_combined: int
) -> Iterator[list[int]]:
    """MSO sets that hold `start`, in the order that the search meets them."""
    return _Search(model, equations, start, most_combined).sets()


class _Search:
    def __init__(
        self, model: Model, equations: Sequence[Equation], start: int, most_combined: int
    ) -> None:
        self._legal, self._equations = model.legal, equations
        self._start, self._most_combined = start, most_combined
        rows = rows_of(equations)
        self._holders = holders_of(rows, range(len(rows)))
        self._real = len(rows)
        """The auxiliary equation of unknown x has the number `_real + x`."""
        self._rows = rows + [[x] for x in range(len(self._holders))]
        self._found: set[frozenset[int]] = set()
        self._budget = Budget(
            MAX_STEPS,
            f"{model.name}: the greedy search stopped at its limit of {MAX_STEPS:,} steps. "
            "Combine fewer basic sets, or use the exact method.",
        )

    def sets(self) -> Iterator[list[int]]:
        requirement = self._equations[self._start].when
        if self._legal.complete(requirement) is None:
            return
        fresh = [_Node(requirement, frozenset([self._start]), frozenset(self._rows[self._start]))]
        queue: list[tuple[int, int, int, _Node, frozenset[int]]] = []
        arrival = count()
        while True:
            for node in fresh:
                if best := self._rate(node):
                    auxiliary = sum(i >= self._real for i in best)
                    heapq.heappush(queue, (len(best), auxiliary, next(arrival), node, best))
            if not queue:
                return
            _, auxiliary, _, node, best = heapq.heappop(queue)
            if auxiliary:
                fresh = list(self._expand(node, max(best) - self._real))
                continue
            if best not in self._found:
                self._found.add(best)
                yield sorted(best)
            fresh = [node]

    def _expand(self, node: _Node, unknown: int) -> Iterator[_Node]:
        """A child for each legal setting of the undecided switches that the new equations name."""
        offered = {
            i: self._equations[i].when
            for i in self._holders[unknown]
            if i not in node.equations
            and combine(node.requirement, self._equations[i].when) is not None
        }
        undecided = sorted(set(chain(*offered.values())) - node.requirement.keys())
        expanded = node.expanded | {unknown}
        for positions in product((False, True), repeat=len(undecided)):
            self._budget.spend(len(node.equations))
            requirement = {**node.requirement, **dict(zip(undecided, positions, strict=True))}
            if not undecided or self._legal.complete(requirement) is not None:
                gained = [i for i, needs in offered.items() if meets(requirement, needs)]
                frontier = node.frontier.union(*(self._rows[i] for i in gained)) - expanded
                yield _Node(requirement, node.equations.union(gained), frontier, expanded)

    def _rate(self, node: _Node) -> frozenset[int] | None:
        """The node's smallest set not yet found, from unions of a few of its basic sets."""
        among = sorted([*node.equations, *(self._real + x for x in node.frontier)])
        self._budget.spend(len(among))
        matching = Matching(self._rows, among)
        basic = [frozenset(matching.reach([spare])) for spare in matching.spare]
        own = [found for found in basic if self._start in found and found not in self._found]
        best = min(own, key=len, default=None)
        for bound, union in sorted(self._unions(basic), key=lambda pair: pair[0]):
            if best and bound >= len(best):
                break
            for block in msos.search(self._rows, union, self._budget, [self._start]):
                for found in map(frozenset, block.sets()):
                    if found not in self._found and (not best or len(found) < len(best)):
                        best = found
        return best

    def _unions(self, basic: Sequence[frozenset[int]]) -> Iterator[tuple[int, list[int]]]:
        """With a lower bound on a set made from each: only shared equations can drop out."""
        for size in range(2, self._most_combined + 1):
            for group in combinations(basic, size):
                self._budget.spend(size)
                if any(self._start in member for member in group):
                    uses = Counter(chain(*group))
                    yield list(uses.values()).count(1), list(uses)
