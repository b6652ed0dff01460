"""Abrupt faults: test each alarm against faults and healthy rivals, and act on the winner."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diagnosis.signature import hypotheses
from diagnosis.signature.fault_log import ActiveFault, FaultLog
from diagnosis.signature.filter_bank import FilterBank
from diagnosis.signature.hypotheses import AMPLITUDE_DOUBT, NEVER, Prior
from diagnosis.signature.isolation import DETECTION, ChangeFit, isolation_of
from diagnosis.signature.limits import (
    DISTINCT,
    GLITCH_ROWS,
    LARGEST_BLEED_V,
    LASTING_ROWS,
    MARGIN,
    MOST_MOVED,
    PATIENCE_ROWS,
    SURE,
    WANDER_V,
)
from diagnosis.signature.model import LOAD, OFFSET, PRIOR, TERMS, WINDOW_ROWS
from diagnosis.signature.moves import Move, Onset
from diagnosis.signature.refinement import Refinements
from diagnosis.signature.rivals import Rivals
from diagnosis.verdicts import Pack

SEARCH_ROWS = WINDOW_ROWS // 2
SOONEST_S = 1.5
"""No verdict comes sooner, since a logger may repeat one bad scan."""
PATIENCE_S, LONGEST_WAIT_ROWS = 15.0, 3 * PATIENCE_ROWS
"""A move that is still unexplained after this time and `PATIENCE_ROWS`, or after so many rows, is
dismissed."""
SETTLED_SOON = "balancing", "covered", "knee"
"""Rivals that more rows will not overturn."""
ENDING = 3.0
"""The log prior odds of a known fault's end."""


class _Found(NamedTuple):
    """A change that has beaten its rivals."""

    candidates: list[ChangeFit]
    ends: ActiveFault | None


