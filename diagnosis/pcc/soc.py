"""State of charge by a dual H-infinity filter on a one-RC model (4)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from diagnosis.cell import Cell
from diagnosis.pcc.compiling import compiled, inner
from diagnosis.pcc.options import Weights, for_kernel
from recordings import InputError
from recordings.model import Array

_OCV_POINTS = 201
_LEAST_SLOPE_V = 0.05
"""Per unit of charge. Where the table is flat, the filter would never leave a wrong start."""
_PARAMETER_RANGE = 10.0
"""A parameter stays within this factor of its starting value."""
_LONGEST_STEP_S = 600.0
"""The current in a longer gap is unknown, so the charge is found again from the voltage."""
_MEMORY = np.dtype(
    [
        ("time_s", "f8"),
        ("capacity_c", "f8"),
        ("state", "f8", 2),  # Polarisation voltage, and state of charge.
        ("state_cover", "f8", (2, 2)),
        ("nominal", "f8", 3),  # Ro, Rp and Cp.
        ("scale", "f8", 3),  # The parameters, as multiples of those.
        ("scale_cover", "f8", (3, 3)),
        ("by_rp", "f8"),  # DR and DC: how the polarisation depends on Rp and Cp.
        ("by_cp", "f8"),
        ("slopes", "f8", 3),  # Room to work in.
        ("gain", "f8", 3),
    ]
)


class SocFilter:
    """Follows the charge, and the circuit's parameters, of `parallel` cells side by side.

    Without `soc` it starts from the first voltage. The keywords are the fields of `Weights`.
    """

    def __init__(
        self, cell: Cell, *, parallel: int = 1, soc: float | None = None, **weights: float
    ) -> None:
        if parallel < 1 or not (soc is None or 0 <= soc <= 1):
            raise InputError("SocFilter: give parallel of 1 or more, and soc from 0 to 1.")
        self._cell = cell
        self._weights = for_kernel(Weights.checked(weights, "SocFilter"))
        self._ocv_v = cell.ocv(np.linspace(0, 1, _OCV_POINTS))
        self._memory = np.zeros(1, _MEMORY)
        memory, pairs = self._memory[0], cell.rc(0.5)
        r_ohm = sum(float(r) for r, _ in pairs)
        tau_s = math.exp(sum(float(r * np.log(tau)) for r, tau in pairs) / r_ohm)
        memory["nominal"] = cell.r0(0.5) / parallel, r_ohm / parallel, tau_s / r_ohm * parallel
        memory["capacity_c"] = 3600 * cell.capacity_ah * parallel
        memory["time_s"] = np.nan
        memory["state"] = 0.0, np.nan if soc is None else soc
        errors = self._weights.polarisation_error_v, self._weights.soc_error
        memory["state_cover"] = np.diag(errors) ** 2
        memory["scale"] = 1.0
        memory["scale_cover"] = np.eye(3) * self._weights.parameter_error**2

    @property
    def parameters(self) -> tuple[float, float, float]:
        """The latest Ro and Rp in ohms, and Cp in farads."""
        r0_ohm, rp_ohm, cp_f = (self._memory["nominal"][0] * self._memory["scale"][0]).tolist()
        return r0_ohm, rp_ohm, cp_f

    def update(self, time_s: ArrayLike, current_a: ArrayLike, voltage_v: ArrayLike) -> Array:
        """Take the next rows; return the state of charge at each. Missing readings may be NaN."""
        times, currents, volts = (
            np.array(x, float, ndmin=1) for x in (time_s, current_a, voltage_v)
        )
        if not times.shape == currents.shape == volts.shape == (len(times),):
            raise InputError("SocFilter: give one time, one current and one voltage for each row.")
        cell = self._cell
        volts[~((volts > cell.min_v / 2) & (volts < cell.max_v * 1.5))] = np.nan
        soc, first = np.full(len(times), np.nan), 0
        if math.isnan(self._memory["state"][0, 1]):
            rest_v = volts - currents * self.parameters[0]
            if not (usable := np.isfinite(rest_v)).any():
                return soc
            first = int(usable.argmax())
            self._memory["state"][0, 1] = cell.soc_at(rest_v[first])
        rows = (column[first:] for column in (times, currents, volts, soc))
        _filter(self._memory, self._weights, self._ocv_v, *rows)
        return soc


@compiled
def _filter(
    memory: np.ndarray,
    weights: Weights,
    ocv_v: Array,
    time_s: Array,
    current_a: Array,
    voltage_v: Array,
    soc: Array,
) -> None:
    kept = memory[0]
    x, x_cover, z, z_cover = kept.state, kept.state_cover, kept.scale, kept.scale_cover
    nominal, slopes, gain = kept.nominal, kept.slopes, kept.gain
    for row in range(len(time_s)):
        current, measured = current_a[row], voltage_v[row]
        soc[row] = x[1]
        if not (math.isfinite(current) and math.isfinite(time_s[row])):
            continue
        dt = time_s[row] - kept.time_s if time_s[row] > kept.time_s else 0.0
        kept.time_s = time_s[row]
        if dt > _LONGEST_STEP_S:
            dt, x[0], x_cover[1, 1] = 0.0, 0.0, weights.soc_error**2

        rp, cp = z[1] * nominal[1], z[2] * nominal[2]
        decay = math.exp(-dt / (rp * cp))
        pull = decay * dt * (x[0] / rp - current) / cp
        kept.by_rp = pull / rp + (1 - decay) * current + decay * kept.by_rp
        kept.by_cp = pull / cp + decay * kept.by_cp
        x[0] = decay * x[0] + (1 - decay) * rp * current
        x[1] += dt * current / kept.capacity_c
        x_cover[0, 0] = decay**2 * x_cover[0, 0] + dt * weights.polarisation_drift_v**2
        x_cover[0, 1] = x_cover[1, 0] = decay * x_cover[0, 1]
        x_cover[1, 1] += dt * weights.soc_drift**2

        if math.isfinite(measured):
            place = min(max(x[1], 0.0), 1.0) * (len(ocv_v) - 1)
            below = min(int(place), len(ocv_v) - 2)
            rise = ocv_v[below + 1] - ocv_v[below]
            drop = measured - ocv_v[below] - rise * (place - below) - x[0]

            slopes[0], slopes[1], slopes[2] = current, kept.by_rp, kept.by_cp
            for i in range(3):
                slopes[i] *= nominal[i]
                if z_cover[i, i] < weights.parameter_error**2:
                    z_cover[i, i] += dt * weights.parameter_drift**2
            gamma = weights.parameter_gamma if current else 0.0
            _correct(z_cover, slopes, weights.parameter_noise_v, gamma, gain)
            error = drop - current * z[0] * nominal[0]
            for i in range(3):
                z[i] = min(max(z[i] + gain[i] * error, 1 / _PARAMETER_RANGE), _PARAMETER_RANGE)

            slopes[0], slopes[1] = 1.0, max(rise * (len(ocv_v) - 1), _LEAST_SLOPE_V)
            _correct(x_cover, slopes, weights.state_noise_v, weights.state_gamma, gain)
            error = drop - current * z[0] * nominal[0]
            x[0] += gain[0] * error
            x[1] += gain[1] * error
        soc[row] = x[1] = min(max(x[1], 0.0), 1.0)


@inner
def _correct(cover: Array, slopes: Array, noise: float, gamma: float, gain: Array) -> None:
    """P becomes (P^-1 + C' R^-1 C - gamma I)^-1, by one update of rank one for each term."""
    size = len(cover)
    spread = noise**2
    for i in range(size):
        gain[i] = 0.0
        for j in range(size):
            gain[i] += cover[i, j] * slopes[j]
        spread += slopes[i] * gain[i]
    for term in range(-1, size):
        weight = -1 / spread
        if term >= 0:
            if gamma * cover[term, term] > 0.1:
                continue  # Near where no filter meets the bound.
            weight = gamma / (1 - gamma * cover[term, term])
            for i in range(size):
                gain[i] = cover[i, term]
        for i in range(size):
            for j in range(size):
                cover[i, j] += weight * (gain[i] * gain[j])
    for i in range(size):
        gain[i] = 0.0
        for j in range(size):
            gain[i] += cover[i, j] * slopes[j] / noise**2
