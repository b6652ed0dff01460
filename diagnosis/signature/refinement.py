"""Size an abrupt fault and narrow its candidates, by regression on the rows around its onset."""

import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from diagnosis.signature import glr, hypotheses
from diagnosis.signature.fault_log import ActiveFault, FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.hypotheses import NEVER, Change
from diagnosis.signature.isolation import ChangeFit, log_prior
from diagnosis.signature.limits import (
    BLOCK_ROWS,
    DISTINCT,
    GLITCH_ROWS,
    LASTING_ROWS,
    SURE,
)
from diagnosis.signature.model import DISCHARGE_V_S, OFFSET, SLOPE, TREND, WINDOW_ROWS
from diagnosis.signature.response import USUAL_MODULE
from diagnosis.verdicts import Pack
from recordings.model import Array

REFIT_ROWS, REFIT_S = tuple(LASTING_ROWS * 2**n for n in range(1, 5)), 100.0
"""A fault is fitted again each time its rows double, until its cell has drifted for so long."""
POLARISATION_WITHIN, DRAIN_WITHIN = 0.1, 2.0
"""How closely a faulty module is taken to polarise and to drain like the typical one."""


class Baseline(NamedTuple):
    """The healthy model of some channels, as it stood when a fault was found."""

    channels: list[int]
    weights: Array
    """By channel and term."""
    covariance: Array
    ohm: Array
    """Every channel's resistance beyond the median module's."""
    step_shares: Array
    first: int
    """The earliest row that is free of other changes."""
    onset: int


@dataclass(eq=False)
class _Refinement:
    fault: ActiveFault
    baseline: Baseline
    beside: list[Change]
    """Other changes that began in the same row."""
    amplitudes: dict[Change, float]
    due_rows: int = 0