class AbruptFaults:
    """Decides on the filter bank's alarms."""

    def __init__(self, pack: Pack, bank: FilterBank, log: FaultLog, rivals: Rivals) -> None:
        self._pack, self._bank, self._log, self._rivals = pack, bank, log, rivals
        self.refinements = Refinements(pack, bank, log)
        self._clean_from = np.ones(bank.modules + 1, int)
        """For each channel, the first row since its filter was reinitialised."""

    def on_alarm(self, channel: int) -> None:
        """Accept a fault or its end, dismiss the move as healthy, or wait for more rows."""
        bank, outlier_rows = self._bank, self._bank.filters.outlier_rows
        first = int(max(bank.rows - SEARCH_ROWS, self._clean_from[channel], bank["gap_row"]))
        if bank.rows - first <= GLITCH_ROWS:
            return
        onset = Onset(bank, channel, first)
        patience_rows = PATIENCE_ROWS if onset.lasted_s >= PATIENCE_S else LONGEST_WAIT_ROWS
        overdue, stuck = onset.rows >= patience_rows, outlier_rows[channel] >= LONGEST_WAIT_ROWS
        too_soon = onset.rows <= GLITCH_ROWS or (onset.lasted_s < SOONEST_S and not overdue)
        if too_soon and not stuck:
            return
        move = onset.move(channel)
        found, rival = self._judge(move, onset, overdue)
        if found:
            self._accept(found, onset)
        elif rival == "open_wire":
            self._accept_open_wire(move, onset)
        elif overdue or stuck or (rival in SETTLED_SOON and onset.rows > LASTING_ROWS):
            self._dismiss(rival, move, onset)
        else:
            bank.mute(channel, (onset.rows - 1) // LASTING_ROWS * (rival != "undecided"))

    def _judge(self, move: Move, onset: Onset, overdue: bool) -> tuple[list[_Found], str]:
        """The changes that explain a move, or else its healthy rival. Cheap tests come first."""
        bank, rivals, channel = self._bank, self._rivals, move.channel
        rival = rivals.of_shape(move, onset)
        if rival == "noise":
            return [], rival
        if self._log.blinds(channel):
            return [], "covered"
        if channel < bank.modules and rivals.open_wire(move, onset) is not None:
            return [], "open_wire"
        # Modules come before the pack sensor, whose shape may be the sum of two faults'.
        if rival and channel < bank.modules:
            return [], rival
        ratios = onset.ratios[:-1]
        loudest = [j for j in np.argsort(-ratios)[:MOST_MOVED].tolist() if ratios[j] > DISTINCT]
        if not self._log.on(channel) and channel < bank.modules:
            rival = rivals.of_channel(move, onset)
            if rival := rival or rivals.of_pack(move, [channel, *loudest], onset):
                return [], rival
        changes = self._isolate([channel, *loudest], move, onset)
        if not changes:
            return [], "undecided" if changes is None else "erratic"
        if bank.from_bms and len(changes) > 1 and all(_like_a_bleed(c[0], onset) for c in changes):
            return [], "crowd"
        moved = {j for candidates in changes for j in candidates[0].change.channels}
        found, rival = [], "undecided"
        for candidates in changes:
            ending = self._ending(candidates)
            if against := self._rival_of(candidates, bool(ending), moved, onset, overdue):
                rival = against
                # The other of two faults may need a row or two more.
                if against == "undecided" and onset.rows <= 2 * GLITCH_ROWS:
                    return [], rival
            else:
                found.append(ending or _Found(candidates, None))
        return found, rival

    def _isolate(
        self, channels: list[int], move: Move, onset: Onset
    ) -> list[list[ChangeFit]] | None:
        bank, fits = self._bank, onset.fits
        coarse = abs(move.height_v) < 1.5 * bank["pack_resolution_v"]
        if move.channel < bank.modules and coarse:
            # The pack sensor is too coarse to say anything of this move.
            fits.correlation[:, -1] = fits.gram[:, :, -1] = fits.energy[-1] = fits.readings[-1] = (
                0.0
            )
        isolation = isolation_of(tuple(sorted({*channels, bank.modules})), bank.modules)
        ohm, typical = bank.ohm, bank.typical()
        priors = {change: hypotheses.prior(change, self._pack, ohm) for change in isolation.changes}
        if not (typical and typical.in_step):
            # A pack sensor that is read at another instant shows a resistance that is not there.
            priors[hypotheses.unseen_wire(bank.modules)] = Prior(NEVER, NEVER)
        if self._pack.layout.sensing != "crossover" and not fits.readings[-1]:
            # Only the pack sensor could show cross-over sensing that was not declared.
            priors |= {c: Prior(NEVER, NEVER) for c in priors if c.resistive and len(c.moves) > 1}
        if abs(move.height_v) > SURE * LARGEST_BLEED_V:
            # However bad its leads, no balancer moves a reading so far.
            priors |= {c: Prior(NEVER, NEVER) for c in priors if c.kind == "balancing"}
        for fault in self._log.active:
            for change in priors.keys() & fault.changes:
                if change == fault.change:
                    side = {"up": ENDING} if fault.amplitude < 0 else {"down": ENDING}
                    priors[change] = priors[change]._replace(expected=0.0, **side)
                elif change.resistive:
                    priors[change] = priors[change]._replace(down=0.0)
        found = isolation.explain(fits, [*priors.values()], onset.rows, onset.rows < PATIENCE_ROWS)
        if found and not fits.readings[-1] and not bank.fine_pack_sensor:
            return [_short_or_bias(candidates, bank.modules) for candidates in found]
        return found

    def _ending(self, candidates: list[ChangeFit]) -> _Found | None:
        """The active fault whose end is among the candidates."""
        for fit in candidates:
            for fault in self._log.active:
                if fit.change.resistive == fault.change.resistive and fault.amplitude:
                    ends = fault.is_undone_by(fit.amplitude)
                else:
                    ends = fit.change.resistive and fit.amplitude < 0
                if ends and fit.change in fault.changes:
                    return _Found([fit], fault)
        return None

    def _rival_of(
        self,
        candidates: list[ChangeFit],
        ending: bool,
        moved: set[int],
        onset: Onset,
        overdue: bool,
    ) -> str | None:
        """What speaks against one change of an explanation."""
        rivals, best = self._rivals, candidates[0]
        change, height_v = best.change, _height_v(best, onset)
        if best.log_odds < DETECTION + 2 * (onset.rows - GLITCH_ROWS):
            return "undecided"
        move = onset.move(change.channels[0])._replace(height_v=height_v)
        if (rival := rivals.of_shape(move, onset)) or ending:
            return rival
        if change.healthy:
            bleeds = change.kind == "balancing" and all(fit.change.healthy for fit in candidates)
            return "balancing" if bleeds else "healthy"
        if self._log.covers(change):
            return "covered"
        if rival := rivals.of_pack(move, moved, onset) or rivals.of_channel(move, onset):
            return rival
        if not change.resistive and move.follows_load:
            # A slowly growing resistance shows as such a step, and is left to the gradual layer.
            return "load"
        steps = [fit.amplitude for fit in candidates if not fit.change.resistive]
        if steps and rivals.could_be_bleed(steps[0], move.level_v):
            return "bleed-sized"
        recovers = any(fit.change.kind == "recovery" for fit in candidates)
        if self._bank.from_bms and recovers and height_v < LARGEST_BLEED_V / 2:
            return "bleed-sized"
        if height_v < WANDER_V and not move.is_step:
            return "drift"
        return "undecided" if height_v < WANDER_V and not overdue else None

    def _dismiss(self, rival: str, move: Move, onset: Onset) -> None:
        """Let the filters take in a healthy move, on every channel that made it."""
        bank, window = self._bank, self._bank.window
        outlier_rows = bank.filters.outlier_rows
        loud = (onset.ratios > DETECTION) & ((outlier_rows <= 0) | (outlier_rows > GLITCH_ROWS))
        # A far larger move on another channel gets its own hearing.
        loud[:-1] &= onset.heights_v < MARGIN * abs(move.height_v)
        loud[move.channel] = True
        channels = np.flatnonzero(loud)
        self.refinements.finish(channels.tolist(), onset.row)
        rows = onset.slots[:, None], channels
        errors_v = np.sort(abs(window.innovations[rows]) * (window.precisions[rows] > 0), axis=0)
        loads = window.regressors[:, LOAD]
        largest_v, span = errors_v[-1], max(loads.max(), 0.0) - min(loads.min(), 0.0) + 1e-9
        bank.reinitialise(channels, largest_v, np.minimum(largest_v / span, PRIOR[LOAD]), largest_v)
        self._clean_from[channels] = bank.rows
        self._rivals.note(rival, move, onset)
        self._rivals.note_unexplained(channels, errors_v[onset.rows // 2])

    def _accept_open_wire(self, move: Move, onset: Onset) -> None:
        module = self._rivals.open_wire(move, onset)
        assert module is not None
        change = hypotheses.open_wire(module)
        if not self._log.covers(change):
            self._log.begin([change], "abrupt", onset.time_s, self._bank.time_s)
        self._dismiss("covered", move, onset)

    def _accept(self, found: Sequence[_Found], onset: Onset) -> None:
        """Put the changes into the filters, so that their ends and other faults can be seen."""
        bank, log = self._bank, self._log
        chosen = [each.candidates[0] for each in found]
        channels = sorted({j for each in found for c in each.candidates for j in c.change.channels})
        self.refinements.finish(channels, onset.row)
        for fit in chosen:
            for j, share in fit.change.moves:
                bank.shift(j, -share * fit.amplitude * onset.fits.learned[fit.change.shape, :, j])
        tested = [j for j in channels if onset.fits.readings[j]]
        baseline = self.refinements.baseline(tested, onset.row, self._clean_from[tested].max())
        for candidates, ends in found:
            self._absorb(candidates, onset)
            best = candidates[0]
            if ends:
                log.end(ends, onset.time_s)
            elif same := log.find(best.change):
                same.amplitude += best.amplitude
                self.refinements.size(same)
            else:
                faults = [fit for fit in candidates if not fit.change.healthy]
                fault = log.begin([f.change for f in faults], "abrupt", onset.time_s, bank.time_s)
                fault.level_v = float(onset.levels_v[best.change.channels[0]])
                beside = [fit.change for fit in chosen if fit is not best]
                self.refinements.begin(fault, faults, beside, baseline)
        moved = {j for fit in chosen for j in fit.change.channels}
        for j in set(channels) - moved:
            bank.reinitialise(j, max(_height_v(fit, onset) for fit in chosen))
        self._clean_from[channels] = bank.rows

    def _absorb(self, candidates: list[ChangeFit], onset: Onset) -> None:
        """Add the likeliest change to the weights, with doubt enough for the other candidates."""
        bank, best = self._bank, candidates[0]
        change, height_v = best.change, _height_v(best, onset)
        unlike = [fit.change for fit in candidates if fit.change.resistive != change.resistive]
        ohm = max((abs(fit.amplitude) for fit in candidates if fit.change.resistive), default=0.0)
        for j, share in change.moves:
            added = np.zeros(TERMS)
            added[LOAD if change.resistive else OFFSET] = share * best.amplitude
            bank.shift(j, added)
            if any(each.kind == "open_cell" for each in (change, *unlike)):
                bank.forget_dynamics(j)
            bank.reinitialise(
                j,
                AMPLITUDE_DOUBT * height_v,
                ohm if unlike else AMPLITUDE_DOUBT * ohm,
                height_v if change.evolving or unlike else 0.0,
            )


def _height_v(fit: ChangeFit, onset: Onset) -> float:
    return abs(fit.amplitude) * (onset.usual_load if fit.change.resistive else 1.0)


def _like_a_bleed(fit: ChangeFit, onset: Onset) -> bool:
    """A small move, or a step up. Two at once are far more often a balancer's than two faults."""
    raised = fit.amplitude > 0 and not fit.change.resistive
    return raised or _height_v(fit, onset) < LARGEST_BLEED_V


def _short_or_bias(candidates: list[ChangeFit], modules: int) -> list[ChangeFit]:
    """Only a pack sensor tells these two apart, so without one a drop is either, a short first."""
    for place, fit in enumerate(candidates):
        j = fit.change.location - 1
        twins = hypotheses.short(j), hypotheses.sensor_bias(j, modules)
        if fit.change in twins and fit.amplitude < 0:
            fitted = {each.change: each._replace(log_odds=fit.log_odds) for each in candidates}
            both = [fitted.get(twin, fit._replace(change=twin)) for twin in twins]
            rest = [each for each in candidates[place:] if each.change not in twins]
            return [*candidates[:place], *both, *rest]
    return candidates
