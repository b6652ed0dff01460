"""A profile from a table of speed, current or power."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from profiles.profile import Array, Profile, ProfileError

if TYPE_CHECKING:
    from profiles.road_load import Vehicle

_LOADS = ("current_a", "power_w", "power_percent", "speed_kmh")
_LONGEST_DRIVE_S = 30 * 86_400


def from_columns(
    name: str, columns: Mapping[str, Array], vehicle: Vehicle | None = None
) -> Profile:
    """Make a profile from a table's columns.

    `columns` has `time_s` or `duration_s`, and one of `current_a`, `power_w`, `power_percent` and
    `speed_kmh`. Of several loads, the first in that order is played.
    """
    load = next((key for key in _LOADS if key in columns), None)
    clock = next((key for key in ("time_s", "duration_s") if key in columns), None)
    if load is None or clock is None:
        raise ProfileError(
            f"{name} needs a column time_s or duration_s, and one of {', '.join(_LOADS)}. "
            f"It has {', '.join(columns) or 'none of them'}."
        )
    times, values = (_numbers(name, key, columns[key]) for key in (clock, load))
    if len(values) < (2 if clock == "time_s" else 1):
        raise ProfileError(f"{name} has too few rows to last any time. Add more.")
    if load == "speed_kmh":
        if clock == "duration_s":
            raise ProfileError(f"{name}: a car cannot jump between speeds. Give them by time_s.")
        return _driven(name, _elapsed(name, times), values, vehicle)
    edges = _edges(name, clock, times)
    return Profile(
        name,
        edges[:-1],
        values,
        float(edges[-1]),
        "current_a" if load == "current_a" else "power_w",
        unscaled=load == "power_percent",
    )


def _refuse(name: str, bad_rows: np.ndarray, problem: str) -> None:
    if bad_rows.any():
        raise ProfileError(f"{name}, data row {bad_rows.argmax() + 1}: {problem}")


def _numbers(name: str, key: str, column: Array) -> Array:
    values = np.asarray(column, dtype=float)
    _refuse(name, ~np.isfinite(values), f"{key} is not a number. Fill it in, or remove the row.")
    return values


def _elapsed(name: str, time_s: Array) -> Array:
    """A repeated time is allowed: that is how a step is drawn, and the later row wins."""
    backwards = np.diff(time_s, prepend=time_s[0]) < 0
    _refuse(name, backwards, "time_s goes back. Give the time since the start, in order.")
    if time_s[-1] == time_s[0]:
        raise ProfileError(f"{name}: time_s never advances. Give the time since the start.")
    return time_s - time_s[0]


def _edges(name: str, clock: str, times: Array) -> Array:
    """When each row starts, and when the last ends."""
    if clock == "duration_s":
        _refuse(name, times <= 0, "duration_s must be above zero. Mend or remove the row.")
        return np.concatenate([[0.0], np.cumsum(times)])
    starts = _elapsed(name, times)
    return np.append(starts, 2 * starts[-1] - starts[-2])


def _driven(name: str, time_s: Array, speed_kmh: Array, vehicle: Vehicle | None) -> Profile:
    from profiles.road_load import Vehicle

    _refuse(name, speed_kmh < 0, "speed_kmh is negative. Give its magnitude.")
    if time_s[-1] > _LONGEST_DRIVE_S:
        raise ProfileError(f"{name} lasts over 30 days, the limit. Is its time in seconds?")
    # Speed runs straight between rows, so rows far apart are filled in each second.
    gaps = np.diff(time_s)
    filling = [
        np.arange(start + 1, start + gap - 0.5)
        for start, gap in zip(time_s[:-1][gaps > 1.5], gaps[gaps > 1.5], strict=True)
    ]
    grid = np.unique(np.concatenate([time_s, *filling]))
    power_w = (vehicle or Vehicle()).battery_power_w(grid, np.interp(grid, time_s, speed_kmh))
    if power_w[:-1].min() >= 0:
        raise ProfileError(f"{name}: the car never draws power. Check the column of speeds.")
    return replace(Profile(name, grid[:-1], power_w[:-1], float(grid[-1])).scaled(1), unscaled=True)
