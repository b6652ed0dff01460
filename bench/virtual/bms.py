"""An emulated BMS: ordinary thresholds with debounce, a contactor, and bugs to switch on."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from bench.config.bench import Bench
from bench.config.bms_signals import emulated_dbc
from bench.rig.can_bus import Hear, Sends
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import PowerLeads
from drivers import Clock, VirtualClock

_CELLS_A_FRAME, _TEMPERATURES = 3, 4
_LATE_S, _SILENT_AFTER_S, _STUCK_CELL = 5.0, 10.0, 2
_ROUNDING_S = 1e-9


class EmulatedBms:
    """A `FrameSource`. A virtual clock calls its `tick`; in real time, its server does."""

    identity = "emulated BMS"
    problem: str | None = None

    def __init__(
        self,
        bench: Bench,
        pack: VirtualPack,
        leads: PowerLeads,
        clock: Clock,
        lock: AbstractContextManager[Any] | None = None,
    ) -> None:
        assert bench.bms and bench.bms.emulated
        self.table, self.dbc = bench.bms.emulated, emulated_dbc(bench.origin)
        self._pack, self._leads, self._clock = pack, leads, clock
        self._lock = lock or nullcontext()
        self._cells = bench.layout.voltage_sensors
        self._due_s = math.inf
        if isinstance(clock, VirtualClock):
            clock.timers.append(self)

    def start(self, hear: Hear, sends: Sends) -> None:
        """Start as after power-up, with the contactor closed. It needs no keep-alive."""
        with self._lock:
            self._hear = hear
            self._started_s = self._due_s = self._clock.now()
            self._past_since_s: dict[str, float] = {}
            self._stuck_v: float | None = None
            self._leads.switch_bms(True)
        self.tick()

    def stop(self) -> None:
        """Send no more. The contactor stays as it is."""
        self._due_s = math.inf

    def due_s(self) -> float:
        """When it next measures."""
        return self._due_s

    def tick(self) -> None:
        """Measure, judge and send, if that is due."""
        now_s, period_s = self._clock.now(), self.table.period_s
        if now_s < self._due_s:
            return
        self._due_s += period_s * (1 + (now_s - self._due_s) // period_s)
        with self._lock:
            volts, celsius = self._measure()
            status = self._judge(volts, celsius, now_s)
        if "silence" in self.table.bugs and now_s - self._started_s > _SILENT_AFTER_S:
            return
        cells = [*volts, *[0.0] * (-len(volts) % _CELLS_A_FRAME)]
        for first in range(0, len(cells), _CELLS_A_FRAME):
            group = {f"Cell{n + 1:02}": cells[n] for n in range(first, first + _CELLS_A_FRAME)}
            self._send("Cells", group | {"Group": first // _CELLS_A_FRAME}, now_s)
        sensors = range(_TEMPERATURES)
        self._send("Temperatures", {f"Temperature{n + 1}": celsius[n] for n in sensors}, now_s)
        self._send("Status", status, now_s)

    def _measure(self) -> tuple[list[float], list[float]]:
        scan, cells = np.nan_to_num(self._pack.sensors()), self._cells
        volts = scan[:cells].clip(0, 65).round(3).tolist()
        if "stuck_reading" in self.table.bugs:
            stuck = min(_STUCK_CELL, cells) - 1
            self._stuck_v = volts[stuck] = self._stuck_v or volts[stuck]
        return volts, np.resize(scan[cells : 2 * cells], _TEMPERATURES).clip(-40, 87).tolist()

    def _judge(self, volts: list[float], celsius: list[float], now_s: float) -> dict[str, float]:
        table, lowest_v, highest_v = self.table, min(volts), max(volts)
        is_past = {
            "OverVoltage": highest_v > table.over_v,
            "UnderVoltage": lowest_v < table.under_v,
            "OverTemperature": max(celsius) > table.over_c,
            "CellSpread": highest_v - lowest_v > table.spread_v,
        }
        since_s = {name: self._past_since_s.get(name, now_s) for name in is_past if is_past[name]}
        self._past_since_s = since_s
        raised_s = now_s + _ROUNDING_S - table.debounce_s
        if min(since_s.values(), default=math.inf) <= raised_s - table.opens_after_s:
            self._leads.switch_bms(False)
        raised_s -= _LATE_S * ("late_flag" in table.bugs)
        return {
            **{name: int(since_s.get(name, math.inf) <= raised_s) for name in is_past},
            "Contactor": int(self._leads.bms_closed),
            "LowestCell": volts.index(lowest_v) + 1,
            "PackCurrent": self._pack.true_current_a(),
        }

    def _send(self, message: str, values: dict[str, float], now_s: float) -> None:
        self._hear(self.dbc.encode(message, values)._replace(time_s=now_s))
