"""Faults that grow over minutes, too slowly for an alarm: found between snapshots, and followed."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from diagnosis.signature.drift import Drift, Snapshot
from diagnosis.signature.fault_log import ActiveFault, FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.hypotheses import AMPLITUDE_DOUBT, Change
from diagnosis.signature.limits import (
    BLOCK_ROWS,
    FEWEST_MODULES,
    KNEE_V,
    LARGEST_BLEED_V,
    ROUNDING,
    SMALLEST_V,
    SURE,
    UNEQUAL,
)
from diagnosis.signature.model import (
    DISCHARGE_V_S,
    OFFSET,
    SLOW_LOAD,
    SLOW_S,
    TERMS,
    TREND,
    WINDOW_ROWS,
)
from diagnosis.signature.rivals import Rivals
from recordings import Layout

SNAPSHOT_S = 90.0
SETTLING_S = SLOW_S
"""For so long after a gap or an abrupt change, the filters cannot tell level from polarisation."""
SPANS = (3, 6, 10, 18)
"""How many snapshots back to compare with. One is tried at a time, and all once drift shows."""


@dataclass(eq=False)
class _Growth:
    fault: ActiveFault
    baseline: Snapshot
    before: float
    """The fault's amplitude at the baseline."""
    since_s: float
    peak: float = 0.0


