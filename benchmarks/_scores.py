"""Many runs' scores as one row of a table."""

import math
from collections.abc import Iterable

import numpy as np

from diagnosis import Score

SCORE_HEADINGS = ("Found", "And sized within 30 %", "Median delay", "False alarms")


def summarise(scores: Iterable[Score | None], within_s: float = math.inf) -> list[object]:
    """A fault is found if it is among a verdict's candidates in time."""
    scored = [score for score in scores if score]
    outcomes = [outcome for score in scored for outcome in score.outcomes]
    found = [o for o in outcomes if o.delay_s is not None and o.delay_s <= within_s]
    sized = sum(o.size_error is not None and o.size_error < 0.3 for o in found)
    delay_s = np.median([o.delay_s or 0.0 for o in found] or [np.nan])
    return [
        f"{len(found)} of {len(outcomes)} ({len(found) / len(outcomes):.0%})",
        f"{sized} ({sized / len(outcomes):.0%})" if sized else "",
        f"{delay_s:.0f} s" if delay_s < 3600 else f"{delay_s / 3600:.0f} h",
        sum(score.false_alarms for score in scored),
    ]
