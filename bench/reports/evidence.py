"""A diagnoser's statistics against their thresholds, as panels."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np

from bench.reports.plots import ALARM, COLOURS, Panel, line
from diagnosis import Evidence
from recordings.model import Array

_DECADES_SHOWN = 2
_PANEL_POINTS, _MOST_POINTS = 60_000, 12_000


def evidence_panels(time_s: Array, evidence: Mapping[str, Evidence]) -> Iterator[Panel]:
    """A panel for each statistic. Those named `title: label` share the panel of that title."""
    by_title: dict[str, dict[str, Evidence]] = defaultdict(dict)
    for name, statistic in evidence.items():
        title, _, label = name.partition(": ")
        by_title[title][label or title] = statistic
    for title, statistics in by_title.items():
        yield _panel(title, time_s, statistics)


def _panel(title: str, time_s: Array, statistics: Mapping[str, Evidence]) -> Panel:
    values, thresholds, below = map(np.array, zip(*statistics.values(), strict=True))
    limits, seen = thresholds[np.isfinite(thresholds)], values[np.isfinite(values)]
    positive = len(limits) > 0 and len(seen) > 0 and limits.min() > 0 and seen.min() >= 0
    # Far above its threshold, a statistic would flatten the threshold against the axis.
    if log := bool(positive and not below[0] and seen.max() > 20 * np.median(limits)):
        values = np.maximum(values, limits.min() / 10**_DECADES_SHOWN)
    points, several = min(_MOST_POINTS, _PANEL_POINTS // len(values)), len(values) > 1
    lines = list(zip(statistics, values, thresholds, cycle(COLOURS)))
    traces = [
        line(name, time_s, y, colour, points=points, legend=several) for name, y, _, colour in lines
    ]
    if all(np.array_equal(each, thresholds[0], equal_nan=True) for each in thresholds):
        lines = [("threshold", values[0], thresholds[0], ALARM)]
    traces += [
        line(name, time_s, y, colour, points=points, dash="dot", legend=False)
        for name, _, y, colour in lines
    ]
    return Panel(f"{title} (suspect {'below' if below[0] else 'above'} the dots)", traces, log)
