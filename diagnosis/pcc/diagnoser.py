"""The published method, and its baseline, as diagnosers."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from diagnosis.pcc import kernel
from diagnosis.pcc.isolation import Isolator
from diagnosis.pcc.options import Options, Weights
from diagnosis.pcc.ring import Ring
from diagnosis.pcc.soc import SocFilter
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

    The keywords are the fields of `Options`.
    """

    _defaults: ClassVar[dict[str, Any]] = {}
    _most_traced: ClassVar[float] = 24
    """Each pair's coefficient is kept for the report if there are no more modules than this."""

    def __init__(self, pack: Pack, **options: Any) -> None:
        self._options = Options.checked(self._defaults | options, "pcc")
        _check_layout(pack.layout, self._options)
        self._pack = pack
        self._filter: SocFilter | None = None
        self._filtered, self._first_soc = 0, np.empty(0)
        self._stages: tuple[Ring, Isolator] | None = None
        self._has_pack_sensor = False
        self._soc = np.empty(0)
        self._evidence = np.empty((0, kernel.EVIDENCE_LINES))
        traced = (pack.layout.series + 1) * (pack.layout.series <= self._most_traced)
        self._trace = np.empty((0, kernel.TRACE_LINES, traced))

    def update(self, block: Signals) -> list[Verdict]:
        """Take the next rows; return the verdicts that are new or revised."""
        columns = self._columns(block)
        voltage_v = np.require(block.voltage_v, float, "C").view()
        voltage_v.flags.writeable = False  # One compilation, whoever calls.
        self._soc = columns[3]
        self._evidence = np.full((len(block), kernel.EVIDENCE_LINES), np.nan)
        self._trace = np.full((len(block), *self._trace.shape[1:]), np.nan)
        if self._stages is None:
            self._start(columns, voltage_v)
        if self._stages is None:
            return []
        if self._filter:
            soc = self._filter.update(columns[0], columns[1], voltage_v[:, self._filtered])
            columns[3] = self._lowest_soc(soc) if self._options.capacity_ah else soc
        ring, isolator = self._stages
        scanning = ring.scan(columns, voltage_v, self._evidence, self._trace)
        return [verdict for _ in scanning for verdict in isolator.look()]

    def observations(self) -> list[Observation]:
        """What it had to do without, its warnings, and any scan skew."""
        applies = {
            "no_cell": self._pack.cell is None,
            "no_pack_sensor": not self._has_pack_sensor,
            "wires_unsensed": self._pack.layout.sensing == "cell",
        }
        observed = [Observation(kind, text) for kind, text in _FALLBACKS.items() if applies[kind]]
        if self._stages:
            ring, isolator = self._stages
            for pair, rows, first_s in ring.warnings():
                message = (
                    f"the coefficient of sensors {self._pair_name(pair)} alone was under its "
                    f"threshold in {rows} rows. That is a warning; a fault takes two."
                )
                observed.append(Observation("coefficient_warning", message, pair + 1, first_s))
            observed += isolator.alignment.skew.observations() if isolator.alignment else ()
        return observed

    def evidence(self) -> dict[str, Evidence]:
        """The latest block's coefficients and steps, against their thresholds."""
        ring, ring_limit, pack, pack_limit, jump, jump_limit = self._evidence.T
        evidence = {
            "lowest coefficient of neighbours": Evidence(ring, ring_limit, alarm_below=True),
            "largest step between neighbours, V": Evidence(jump, jump_limit),
        }
        for pair in range(self._trace.shape[2] - 1):
            values, limit = self._trace[:, [kernel.COEFFICIENT, kernel.THRESHOLD], pair].T
            name = f"coefficient of neighbours: {self._pair_name(pair)}"
            evidence[name] = Evidence(values, limit, alarm_below=True)
        if self._has_pack_sensor:
            evidence["coefficient of pack and sum"] = Evidence(pack, pack_limit, alarm_below=True)
        if self._pack.cell:
            limit = np.full(len(pack), self._options.low_soc)
            evidence["state of charge"] = Evidence(self._soc, limit, alarm_below=True)
        return evidence

    def _pair_name(self, pair: int) -> str:
        return f"{pair + 1} and {(pair + 1) % self._pack.layout.series + 1}"

    def _lowest_soc(self, filtered_soc: Array) -> Array:
        """Each module follows the filtered one by its charge (5, 6)."""
        capacity_ah = np.array(self._options.capacity_ah)
        moved_ah = (filtered_soc - self._first_soc[self._filtered]) * capacity_ah[self._filtered]
        return (self._first_soc + moved_ah[:, None] / capacity_ah).min(axis=1)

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
        options, cell, parallel = self._options, self._pack.cell, self._pack.layout.parallel
        self._filtered = options.module - 1 if options.module else lowest
        module_ohm, soc = 0.0, None
        if cell:
            if options.capacity_ah:
                cell = replace(cell, capacity_ah=options.capacity_ah[self._filtered] / parallel)
            weights = options.model_dump(include=set(Weights.model_fields))
            self._filter = SocFilter(cell, parallel=parallel, **weights)
            module_ohm = self._filter.parameters[0]
            soc = self._first_soc = cell.soc_at(first_v - columns[1, row] * module_ohm)
        ring = Ring(options, first_v, columns[2, row], soc, module_ohm)
        self._stages = ring, Isolator(ring, self._pack.layout, self._options)


class TracingPccDiagnoser(PccDiagnoser):
    """Keeps every pair's statistics, for calibration."""

    _most_traced = np.inf

    def trace(self, run: Signals) -> tuple[Array, Array]:
        """Rows by the kernel's traced lines by pairs, and each row's state of charge."""
        self.update(run)
        return self._trace, self._soc


class PlainPccDiagnoser(PccDiagnoser):
    """The paper's baseline: uncorrected coefficients against one fixed threshold."""

    _defaults: ClassVar = {
        "correct_resistance": False,
        "moving_threshold": False,
        "threshold": 0.998,
    }


def _check_layout(layout: Layout, options: Options) -> None:
    if layout.circuit.switched:
        raise InputError("pcc is for packs without switches. Use the diagnoser residual.")
    if layout.series < (least := 4 if layout.sensing == "crossover" else 3):
        raise InputError(
            f"pcc compares neighbours, and needs {least} modules or more, not {layout.series}."
        )
    if options.module > layout.series:
        raise InputError(f"pcc: option module should be from 1 to {layout.series}.")
    for key in ("resistance_ohm", "capacity_ah"):
        if len(getattr(options, key)) not in (0, layout.series):
            raise InputError(f"pcc: {key} should have {layout.series} values, one for each module.")
