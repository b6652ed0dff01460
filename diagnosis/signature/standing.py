"""Standing differences between modules, from the readings themselves and never from a filter."""

from collections.abc import Container, Iterator

import numpy as np

from diagnosis.readings.marking import MOST_NAMED
from diagnosis.signature.averages import BATCH, PERIODS, Averages
from diagnosis.signature.limits import UNEQUAL
from diagnosis.verdicts import Observation
from recordings.model import Array

APART_V = 0.015
"""From the median module's level."""
APART_SPREADS = 3.0
"""A module must also stand so many robust standard deviations from the median."""
ENOUGH_STEPS_V = 0.1
"""Resistances are compared once the load's steps come to this, as a root sum of squares."""


def standing_differences(averages: Averages, faulty: Container[int]) -> Iterator[Observation]:
    """Low, high, weak and limiting modules. A `faulty` one's resistance is left to its verdict."""
    yield from _levels(averages)
    products, squares = averages.sums.step_products
    shares = np.where(squares > ENOUGH_STEPS_V**2, products / (squares + 1e-30), 0.0)
    for j in _apart(shares, UNEQUAL):
        if shares[j] > 0 and j not in faulty:
            message = f"module {j + 1} moves {shares[j]:.0%} further than the median at load steps"
            yield Observation("weak_cell", message, j + 1)
    sides = ("discharge", "lowest", "below"), ("charge", "highest", "above")
    for extreme, (limit, most, side) in zip(averages.sums.extremes, sides, strict=True):
        volts, apart_v, time_s, _, j, _ = extreme.item()
        if abs(apart_v) > 2 * APART_V:
            message = (
                f"module {j + 1} limits the {limit}: it gave the {most} lasting reading, "
                f"{volts:.3f} V at {time_s:.0f} s, {abs(apart_v) * 1e3:.0f} mV {side} the median"
            )
            yield Observation("limiting_cell", message, j + 1, time_s)


def _levels(averages: Averages) -> Iterator[Observation]:
    sums = averages.sums
    total_v = sums.total_v + sums.levels_v[averages.periods % PERIODS]
    mean_v = late_v = total_v / np.maximum(sums.total_counts + sums.counts, 1.0)
    if averages.periods > 2 * BATCH:
        late_v = np.nan_to_num(sums.levels_v[averages.slots()[-BATCH:]].mean(axis=0))
    for j in _apart(np.where(abs(late_v) > abs(mean_v), late_v, mean_v), APART_V):
        low = max(mean_v[j], late_v[j], key=abs) < 0
        message = f"module {j + 1} averages {_from_median(mean_v[j])}"
        if abs(late_v[j] - mean_v[j]) > APART_V / 2:
            message += f", and {_from_median(late_v[j])} in the last three hours logged"
        if low and (lost_v := sums.early_v[j] - late_v[j]) > APART_V and late_v is not mean_v:
            message += f"; it has lost {lost_v * 1e3:.0f} mV on it since the start"
        yield Observation("low_cell" if low else "high_cell", message, j + 1)


def _from_median(level_v: float) -> str:
    return f"{abs(level_v) * 1e3:.0f} mV {'below' if level_v < 0 else 'above'} the median"


def _apart(values: Array, floor: float) -> list[int]:
    """The modules that stand out, furthest first. The values are centred on their median."""
    # From the closest third, so that two outliers among six do not hide one another.
    spread = 2.3 * np.quantile(abs(values), 1 / 3)
    furthest = np.argsort(-abs(values), kind="stable")[:MOST_NAMED].tolist()
    apart = [j for j in furthest if abs(values[j]) > max(floor, APART_SPREADS * spread)]
    # In a pack that is all unequal, one module may still lie far below the next.
    lowest, next_lowest = np.argsort(values, kind="stable")[:2].tolist()
    if values[lowest] < min(2 * values[next_lowest], values[next_lowest] - 2 * floor):
        apart.insert(0, lowest)
    return list(dict.fromkeys(apart))
