"""Which sensors moved in one row, and what that pattern points to."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from recordings.model import Array

UNDONE = 1 / 3
"""A step was a glitch if the next leaves less than this share of it."""
_ALIKE = 0.1
_MOST_AT_ONCE = 4


def own_steps(steps_v: Array, limit_v: float) -> Array:
    """Each sensor's step against those that did not move: the largest group that agrees.

    Two loose wires move four sensors, perhaps most of the pack, so a group also counts for less
    the further it has stepped itself.
    """
    ordered = np.sort(steps_v)
    firsts = ordered.searchsorted(ordered - limit_v / 2)
    ends = ordered.searchsorted(ordered + limit_v / 2, side="right")
    sizes = ends - firsts
    merit = np.where(sizes > 1, sizes - np.minimum(np.abs(ordered) / (4 * limit_v), 2.5), -np.inf)
    best = int(merit.argmax()) if sizes.max() > 1 else len(ordered) // 2
    return steps_v - ordered[firsts[best] : ends[best]].mean()


def sites(moves_v: Array, limits_v: Array, crossover: bool) -> list[tuple[range, float]]:
    """The sensors and step of each fault: two neighbours for a wire, and one for a module."""
    found: list[tuple[range, float]] = []
    moves, taken = [*moves_v.tolist(), 0.0, 0.0], -1
    for i in np.flatnonzero(np.abs(moves_v) > limits_v / 2).tolist():
        if i <= taken:
            continue
        first, second, third = moves[i : i + 3]
        floor_v = limits_v[i] / 2
        if crossover and _alike(first, second, floor_v):
            found.append((range(i, i + 2), (first + second) / 2))
            taken = i + 1
        elif crossover and first * third > floor_v**2 and _alike(second, first + third, floor_v):
            found += [(range(i, i + 2), first), (range(i + 1, i + 3), third)]
            taken = i + 2
        else:
            found.append((range(i, i + 1), first))
    return [(sensors, step_v) for sensors, step_v in found if abs(step_v) > limits_v[sensors[0]]]


def _alike(first_v: float, second_v: float, floor_v: float) -> bool:
    close = abs(first_v - second_v) < max(floor_v, _ALIKE * abs(first_v))
    return close and abs(second_v) > floor_v


def fits_pack(sensors: range, step_v: float, surplus_v: float, noise_v: float) -> bool:
    """A wire is in two sensors and once in the pack's, so the sum steps further by one step."""
    return len(sensors) == 1 or abs(surplus_v - step_v) <= max(abs(step_v) / 2, noise_v)


def biased(steps_v: Sequence[float], surplus_v: float) -> list[bool | None]:
    """For each step, whether the pack's sensor missed it. None where either would fit."""
    if len(steps_v) > _MOST_AT_ONCE:
        return [None] * len(steps_v)
    indices = range(len(steps_v))
    errors_v = {
        chosen: abs(surplus_v - sum(steps_v[i] for i in chosen))
        for count in range(len(steps_v) + 1)
        for chosen in combinations(indices, count)
    }
    tolerance_v = min(errors_v.values()) + _ALIKE * min(map(abs, steps_v), default=0.0)
    fitting = [chosen for chosen, error_v in errors_v.items() if error_v <= tolerance_v]
    answers = [{i in chosen for chosen in fitting} for i in indices]
    return [answer.pop() if len(answer) == 1 else None for answer in answers]
