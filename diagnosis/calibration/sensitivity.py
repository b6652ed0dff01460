"""Measure the smallest step in one voltage that a calibrated diagnoser finds."""

import math
from dataclasses import replace
from typing import NamedTuple

from diagnosis.calibration.file import Calibration
from diagnosis.episodes import Episodes
from diagnosis.registry import make_diagnoser
from diagnosis.verdicts import Pack
from recordings import Signals

TRIALS, FOUND_SHARE = 10, 0.8
LEAST_V, MOST_V = 2e-4, 0.8
_HALVINGS = 6


class _Pulses(NamedTuple):
    """In rows."""

    first: int
    length: int
    every: int


_PULSES = {"pcc": _Pulses(340, 70, 160), "residual": _Pulses(60, 15, 40)}
"""`pcc` is lax at the start, and needs a window to notice a step and another to forget it."""


def smallest_step_v(pack: Pack, calibration: Calibration, run: Signals) -> float | None:
    """Add drops to a healthy run, on one sensor after another, and bisect on their size.

    None if the run is too short for a drop, or too few are found at any size.
    """
    pulses = _PULSES[calibration.diagnoser]
    run = run[: pulses.first + TRIALS * pulses.every]
    if (room := len(run) - pulses.first - pulses.length) < TRIALS:
        return None
    starts = [pulses.first + trial * room // TRIALS for trial in range(TRIALS)]
    replays = min(math.ceil(pulses.every / (room // TRIALS)), TRIALS)
    sensors = [trial * pack.layout.voltage_sensors // TRIALS for trial in range(TRIALS)]
    drops = list(zip(starts, sensors, strict=True))

    def is_found(step_v: float) -> bool:
        found = sum(
            _found(pack, calibration, run, drops[turn::replays], pulses.length, step_v)
            for turn in range(replays)
        )
        return found >= FOUND_SHARE * TRIALS

    missed_v, found_v = LEAST_V, MOST_V
    for _ in range(_HALVINGS):
        step_v = math.sqrt(missed_v * found_v)
        missed_v, found_v = (missed_v, step_v) if is_found(step_v) else (step_v, found_v)
    return float(f"{found_v:.2g}") if found_v < MOST_V else None


def _found(
    pack: Pack,
    calibration: Calibration,
    run: Signals,
    drops: list[tuple[int, int]],
    length: int,
    step_v: float,
) -> int:
    """Count the drops that get a verdict at their sensor while they last."""
    voltage_v = run.voltage_v.copy()
    for start, sensor in drops:
        voltage_v[start : start + length, sensor] -= step_v
    diagnoser, episodes = make_diagnoser(None, pack, calibration=calibration), Episodes()
    episodes.add(diagnoser.update(replace(run, voltage_v=voltage_v)))
    return sum(
        any(
            run.time_s[start] <= verdict.time_s <= run.time_s[start + length]
            and sensor + 1 in (verdict.location, *(site.location for site in verdict.candidates))
            for verdict in episodes.verdicts()
        )
        for start, sensor in drops
    )
