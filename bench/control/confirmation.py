"""A board reports its coils, not its contacts, so each switching is confirmed from measurements.

The faulty channel's difference from the others is fitted as an offset, a slope in time, a share
of the current, and a step at the switching. The step should be what the resistor implies.
"""

from collections.abc import Sequence

import numpy as np

from bench.control.sampler import Sample
from diagnosis import Cell
from recordings import Fault, Layout
from recordings.layout import ACTIVE, SwitchState

HISTORY_SAMPLES = 20
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 30
_NOISE_FLOOR_V = 4e-4
_NOISE_FLOOR_A = 0.01
_SIGMAS = 5.0
# Before the data say more, modules are taken to differ by this share of their resistance.
_RESISTANCE_SPREAD = 0.2
_DRIFT_PER_S = 0.05


class Confirmation:
    """Watches one switching until the measurements say whether it happened."""

    def __init__(
        self, fault: Fault, engaged: bool, layout: Layout, cell: Cell, before: Sequence[Sample]
    ) -> None:
        self._fault = fault
        self._sign = 1.0 if engaged else -1.0
        self._layout = layout
        self._module_ohm = float(np.median(cell.r0_ohm)) / layout.parallel
        self._telling_a = 0.1 * cell.capacity_ah * layout.parallel
        self._leak = layout.topology == "reconfigurable"
        self._noise_floor = _NOISE_FLOOR_A if self._leak else _NOISE_FLOOR_V
        self._rows = [(s.time_s, s.current_a, self._signal(s), 0.0) for s in before]
        self._telling_samples = 0
        self._absent = False

    @property
    def given_up(self) -> bool:
        return self._telling_samples >= _MOST_SAMPLES

    def update(self, sample: Sample, state: SwitchState | None) -> bool | None:
        """True: it happened. False: it clearly did not. None: too soon, or too faint, to say."""
        expected = self._expected(sample, state)
        if not expected:
            return None
        self._telling_samples += 1
        self._rows.append((sample.time_s, sample.current_a, self._signal(sample), expected))
        share, error = self._share_of_expected()
        if share > max(0.3, _SIGMAS * error):
            return True
        self._absent = share + _SIGMAS * error < 0.5 and self._telling_samples >= _FEWEST_SAMPLES
        return self.so_far() if self.given_up else None

    def so_far(self) -> bool | None:
        """For when no more samples will come: False if it clearly has not happened, else None."""
        return False if self._absent else None

    def _signal(self, sample: Sample) -> float:
        index, volts = self._fault.location - 1, sample.voltage_v
        if self._leak:
            first = index - index % self._layout.parallel
            row_a = sample.cell_current_a[first : first + self._layout.parallel]
            return (
                sample.current_a - sum(row_a)
                if self._fault.kind == "bypass_leak"
                else (sample.cell_current_a[index] if row_a else np.nan)
            )
        if self._fault.kind == "connection" and self._layout.sensing == "cell":
            return sample.pack_voltage_v - sum(volts)
        touched = (index, index + 1) if self._fault.kind == "connection" else (index,)
        others = [v for i, v in enumerate(volts) if i not in touched]
        return volts[index] - (float(np.median(others)) if others else 0.0)

    def _expected(self, sample: Sample, state: SwitchState | None) -> float:
        """The step that the switching should cause in this sample; 0 where it cannot show."""
        fault, layout = self._fault, self._layout
        size_ohm, volts = fault.size or 0.0, sample.voltage_v[fault.location - 1]
        if fault.kind == "short":
            return -self._sign * volts * self._module_ohm / (size_ohm + self._module_ohm)
        if self._leak:
            row = layout.rows(state or ())[(fault.location - 1) // layout.parallel]
            if fault.kind == "bypass_leak":
                return self._sign * volts / size_ohm if ACTIVE in row else 0.0
            return 0.0 if ACTIVE in row else -self._sign * volts / size_ohm
        if not abs(sample.current_a) >= self._telling_a:
            return 0.0
        return (
            self._sign * sample.current_a * (size_ohm or self._module_ohm / (layout.parallel - 1))
        )

    def _share_of_expected(self) -> tuple[float, float]:
        rows = np.array(self._rows)
        time_s, current_a, signal, expected = rows[np.isfinite(rows).all(axis=1)].T
        if expected.all() or not expected.any():
            return 0.0, np.inf
        design = np.column_stack([np.ones_like(time_s), time_s - time_s[-1], current_a, expected])
        current_prior = 0.05 if self._leak else _RESISTANCE_SPREAD * self._module_ohm
        priors = np.array([0, 1 / _DRIFT_PER_S, self._noise_floor / current_prior, 0])
        covariance = np.linalg.pinv(design.T @ design + np.diag(priors**2), rcond=1e-18)
        fitted = covariance @ design.T @ signal
        scatter = np.sqrt(np.sum((signal - design @ fitted) ** 2) / max(len(signal) - 4, 1))
        noise = max(float(scatter), self._noise_floor)
        return float(fitted[3]), noise * float(np.sqrt(abs(covariance[3, 3])))
