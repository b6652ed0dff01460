"""The published method, and its baseline, as diagnosers."""

from typing import Any

import numpy as np

from diagnosis.pcc import kernel
from diagnosis.pcc.isolation import Isolator
from diagnosis.pcc.options import Options, Weights, settled
from diagnosis.pcc.ring import Ring
from diagnosis.pcc.soc import SocFilter
from diagnosis.registry import refuse_unknown_options
from diagnosis.verdicts import Evidence, Observation, Pack, Verdict
from recordings import InputError, Layout, Signals
from recordings.model import Array

_FALLBACKS = {
    "no_cell": "The cell is unknown, so there is no state of charge: every pair has the moving "
    "threshold, and nothing is relaxed at low charge. Give --cell.",
    "no_pack_sensor": "Without the pack's voltage a short cannot be told from a sensor that reads "
    "low, so both are given as candidates.",
    "wires_unsensed": "The sensors span the cells alone, so a loose wire between them is not seen.",
}


class PccDiagnoser:
    """Correlation of neighbouring sensors, corrected for resistance, against moving thresholds.

    The keywords are the fields of `Options` and `Weights`.
    """

    _defaults = Options()

    def __init__(self, pack: Pack, **options: Any) -> None:
        refuse_unknown_options("pcc", options, Options._fields + Weights._fields)
        weights = {key: options.pop(key) for key in Weights._fields if key in options}
        settled(Weights(), weights)
        self._options = settled(self._defaults, options)
        _check_layout(pack.layout, self._options)
        self._pack = pack
        self._filter = pack.cell and SocFilter(pack.cell, parallel=pack.layout.parallel, **weights)
        self._filtered = 0
        self._stages: tuple[Ring, Isolator] | None = None
        self._has_pack_sensor = False
        self._soc = np.empty(0)
        self._evidence = np.empty((0, kernel.EVIDENCE_LINES))

    def update(self, block: Signals) -> list[Verdict]:
        columns = self._columns(block)
        voltage_v = np.require(block.voltage_v, float, "C").view()
        voltage_v.flags.writeable = False  # One compilation, whoever calls.
        self._soc = columns[3]
        self._evidence = np.full((len(block), kernel.EVIDENCE_LINES), np.nan)
        if self._stages is None:
            self._start(columns, voltage_v)
        if self._stages is None:
            return []
        if self._filter:
            columns[3] = self._filter.update(columns[0], columns[1], voltage_v[:, self._filtered])
        ring, isolator = self._stages
        scanning = ring.scan(columns, voltage_v, self._evidence)
        return [verdict for _ in scanning for verdict in isolator.look()]

    def observations(self) -> list[Observation]:
        applies = {
            "no_cell": self._pack.cell is None,
            "no_pack_sensor": not self._has_pack_sensor,
            "wires_unsensed": self._pack.layout.sensing == "cell",
        }
        return [Observation(kind, message) for kind, message in _FALLBACKS.items() if applies[kind]]

    def evidence(self) -> dict[str, Evidence]:
        ring, ring_limit, pack, pack_limit, jump, jump_limit = self._evidence.T
        evidence = {
            "lowest coefficient of neighbours": Evidence(ring, ring_limit, alarm_below=True),
            "largest step between neighbours, V": Evidence(jump, jump_limit),
        }
        if self._has_pack_sensor:
            evidence["coefficient of pack and sum"] = Evidence(pack, pack_limit, alarm_below=True)
        if self._filter:
            limit = np.full(len(pack), self._options.low_soc)
            evidence["state of charge"] = Evidence(self._soc, limit, alarm_below=True)
        return evidence

    def _columns(self, block: Signals) -> Array:
        if block.current_a is None:
            raise InputError("it needs the current. Add a column current_a, or use the default.")
        if block.voltage_v.shape[1:] != (modules := self._pack.layout.series,):
            raise InputError(f"it needs one voltage for each of the {modules} modules.")
        columns = np.full((4, len(block)), np.nan)
        columns[0], columns[1] = block.time_s, block.current_a
        if block.pack_voltage_v is not None:
            columns[2], self._has_pack_sensor = block.pack_voltage_v, True
        return columns

    def _start(self, columns: Array, voltage_v: Array) -> None:
        """At the first usable row. Modules keep the differences of charge that it shows (5, 6)."""
        for row in np.flatnonzero(np.isfinite(columns[:2]).all(axis=0)):
            if (present := (voltage_v[row] > 0) & (voltage_v[row] < kernel.MAX_V)).any():
                break
        else:
            return
        first_v = np.where(present, voltage_v[row], np.median(voltage_v[row, present]))
        lowest = int(np.where(present, first_v, np.inf).argmin())
        self._filtered = self._options.module - 1 if self._options.module else lowest
        module_ohm = self._filter.parameters[0] if self._filter else 0.0
        cell = self._pack.cell
        soc = cell.soc_at(first_v - columns[1, row] * module_ohm) if cell else None
        ring = Ring(self._options, first_v, columns[2, row], soc, module_ohm)
        self._stages = ring, Isolator(ring, self._pack.layout, self._options)


class PlainPccDiagnoser(PccDiagnoser):
    """The paper's baseline: uncorrected coefficients against one fixed threshold."""

    _defaults = Options(correct_resistance=False, moving_threshold=False, threshold=0.998)


def _check_layout(layout: Layout, options: Options) -> None:
    if layout.topology != "series-parallel":
        raise InputError("pcc is for packs without switches. Use the diagnoser residual.")
    if layout.series < (least := 4 if layout.sensing == "crossover" else 3):
        raise InputError(
            f"pcc compares neighbours, and needs {least} modules or more, not {layout.series}."
        )
    if options.module > layout.series:
        raise InputError(f"pcc: option module should be from 1 to {layout.series}.")
