"""The BMS as the bench hears it: each signal's latest value and age, and what is to be recorded."""

import math
import threading
from collections import Counter
from collections.abc import Sequence
from importlib import import_module

from bench.config.bench import Bench
from bench.config.bms_signals import BmsSignals
from bench.config.experiment import Experiment
from bench.rig.can_bus import FrameSource
from drivers import Channel, Clock, Scan
from recordings.can import SENT, CanFrame, DbcSignal, FrameBuffer, StateChange

_NEVER = (math.nan, -math.inf)
_MOST_WAITING_BYTES = 1 << 24


class Bms:
    """Frames are decoded as they come, so every call returns at once. It can be a `Logger`.

    It is no instrument of the rig: the safe state, the guardian and the lock do without it.
    """

    signals: BmsSignals
    """From `prepare` on."""

    def __init__(self, bench: Bench, clock: Clock, source: FrameSource) -> None:
        self._bench, self._clock, self.source = bench, clock, source
        self._lock = threading.Lock()
        self._latest: dict[str, tuple[float, float]] = {}
        self._frames = FrameBuffer()
        self._zero_s: float | None = None
        self._states: dict[str, float] = {}
        self._changes: list[StateChange] = []
        self._beside: dict[str, list[str]] = {}
        self.longest_gap_s: dict[str, float] = {}
        """Between two readings of each state, short of going stale."""
        self.counts = Counter[str]()
        """The frames that were `heard`, that were `misfits` to the DBC, and that were `dropped`."""

    def prepare(self, experiment: Experiment | None = None) -> None:
        """Read the DBC, once. That can take seconds, so it comes before the guardian."""
        if hasattr(self, "signals"):
            return
        self.signals = signals = BmsSignals(self._bench, experiment)
        import_module("can")
        self._stale_s = signals.table.stale_s
        self._beside = {key: [] for key in signals.states}
        for alarm in signals.alarms:
            self._beside[alarm.signal] += filter(None, [alarm.location_signal])
        self._identifiers = signals.dbc.identifiers(
            [
                *(signal.key for signal in signals.measurements),
                *(key for key, _ in signals.valid_flags),
                *(key for state, others in self._beside.items() for key in (state, *others)),
            ]
        )

    def open(self) -> str:
        """Begin to listen, and return its identity."""
        self.prepare()
        self.source.start(self._hear, self.signals.sends)
        return f"{self.source.identity}, with {self.signals.dbc.name}"

    def close(self) -> None:
        """Stop listening and sending."""
        self.source.stop()

    def value(self, key: str) -> float:
        """Return a signal's value in the DBC's unit, or NaN if it is stale."""
        value, heard_s = self._latest.get(key, _NEVER)
        return value if self._clock.now() - heard_s <= self._stale_s else math.nan

    def cells_v(self) -> list[float]:
        """NaN where stale, or marked as invalid by the BMS."""
        volts = self._scaled(self.signals.cells)
        for index, (flag, valid) in enumerate(self.signals.valid_flags[: len(volts)]):
            if self.value(flag) != valid:
                volts[index] = math.nan
        return volts

    def row(self) -> list[float]:
        """Return the values of `BmsSignals.columns`."""
        signals, now_s = self.signals, self._clock.now()
        sign = 1 if signals.table.current_sign == "charge-positive" else -1
        return [
            *self.cells_v(),
            *(now_s - self._latest.get(cell.key, _NEVER)[1] for cell in signals.cells),
            *self._scaled(signals.temperatures),
            *(
                sign * amperes
                for amperes in self._scaled([signals.current] if signals.current else [])
            ),
        ]

    @property
    def says_open(self) -> bool:
        """Whether its latest word, if that is fresh, is that its contactor is not closed."""
        value = self.value(self.signals.contactor or "")
        return not math.isnan(value) and value not in self.signals.closed_when

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """As a logger: it sends what it sends."""

    def scan(self) -> Scan:
        """As a logger: return the cells and the temperatures."""
        values = [*self.cells_v(), *self._scaled(self.signals.temperatures)]
        why = "stale, or marked so by the BMS"
        return Scan(values, {i: why for i, value in enumerate(values) if math.isnan(value)})

    def stop(self) -> None:
        """As a logger: `close` does it."""

    def begin_recording(self, zero_s: float) -> None:
        """From now on, keep frames and changes for `take`, with their times counted from this."""
        with self._lock:
            self._zero_s = zero_s
            for key in self._beside:
                self._change(key, self.value(key), zero_s)

    def take(self) -> tuple[bytes | None, list[StateChange]]:
        """Hand over the block of frames and the changes that have come since the last call."""
        with self._lock:
            for key in self._states:
                if math.isnan(self.value(key)):
                    self._went_stale(key)
            changes, self._changes = self._changes, []
            return self._frames.take(), changes

    def _scaled(self, signals: Sequence[DbcSignal]) -> list[float]:
        return [self.value(signal.key) * signal.scale + signal.zero for signal in signals]

    def _hear(self, frame: CanFrame) -> None:
        values, now_s = None, frame.time_s
        if not frame.flags & SENT:
            self.counts["heard"] += 1
            try:
                values = self.signals.dbc.decode(frame) if frame.id in self._identifiers else None
            except ValueError:
                self.counts["misfits"] += 1
        with self._lock:
            if self._zero_s is not None:
                if self._frames.size > _MOST_WAITING_BYTES:
                    self.counts["dropped"] += 1
                else:
                    self._frames.add(frame, self._zero_s)
            if values:
                self._update(values, now_s)

    def _update(self, values: dict[str, float], now_s: float) -> None:
        states = values.keys() & self._states.keys()
        for key in states:
            if (gap_s := now_s - self._latest.get(key, _NEVER)[1]) <= self._stale_s:
                self.longest_gap_s[key] = max(gap_s, self.longest_gap_s.get(key, 0.0))
            else:
                self._went_stale(key)
        self._latest.update((key, (value, now_s)) for key, value in values.items())
        for key in sorted(states):
            if values[key] != self._states[key]:
                self._change(key, values[key], now_s)

    def _went_stale(self, key: str) -> None:
        if not math.isnan(self._states[key]):
            self._change(key, math.nan, self._latest[key][1] + self._stale_s)

    def _change(self, key: str, value: float, clock_s: float) -> None:
        assert self._zero_s is not None
        self._states[key] = value
        beside = {other: self.value(other) for other in self._beside[key]}
        self._changes.append(StateChange(round(clock_s - self._zero_s, 6), key, value, beside))
