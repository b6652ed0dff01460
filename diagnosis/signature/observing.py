"""Standing differences and bad data, which are worth knowing and are not faults."""

from collections.abc import Iterator

import numpy as np

from diagnosis.signature.response import Response
from diagnosis.signature.survey import Survey
from diagnosis.signature.tracker import Tracker
from diagnosis.verdicts import Observation
from recordings.model import Array

APART_V = 0.015
APART_RESISTANCE = 0.2
"""As a share of the typical module's."""
APART_SPREADS = 3.0
"""A module must also stand so many robust standard deviations from the median."""
ALONE = 2.0
"""Or it is the lowest, and this many times as far down as the next."""
FURTHER_V = 0.02
"""Falling this much further behind is pointed out too."""
SURVEYS = 12
"""The early and the recent standing are each a mean of about so many."""
GLITCH = 10.0
"""Standard deviations."""
ENOUGH_ROWS = 40
MOST_NAMED = 5


class Observer:
    def __init__(self, tracker: Tracker, response: Response) -> None:
        self._tracker, self._response = tracker, response
        self._surveys = self._glitches = 0
        self._early_v, self._recent_v, self._mean_v = np.zeros((3, tracker.modules))

    def review(self, survey: Survey) -> None:
        self._surveys += 1
        level_v = survey.level_v[:-1]
        self._mean_v += (level_v - self._mean_v) / self._surveys
        self._recent_v += (level_v - self._recent_v) / min(self._surveys, SURVEYS)
        if self._surveys <= SURVEYS:
            self._early_v = self._mean_v.copy()

    def count_glitches(self, rows: int) -> None:
        """In the latest rows, whose number divides the history's."""
        history = self._tracker.history
        first = (self._tracker.rows - rows) % len(history.outliers)
        outliers = history.outliers[first : first + rows]
        for found in np.flatnonzero(outliers[1:-1])[:rows].tolist():
            row, channel = divmod(found, outliers.shape[1])
            if channel < self._tracker.modules and not outliers[row : row + 3 : 2, channel].any():
                at = first + row + 1, channel
                self._glitches += history.errors[at] ** 2 > GLITCH**2 * history.variances[at]

    def observations(self, survey: Survey) -> list[Observation]:
        return [*self._levels(survey), *self._resistances(survey), *self._data()]

    def _levels(self, survey: Survey) -> Iterator[Observation]:
        levels = self._early_v, self._recent_v, self._mean_v
        early_v, recent_v, mean_v = (
            each - np.median(each)
            for each in (levels if self._surveys else [survey.level_v[:-1]] * 3)
        )
        furthest_v = np.where(abs(recent_v) > abs(mean_v), recent_v, mean_v)
        for module in _apart(furthest_v, APART_V):
            volts, lost_v = furthest_v[module], early_v[module] - recent_v[module]
            kind, side = ("low_cell", "below") if volts < 0 else ("high_cell", "above")
            message = f"module {module + 1} stands {abs(volts) * 1e3:.0f} mV {side} the median"
            if volts < 0 and lost_v > FURTHER_V:
                message += f", and has lost {lost_v * 1e3:.0f} mV on it since the start"
            yield Observation(kind, message, module + 1)

    def _resistances(self, survey: Survey) -> Iterator[Observation]:
        if (ohm := self._response.ohm) is None:
            return
        shares = (survey.ohm[:-1] - np.median(survey.ohm[:-1])) / ohm
        known = np.sqrt(survey.ohm_variance[:-1]) / ohm < APART_RESISTANCE / 4
        for module in _apart(shares * known, APART_RESISTANCE):
            if shares[module] > 0:
                message = f"module {module + 1} shows {shares[module]:.0%} more resistance"
                yield Observation("weak_cell", f"{message} than the median", module + 1)

    def _data(self) -> Iterator[Observation]:
        tracker, now = self._tracker, self._tracker.now
        missing = tracker.filters.missing[:-1]
        if tracker.rows < ENOUGH_ROWS:
            message = f"only {tracker.rows} usable rows: finding a fault takes about {ENOUGH_ROWS}"
            yield Observation("too_short", message)
        for kind, count, what in (
            ("gap", now["gaps"], "gaps in time, across which nothing is compared"),
            ("bad_time", now["misordered"], "rows whose time is missing, repeated or backward"),
            ("dropout", now["unusable"], "rows with too few possible readings, skipped"),
            ("dropout", missing.sum(), "empty or impossible readings, skipped"),
            ("glitch", self._glitches, "readings that jumped for a single row, ignored"),
            ("scan_skew", now["skewed"], "scans that a step of the load fell inside"),
        ):
            if count:
                yield Observation(kind, f"{what}: {count:.0f}")
        for module in np.flatnonzero(missing > tracker.rows / 2)[:MOST_NAMED].tolist():
            message = f"sensor {module + 1} mostly gives no reading, so its module is not watched"
            yield Observation("dead_sensor", message, module + 1)
        if not self._response.in_step:
            yield Observation("out_of_step", "the current is not sampled with the voltages")


def _apart(values: Array, floor: float) -> list[int]:
    """The modules that stand out, furthest first. The values are centred on their median."""
    spread = 1.48 * np.median(abs(values))
    furthest = np.argsort(-abs(values), kind="stable")[:MOST_NAMED].tolist()
    apart = [j for j in furthest if abs(values[j]) > max(floor, APART_SPREADS * spread)]
    # In a pack that is all unequal, one module may still lie far below the next.
    lowest, next_lowest = np.argsort(values, kind="stable")[:2].tolist()
    if values[lowest] < min(ALONE * values[next_lowest], values[next_lowest] - 2 * floor):
        apart.insert(0, lowest)
    return list(dict.fromkeys(apart))
