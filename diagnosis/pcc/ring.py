"""The ring of sensor pairs: the kernel's tables, and the questions that isolation asks of them."""

from collections.abc import Iterable, Iterator

import numpy as np

from diagnosis.pcc import kernel
from diagnosis.pcc.options import Options, for_kernel
from recordings.model import Array


class Ring:
    """Sensors and pairs count from 0. Everything read from it is as of the latest row."""

    def __init__(
        self, options: Options, first_v: Array, pack_v: float, soc: Array | None, module_ohm: float
    ) -> None:
        self._options = for_kernel(options)
        self.modules = modules = len(first_v)
        self._states = np.zeros(1, kernel.STATE)
        self.state = self._states[0]
        self._sensors = np.zeros((kernel.SENSOR_LINES, modules + 2))
        self._pairs = pairs = np.zeros((kernel.PAIR_LINES, modules + 1))
        self._history = np.zeros((options.window, 3, modules + 1))

        # Sums of raw volts would lose the digits that tell 0.99998 from 0.99999.
        centres = [*first_v, pack_v if 0 < pack_v < kernel.MAX_V else first_v.sum(), first_v.sum()]
        self._sensors[kernel.VOLTS] = self._sensors[kernel.CENTRE] = centres
        self._sensors[kernel.MISSING] = kernel.NEVER_READ
        self.volts, self.resistances_ohm, self.steps_v = (
            self._sensors[line, :modules] for line in (kernel.VOLTS, kernel.RESISTANCE, kernel.STEP)
        )
        self.step_limits_v = pairs[kernel.STEP_LIMIT, :modules]
        self.resistances_ohm[:] = options.resistance_ohm or module_ohm
        total_ohm = sum(options.resistance_ohm) or module_ohm * modules
        self._sensors[kernel.RESISTANCE, modules:] = total_ohm

        apart = np.ones(modules) if soc is None else np.abs(soc - np.roll(soc, -1))
        near = np.append(apart <= options.near_soc, True)
        pairs[kernel.BASE_STEP_LIMIT] = np.where(near, options.step_v, options.far_step_v)
        pairs[kernel.MOVING, :modules] = options.moving_threshold & (apart > options.equal_soc)

    def scan(
        self, columns: Array, voltage_v: Array, evidence: Array, trace: Array
    ) -> Iterator[None]:
        """Take these rows, pausing after each one that isolation must look at."""
        tables = self._states, self._options, self._sensors, self._pairs, self._history
        rows, row = (columns, voltage_v, evidence, trace), -1
        while (row := kernel.scan(*tables, *rows, row + 1)) < len(voltage_v):
            yield

    def warnings(self) -> list[tuple[int, int, float]]:
        """Each pair that was ever abnormal alone, for how many rows, and when first."""
        rows, first_s = self._pairs[kernel.ALONE_ROWS], self._pairs[kernel.ALONE_S]
        return [(i, int(rows[i]), float(first_s[i])) for i in np.flatnonzero(rows).tolist()]

    def stands_out(self, sensors: range) -> bool:
        """Both pairs that join these sensors to the rest are abnormal."""
        edges = (sensors[0] - 1) % self.modules, sensors[-1]
        pairs = self._pairs
        return all(pairs[kernel.COEFFICIENT, i] < pairs[kernel.THRESHOLD, i] for i in edges)

    def surplus(self) -> tuple[float, float]:
        """How much further the sum of the sensors stepped than the pack's own, and the usual
        deviation between the two, which is infinite without a reading of the pack."""
        pack = self.modules
        if self._sensors[kernel.MISSING, pack]:
            return 0.0, np.inf
        step_v = self._sensors[kernel.STEP, pack + 1] - self._sensors[kernel.STEP, pack]
        return float(step_v), float(self._pairs[kernel.SPREAD, pack])

    def pack_disagrees(self, explained: Iterable[tuple[int, float]]) -> bool:
        """Whether r_ps is abnormal; or r_m (29), with offsets, as (first row, volts), taken out."""
        rows = np.arange(max(0, self.state["rows"] - len(self._history)), self.state["rows"])
        x, difference, _ = self._history[rows % len(self._history), :, self.modules].T
        for first_row, offset_v in explained:
            difference = difference - offset_v * (rows > first_row)
        threshold = self._pairs[kernel.THRESHOLD, self.modules]
        with np.errstate(invalid="ignore", divide="ignore"):
            return bool(np.corrcoef(x, x + difference)[0, 1] < threshold)

    def add_resistance(self, sensors: range, ohm: float) -> None:
        """Allow for a known fault, so that the next one shows as it would in a healthy pack."""
        self.resistances_ohm[sensors] += ohm
        self._sensors[kernel.RESISTANCE, self.modules :] += ohm, ohm * len(sensors)
