"""Find the channels that a scanning logger read on the other side of a load step.

When the load steps inside a scan, a run of first or last channels sees another current than the
rest: the scan is split. Each of those channels is then off by its own response to one and the same
amount of current, which is no more than the load's step. A fault has no such bound, and seldom
that pattern.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from diagnosis.verdicts import Observation
from recordings.model import Array

# Penalties and gains are in squared standard deviations.
SPLIT_PENALTY, FAULT_PENALTY, CLEAR_GAIN = 4.0, 20.0, 16.0
NEW_SPLIT_PENALTY = 24.0
"""Where the scan was not split lately, a fault that fits as well is the likelier."""
NEAR_CHANNELS, NEAR_ROWS = 2, 60
"""Clocks drift slowly, so a split stays near where it was, or enters at an end of the scan."""
MOST_TERMS = 5
"""A split, the channel that was read during the step, the same again for another instrument or
the row before, and a fault."""
STEP_SHARE = 0.6
"""The standard deviation of a split's current, as a share of the load's step."""
LARGEST_SHARE = 2.0
"""A split is at most the step, but the responses to it may be poorly known."""
MEMORY_ROWS = 300
FEWEST_OBSERVED = 5


class Splits(NamedTuple):
    """The splits that one row shows."""

    patterns: Array
    """Channels by splits: 1 on the channels that saw another current."""
    amounts_a: Array
    """How much more current they saw."""
    deviation_a: float
    """What was expected of an amount beforehand."""
    is_clear: bool
    """They explain much of the row, and the load's step allows them."""

    @property
    def by_channel_a(self) -> Array:
        """How much more current each channel saw."""
        return self.patterns @ self.amounts_a


class ScanSkew:
    """Finds split scans row by row, and remembers whether the channels are out of step.

    Each of `scan_orders` lists channels in an order in which they may be read. A channel may be
    ahead of the recorded current, so a row can be judged only once the next one's load is noted.
    """

    def __init__(
        self, scan_orders: Iterable[Sequence[int]], channels: int, *, expected: bool = False
    ) -> None:
        runs = {
            tuple(sorted(run))
            for order in scan_orders
            for cut in range(len(order))
            for run in (order[: cut + 1], order[cut:])
        }
        self._patterns = np.zeros((channels, len(runs)))
        for column, run in enumerate(sorted(runs)):
            self._patterns[run, column] = 1.0
        self._at_ends = self._patterns.sum(axis=0) <= NEAR_CHANNELS
        self._expected = expected
        self._loads_a: deque[float] = deque(maxlen=4)
        self._rows_since = np.full(len(runs), MEMORY_ROWS)
        """For each pattern, since a split was confirmed near it."""
        self._split_rows, self._first_s = 0, 0.0

    @property
    def out_of_step(self) -> bool:
        """Whether splits are expected of this rig, or one was confirmed lately."""
        return self._expected or bool((self._rows_since < MEMORY_ROWS).any())

    @property
    def was_seen(self) -> bool:
        """Whether more splits were confirmed than a few faults could have imitated."""
        return self._split_rows >= FEWEST_OBSERVED

    @property
    def steps_a(self) -> list[float]:
        """The load's last three steps. The last is from the row being judged to the next."""
        return np.diff(self._loads_a).tolist()

    def note_load(self, current_a: float, rows: int = 1) -> None:
        """Take the next row's current, which comes this many rows after the last one noted."""
        self._rows_since += rows
        if np.isfinite(current_a):
            self._loads_a.append(current_a)

    def find(
        self,
        errors: Array,
        by_ampere: Array,
        faults: Array,
        *,
        anywhere: bool = False,
        lone: Sequence[int] = (),
    ) -> Splits:
        """Choose the splits that explain a row's errors, which have unit covariance in health.

        Each column of `by_ampere` is what one channel adds to them if it sees an ampere more.
        One column of `faults` may be chosen too, at any size, so that no split stands in for it.
        With `anywhere`, a split is as likely far from the recent ones as near them. The `lone`
        channels may also be off by themselves, as between two rows if the split has passed them.
        """
        deviation_a = STEP_SHARE * max(map(abs, self.steps_a), default=0.0)
        near = anywhere | (self._rows_since < NEAR_ROWS) | (self._at_ends & self.out_of_step)
        penalties = np.where(np.r_[near, [True] * len(lone)], SPLIT_PENALTY, NEW_SPLIT_PENALTY)
        patterns = np.column_stack([self._patterns, np.eye(len(self._patterns))[:, list(lone)]])
        splits = by_ampere @ patterns * deviation_a
        columns, amounts, gain = _pursue(errors, splits, penalties, faults)
        allowed = abs(amounts).max(initial=0.0) * STEP_SHARE < LARGEST_SHARE
        is_clear = gain > CLEAR_GAIN and allowed
        return Splits(patterns[:, columns], amounts * deviation_a, deviation_a, is_clear)

    def confirm(self, found: Splits, time_s: float) -> None:
        """Record that the row at this time was split."""
        self._first_s = self._first_s if self._split_rows else time_s
        self._split_rows += 1
        for pattern in found.patterns.T:
            apart = abs(self._patterns - pattern[:, None]).sum(axis=0)
            self._rows_since[apart <= NEAR_CHANNELS] = 0

    def observations(self) -> Iterator[Observation]:
        """Say how often the scan was split."""
        if self.was_seen:
            message = (
                f"in {self._split_rows} rows the load stepped between the readings of one row. "
                "That is allowed for, but small faults are found later there, or missed."
            )
            yield Observation("scan_skew", message, time_s=self._first_s)


def _pursue(
    errors: Array, splits: Array, penalties: Array, faults: Array
) -> tuple[list[int], Array, float]:
    """Orthogonal matching pursuit. Return the chosen splits, their amounts in standard
    deviations, and how much of the sum of squares they explain, less their penalties."""
    count, table = splits.shape[1], np.column_stack([splits, faults, errors])
    precision = np.where(np.arange(table.shape[1] - 1) < count, 1.0, 1e-12)
    penalty = np.r_[penalties, np.full(faults.shape[1], FAULT_PENALTY)]
    chosen, gain = [], 0.0
    for _ in range(MOST_TERMS):
        terms, left = table[:, :-1], table[:, -1]
        weights = precision + np.einsum("ij,ij->j", terms, terms)
        gains = (left @ terms) ** 2 / weights - penalty
        gains[:count] -= np.log(weights[:count])
        if gains[best := int(gains.argmax())] <= 0:
            break
        chosen.append(best)
        gain += gains[best] if best < count else 0.0
        penalty[best if best < count else slice(count, None)] = np.inf
        # Whiten again, with this term as one more source of noise.
        scale = 1 / (weights[best] + np.sqrt(weights[best] * precision[best]))
        table = table - np.outer(scale * terms[:, best], terms[:, best] @ table)
    columns = [column for column in chosen if column < count]
    if not columns:
        return [], np.zeros(0), 0.0
    terms = np.column_stack([splits, faults])[:, chosen]
    amounts = np.linalg.solve(terms.T @ terms + np.diag(precision[chosen]), errors @ terms)
    return columns, amounts[np.array(chosen) < count], float(gain)
