"""Take what a split scan adds out of the sensors' steps."""

from collections.abc import Sequence

import numpy as np

from diagnosis.readings.skew import NEAR_ROWS, ScanSkew
from recordings.model import Array

_LIMIT_DEVIATIONS = 5.0
"""The step limit, TV, is taken as this many standard deviations of a healthy step."""


class StepAlignment:
    """The sensors are taken to be scanned in their own order, or its reverse."""

    def __init__(self, modules: int, *, crossover: bool, expected: bool) -> None:
        self.skew = ScanSkew([range(modules)], modules, expected=expected)
        self._expected, self._row = expected, 0
        self._at_split: list[int] = []
        """The two sensors between which the scan was last split."""
        self._split_row = 0
        self.was_split = False
        """Whether a split was taken out of the latest steps."""
        alone = np.eye(modules)
        self._faults = np.hstack([alone, alone[:, :-1] + alone[:, 1:]]) if crossover else alone

    def note_loads(self, row: int, currents_a: Sequence[float]) -> None:
        """Take the last few currents, up to this row's. Rows may have been skipped."""
        skipped, self._row = row - self._row, row
        *earlier_a, latest_a = currents_a[-skipped:]
        for current_a in earlier_a:
            self.skew.note_load(current_a)
        self.skew.note_load(latest_a, skipped - len(earlier_a))

    def aligned(self, steps_v: Array, ohms: Array, limit_v: float, time_s: float) -> Array:
        """The steps, as if all the sensors had been read together with the current."""
        allowed = self._expected or self.skew.was_seen  # Two faults at once can pass for one split.
        apart = (abs(steps_v - np.median(steps_v)) > limit_v).sum()
        self.was_split = False
        if not (ohms > 0).all() or (apart < 2 and not allowed):
            return steps_v
        # A current that all the sensors saw is no split, so it is projected out.
        along = ohms / np.linalg.norm(ohms)
        whitener = (np.eye(len(ohms)) - np.outer(along, along)) * _LIMIT_DEVIATIONS / limit_v
        lone = self._at_split if self._row - self._split_row < NEAR_ROWS else []
        errors, faults = whitener @ steps_v, whitener @ self._faults
        found = self.skew.find(errors, whitener * ohms, faults, lone=lone)
        if found.is_clear:
            self.skew.confirm(found, time_s)
            before = int(abs(np.diff(found.by_channel_a)).argmax())
            self._at_split, self._split_row = [before, before + 1], self._row
        if not allowed:
            return steps_v
        self.was_split = bool(len(found.amounts_a))
        seen_a = steps_v / ohms - found.by_channel_a
        return (seen_a - np.median(seen_a)) * ohms
