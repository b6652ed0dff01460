"""Put all traces on one axis of charge, by their voltages."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from diagnosis.fitting.evidence import DrawnRows
from diagnosis.fitting.traces import Trace
from recordings.model import Array

_END_FRACTION = 0.01
_NEARLY = 0.9
_STRETCHES = np.linspace(0.85, 1.15, 301)
_FEWEST_RESTS, _LEAST_RESTED_RANGE = 4, 0.5


class Alignment(NamedTuple):
    charges_ah: list[Array]
    """For every row of each trace."""
    settled: bool
    """A slow sweep placed them. Otherwise this is a first guess, for the regression to correct."""
    stretch: float = 1.0
    """The charge between two voltages in the other tests, over that in the sweep."""


class _Curve:
    """Voltage against charge. Sorting each on its own smooths it, and makes it rise."""

    def __init__(self, charge_ah: Array, voltage_v: Array) -> None:
        self.charge_ah, self.voltage_v = np.sort(charge_ah), np.sort(voltage_v)
        self.span_ah = float(np.ptp(charge_ah))

    def voltage_at(self, charge_ah: Array) -> Array:
        return np.interp(charge_ah, self.charge_ah, self.voltage_v)

    def charge_at(self, voltage_v: Array) -> Array:
        """Beyond its ends the curve goes on as it ends, or as it runs on average if steeper."""
        ends_ah, ends_v = self.charge_ah[[0, -1]], self.voltage_v[[0, -1]]
        near_ah = _END_FRACTION * self.span_ah
        rises_v = np.abs(self.voltage_at(ends_ah + np.array([near_ah, -near_ah])) - ends_v)
        low, high = near_ah / np.maximum(rises_v, _END_FRACTION * np.ptp(ends_v) + 1e-6)
        beyond_v = voltage_v - np.clip(voltage_v, *ends_v)
        inside_ah = np.interp(voltage_v, self.voltage_v, self.charge_ah)
        return inside_ah + beyond_v * np.where(beyond_v < 0, low, high)


def step_resistance(traces: Sequence[Trace]) -> float:
    """A first guess at the resistance: the voltage's steps against the current's."""
    steps_a = np.concatenate([np.diff(trace.current_a) for trace in traces])
    steps_v = np.concatenate([np.diff(trace.voltage_v) for trace in traces])
    return float(steps_a @ steps_v / (steps_a @ steps_a + 1e-12))


def align(samples: Sequence[DrawnRows], r_ohm: float) -> Alignment:
    """`samples` come widest first."""
    ocvs_v = [sample.trace.voltage_v - r_ohm * sample.trace.current_a for sample in samples]
    sweeps = _full_sweeps(samples, ocvs_v)
    if not sweeps:
        return Alignment(_by_overlap(samples, ocvs_v), settled=False)

    scales = _module_scales({samples[n].trace.module: curve for n, curve in sweeps.items()})
    # Of a pack's modules, the fullest: then the others' voltages all lie on its curve.
    best = max(sweeps, key=lambda n: sweeps[n].voltage_v[-1])
    curve = _Curve(
        scales[samples[best].trace.module] * sweeps[best].charge_ah, sweeps[best].voltage_v
    )
    charges_ah = []
    for sample, ocv_v in zip(samples, ocvs_v, strict=True):
        charge_ah = scales.get(sample.trace.module, 1.0) * sample.trace.charge_ah
        if sample is not samples[best]:
            anchor = _fullest_rest(sample) if sample.rested.size else np.array([0])
            charge_ah += curve.charge_at(ocv_v[anchor]) - charge_ah[anchor]
        charges_ah.append(charge_ah)
    return _stretched(samples, charges_ah, curve)


def _full_sweeps(samples: Sequence[DrawnRows], ocvs_v: Sequence[Array]) -> dict[int, _Curve]:
    """The widest slow sweeps by their index, unless they cover under half of the range."""
    curves = {}
    for n, sample in enumerate(samples):
        if (swept := sample.rows[sample.sweep[sample.rows] != 0]).size:
            rows = np.r_[swept, _fullest_rest(sample)]
            curves[n] = _Curve(sample.trace.charge_ah[rows], ocvs_v[n][rows])
    least_ah = max([samples[0].trace.span_ah / 2, *(_NEARLY * c.span_ah for c in curves.values())])
    return {n: curve for n, curve in curves.items() if curve.span_ah >= least_ah}


def _module_scales(sweeps: Mapping[int, _Curve]) -> dict[int, float]:
    """What to multiply each module's charge by, so that all have the mean capacity."""
    ends_v = np.array([curve.voltage_v[[0, -1]] for curve in sweeps.values()])
    shared_v = np.array([ends_v[:, 0].max(), ends_v[:, 1].min()])
    between_ah = np.array([np.ptp(curve.charge_at(shared_v)) for curve in sweeps.values()])
    scales = (between_ah.mean() / np.maximum(between_ah, 1e-12)).clip(*_STRETCHES[[0, -1]])
    return dict(zip(sweeps, scales.tolist(), strict=True))


