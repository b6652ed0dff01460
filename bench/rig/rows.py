"""What a recorded row holds, and in which order."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain

import numpy as np

from bench.planning.plan import Plan
from bench.rig.rig import Rig
from bench.rig.sample import Sample
from recordings import FAULT_KINDS, Signals

_BOOKKEEPING = ("setpoint_a", "charge_ah", "step", "lateness_s", "scanned_s", "scan_length_s")


class RowFormat:
    """The columns of one run's recording."""

    def __init__(self, plan: Plan, rig: Rig) -> None:
        pack_voltage = "pack_voltage_v" if plan.bench.has_pack_sensor else "tester_v"
        logged: dict[str, int | None] = {**rig.channels.widths}
        single = [channel.signal for channel in rig.channels.named]
        logged |= dict.fromkeys(
            [*single, *(("shunt_a", "tester_a") if "shunt_a" in logged else ())]
        )
        widths: dict[str, int | None] = {
            "time_s": None,
            "current_a": None,
            pack_voltage: None,
            **logged,
            "switches": plan.layout.cells if plan.circuit.switched else 0,
            "ambient_c": None if rig.chamber else 0,
            **dict.fromkeys(("clipped", *_BOOKKEEPING)),
            **(rig.bms.signals.columns if rig.bms else {}),
        }
        self.columns = {name: width for name, width in widths.items() if width != 0}
        """Each signal's width, or None for a single value."""
        biased = {FAULT_KINDS[kind].signal for kind in plan.fault_kinds}
        self._biased = [signal for signal in self.columns if signal in biased]
        self.columns |= {f"true_{signal}": self.columns[signal] for signal in self._biased}
        ends = accumulate(width or 1 for width in self.columns.values())
        self._spans = {
            name: slice(end - (width or 1), end)
            for (name, width), end in zip(self.columns.items(), ends, strict=True)
        }

    def row(
        self,
        sample: Sample,
        state: Sequence[int] | None,
        air_c: float | None,
        clipped: bool,
        bookkeeping: tuple[float, ...],
        biases: Mapping[tuple[str, int], float],
    ) -> list[float]:
        row = [
            sample.time_s,
            sample.current_a,
            sample.pack_voltage_v,
            *chain.from_iterable(sample.signals.values()),
            *(state or ()),
            *(() if air_c is None else (air_c,)),
            sample.clipped or clipped,
            *bookkeeping,
        ]
        for signal in self._biased:
            row += row[self._spans[signal]]
        for (signal, location), bias in biases.items():
            row[self._spans[signal].start + location - 1] += bias
        return row

    def signals(self, rows: Sequence[Sequence[float]]) -> Signals:
        """What a diagnoser may see of these rows."""
        table = np.array(rows, dtype=float)
        return Signals(
            **{
                name: np.ascontiguousarray(table[:, span if self.columns[name] else span.start])
                for name, span in self._spans.items()
                if name in Signals.__dataclass_fields__
            }
        )
