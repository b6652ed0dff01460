"""The ways in which a pack's cells can be joined, and what follows from each."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar, Literal

from packbench.errors import InputError

TopologyName = Literal["series-parallel", "reconfigurable", "converter-arm"]

ACTIVE, OPEN, BYPASSED = 1, 0, -1
SwitchState = tuple[int, ...]
"""One code per cell. Reconfigurable module: 1 active, 0 open, -1 bypassed.
Converter arm: 1 forward, 0 bypassed, -1 backward."""


@dataclass(frozen=True)
class Topology:
    """The circuit of `series` groups of `parallel` cells. This base class has no switches."""

    series: int
    parallel: int

    switched: ClassVar[bool] = False
    """Each cell has switches and sensors of its own."""
    gated: ClassVar[bool] = False
    """A gate board drives each cell's active and bypass switch."""
    modulated: ClassVar[bool] = False
    """Its cells are switched many times a mains period, faster than any tester or logger."""

    @property
    def voltage_sensors(self) -> int:
        """The number of cell voltages that are measured."""
        return self.series * self.parallel if self.switched else self.series

    @property
    def usual_state(self) -> SwitchState | None:
        """The switch state that holds until a step sets another, if there is one."""
        return None

    def rows(self, per_cell: Sequence[int]) -> list[Sequence[int]]:
        """Split one value a cell into the parallel groups."""
        starts = range(0, self.series * self.parallel, self.parallel)
        return [per_cell[start : start + self.parallel] for start in starts]

    def cells_in_series(self, state: SwitchState | None) -> int:
        """Count the cell voltages that add up to the pack's."""
        return self.series

    def fewest_in_parallel(self, state: SwitchState | None) -> int:
        """Count the cells that share the pack's current, where they are fewest."""
        return self.parallel

    def pack_voltage(self, cell_v: Sequence[float], state: SwitchState | None) -> float:
        """Add the cells' voltages up to the pack's."""
        return sum(cell_v)

    def parse_state(self, text: str) -> SwitchState:
        """Read a switch state as a user writes it, and refuse it unless it is legal."""
        raise InputError("this pack has no switches. Remove the key.")


class ReconfigurableModule(Topology):
    """Rows of parallel cells, in which each cell can be active, open or bypassed."""

    switched = gated = True
    _CODES: ClassVar[dict[str, int]] = {"A": ACTIVE, "O": OPEN, "B": BYPASSED}

    @property
    def usual_state(self) -> SwitchState:
        return (ACTIVE,) * (self.series * self.parallel)

    def cells_in_series(self, state: SwitchState | None) -> int:
        return sum(ACTIVE in row for row in self.rows(state)) if state else self.series

    def fewest_in_parallel(self, state: SwitchState | None) -> int:
        rows = self.rows(state or self.usual_state)
        return min(row.count(ACTIVE) for row in rows if ACTIVE in row)

    def pack_voltage(self, cell_v: Sequence[float], state: SwitchState | None) -> float:
        rows: dict[int, list[float]] = {}
        for index, code in enumerate(state or self.usual_state):
            if code == ACTIVE:
                rows.setdefault(index // self.parallel, []).append(cell_v[index])
        return sum(map(fmean, rows.values()))

    def format_state(self, state: Sequence[int]) -> str:
        """Write a state row by row, as in `AOA-BBB`."""
        letters = {code: letter for letter, code in self._CODES.items()}
        return "-".join("".join(letters[code] for code in row) for row in self.rows(state))

    def parse_state(self, text: str) -> SwitchState:
        rows = "".join(text.upper().split()).split("-")
        fits = [len(row) for row in rows] == [self.parallel] * self.series
        if not fits or not set("".join(rows)) <= set(self._CODES):
            raise InputError(
                f"{text!r} is not a switch state of this module. Give one letter a cell (A active, "
                f"O open, B bypassed), row by row, as in {self.format_state(self.usual_state)!r}."
            )
        state = tuple(self._CODES[letter] for letter in "".join(rows))
        if broken := self.broken_rule(state):
            raise InputError(f"{text!r} is illegal: {broken}.")
        return state

    def broken_rule(self, state: Sequence[int]) -> str | None:
        """Say which switch rule a state breaks, if any."""
        for number, row in enumerate(self.rows(state), 1):
            if ACTIVE in row and BYPASSED in row:
                return (
                    f"row {number} has a bypass closed beside an active cell, "
                    "which shorts that cell"
                )
            if ACTIVE not in row and BYPASSED not in row:
                return f"row {number} has no switch closed, which breaks the current path"
        return None if ACTIVE in state else "no cell is active"


class ConverterArm(Topology):
    """Full-bridge submodules in series, each with one cell."""

    switched = modulated = True
    _CODES: ClassVar[dict[str, int]] = {"F": 1, "I": 1, "B": 0, "R": -1}

    def parse_state(self, text: str) -> SwitchState:
        letters, cells = "".join(text.upper().replace("-", "").split()), self.voltage_sensors
        if len(letters) != cells or not set(letters) <= set(self._CODES):
            raise InputError(
                f"{letters!r} is not a state of this arm. Give one letter a submodule (F or I "
                f"forward, R reverse, B bypassed), as in {'F' * (cells - 1) + 'B'!r}."
            )
        return tuple(self._CODES[letter] for letter in letters)


TOPOLOGIES: dict[str, type[Topology]] = {
    "series-parallel": Topology,
    "reconfigurable": ReconfigurableModule,
    "converter-arm": ConverterArm,
}
