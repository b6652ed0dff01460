"""Which sensors to add: the best next one, and the minimal sets of Frisk and Krysander (2007)."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from diagnosis.structural.analysis import active_isolability, fixed
from diagnosis.structural.graph import Matching, holders_of, rows_of
from diagnosis.structural.limits import Budget
from diagnosis.structural.model import Model, State

MAX_STEPS = 5_000_000
"""Equations visited."""


class SensorGain(NamedTuple):
    """What one more sensor does for the faults that the model already has."""

    unknown: str
    detected: int
    """Faults that become detectable."""
    classes: int
    """Further classes that the detectable faults fall into."""
    isolated: tuple[str, ...]
    """Faults that come to be alone in their class, even beside the new sensor's own fault."""


def sensor_gains(model: Model, states: Iterable[State] = ({},)) -> list[SensorGain]:
    """Rank the sensors that could be added.

    Each sensor that would help, best first, given a choice of states (default: the usual).
    """
    settings = [model.setting(state) for state in states]
    offered = model.measurable or model.unknowns
    _budget(model).spend(len(offered) * len(settings) * len(model.equations))
    before = active_isolability(model, settings)
    unique = {group[0] for group in before.classes if len(group) == 1}
    gains = []
    for unknown in offered:
        after = active_isolability(model.with_sensors([unknown]), settings)
        classes = [group for group in after.classes if any(f in model.faults for f in group)]
        gain = SensorGain(
            unknown,
            len(set(before.undetectable) - set(after.undetectable)),
            len(classes) - len(before.classes),
            tuple(group[0] for group in classes if len(group) == 1 and group[0] not in unique),
        )
        if gain.detected or gain.classes:
            gains.append(gain)
    return sorted(gains, key=lambda gain: (-gain.detected, -gain.classes, -len(gain.isolated)))


def minimal_sensor_sets(
    model: Model, candidates: Sequence[str] | None = None, state: State | None = None
) -> list[tuple[str, ...]]:
    """Find the smallest sets of sensors to add.

    Every minimal set of unknowns to measure so as to isolate as well as is possible.

    That is as well as with every candidate measured twice, the new sensors' own faults included. An
    unknown named twice in a set needs two sensors. The smallest sets come first.
    """
    names = list(dict.fromkeys(candidates or model.measurable or model.unknowns))
    placement = _Placement(fixed(model, state), names)
    budget = _budget(model)
    enough: list[frozenset[int]] = []
    # Breadth first, so that every subset of a set has been met before it.
    queue: list[tuple[frozenset[int], frozenset[int]]] = [(frozenset(), frozenset())]
    for fitted, barred in queue:
        budget.spend(len(enough) / 100)
        if any(smaller <= fitted for smaller in enough):
            continue
        budget.spend(len(model.equations) + len(fitted))
        remedies = placement.remedies(fitted)
        if remedies is None:
            enough.append(fitted)
            continue
        for sensor in remedies:
            if sensor not in barred:
                queue.append((fitted | {sensor}, barred))
                barred |= {sensor}
    sets = [tuple(sorted(placement.measured[i] for i in fitted)) for fitted in enough]
    return sorted(sets, key=lambda found: (len(found), found))


def _budget(model: Model) -> Budget:
    return Budget(
        MAX_STEPS,
        f"{model.name}: the search for sensors stopped at its limit of {MAX_STEPS:,} steps. "
        "Offer fewer candidates or states, or analyse a smaller pack.",
    )


class _Placement:
    """The model with every candidate fitted twice, from which sensors are left out."""

    def __init__(self, model: Model, candidates: Sequence[str]) -> None:
        twice = [name for name in candidates for _ in range(2)]
        equations = model.with_sensors(twice).equations
        self._own = len(model.equations)
        self.measured = dict(enumerate(twice, self._own))
        self._rows = rows_of(equations)
        self._target = {
            i: number
            for number, group in enumerate(Matching(self._rows).classes())
            for i in group
            if equations[i].faults
        }

    def remedies(self, fitted: frozenset[int]) -> list[int] | None:
        """Sensors of which at least one must be added. None if the target is reached."""
        among = [*range(self._own), *sorted(fitted)]
        matching = Matching(self._rows, among)
        detectable = set(matching.overdetermined)
        for i in among:
            if i in self._target and i not in detectable:
                return self._revealing(i, matching, fitted)
        for group in matching.classes():
            faulty = {self._target[i]: i for i in group if i in self._target}
            if len(faulty) > 1:
                first, second, *_ = faulty.values()
                without = Matching(self._rows, (i for i in among if i != second))
                return self._revealing(first, without, fitted)
        return None

    def _revealing(self, equation: int, matching: Matching, fitted: frozenset[int]) -> list[int]:
        """The next sensor on each unknown whose solution uses the equation."""
        holders = holders_of(self._rows, matching.equations)
        solved = {i: x for x, i in matching.solver.items()}
        users, seen = [equation], {equation}
        for user in users:
            fresh = [i for i in holders[solved[user]] if i not in seen]
            seen.update(fresh)
            users += fresh
        useful = {solved[i] for i in seen}
        copies = Counter(self.measured[i] for i in fitted)
        firsts = range(self._own, len(self._rows), 2)
        return [
            first + copies[self.measured[first]]
            for first in firsts
            if self._rows[first][0] in useful and copies[self.measured[first]] < 2
        ]
