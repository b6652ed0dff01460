"""From steps and abnormal coefficients to verdicts: kind, place, size, and when a fault clears."""

from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from diagnosis.pcc import patterns
from diagnosis.pcc.alignment import StepAlignment
from diagnosis.pcc.kernel import STOPPED_SHARE
from diagnosis.pcc.options import Options
from diagnosis.pcc.ring import Ring
from diagnosis.pcc.suspect import Suspect
from diagnosis.verdicts import Candidate, Verdict
from recordings import Layout
from recordings.model import Array

_OPEN_RANGE = 0.55, 1.35
"""Times the least and most that open cells add: the paper's 12 and 30 milliohm, at its 22."""
_PACK_SIGMAS = 3.0
_STRONG_SHARE = 0.15
"""Of the peak current. Below it, an open cell's own polarisation can pass for its clearing."""


def open_range_ohm(module_ohm: float, parallel: int) -> tuple[float, float]:
    """TdR1 and TdR2: the least and most that open cells can add to a module's resistance."""
    others = parallel - 1
    least = _OPEN_RANGE[0] * module_ohm / others if others else 0.0
    return least, _OPEN_RANGE[1] * module_ohm * max(others, 1) or float("inf")


class _Naming(NamedTuple):
    fits: list[Candidate]
    """The likeliest first. Empty if no fault makes such a step."""
    size: float | None = None
    waiting: bool = False


@dataclass(eq=False)
class _Standing:
    """A fault that has been reported, and has not cleared."""

    verdict: Verdict
    onset: Suspect
    added_ohm: float
    """What the ring allows for it: zero unless it is a resistance in the current's path."""
    refreshes: int = 0