class GradualFaults:
    """Takes snapshots of the filters, and compares each with earlier ones."""

    def __init__(self, layout: Layout, bank: FilterBank, log: FaultLog, rivals: Rivals) -> None:
        self._layout, self._bank, self._log, self._rivals = layout, bank, log, rivals
        self._snapshots: deque[Snapshot] = deque(maxlen=SPANS[-1] + 1)
        self._steady_from_s = np.full(layout.series + 1, -np.inf)
        self._seen_changed_s = log.changed_s.copy()
        self._gap_row, self._settled_s = -1, 0.0
        self._growing: list[_Growth] = []
        self._suspected: set[Change] = set()
        self._turn = 0
        self.score = 0.0
        """The largest drift of a module in the latest comparison, in standard deviations."""

    def review(self) -> None:
        """Take a snapshot if one is due, and look for drift."""
        bank, snapshots, time_s = self._bank, self._snapshots, self._bank.time_s
        if bank["gap_row"] != self._gap_row:
            snapshots.clear()
            self._gap_row, self.score = bank["gap_row"], 0.0
            self._settled_s = bank.time_of(max(self._gap_row, bank.rows - WINDOW_ROWS)) + SETTLING_S
            self._steady_from_s[:] = -np.inf
        if time_s < self._settled_s or (snapshots and time_s - snapshots[-1].time_s < SNAPSHOT_S):
            return
        self._steady_from_s[self._log.changed_s != self._seen_changed_s] = time_s + SETTLING_S
        snapshots.append(now := self._snapshot())
        self._growing = [each for each in self._growing if self._follow(each, now)]
        if len(snapshots) > SPANS[0]:
            self._search(now)
        self._seen_changed_s = self._log.changed_s.copy()

    def _snapshot(self) -> Snapshot:
        bank, mix = self._bank, np.zeros(TERMS)
        mix[OFFSET] = 1.0
        mix[SLOW_LOAD] = bank.regressors[SLOW_LOAD]
        timed_v = np.zeros(bank.modules + 1)
        if self._snapshots:
            last = self._snapshots[-1]
            timed_v = last.timed_v + bank.filters.weights[TREND, : bank.modules + 1] * (
                bank.time_s - last.time_s
            )
        recent_v = bank.window.levels[bank.slots(bank.rows - BLOCK_ROWS)]
        level_v, variance = bank.combine(mix)
        variance[-1] += ROUNDING * bank["pack_resolution_v"] ** 2
        common = bank.time_s, bank["slow_v"], bank.steady_load
        return Snapshot(*common, level_v, variance, recent_v, timed_v, *bank.resistances())

    def _search(self, now: Snapshot) -> None:
        self._turn += 1
        watchful = self.score > SURE / 2 or self._suspected
        spans = SPANS if watchful else [SPANS[self._turn % len(SPANS)]]
        typical = self._bank.typical()
        # A pack sensor that is read at another instant shows a resistance that is not there.
        ohm = typical.ohm if typical and typical.in_step else 0.0
        found: dict[Change, tuple[tuple[Change, ...], Snapshot]] = {}
        scores: dict[Change, float] = {}
        self.score = 0.0
        for span in sorted({min(span, len(self._snapshots) - 1) for span in spans}):
            then = self._snapshots[-1 - span]
            if drift := self._drift(then, now):
                self.score = max(self.score, drift.score)
                for changes in drift.faults(self._layout, ohm):
                    scores[changes[0]] = max(scores.get(changes[0], 0.0), drift.score)
                    # The longest span sizes it best, unless it leaves more candidates.
                    if changes[0] not in found or len(changes) <= len(found[changes[0]][0]):
                        found[changes[0]] = changes, then
        # A span that shows a drift far more clearly, and finds no leak in it, outvotes the rest.
        for change, score in scores.items():
            if change.kind == "short" and score < 0.6 * self.score:
                del found[change]
        # Two snapshots running must agree.
        for change in [change for change in found if change in self._suspected]:
            if not self._log.covers(change) and self._is_fault(change, found[change][1], now):
                self._begin(*found[change], now)
        self._suspected = set(found)

    def _is_fault(self, change: Change, then: Snapshot, now: Snapshot) -> bool:
        """Whether a drift is neither a bend in the cells' curve nor the work of a balancer."""
        rough = self._bank.from_bms or self._bank.often_skewed
        if change.kind in ("short", "voltage_sensor") and rough:
            moves_v, j = now.read_v - then.read_v, change.location - 1
            grown_v = self._growth(change, then, now)
            least_v = max(LARGEST_BLEED_V, UNEQUAL * abs(now.common_v - then.common_v)) / 2
            shown = abs(grown_v) > least_v and moves_v[j] / grown_v > 0.5
            # A cell that stood apart may come back to the rest, by itself or by a balancer.
            bled = grown_v * now.read_v[j] < 0 or (grown_v < 0 and self._rivals.bleed_v)
            if min(then.common_v, now.common_v) < KNEE_V or bled or not shown:
                return False
        if change.kind == "open_wire":
            return not self._rivals.bleed_v and not self._log.active
        if change.kind == "short" and self._on_plateau(then, now):
            return False
        # A leak goes on draining its module, whereas a bend is soon passed.
        sag_v = self._growth(change, self._snapshots[-1 - SPANS[0]], now)
        return change.kind != "short" or sag_v < -SMALLEST_V

    def _on_plateau(self, then: Snapshot, now: Snapshot) -> bool:
        """Whether charge has flowed and the voltage has not moved. One cell leaves that first."""
        bank = self._bank
        load = bank.regressors[SLOW_LOAD]
        usual_v = abs(load) * bank.ohm * (now.time_s - then.time_s) / DISCHARGE_V_S
        return bool(bank["has_current"] and abs(now.common_v - then.common_v) < usual_v / 10)

    def _drift(self, then: Snapshot, now: Snapshot, sizing: Change | None = None) -> Drift | None:
        steady = (self._steady_from_s <= then.time_s).astype(float)
        growing = [each.fault for each in self._growing]
        for fault in self._log.active:
            unsteady = fault.change.evolving or fault.layer != "abrupt" or fault in growing
            if unsteady and fault.change != sizing:
                steady[fault.change.channels] = 0.0
        return Drift(then, now, steady) if steady[:-1].sum() > FEWEST_MODULES else None

    def _growth(self, change: Change, then: Snapshot, now: Snapshot) -> float:
        return drift.growth(change) if (drift := self._drift(then, now, change)) else 0.0

    def _begin(self, changes: tuple[Change, ...], then: Snapshot, now: Snapshot) -> None:
        change, log = changes[0], self._log
        since_s = min(self._steady_from_s[change.channels].max(), then.time_s)
        snapshots = [each for each in self._snapshots if each.time_s >= since_s]
        fault, baseline = log.find(change), snapshots[0]
        if fault is None:
            # The onset is the last snapshot at which under a tenth of the drift had come.
            later = [each for each in snapshots if each.time_s >= then.time_s]
            grown = np.array([self._growth(change, then, each) for each in later])
            onset_s = later[np.flatnonzero(grown * grown[-1] <= 0.1 * grown[-1] ** 2)[-1]].time_s
            fault = log.begin(changes, "drift", onset_s, now.time_s)
            # The earliest levels were taken before the filters had learned much.
            earlier = [each for each in snapshots if each.time_s <= onset_s]
            baseline = min(earlier, key=lambda each: each.level_variance[-1])
        growth = _Growth(fault, baseline, fault.amplitude, log.changed_s[change.channels].max())
        if self._follow(growth, now):
            self._growing.append(growth)

    def _follow(self, growth: _Growth, now: Snapshot) -> bool:
        """Size a fault again. False once it has gone, or another has disturbed its channels."""
        fault, change, log = growth.fault, growth.fault.change, self._log
        disturbed = log.changed_s[change.channels].max() != growth.since_s
        if fault not in log.active or fault.layer == "leak" or disturbed:
            return False
        if change.kind == "short":
            self._size_short(fault, now)
        elif change.kind != "open_wire" and (drift := self._drift(growth.baseline, now, change)):
            fault.amplitude = growth.before + drift.growth(change)
            growth.peak = max(growth.peak, abs(fault.amplitude))
            if abs(fault.amplitude) < AMPLITUDE_DOUBT * growth.peak:
                log.end(fault, now.time_s)
                self._steady_from_s[change.channels] = now.time_s
                return False
            log.resize(fault, fault.amplitude)
        return True

    def _size_short(self, fault: ActiveFault, now: Snapshot) -> None:
        """The rate at which the module now sags gives the current that it loses."""
        fault.amplitude = fault.amplitude or -SMALLEST_V
        typical = self._bank.typical()
        if typical and typical.volts_per_as > 0 and len(self._snapshots) > SPANS[0]:
            then = self._snapshots[-1 - SPANS[0]]
            sag_v_s = self._growth(fault.change, then, now) / (now.time_s - then.time_s)
            if (leak_a := -sag_v_s / typical.volts_per_as) > 0:
                fault.amplitude = -leak_a * typical.ohm
                self._log.resize(fault, now.common_v / leak_a)
