"""The sign of the current, by the voltage's response to it: charging raises the voltage."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recordings.importers.spool import Spool
from recordings.model import Array

REFERENCE_VOLTAGE = "reference voltage"
"""In the spool: the pack's, or that of a cell."""
_STANDARD_ERRORS = 6


class VoltageResponse(NamedTuple):
    sign: int = 0
    """1 if positive is charging, -1 if it is discharging, 0 if the voltage does not tell."""
    is_firm: bool = False
    """From changes of load, rather than from a drift under a steady one."""
    lacks_sign: bool = False
    """The current is never negative, yet the voltage goes both ways with it."""


@dataclass
class _Poll:
    """Each change of load votes, with its size, for the way that the voltage then went."""

    rows: int
    """Over which a change is taken."""
    smallest_a: float
    balance: float = 0.0
    weight: float = 0.0
    squares: float = 0.0
    products: float = 0.0
    amps_squared: float = 0.0
    volts_squared: float = 0.0
    changes: int = 0
    clear_for: int = 0
    """Steps that stand out from the noise in both current and voltage."""
    clear_against: int = 0

    def add(self, amps: Array, volts: Array) -> None:
        d_amps, d_volts = (values[self.rows :] - values[: -self.rows] for values in (amps, volts))
        if not (changed := np.abs(d_amps) > self.smallest_a).any():
            return
        votes = (d_amps * np.sign(d_volts))[changed]
        self.balance += votes.sum()
        self.weight += np.abs(votes).sum()
        self.squares += np.square(votes).sum()
        self.products += float(d_amps[changed] @ d_volts[changed])
        self.amps_squared += np.square(d_amps[changed]).sum()
        self.volts_squared += np.square(d_volts[changed]).sum()
        self.changes += len(votes)
        clear = votes[(_stands_out(d_amps, 0) & _stands_out(d_volts, 1e-3))[changed]]
        self.clear_for += int((clear > 0).sum())
        self.clear_against += int((clear < 0).sum())

    def exceeds(self, deviations: float, share: float) -> bool:
        """Whether the balance is that far from chance, and that share of all votes."""
        return abs(self.balance) > max(deviations * self.squares**0.5, share * self.weight)

    @property
    def correlates(self) -> bool:
        """Changes that overlap are not independent, so they count for less."""
        count = 2 * self.changes / self.rows
        sums = (self.products, self.amps_squared, self.volts_squared)
        return count >= 10 and bool(is_correlated(count, *sums))

    @property
    def is_divided(self) -> bool:
        clear = (self.clear_for, self.clear_against)
        return min(clear) > 0.15 * sum(clear) or (self.exceeds(6, 0) and not self.exceeds(0, 0.8))


def voltage_response(spool: Spool, current: str) -> VoltageResponse:
    if REFERENCE_VOLTAGE not in spool:
        return VoltageResponse()
    low, high = spool.extremes(current)
    peak = max(abs(low), abs(high))
    # Two rows, since a logger's scan may lag the current by one; more for a smooth load.
    steps, swings, drift_v = _Poll(2, 0.1 * peak), _Poll(16, 0.1 * peak), 0.0
    for all_amps, all_volts in spool.overlapping(current, REFERENCE_VOLTAGE):
        valid = np.isfinite(all_amps + all_volts)
        amps, volts = all_amps[valid], all_volts[valid]
        steps.add(amps, volts)
        swings.add(amps, volts)
        drift_v += (np.diff(volts) * np.sign(amps[1:]))[np.abs(amps[1:]) > peak / 2].sum()
        if steps.exceeds(100, 0.9):
            break  # Beyond doubt: a long file need not be gone through.
    lacks_sign = bool(low > -0.01 * peak and (steps if steps.weight else swings).is_divided)
    is_one_way = min(-low, high) < 0.05 * peak
    clear = steps.clear_for - steps.clear_against
    if steps.exceeds(4, 0.5) or steps.exceeds(10, 0.25):
        return VoltageResponse(int(np.sign(steps.balance)), True, lacks_sign)
    if abs(clear) > 0.8 * (steps.clear_for + steps.clear_against):
        return VoltageResponse(int(np.sign(clear)), True)
    if not is_one_way and swings.exceeds(15, 0.8):
        return VoltageResponse(int(np.sign(swings.balance)), True)
    for poll in (steps, swings):
        if poll.correlates and not lacks_sign:
            return VoltageResponse(int(np.sign(poll.products)), True)
    drifts = is_one_way and abs(drift_v) > 0.05 and not lacks_sign
    return VoltageResponse(int(np.sign(drift_v)) if drifts else 0, False, lacks_sign)


def is_correlated(count: Any, products: Any, squares: Any, other_squares: Any) -> Any:
    """Given their sums, whether two series move together, or oppositely, beyond chance."""
    fit = products**2 / (squares * other_squares)
    return (fit > 0.3) & (fit * (count - 1) > _STANDARD_ERRORS**2 * (1 - fit))


def _stands_out(changes: Array, floor: float) -> NDArray[np.bool]:
    sizes = np.abs(changes)
    return sizes > max(10 * float(np.median(sizes[:: 1 + len(sizes) // 2000])), floor)
