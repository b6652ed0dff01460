"""How a pack's cells are joined and sensed, and which switch states are legal."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

from recordings.errors import InputError

Topology = Literal["series-parallel", "reconfigurable", "converter-arm"]
Sensing = Literal["cell", "crossover"]

ACTIVE, OPEN, BYPASSED = 1, 0, -1
_CODES = {"A": ACTIVE, "O": OPEN, "B": BYPASSED}
_ARM_CODES = {"F": 1, "I": 1, "B": 0, "R": -1}
_LETTERS = {code: letter for letter, code in _CODES.items()}

SwitchState = tuple[int, ...]
"""One code per cell. Reconfigurable module: 1 active, 0 open, -1 bypassed.
Converter arm: 1 forward, 0 bypassed, -1 backward."""


@dataclass(frozen=True)
class Layout:
    """`series` modules (or rows, or submodules) of `parallel` cells each."""

    series: int
    parallel: int = 1
    sensing: Sensing = "cell"
    topology: Topology = "series-parallel"

    @property
    def cells(self) -> int:
        return self.series * self.parallel

    @property
    def voltage_sensors(self) -> int:
        return self.series if self.topology == "series-parallel" else self.cells

    def rows(self, state: Sequence[int]) -> list[Sequence[int]]:
        return [state[i : i + self.parallel] for i in range(0, self.cells, self.parallel)]


def format_state(state: Sequence[int], layout: Layout) -> str:
    """A reconfigurable module's state, row by row, as in `AOA-BBB`."""
    return "-".join("".join(_LETTERS[code] for code in row) for row in layout.rows(state))


def parse_state(text: str, layout: Layout) -> SwitchState:
    """Read a state such as `AOA-BBB`, and refuse it unless it is legal."""
    rows = "".join(text.upper().split()).split("-")
    if layout.topology == "series-parallel":
        raise InputError("this pack has no switches. Remove the key.")
    if layout.topology == "converter-arm":
        return _parse_arm_state("".join(rows), layout)
    if [len(row) for row in rows] != [layout.parallel] * layout.series or any(
        letter not in _CODES for letter in "".join(rows)
    ):
        example = format_state((ACTIVE,) * layout.cells, layout)
        raise InputError(
            f"{text!r} is not a switch state of this module. Give one letter a cell "
            f"(A active, O open, B bypassed), row by row, as in {example!r}."
        )
    state = tuple(_CODES[letter] for letter in "".join(rows))
    if broken := broken_rule(state, layout):
        raise InputError(f"{text!r} is illegal: {broken}.")
    return state


def _parse_arm_state(letters: str, layout: Layout) -> SwitchState:
    if len(letters) != layout.cells or not set(letters) <= set(_ARM_CODES):
        raise InputError(
            f"{letters!r} is not a state of this arm. Give one letter a submodule (F or I forward, "
            f"R reverse, B bypassed), as in {'F' * (layout.cells - 1) + 'B'!r}."
        )
    return tuple(_ARM_CODES[letter] for letter in letters)


def broken_rule(state: Sequence[int], layout: Layout) -> str | None:
    """The switch rule of the reconfigurable module that `state` breaks, if any."""
    for number, row in enumerate(layout.rows(state), 1):
        if ACTIVE in row and BYPASSED in row:
            return f"row {number} has a bypass closed beside an active cell, which shorts that cell"
        if ACTIVE not in row and BYPASSED not in row:
            return f"row {number} has no switch closed, which breaks the current path"
    return None if ACTIVE in state else "no cell is active"


def legal_states(layout: Layout) -> Iterator[SwitchState]:
    """Every legal state of a reconfigurable module, all cells active first."""
    row_states = [
        row
        for closed in (ACTIVE, BYPASSED)
        for row in product((closed, OPEN), repeat=layout.parallel)
        if closed in row
    ]
    for rows in product(row_states, repeat=layout.series):
        state = sum(rows, ())
        if ACTIVE in state:
            yield state
