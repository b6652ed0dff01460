"""Requirements on switches, the rules that make a setting legal, and a bench's state codes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from recordings import Layout
from recordings.layout import ACTIVE, BYPASSED, OPEN, SwitchState

Setting = Mapping[str, bool]
"""Switch name to closed (True) or open. A switch left out may be either."""


def combine(first: Setting, second: Setting) -> Setting | None:
    """Both requirements at once; None if they conflict."""
    if not second:
        return first
    if any(first.get(switch, closed) != closed for switch, closed in second.items()):
        return None
    return {**first, **second}


def meets(setting: Setting, requirement: Setting) -> bool:
    return all(setting.get(switch) == closed for switch, closed in requirement.items())


class Rules:
    """Which settings are legal: those that agree with every clause on at least one switch."""

    def __init__(self, usual: Setting, clauses: Iterable[Setting]) -> None:
        self._usual = usual
        self._clauses = list(clauses)
        self._clauses_on: dict[str, list[Setting]] = {switch: [] for switch in usual}
        for clause in self._clauses:
            for switch in clause:
                self._clauses_on[switch].append(clause)

    def complete(self, requirement: Setting) -> Setting | None:
        """A legal setting of every switch, near the usual one, that meets the requirement."""
        return next(self.settings(requirement), None)

    def settings(self, requirement: Setting) -> Iterator[Setting]:
        """Every legal setting that meets the requirement, the usual positions first."""
        pending = [(dict(requirement), list(self._clauses))]
        while pending:
            setting, unchecked = pending.pop()
            if not self._propagate(setting, unchecked):
                continue
            for switch, closed in self._usual.items():
                if switch in setting:
                    continue
                pending.append(({**setting, switch: not closed}, list(self._clauses_on[switch])))
                setting[switch] = closed
                if not self._propagate(setting, list(self._clauses_on[switch])):
                    break
            else:
                yield setting

    def _propagate(self, setting: dict[str, bool], unchecked: list[Setting]) -> bool:
        """Set each switch that a clause leaves no choice about. False if a clause is broken."""
        while unchecked:
            clause = unchecked.pop()
            if any(setting.get(switch) == closed for switch, closed in clause.items()):
                continue
            free = [switch for switch in clause if switch not in setting]
            if not free:
                return False
            if len(free) == 1:
                setting[free[0]] = clause[free[0]]
                unchecked += self._clauses_on[free[0]]
        return True


def setting_of(state: Sequence[int], layout: Layout) -> Setting:
    """The switches of a built-in model, in one of the bench's states."""
    if layout.circuit.modulated:
        return {f"inserted_{cell}": bool(code) for cell, code in enumerate(state, 1)}
    return {
        f"{switch}_{cell}": bool(code == closed_in)
        for cell, code in enumerate(state, 1)
        for switch, closed_in in (("AS", ACTIVE), ("BS", BYPASSED))
    }


def state_of(setting: Setting, layout: Layout) -> SwitchState:
    """Turn a model's setting of its switches into a pack's switch state.

    The reverse of `setting_of`. An inserted submodule is taken as forward.
    """
    cells = range(1, layout.cells + 1)
    if layout.circuit.modulated:
        return tuple(int(setting[f"inserted_{cell}"]) for cell in cells)
    return tuple(
        ACTIVE if setting[f"AS_{cell}"] else BYPASSED if setting[f"BS_{cell}"] else OPEN
        for cell in cells
    )