class Isolator:
    def __init__(self, ring: Ring, layout: Layout, options: Options) -> None:
        self._ring = ring
        self._layout = layout
        self._options = options
        self._suspects: list[Suspect] = []
        self._standing: list[_Standing] = []
        self._surpluses: list[Suspect] = []
        """Recent steps that are in the sum of the sensors, and not in the pack's."""
        self._added_ohm = np.zeros(layout.series)
        """By the standing faults, to each sensor."""
        self._episodes = 0
        self._said: list[Verdict] = []
        self.alignment: StepAlignment | None = None
        if options.scan_skew != "ignore":
            crossover, expected = layout.sensing == "crossover", options.scan_skew == "expect"
            self.alignment = StepAlignment(layout.series, crossover=crossover, expected=expected)
        self._last_steps_v = np.zeros(layout.series)

    def look(self) -> list[Verdict]:
        """Consider the ring's latest row; return the verdicts that are new or revised."""
        ring, state, self._said = self._ring, self._ring.state, []
        if self.alignment:
            self.alignment.note_loads(int(state["rows"]), [*state["earlier_a"], state["current_a"]])
            self._drop_splits()
        moves_v = self._moves_v(ring.steps_v)
        watched = {sensor for suspect in self._suspects for sensor in suspect.sensors}
        self._suspects = [s for s in self._suspects if self._still_open(s, moves_v)]
        if state["jumped"]:
            self._suspect(moves_v, watched)
        elif state["refreshed"]:
            self._measure_resistances()
        state["every_row"] = bool(self._suspects)
        state["at_refreshes"] = any(fault.added_ohm for fault in self._standing)
        return self._said

    def _moves_v(self, steps_v: Array) -> Array:
        ring, limit_v = self._ring, float(self._ring.step_limits_v.min())
        if self.alignment:
            time_s = float(ring.state["time_s"])
            steps_v = self.alignment.aligned(steps_v, ring.resistances_ohm, limit_v, time_s)
        return patterns.own_steps(steps_v, limit_v)

    def _drop_splits(self) -> None:
        """Judge the last row's steps again: sensors ahead of the current are explained only now."""
        if new := [suspect for suspect in self._suspects if not suspect.rows_since]:
            moves_v = self._moves_v(self._last_steps_v)
            for suspect in new:
                if abs(moves_v[suspect.sensors].mean()) < suspect.limit_v:
                    self._suspects.remove(suspect)
        self._last_steps_v = self._ring.steps_v.copy()

    def _suspect(self, moves_v: Array, watched: set[int]) -> None:
        ring, state = self._ring, self._ring.state
        surplus_v, noise_v = ring.surplus()
        noise_v *= _PACK_SIGMAS
        if self.alignment and self.alignment.was_split:  # The pack was read on either side of it.
            surplus_v, noise_v = 0.0, np.inf
        found = patterns.sites(moves_v, ring.step_limits_v, self._layout.sensing == "crossover")
        neighbours = None
        if len(found) == 1 and not patterns.fits_pack(*found[0], surplus_v, noise_v):
            neighbours = found[0][0]
            found = [(range(i, i + 1), float(moves_v[i])) for i in neighbours]
        surplus_v -= sum(step_v for sensors, step_v in found if len(sensors) == 2)
        biased = iter(patterns.biased([v for sensors, v in found if len(sensors) == 1], surplus_v))
        for sensors, step_v in found:
            missed_by_pack = next(biased) if len(sensors) == 1 else True
            if not watched.isdisjoint(sensors):
                continue
            absorbed_ohm = (
                state["refresh_share"] * step_v / state["change_a"] if state["refreshed"] else 0.0
            )
            suspect = Suspect(
                sensors,
                moved=neighbours or sensors,
                row=int(state["rows"]) - 1,
                onset_s=float(state["time_s"]),
                step_v=step_v,
                limit_v=float(ring.step_limits_v[sensors[0]]),
                current_a=float(state["current_a"]),
                change_a=float(state["change_a"]),
                healthy_v=float(ring.volts[sensors[0]]) - step_v,
                module_ohm=float(ring.resistances_ohm[sensors[0]] - absorbed_ohm),
                excess_ohm=self._excess_ohm(sensors) - absorbed_ohm,
                biased=missed_by_pack if abs(step_v) > noise_v else None,
            )
            self._suspects.append(suspect)
            if suspect.biased:
                oldest = suspect.row - self._options.window
                self._surpluses = [*(s for s in self._surpluses if s.row > oldest), suspect]

    def _still_open(self, suspect: Suspect, moves_v: Array) -> bool:
        change_a = float(self._ring.state["change_a"])
        # Of a wire's two sensors, the other may also hold a second fault.
        step_v = min((float(moves_v[i]) for i in suspect.sensors), key=abs)
        is_new = suspect.rows_since == 0
        if is_new and (self._was_glitch(suspect, step_v) or self._belongs_to_standing(suspect)):
            return False
        suspect.follow(step_v, change_a)
        if abs(suspect.step_v) < 2 * suspect.limit_v:
            if suspect.rows_since < self._options.confirm_rows:
                return True
            if suspect.rows_since == self._options.confirm_rows and not suspect.has_lasted():
                return False
        if suspect.detected_row is None:
            if not self._ring.stands_out(suspect.moved):
                return suspect.rows_since < self._options.onset_rows
            suspect.detected_row = suspect.rows_since
        naming = self._name(suspect)
        waited = suspect.rows_since - suspect.detected_row
        if naming.waiting and waited < self._options.wait_rows:
            return True
        if naming.fits:
            self._report(suspect, naming)
        return False

    def _was_glitch(self, suspect: Suspect, next_step_v: float) -> bool:
        if not suspect.undone_by(next_step_v):
            return False
        state = self._ring.state
        stopped = abs(state["current_a"]) < STOPPED_SHARE * abs(state["change_a"])
        if not (stopped and self._options.trust_last_row):
            return True
        if suspect.is_wire:
            return False
        fits = suspect.onset_ohm(*self._open_range_ohm(suspect.module_ohm)) is not None
        return bool(suspect.biased) or self._layout.parallel == 1 or not fits

    def _name(self, suspect: Suspect) -> _Naming:
        place = suspect.sensors[0] + 1
        if suspect.is_wire:
            if (ohm := suspect.onset_ohm()) is None:
                return _Naming([])
            return _Naming([Candidate("connection", place)], suspect.best_ohm(ohm))
        if suspect.biased:
            others = [(s.row, s.step_v) for s in self._surpluses if s is not suspect]
            waiting = not self._ring.pack_disagrees(others)
            return _Naming([Candidate("voltage_sensor", place)], suspect.step_v, waiting)
        steady = self._steady_naming(suspect, place)
        ohm = suspect.onset_ohm(*self._open_range_ohm(suspect.module_ohm))
        if ohm is None or (follows := suspect.follows_current(ohm)) is False:
            return steady
        resistive = self._resistive_fits(place)
        if follows:
            return _Naming(resistive, suspect.best_ohm(ohm))
        if self._layout.parallel > 1 or not steady.fits:
            return _Naming(resistive + steady.fits, ohm, waiting=True)
        return _Naming(steady.fits + resistive, steady.size, waiting=True)

    def _steady_naming(self, suspect: Suspect, place: int) -> _Naming:
        """For a step that stays, whatever the current does."""
        sensor = [Candidate("voltage_sensor", place)] if suspect.biased is None else []
        if suspect.step_v > 0:
            return _Naming(sensor, suspect.step_v)
        return _Naming([Candidate("short", place), *sensor], suspect.short_ohm())

    def _resistive_fits(self, place: int) -> list[Candidate]:
        open_cell = [Candidate("open_cell", place)]
        if self._layout.parallel > 1:
            return open_cell
        # A lone cell that opened would stop the current, but files seldom say how many there are.
        wires = [wire for wire in (place, place - 1) if 0 < wire < self._layout.series]
        return [Candidate("connection", wire) for wire in wires] + open_cell

    def _open_range_ohm(self, module_ohm: float) -> tuple[float, float]:
        least, most = open_range_ohm(module_ohm, self._layout.parallel)
        return self._options.open_min_ohm or least, self._options.open_max_ohm or most

    def _report(self, suspect: Suspect, naming: _Naming) -> None:
        kind, place = naming.fits[0]
        for fault in self._standing:
            if (fault.verdict.kind, fault.verdict.location) == (kind, place):
                if abs(suspect.step_v) < abs(fault.onset.step_v) / 2:
                    return  # The same fault, settling.
                self._clear(fault, suspect.onset_s)  # Its end was missed.
                break
        self._episodes += 1
        verdict = Verdict(
            kind,
            place,
            float(self._ring.state["time_s"]),
            suspect.onset_s,
            naming.size,
            candidates=tuple(naming.fits) if len(naming.fits) > 1 else (),
            episode=self._episodes,
        )
        added_ohm = (naming.size or 0.0) if kind in ("connection", "open_cell") else 0.0
        if added_ohm:
            self._set_resistance(suspect, added_ohm)
        self._standing.append(_Standing(verdict, suspect, added_ohm))
        self._allow(self._standing[-1], added_ohm)
        self._said.append(verdict)

    def _set_resistance(self, onset: Suspect, added_ohm: float) -> None:
        self._ring.add_resistance(onset.sensors, added_ohm - self._present_ohm(onset))

    def _belongs_to_standing(self, suspect: Suspect) -> bool:
        """The step is a known fault clearing, or more of one that moves with the current."""
        here = [fault for fault in self._standing if fault.onset.sensors == suspect.sensors]
        for fault in here:
            if any(0.6 < suspect.step_v / v < 1.6 for v in self._clearing_steps_v(fault, suspect)):
                self._clear(fault, suspect.onset_s)
                return True
        opened = {f.onset.sensors[0] for f in self._standing if f.verdict.kind == "open_cell"}
        return any(fault.added_ohm for fault in here) or opened.issuperset(suspect.sensors)

    def _clearing_steps_v(self, fault: _Standing, suspect: Suspect) -> list[float]:
        if not fault.added_ohm:
            return [-fault.onset.step_v]
        least_a = 0.0 if suspect.is_wire else _STRONG_SHARE * self._ring.state["peak_a"]
        least_a = max(least_a, abs(suspect.change_a) / 2)  # An error in its size steps so far.
        # It may have cleared in this row, or unseen at a standstill.
        currents_a = suspect.current_a, suspect.change_a
        return [-fault.added_ohm * amperes for amperes in currents_a if abs(amperes) > least_a]

    def _measure_resistances(self) -> None:
        """A large step of current measures a resistive fault better than its onset did."""
        for fault in [fault for fault in self._standing if fault.added_ohm]:
            ohm = self._present_ohm(fault.onset, fault.added_ohm)
            if ohm < fault.added_ohm / 4:
                self._clear(fault, float(self._ring.state["time_s"]))
            else:
                fault.refreshes += 1
                correction_ohm = (ohm - fault.added_ohm) / fault.refreshes
                fault.added_ohm += correction_ohm
                self._allow(fault, correction_ohm)
                fault.verdict = replace(fault.verdict, size=fault.added_ohm)
                self._said.append(fault.verdict)

    def _excess_ohm(self, sensors: range) -> float:
        """Their resistance above a typical sensor's, less the known faults."""
        ohms = (self._ring.resistances_ohm - self._added_ohm).tolist()
        others = ohms[: sensors.start] + ohms[sensors.stop :]
        return fmean(ohms[sensors.start : sensors.stop]) - median(others)

    def _present_ohm(self, onset: Suspect, allowed_ohm: float = 0.0) -> float:
        """The fault's resistance now, of which `allowed_ohm` is among the known faults'."""
        return self._excess_ohm(onset.sensors) + allowed_ohm - onset.excess_ohm

    def _allow(self, fault: _Standing, ohm: float) -> None:
        self._added_ohm[fault.onset.sensors.start : fault.onset.sensors.stop] += ohm

    def _clear(self, fault: _Standing, time_s: float) -> None:
        self._standing.remove(fault)
        self._allow(fault, -fault.added_ohm)
        if fault.added_ohm:
            self._set_resistance(fault.onset, 0.0)
        self._said.append(replace(fault.verdict, cleared_s=time_s))
