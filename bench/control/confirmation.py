"""A board reports its coils, not its contacts, so each switching is confirmed from measurements.

The faulty channel's difference from the others is fitted as an offset, a slope in time, a share
of the current, and a step at the switching. The step should be what the resistor implies.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from bench.rig.sample import Sample
from diagnosis import Cell
from diagnosis.data_sheet import resistance_is_guessed
from recordings import FAULT_KINDS, Fault, Layout
from recordings.faults import kinds_made_by
from recordings.layout import ACTIVE, SwitchState

HISTORY_SAMPLES = 20
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 30
_NOISE_FLOOR_V = 4e-4
_NOISE_FLOOR_A = 0.01
_SIGMAS = 5.0
# Before the data say more, modules are taken to differ by this share of their resistance.
_RESISTANCE_SPREAD = 0.2
_DRIFT_PER_S = 0.05
# A power cell may have this share of the typical resistance, and so of the step.
_LEAST_OF_TYPICAL = 0.25


class _Site(NamedTuple):
    """A fault, with what is needed to work out the step that it causes."""

    at: int
    """Its location, from 0."""
    ohm: float
    layout: Layout
    module_ohm: float


class _Symptom(NamedTuple):
    """How a relay-made kind of fault shows in a sample."""

    signal: Callable[[_Site, Sample], float]
    step: Callable[[_Site, Sample, SwitchState], float]
    """What switching it on should add to the signal; 0 where it cannot show."""
    in_amperes: bool = False


def _against_others(site: _Site, sample: Sample, touched: int = 1) -> float:
    volts = sample.voltage_v
    others = [*volts[: site.at], *volts[site.at + touched :]]
    return volts[site.at] - (median(others) if others else 0.0)


def _across_wire(site: _Site, sample: Sample) -> float:
    if site.layout.sensing == "cell":
        return sample.pack_voltage_v - sum(sample.voltage_v)
    return _against_others(site, sample, touched=2)


def _past_the_row(site: _Site, sample: Sample) -> float:
    first = site.at - site.at % site.layout.parallel
    return sample.current_a - sum(sample.cell_current_a[first : first + site.layout.parallel])


def _leak_a(site: _Site, sample: Sample, state: SwitchState, row_active: bool) -> float:
    row = site.layout.rows(state)[site.at // site.layout.parallel]
    return sample.voltage_v[site.at] / site.ohm if (ACTIVE in row) == row_active else 0.0


SYMPTOMS = {
    "short": _Symptom(
        _against_others,
        lambda f, sample, _: -sample.voltage_v[f.at] * f.module_ohm / (f.ohm + f.module_ohm),
    ),
    "connection": _Symptom(_across_wire, lambda f, sample, _: sample.current_a * f.ohm),
    "open_cell": _Symptom(
        _against_others,
        lambda f, sample, _: sample.current_a * f.module_ohm / (f.layout.parallel - 1),
    ),
    "bypass_leak": _Symptom(_past_the_row, partial(_leak_a, row_active=True), in_amperes=True),
    "active_leak": _Symptom(
        lambda f, sample: -sample.cell_current_a[f.at] if sample.cell_current_a else math.nan,
        partial(_leak_a, row_active=False),
        in_amperes=True,
    ),
}
if _unconfirmable := set(kinds_made_by("relay")) - SYMPTOMS.keys():
    raise NotImplementedError(f"a relay can make {_unconfirmable}, so SYMPTOMS needs an entry")


class Confirmation:
    """Watches one switching until the measurements say whether it happened."""

    def __init__(
        self, fault: Fault, engaged: bool, layout: Layout, cell: Cell, before: Sequence[Sample]
    ) -> None:
        module_ohm = median(cell.r0_ohm) / layout.parallel
        least_ohm = module_ohm * (_LEAST_OF_TYPICAL if resistance_is_guessed(cell) else 1.0)
        self._site = _Site(fault.location - 1, fault.size or 0.0, layout, least_ohm)
        self._symptom = symptom = SYMPTOMS[fault.kind]
        self._sign = 1.0 if engaged else -1.0
        needs_current = FAULT_KINDS[fault.kind].needs_current
        self._telling_a = 0.1 * cell.capacity_ah * layout.parallel if needs_current else 0.0
        self._noise_floor = _NOISE_FLOOR_A if symptom.in_amperes else _NOISE_FLOOR_V
        self._current_prior = 0.05 if symptom.in_amperes else _RESISTANCE_SPREAD * module_ohm
        self._rows = [self._row(sample, 0.0) for sample in before]
        self._telling_samples = 0
        self._absent = False

    @property
    def given_up(self) -> bool:
        return self._telling_samples >= _MOST_SAMPLES

    def update(self, sample: Sample, state: SwitchState | None) -> bool | None:
        """True: it happened. False: it clearly did not. None: too soon, or too faint, to say."""
        expected = self._sign * self._symptom.step(self._site, sample, state or ())
        if not expected or (self._telling_a and not abs(sample.current_a) >= self._telling_a):
            return None
        self._telling_samples += 1
        self._rows.append(self._row(sample, expected))
        share, error = self._share_of_expected()
        if share > max(0.3, _SIGMAS * error):
            return True
        self._absent = share + _SIGMAS * error < 0.5 and self._telling_samples >= _FEWEST_SAMPLES
        return self.so_far() if self.given_up else None

    def so_far(self) -> bool | None:
        """For when no more samples will come: False if it clearly has not happened, else None."""
        return False if self._absent else None

    def _row(self, sample: Sample, expected: float) -> tuple[float, ...]:
        complete = not math.isnan(sum(sample.voltage_v))
        signal = self._symptom.signal(self._site, sample) if complete else math.nan
        return sample.time_s, sample.current_a, signal, expected

    def _share_of_expected(self) -> tuple[float, float]:
        rows = np.array(self._rows)
        time_s, current_a, signal, expected = rows[np.isfinite(rows).all(axis=1)].T
        if expected.all() or not expected.any():
            return 0.0, np.inf
        design = np.column_stack([np.ones_like(time_s), time_s - time_s[-1], current_a, expected])
        priors = np.array([0, 1 / _DRIFT_PER_S, self._noise_floor / self._current_prior, 0])
        covariance = np.linalg.pinv(design.T @ design + np.diag(priors**2), rcond=1e-18)
        fitted = covariance @ design.T @ signal
        scatter = np.sqrt(np.sum((signal - design @ fitted) ** 2) / max(len(signal) - 4, 1))
        noise = max(float(scatter), self._noise_floor)
        return float(fitted[3]), noise * float(np.sqrt(abs(covariance[3, 3])))
