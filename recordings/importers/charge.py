"""The tester's own charge counter, made signed and cumulative."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from recordings.importers.column_map import ColumnMap
from recordings.importers.names import Role
from recordings.importers.spool import Spool
from recordings.model import Array


def count_charge(column_map: ColumnMap, spool: Spool, reversed_current: bool) -> None:
    """Add `charge_ah` to the spool, unless the counter has nothing to do with the current."""
    columns = column_map.uses["charge counter"]
    along = moved = flowed = 0.0
    for gains, expected in _gains(spool):
        along += (gains * np.sign(expected)).sum()
        moved += np.abs(gains[expected != 0]).sum()
        flowed += np.abs(expected).sum()
    has_sign = len(columns) == 2 or abs(along) > 0.9 * moved
    sign = -1 if along < 0 and len(columns) == 1 else 1
    if (
        columns[0].role is Role.NET_CHARGE
        and len(columns) == 1
        and (has_sign or _is_negative(spool))
    ):
        for block in spool.read("charge counter"):
            spool.append("charge_ah", 0 - block if reversed_current and sign < 0 else block)
    elif flowed / 5 <= moved <= flowed * 5:
        total = 0.0
        for gains, expected in _gains(spool):
            signed = sign * gains if has_sign else np.abs(gains) * np.sign(expected)
            block = total + np.cumsum(signed)
            spool.append("charge_ah", block)
            total = block[-1]
    else:
        column_map.note(
            columns,
            f"counts {moved:.3g} Ah against the current's {flowed:.3g} Ah, so it is not used",
        )


def _is_negative(spool: Spool) -> bool:
    return any((block < 0).any() for block in spool.read("charge counter"))


def _gains(spool: Spool) -> Iterator[tuple[Array, Array]]:
    """By how much the counter moved on each row, and by how much the current says it should."""
    names = ("charge counter", "time_s", "current_a", "step")
    for counter, time_s, amps, step in spool.overlapping(*names):
        new_step = np.abs(np.diff(step)) > 0
        # A tester logs the end of each step, so all that follows is at the new step's current.
        mean_a = np.where(new_step, amps[1:], (amps[1:] + amps[:-1]) / 2)
        expected = np.nan_to_num(mean_a * np.diff(time_s).clip(0) / 3600)
        if counter.ndim == 1:
            yield _increments(counter, np.abs(expected), new_step), expected
        else:
            inward = _increments(np.abs(counter[:, 0]), expected.clip(0), new_step)
            outward = _increments(np.abs(counter[:, 1]), (-expected).clip(0), new_step)
            yield inward - outward, expected


def _increments(counter: Array, expected: Array, new_step: NDArray[np.bool]) -> Array:
    """Differences, but for rows where the counter is better explained as having restarted."""
    last_valid = np.maximum.accumulate(np.where(np.isnan(counter), 0, np.arange(len(counter))))
    counter = counter[last_valid]
    carried_on, restarted = np.diff(counter), counter[1:]
    may_restart = new_step | (np.abs(restarted) < np.abs(counter[:-1]) / 2)
    fits = np.abs(np.abs(restarted) - expected) < np.abs(np.abs(carried_on) - expected)
    return np.nan_to_num(np.where(may_restart & fits, restarted, carried_on))
