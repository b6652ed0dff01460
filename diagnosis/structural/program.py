"""The smallest MSO set through an equation, as an integer program.

The other chosen equations are matched one to one with the chosen unknowns, which leaves the
given equation as the single spare. The fewest equations that can do so are an MSO set.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from math import inf

from diagnosis.structural.graph import Rows, holders_of, rows_of
from diagnosis.structural.limits import SearchLimit
from diagnosis.structural.model import Equation, Model
from diagnosis.structural.switches import Setting

MAX_SOLVE_S = 60

_Key = tuple[Hashable, ...]


class _Program:
    """Variables between 0 and 1, by key: ("use", equation), ("solve", equation, unknown), ..."""

    def __init__(self) -> None:
        self._columns: dict[_Key, int] = {}
        self._entries: list[tuple[int, int, int]] = []
        self._bounds: list[tuple[float, float]] = []

    def require(self, terms: Mapping[_Key, int], low: float, high: float) -> None:
        for key, factor in terms.items():
            column = self._columns.setdefault(key, len(self._columns))
            self._entries.append((len(self._bounds), column, factor))
        self._bounds.append((low, high))

    def require_any(self, positions: Setting, unless_unused: int | None = None) -> None:
        terms: dict[_Key, int] = {("switch", s): 1 if on else -1 for s, on in positions.items()}
        low = 1 - sum(not closed for closed in positions.values())
        if unless_unused is not None:
            terms["use", unless_unused] = -1
            low -= 1
        self.require(terms, low, inf)

    def fewest_equations(self, name: str) -> list[int] | None:
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csc_matrix

        rows, columns, factors = zip(*self._entries, strict=True)
        matrix = csc_matrix((factors, (rows, columns)), (len(self._bounds), len(self._columns)))
        result = milp(
            [key[0] == "use" for key in self._columns],
            constraints=LinearConstraint(matrix, *zip(*self._bounds, strict=True)),
            integrality=[key[0] != "solve" for key in self._columns],
            bounds=Bounds(0, 1),
            options={"time_limit": MAX_SOLVE_S, "mip_rel_gap": 0},
        )
        if result.status == 2:  # infeasible
            return None
        if not result.success:
            raise SearchLimit(
                f"{name}: no set was proven smallest within the limit of {MAX_SOLVE_S} s. "
                "Fix the switch state, or use the greedy search."
            )
        chosen = [key for key, value in zip(self._columns, result.x, strict=True) if value > 0.5]
        return sorted(key[1] for key in chosen if key[0] == "use" and isinstance(key[1], int))


def search(model: Model, equations: Sequence[Equation], start: int) -> Iterator[list[int]]:
    """The MSO sets that hold `start` and are valid in some legal state, smallest first."""
    rows = rows_of(equations)
    solvers = holders_of(rows, (i for i in range(len(rows)) if i != start))
    # No way to an unknown is shorter than a sensor that is always valid. That shrinks the first
    # program a good deal, but the next smallest set may well go round the sensor.
    sensors = {
        row[0]: [i]
        for i, row in enumerate(rows)
        if len(row) == 1 and i != start and not equations[i].when
    }
    found = _formulate(model, equations, rows, start, solvers | sensors).fewest_equations(
        model.name
    )
    program = None
    while found:
        yield found
        program = program or _formulate(model, equations, rows, start, solvers)
        program.require({("use", i): 1 for i in found}, 0, len(found) - 1)
        found = program.fewest_equations(model.name)


def _formulate(
    model: Model,
    equations: Sequence[Equation],
    rows: Rows,
    start: int,
    solvers: Mapping[int, Iterable[int]],
) -> _Program:
    """Over the equations that `start` can come to need."""
    program = _Program()
    program.require({("use", start): 1}, 1, 1)
    solves: dict[int, list[int]] = {start: []}
    reached, seen = [start], set()
    for equation in reached:
        for unknown in rows[equation]:
            program.require({("need", unknown): 1, ("use", equation): -1}, 0, inf)
            if unknown in seen:
                continue
            seen.add(unknown)
            ways = list(solvers.get(unknown, ()))
            program.require(
                {("need", unknown): -1, **{("solve", i, unknown): 1 for i in ways}}, 0, 0
            )
            reached += [i for i in ways if i not in solves]
            for i in ways:
                solves.setdefault(i, []).append(unknown)
        for switch, closed in equations[equation].when.items():
            program.require_any({switch: closed}, unless_unused=equation)
    for i in reached[1:]:
        program.require({("use", i): -1, **{("solve", i, x): 1 for x in solves[i]}}, 0, 0)
    for rule in model.rules:
        program.require_any(rule)
    return program