def _fullest_rest(sample: DrawnRows) -> np.ndarray:
    """Full is the state that tests have in common, however the cell has aged between them."""
    return sample.rested[np.argsort(sample.trace.voltage_v[sample.rested])[-1:]]


def _by_overlap(samples: Sequence[DrawnRows], ocvs_v: Sequence[Array]) -> list[Array]:
    charges_ah: list[Array] = []
    placed_ah = placed_v = np.empty(0)
    for sample, ocv_v in zip(samples, ocvs_v, strict=True):
        charge_ah, rows = sample.trace.charge_ah, sample.rows
        if charges_ah:
            offsets_ah = _Curve(placed_ah, placed_v).charge_at(ocv_v[rows]) - charge_ah[rows]
            charge_ah = charge_ah + np.median(offsets_ah)
        charges_ah.append(charge_ah)
        placed_ah, placed_v = np.r_[placed_ah, charge_ah[rows]], np.r_[placed_v, ocv_v[rows]]
    return charges_ah


def _stretched(samples: Sequence[DrawnRows], charges_ah: list[Array], curve: _Curve) -> Alignment:
    """Stretch the sweeps until they run parallel to the other tests' rests, keeping their ends.

    Tests months apart differ by a few percent in capacity, which moves the knee a long way.
    """
    others = [(s, q) for s, q in zip(samples, charges_ah, strict=True) if not s.sweep.any()]
    rest_ah = np.concatenate([[], *(charge_ah[s.rested] for s, charge_ah in others)])
    rest_v = np.concatenate([[], *(s.trace.voltage_v[s.rested] for s, _ in others)])
    empty_ah, full_ah = curve.charge_ah[[0, -1]]
    depths = (full_ah - rest_ah) / curve.span_ah
    if len(np.unique(depths.round(1))) < _FEWEST_RESTS or np.ptp(depths) < _LEAST_RESTED_RANGE:
        return Alignment(charges_ah, settled=True)
    misfits_v = rest_v - curve.voltage_at(full_ah - np.outer(1 / _STRETCHES, full_ah - rest_ah))
    misfits_v -= np.median(misfits_v, axis=1, keepdims=True)
    stretch = float(_STRETCHES[np.abs(misfits_v).mean(axis=1).argmin()])

    depth_ah = min(depths.max(), 0.95, 0.95 * stretch) * curve.span_ah
    moved_ah = depth_ah / stretch - depth_ah
    knots_ah = [empty_ah, full_ah - depth_ah / stretch, full_ah]
    warped = [
        charge_ah + np.interp(charge_ah, knots_ah, [0, moved_ah, 0]) * (sample.sweep != 0)
        for sample, charge_ah in zip(samples, charges_ah, strict=True)
    ]
    return Alignment(warped, True, stretch)
