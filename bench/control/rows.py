"""What a recorded row holds, and in which order."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np

from bench.control.rig import Rig
from bench.control.sampler import Sample
from bench.planning.episodes import SENSOR_SIGNALS
from bench.planning.plan import Plan
from recordings import Signals

_BOOKKEEPING = ("setpoint_a", "charge_ah", "step", "lateness_s", "scanned_s", "scan_length_s")


class RowFormat:
    def __init__(self, plan: Plan, rig: Rig) -> None:
        wiring, switched = rig.wiring, plan.layout.topology != "series-parallel"
        pack_voltage = "pack_voltage_v" if plan.bench.pack.pack_voltage_sensor else "tester_v"
        widths: dict[str, int | None] = {
            "time_s": None,
            "current_a": None,
            pack_voltage: None,
            "voltage_v": len(wiring.voltage_channels),
            "temperature_c": len(wiring.temperature_channels),
            "cell_current_a": len(wiring.current_channels),
            "switches": plan.layout.cells if switched else 0,
            "ambient_c": None if rig.chamber else 0,
            **dict.fromkeys(("clipped", *_BOOKKEEPING)),
        }
        self.columns = {name: width for name, width in widths.items() if width != 0}
        """Each signal's width, or None for a single value."""
        kinds = {episode.fault.kind for episode in plan.episodes}
        self._biased = [signal for kind, signal in SENSOR_SIGNALS.items() if kind in kinds]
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
        bookkeeping: tuple[float, ...],
        biases: Mapping[tuple[str, int], float],
    ) -> list[float]:
        row = [
            sample.time_s,
            sample.current_a,
            sample.pack_voltage_v,
            *sample.voltage_v,
            *sample.temperature_c,
            *sample.cell_current_a,
            *(state or ()),
            *(() if air_c is None else (air_c,)),
            sample.clipped,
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
