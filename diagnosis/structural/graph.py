"""Matchings and what follows from them, on equations and unknowns given by number.

Nothing here recurses, so a chain of any length is safe.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, chain

from diagnosis.structural.model import Equation

Rows = Sequence[Sequence[int]]
"""The unknowns of each equation."""

_SCIPY_FROM = 2000
"""With fewer equations, importing scipy takes longer than matching them without it."""


def rows_of(equations: Iterable[Equation]) -> list[list[int]]:
    """Number the unknowns in order of appearance."""
    numbers: dict[str, int] = {}
    return [
        [numbers.setdefault(x, len(numbers)) for x in dict.fromkeys(equation.unknowns)]
        for equation in equations
    ]


def holders_of(rows: Rows, equations: Iterable[int]) -> dict[int, list[int]]:
    """For each unknown, those of the equations that hold it."""
    holders: dict[int, list[int]] = {}
    for equation in equations:
        for unknown in rows[equation]:
            holders.setdefault(unknown, []).append(equation)
    return holders


class Matching:
    """A maximum matching of some of the equations (all, by default) to their unknowns."""

    def __init__(self, rows: Rows, equations: Iterable[int] | None = None) -> None:
        self.rows = rows
        self.equations = list(range(len(rows)) if equations is None else equations)
        self.solver: dict[int, int] = {}
        """The equation matched to each unknown."""
        self.spare: list[int] = []
        """The unmatched equations. Their number is the redundancy."""
        if len(self.equations) >= _SCIPY_FROM:
            self._match_with_scipy()
            return
        exhausted: set[int] = set()
        for equation in sorted(self.equations, key=lambda equation: len(rows[equation])):
            if not self._augment(equation, exhausted):
                self.spare.append(equation)

    def _match_with_scipy(self) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import maximum_bipartite_matching

        rows = [self.rows[equation] for equation in self.equations]
        columns = list(chain.from_iterable(rows))
        graph = csr_array(
            ([1] * len(columns), columns, [0, *accumulate(map(len, rows))]),
            shape=(len(rows), max(columns, default=0) + 1),
        )
        matched = maximum_bipartite_matching(graph, perm_type="column").tolist()
        pairs = list(zip(matched, self.equations, strict=True))
        self.solver = {unknown: equation for unknown, equation in pairs if unknown >= 0}
        self.spare = [equation for unknown, equation in pairs if unknown < 0]

    def _augment(self, start: int, exhausted: set[int]) -> bool:
        """Match one more equation. What a failed search has seen can never help a later one."""
        reached_from: dict[int, tuple[int, int | None]] = {}
        queue: list[tuple[int, int | None]] = [(start, None)]
        for step in queue:
            for unknown in self.rows[step[0]]:
                if unknown in reached_from or unknown in exhausted:
                    continue
                reached_from[unknown] = step
                if unknown in self.solver:
                    queue.append((self.solver[unknown], unknown))
                    continue
                freed: int | None = unknown
                while freed is not None:
                    self.solver[freed], freed = reached_from[freed]
                return True
        exhausted.update(reached_from)
        return False

    def reach(self, starts: Iterable[int]) -> list[int]:
        """The given equations of the overdetermined part, and those that solve their unknowns."""
        reached = list(starts)
        seen = set(reached)
        for equation in reached:
            for unknown in self.rows[equation]:
                if (solver := self.solver[unknown]) not in seen:
                    seen.add(solver)
                    reached.append(solver)
        return reached

    @cached_property
    def overdetermined(self) -> list[int]:
        return self.reach(self.spare)

    def underdetermined(self) -> set[int]:
        holders = holders_of(self.rows, self.equations)
        solved = {equation: unknown for unknown, equation in self.solver.items()}
        unknowns = [unknown for unknown in holders if unknown not in self.solver]
        reached: set[int] = set()
        for unknown in unknowns:
            for equation in holders[unknown]:
                if equation not in reached:
                    reached.add(equation)
                    unknowns.append(solved[equation])
        return reached

    def classes(self) -> list[list[int]]:
        """The overdetermined part, in classes of equations that leave it together.

        Two equations can be removed one after the other just when disjoint paths lead to them
        from spare equations. By Menger's theorem they otherwise share a dominator, so one pass
        of Lengauer and Tarjan's algorithm does the work of a decomposition for each equation.
        """
        order, parent, sources = self._depth_first()
        semi = _semidominators(parent, sources)
        head = list(range(len(order)))
        classes: dict[int, list[int]] = {}
        for node in range(1, len(order)):
            if semi[node] and head[semi[node]] == head[parent[node]]:
                head[node] = head[parent[node]]
            classes.setdefault(head[node], []).append(order[node])
        return sorted(map(sorted, classes.values()))

    def _depth_first(self) -> tuple[list[int], list[int], list[list[int]]]:
        """Each node's equation, parent and predecessors. Node 0 leads to the spare equations."""
        order, parent = [-1], [0]
        sources: list[list[int]] = [[]]
        nodes: dict[int, int] = {}
        pending = [(0, equation) for equation in self.spare]
        while pending:
            source, equation = pending.pop()
            if equation not in nodes:
                node = nodes[equation] = len(order)
                order.append(equation)
                parent.append(source)
                sources.append([])
                pending += [(node, self.solver[unknown]) for unknown in self.rows[equation]]
            sources[nodes[equation]].append(source)
        return order, parent, sources


def _semidominators(parent: Sequence[int], sources: Sequence[Sequence[int]]) -> list[int]:
    semi = list(range(len(parent)))
    lowest, ancestor = list(semi), list(parent)
    for node in reversed(range(1, len(parent))):
        for source in sources[node]:
            path, above = [], source
            while ancestor[above] > node:
                path.append(above)
                above = ancestor[above]
            for below in reversed(path):
                lowest[below] = min(lowest[below], lowest[ancestor[below]])
                ancestor[below] = ancestor[ancestor[below]]
            semi[node] = min(semi[node], lowest[source])
        lowest[node] = semi[node]
    return semi


def components(rows: Rows, equations: Iterable[int]) -> list[list[int]]:
    """The equations in groups that share no unknown, each in breadth-first order."""
    equations = list(equations)
    holders = holders_of(rows, equations)
    seen: set[int] = set()
    groups = []
    for first in equations:
        if first in seen:
            continue
        seen.add(first)
        group = [first]
        for equation in group:
            for unknown in rows[equation]:
                fresh = [other for other in holders.pop(unknown, ()) if other not in seen]
                seen.update(fresh)
                group += fresh
        groups.append(group)
    return groups