class Refinements:
    """The faults whose kind or size is still being worked out."""

    def __init__(self, pack: Pack, bank: FilterBank, log: FaultLog) -> None:
        self._pack, self._bank, self._log = pack, bank, log
        self._fitting: list[_Refinement] = []
        self._awaiting_load: list[_Refinement] = []
        """Under a steady load, a resistance and a short both begin as a step."""

    @property
    def due_rows(self) -> int:
        """The count of rows at which to `review`."""
        return min([sys.maxsize] + [each.due_rows for each in self._fitting + self._awaiting_load])

    def baseline(self, channels: list[int], onset: int, clean_from: int) -> Baseline:
        """Call it once the filters have unlearned a change, and before they take it in."""
        filters = self._bank.filters
        lower = filters.covariance[:, :, channels].transpose(2, 0, 1)
        covariance = lower + np.tril(lower, -1).transpose(0, 2, 1)
        first = min(max(clean_from, onset - (WINDOW_ROWS - REFIT_ROWS[-1])), onset - 1)
        weights = filters.weights[:, channels].T.copy()
        ohm, shares = self._bank.resistances()[0], self._bank.step_shares()
        return Baseline(channels, weights, covariance, ohm, shares, first, onset)

    def begin(
        self, fault: ActiveFault, fits: Sequence[ChangeFit], beside: list[Change], base: Baseline
    ) -> None:
        """Give a new fault its first size."""
        fault.amplitude = fits[0].amplitude
        each = _Refinement(fault, base, beside, {fit.change: fit.amplitude for fit in fits})
        self._fitting.append(each)
        self._refine(each, fault.changes[:1], self._bank.rows)

    def review(self) -> None:
        """Do what is due."""
        rows = self._bank.rows
        for each in [each for each in self._awaiting_load if each.due_rows <= rows]:
            self._check_load(each)
        for each in [each for each in self._fitting if each.due_rows <= rows]:
            self._refine(each, each.fault.changes, rows)

    def finish(self, channels: Collection[int], stop: int) -> None:
        """Fit for the last time the faults on channels that changed again at row `stop`."""
        for each in list(self._fitting):
            if not set(each.baseline.channels).isdisjoint(channels):
                self._refine(each, each.fault.changes, stop, last=True)

    def size(self, fault: ActiveFault, baseline: Baseline | None = None) -> None:
        """Publish a fault's amplitude in its own unit, where that can be done."""
        bank, change, size = self._bank, fault.change, None
        if change.kind == "voltage_sensor" or (change.resistive and bank["has_current"]):
            size = fault.amplitude
        elif change.kind == "short" and (typical := bank.typical()) and fault.amplitude < 0:
            j = change.location - 1
            shares = baseline.step_shares if baseline else bank.step_shares()
            ohm = typical.ohm * (1.0 + np.clip(shares[j], -0.5, 1.0))
            if self._pack.layout.sensing == "crossover":
                # The sensor spans wires too, through which the short's current does not flow.
                wires = (j > 0) + (j < bank.modules - 1)
                ohm -= wires * ohm * np.clip(-shares[-1] / (bank.modules - 1), 0.0, 0.2)
            at = max(baseline.onset if baseline else bank.rows - 1, bank.rows - WINDOW_ROWS)
            [slot] = bank.slots(at, at + 1)
            volts = bank.window.rows["common_v"][slot] + bank.window.values[slot, j]
            size = ohm * volts / -fault.amplitude
        self._log.resize(fault, size)

    def _refine(
        self, each: _Refinement, changes: Sequence[Change], stop: int, last: bool = False
    ) -> None:
        bank, fault, onset = self._bank, each.fault, each.baseline.onset
        each.due_rows = next((onset + n for n in REFIT_ROWS if onset + n > bank.rows), 0)
        drifted = bank.time_s - bank.time_of(onset) > REFIT_S and stop - onset >= REFIT_ROWS[0]
        if stop - onset > GLITCH_ROWS and fault in self._log.active:
            amplitudes, chi_squares = np.array([self._refit(each, c, stop) for c in changes]).T
            readings = (stop - each.baseline.first) * len(each.baseline.channels)
            misfit = max(1.0, chi_squares.min() / max(readings - 2, 1))
            if bank.modules not in each.baseline.channels and not bank.fine_pack_sensor:
                # With no pack sensor a short is never ruled out, nor on a BMS is a bias.
                kinds = ("short", "voltage_sensor") if bank.from_bms else ("short",)
                steps = np.array([not change.resistive for change in changes])
                spared = np.array([change.kind in kinds for change in changes])
                chi_squares[spared] = chi_squares[steps].min(initial=np.inf)
            priors = [hypotheses.prior(change, self._pack, bank.ohm) for change in changes]
            odds = log_prior(priors, amplitudes) - chi_squares / 2 / misfit
            if odds.max() > NEVER:
                if len(changes) > 1:
                    # The first keeps its place unless it is clearly beaten.
                    order = np.argsort(-odds - DISTINCT / 2 * (np.arange(len(odds)) == 0))
                    kept = [changes[i] for i in order if odds[i] > odds.max() - DISTINCT]
                    self._log.narrow(fault, kept, bank.time_s)
                each.amplitudes |= dict(zip(changes, amplitudes.tolist(), strict=True))
                fault.amplitude = each.amplitudes[fault.change]
            self.size(fault, each.baseline)
        if last or drifted or not each.due_rows:
            self._fitting.remove(each)
            if len({change.resistive for change in fault.changes}) > 1:
                each.due_rows = bank.rows + 1
                self._awaiting_load.append(each)

    def _check_load(self, each: _Refinement) -> None:
        """Once the filter knows the channel's resistance again, see whether it has risen."""
        bank, fault, j = self._bank, each.fault, each.fault.change.channels[0]
        each.due_rows = bank.rows + max(BLOCK_ROWS, (bank.rows - each.baseline.onset) // 16)
        expected = next(each.amplitudes[change] for change in fault.changes if change.resistive)
        ohm, variance = bank.resistances()
        if fault in self._log.active and variance[j] > (expected / SURE) ** 2:
            return
        self._awaiting_load.remove(each)
        risen = (ohm[j] - each.baseline.ohm[j]) / expected
        if fault in self._log.active:
            kept = [change for change in fault.changes if change.resistive == (risen > 0.5)]
            if kept[0] != fault.change:
                fault.amplitude = each.amplitudes[kept[0]]
            self._log.narrow(fault, kept, bank.time_s)
            self.size(fault, each.baseline)

    def _refit(self, each: _Refinement, change: Change, stop: int) -> tuple[float, float]:
        """A change's amplitude and chi-square, by generalised least squares."""
        bank, baseline, window = self._bank, each.baseline, self._bank.window
        first = max(baseline.first, bank.rows - WINDOW_ROWS)
        slots = bank.slots(first, stop)
        regressors = window.regressors[slots]
        regressors[:, TREND] = np.cumsum(window.rows["step_s"][slots])
        regressors[:, SLOPE] = np.cumsum(window.rows["charge_as"][slots])
        columns, ridge = [], []
        for fitted in (change, *each.beside):
            shape, *tails = self._shapes(fitted, first, baseline.onset, stop)
            pattern = [dict(fitted.moves).get(j, 0.0) for j in baseline.channels]
            columns += [np.outer(pattern, column) for column in (shape, *tails)]
            scale = abs(each.amplitudes[change]) + 1e-12 if fitted == change else 1.0
            ridge += [1e-12, *[scale**-2] * len(tails)]

        # Each channel's uncertain weights are eliminated in turn.
        size = len(columns) + 1
        moments = np.zeros((size, size))
        for c, j in enumerate(baseline.channels):
            left = window.values[slots, j] - np.einsum("kt,t->k", regressors, baseline.weights[c])
            table = np.array([*(column[c] for column in columns), left, *regressors.T])
            products = np.einsum("ak,bk->ab", table / window.noise[slots, j], table)
            covariance = baseline.covariance[c].copy()
            covariance[OFFSET], covariance[:, OFFSET], covariance[OFFSET, OFFSET] = 0.0, 0.0, 1.0
            own, mixed = products[size:, size:], products[size:, :size]
            absorbed = np.linalg.solve(np.eye(len(own)) + covariance @ own, covariance @ mixed)
            moments += products[:size, :size] - mixed.T @ absorbed
        amplitudes = np.linalg.solve(moments[:-1, :-1] + np.diag(ridge), moments[:-1, -1])
        return amplitudes[0], moments[-1, -1] - amplitudes @ moments[:-1, -1]

    def _shapes(self, change: Change, first: int, onset: int, stop: int) -> list[Array]:
        """A change's expected course over these rows, then the ways in which it may differ."""
        bank, slots = self._bank, self._bank.slots(first, stop)
        after, step_s = np.arange(first, stop) >= onset, bank.window.rows["step_s"][slots]
        # The fault came at some time since the row before, as do the load's steps.
        step_s[onset - first] *= 0.75
        shape = np.where(after, bank.load()[slots] if change.resistive else 1.0, 0.0)
        if change.kind == "short":
            volts = (
                bank.window.rows["common_v"][slots] + bank.window.values[slots, change.location - 1]
            )
            shape *= volts / volts[onset - first]
        if change.shape not in (glr.POLARISING, glr.RESISTIVE_POLARISING):
            return [shape]
        tail = (bank.typical() or USUAL_MODULE).polarisation(shape, step_s)
        drain = np.cumsum(shape * step_s) / DISCHARGE_V_S
        return [shape + tail, POLARISATION_WITHIN * tail, DRAIN_WITHIN * drain]
