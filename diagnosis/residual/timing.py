"""Allow for readings that were not taken at the same load as the recorded current."""

import numpy as np

from diagnosis.readings.skew import CLEAR_GAIN, ScanSkew, Splits
from diagnosis.residual.bank import Bank
from diagnosis.residual.kalman import Innovations
from recordings.model import Array

_RESPONSE_ERROR = 0.1
"""Of each channel's response to the load, as a fraction."""
_STAYS = 0.3
"""Offsets have stayed if they change by less than this share."""
_LEAST_STEP = 0.7
"""A step of the load can make a split if it is at least this share of the split's amount."""


class Timing:
    """Finds split scans in the innovations, and adds them to the row's noise."""

    def __init__(self, bank: Bank, *, expected: bool) -> None:
        self._sensors, self._faults = bank.sensors, bank.faults
        self._load = bank.sensed.tolist().index(bank.load_reading)
        self.skew = ScanSkew(_scan_orders(bank), len(bank.sensors), expected=expected)
        self._suspected: Splits | None = None
        self._steps_needed_a: list[float] = []
        """The load must keep making one of these steps, for the suspected split to last."""

    @property
    def is_undecided(self) -> bool:
        """Whether the latest alarm could still be a split, so that its verdict must wait."""
        return bool(self._steps_needed_a)

    def review(self, row: Innovations, alarmed: bool, following: Innovations) -> None:
        """Ask whether a split was missed in a row that has been judged.

        Some splits look just like a fault. But a fault stays in the following rows, whereas a
        split does so only for as long as the load keeps stepping the same way.
        """
        *earlier_a, next_a = self.skew.steps_a or [0.0]
        surprising = row.residuals @ row.residuals > len(row.residuals) + CLEAR_GAIN
        worth_asking = alarmed or (surprising and not self.skew.out_of_step)
        if worth_asking and not self._suspected:
            found = self._find(row, row.residuals, anywhere=True)
            offsets = self._by_ampere(following) @ found.by_channel_a
            stays = abs((following.residuals - offsets) @ offsets) < _STAYS * offsets @ offsets
            if found.is_clear and not stays and not self.skew.out_of_step:
                self.skew.confirm(found, row.time_s)
            elif found.is_clear:
                # Channels that are ahead are off by the next step, and others by minus an earlier.
                # If the load's own sensor seems off, it is the others that are, the other way.
                largest = abs(found.amounts_a).argmax()
                amount_a = found.amounts_a[largest] * (1 - 2 * found.patterns[self._load, largest])
                behind = any(-step_a / amount_a > _LEAST_STEP for step_a in earlier_a)
                if behind or next_a / amount_a > _LEAST_STEP:
                    self._suspected = found
                    self._steps_needed_a = [amount_a, -amount_a] if behind else [amount_a]
        self._steps_needed_a = [a for a in self._steps_needed_a if next_a / a > _LEAST_STEP]

    def is_split(self, time_s: float, *, fault_stays: bool) -> bool:
        """Settle a suspected split by the row just judged, if that can be done yet."""
        if not (suspected := self._suspected) or (fault_stays and self.is_undecided):
            return False
        self._suspected, self._steps_needed_a = None, []
        if not fault_stays:
            self.skew.confirm(suspected, time_s)
        return not fault_stays

    def allow(self, row: Innovations, unexplained: Array) -> Innovations:
        """The row with its splits as noise. `unexplained` is what a known fault leaves of it."""
        found = self._find(row, unexplained)
        if found.is_clear:
            self.skew.confirm(found, row.time_s)
        if not len(found.amounts_a):
            return row
        apart_a = found.by_channel_a - np.median(found.by_channel_a[row.responses > 0])
        sources_a = [found.patterns * found.deviation_a, np.diag(_RESPONSE_ERROR * apart_a)]
        return row.with_noise(self._by_ampere(row) @ np.column_stack(sources_a))

    def _find(self, row: Innovations, errors: Array, *, anywhere: bool = False) -> Splits:
        faults = row.signatures[:, self._faults]
        return self.skew.find(errors, self._by_ampere(row), faults, anywhere=anywhere)

    def _by_ampere(self, row: Innovations) -> Array:
        return row.signatures[:, self._sensors] * row.responses


def _scan_orders(bank: Bank) -> list[list[int]]:
    """The order of the scan is unknown, so the usual ones are tried. An arm has no scan."""
    if bank.layout.circuit.modulated:
        return []
    kinds = np.array([bank.sites[sensor].kind for sensor in bank.sensors])
    volts, amperes, pack_v, pack_a = (
        np.flatnonzero(kinds == f"{name}_sensor").tolist()
        for name in ("voltage", "current", "pack_voltage", "pack_current")
    )
    by_cell = [channel for pair in zip(volts, amperes, strict=False) for channel in pair]
    return [volts + amperes, amperes + volts, by_cell, pack_v + pack_a]
