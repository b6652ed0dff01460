"""Numbered families of columns, and whether their values are those of cells."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from recordings.importers.column_map import Column
from recordings.importers.names import is_numbered, says_cell, shape

CELL_V = (0.5, 5.5)
_CHARGED_V = (2.0, 4.5)
IDLE_V = 0.05
"""An input with nothing on it reads less."""
HIGHEST_PACK_V = 1_500
_TOGETHER = 0.25
"""Cells of one pack lie within this share of their median."""
_BANKS = tuple("abcdefgh")
_FULL_SCALE = re.compile(r"65\.?53[45]|6\.553[45]|655\.3[45]|3\.2767|32\.?767")
CELL_STEPS = {"10 mV": (150, 500), "0.1 mV": (15_000, 55_000), "µV": (1.5e6, 5.5e6)}
"""Other steps in which a BMS counts, and a cell's range in each."""


def families(columns: Iterable[Column]) -> list[list[Column]]:
    """Columns whose names differ only in their numbers. Any other is a family of one."""
    grouped = defaultdict(list)
    for column in columns:
        key = _stem(column) if is_numbered(column.heading) else column.index
        grouped[key, column.heading.unit].append(column)
    return list(grouped.values())


def _stem(column: Column) -> str:
    """Without the letter of `Cell A1`, or the message of `Frame_B.Cell_5`."""
    name = shape(column.heading)
    if signal := re.fullmatch(r".*[^\W\d](?:\.|::)([^\W\d].*\d.*)", column.name):
        return re.sub(r"\d+", "#", signal[1].lower())
    words = column.heading.words
    lettered = len(words) > 2 and words[-2] in _BANKS and words[-1].isdigit()
    return name[:-2] + "#" if lettered and not words[-3].isdigit() else name


def in_order(columns: Sequence[Column]) -> list[Column]:
    """By their numbers if they are one family, and else as the file has them."""
    if len({_stem(column) for column in columns}) > 1 or not all(
        is_numbered(column.heading) for column in columns
    ):
        return sorted(columns, key=lambda column: column.index)
    return sorted(columns, key=lambda column: (natural_key(column.heading.words), column.index))


def natural_key(words: Iterable[str]) -> list[tuple[int, str]]:
    return [(int(word), "") if word.isdecimal() else (0, word) for word in words]


def is_idle(column: Column) -> bool:
    """Whether it starts as an input with no cell does: empty, at 0 V, or at its counter's top."""
    return column.typical < IDLE_V or is_full_scale(column.level)


def is_full_scale(value: float) -> bool:
    return bool(_FULL_SCALE.fullmatch(f"{value:g}"))


def live(columns: Iterable[Column]) -> list[Column]:
    return [column for column in columns if not is_idle(column)]


def is_at_cell_level(column: Column) -> bool:
    return CELL_V[0] < column.typical < CELL_V[1]


def likely_unit(family: Sequence[Column]) -> str:
    """The unit of voltages that state none."""
    levels = np.array([c.level for c in family if c.level and not is_full_scale(c.level)])
    if not levels.size:
        return "V"
    usual = np.median(levels[levels > levels.max() / 200])
    if ((levels > HIGHEST_PACK_V) & (levels < 1000 * CELL_V[1])).any():
        return "mV"
    if len(levels) > 2 and 1000 * CELL_V[0] < usual <= HIGHEST_PACK_V:
        return "mV"
    if len(levels) > 1 and says_cell(family[0].heading):
        return next((unit for unit, (low, high) in CELL_STEPS.items() if low < usual < high), "V")
    return "V"


def are_cells(family: Sequence[Column]) -> bool:
    """For columns that are known to be voltages: whether most are at a cell's level."""
    levels = [is_at_cell_level(column) for column in live(family)]
    return sum(levels) >= max(2, 0.6 * len(levels))


def cells_by_content(family: Sequence[Column]) -> list[Column]:
    """For columns whose names tell nothing: those whose values sit together in a cell's range.
    If nearly all do, the rest are cells in trouble or unused inputs, and stay."""
    steady = [c for c in live(family) if is_at_cell_level(c) and _is_steady_and_analogue(c)]
    if len(steady) < 2 or (usual_v := np.median([c.typical for c in steady])) < 1:
        return []
    together = [c for c in steady if abs(c.typical - usual_v) < _TOGETHER * usual_v]
    if len(together) >= 0.75 * sum(not is_idle(c) and c.typical < CELL_V[1] for c in family):
        return [c for c in family if is_idle(c) or c.typical < CELL_V[1]]
    return together if 2 * len(together) > len(live(family)) else []


def usual_level(family: Sequence[Column]) -> float:
    """The median voltage of the inputs that are in use; 0 if none is."""
    return float(np.median([column.typical for column in live(family)] or 0))


def likeness_to_cells(family: Sequence[Column]) -> tuple[bool, int]:
    """A key that ranks families in a cell's range. Sensors' outputs lie there too, but cells sit
    at a chemistry's voltage, and a load moves them all together, which counts each thrice."""
    working = live(family)
    moves = [a.follows(b) for a, b in pairwise(working[:9])]
    is_charged = _CHARGED_V[0] < usual_level(family) < _CHARGED_V[1]
    return is_charged, len(working) * (3 if moves and np.median(moves) > 0.5 else 1)


def _is_steady_and_analogue(column: Column) -> bool:
    """Not a speed that passes through the range, nor a code that lies in it."""
    sizes = np.abs(column.sample[column.sample != 0])
    is_code = column.level < CELL_V[1] and not (sizes % 1).any()
    return not is_code and np.mean(np.abs(sizes / column.level - 1) < _TOGETHER) > 0.8


def total_v(cells: Iterable[Column]) -> float:
    return sum(column.typical for column in live(cells))
