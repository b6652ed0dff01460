"""Walks instruments through every call that a run makes, and keeps the times and the wire log."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from drivers.clock import Clock
from drivers.roles import Channel, PulsingBoard, TesterLimits, WatchdogBoard

# The marks that a self-test adds to the wire log: how a driver was built, and each call to it.
BUILT, CALLED = "=#"
_POWER_ROLES = ("tester", "load", "supply")
# More than this, on the terminals or on a cell's channel, is taken for a cell.
_CELL_V = 0.5
# With the output on, and nothing on the terminals.
_TRIAL_V, _TRIAL_A = 1.0, 0.1
_PULSE_S, _WATCHDOG_S, _MARGIN_S = 0.5, 2.0, 0.5
_READINGS = 3


@dataclass
class InstrumentUnderTest:
    """An unopened driver, how it was built, and what a run would ask of it."""

    name: str
    role: str
    """As in `make_driver`."""
    driver: Any
    driver_name: str
    settings: Mapping[str, Any]
    inputs: Sequence[Channel] = ()
    """A logger's channels."""
    cell_gains: Mapping[str, float] = field(default_factory=dict)
    """For those that are wired to cells, by name: the cell's volts for each volt that is read."""
    outputs: Sequence[int] = ()
    """The channels of a board that have a job. No other is switched on."""
    release_first: bool = True
    """Whether a board's channels may be switched off before it is known that there are no cells."""


class TimedCall(NamedTuple):
    """One call to a driver, and what came of it."""

    instrument: str
    method: str
    duration_s: float
    result: Any
    error: str | None


class SelfTest:
    """The walk, in two parts: `look` switches nothing on, and `switch` does if it finds no cells.

    An instrument that fails keeps no other from its turn. `before_call` may raise, to stop the
    walk. Making the rig safe afterwards is the caller's job.
    """

    def __init__(
        self,
        instruments: Sequence[InstrumentUnderTest],
        limits: TesterLimits,
        clock: Clock,
        before_call: Callable[[], object] = lambda: None,
    ) -> None:
        self._instruments = sorted(instruments, key=lambda one: one.role not in _POWER_ROLES)
        self._limits, self._clock, self._before_call = limits, clock, before_call
        self._start_s = clock.now()
        self._read: set[str] = set()
        self._maybe_on = {one.name for one in instruments if one.role in _POWER_ROLES}
        self._air_c: dict[str, float] = {}
        self.calls: list[TimedCall] = []
        self.cells_seen: dict[str, float] = {}
        """The voltage at each place that seems to have cells on it."""
        self.skipped: list[str] = []
        self.wire_log: list[str] = []
        for one in self._instruments:
            built = [one.driver_name, one.role, one.settings]
            self._log(one.name, BUILT, json.dumps(built, default=str))
            if link := getattr(one.driver, "link", None):
                link.on_log = partial(self._log, one.name)

    @property
    def failures(self) -> list[TimedCall]:
        """List the calls that failed."""
        return [call for call in self.calls if call.error]

    def look(self) -> None:
        """Open each instrument, switch it off, and make every call that switches nothing on."""
        # First everything goes off, so that a slow instrument delays no other's.
        opened = [one for one in self._instruments if self._open_and_release(one)]
        for one in opened:
            if one.role in _POWER_ROLES:
                self._look_at_power(one)
            elif one.role == "logger":
                self._look_at_logger(one)
            elif one.role == "board":
                for _ in range(_READINGS):
                    self._call(one, "read")
            elif not (air := self._call(one, "temperature_c")).error:
                self._air_c[one.name] = air.result

    def switch(self) -> None:
        """Switch each output and channel on and off, one at a time, wherever that is safe."""
        for one in self._instruments:
            if one.role == "logger":
                continue
            if why := self._why_not(one):
                self.skipped.append(f"{one.name} was not switched on: {why}")
            elif one.role in _POWER_ROLES:
                self._switch_power(one)
            elif one.role == "board":
                self._switch_board(one)
            else:
                self._call(one, "set_temperature", round(self._air_c[one.name], 1))

    def finish(self) -> None:
        """Close every instrument. What follows in the wire log is not replayed."""
        for one in self._instruments:
            self._log(one.name, CALLED, json.dumps(["close"]))
            one.driver.close()

    def timings(self) -> Iterator[str]:
        """Yield a table of each instrument's calls, with their number and their slowest time."""
        for one in self._instruments:
            calls = [call for call in self.calls if call.instrument == one.name]
            identity = f": {calls[0].result}" if calls and not calls[0].error else ""
            yield f"{one.name} ({one.driver_name}){identity}"
            for method in dict.fromkeys(call.method for call in calls):
                same = [call for call in calls if call.method == method]
                slowest_ms = 1000 * max(call.duration_s for call in same)
                verdict = "FAILED" if any(call.error for call in same) else "ok"
                yield f"  {method:<16}{len(same):>3} x, slowest {slowest_ms:>6.0f} ms  {verdict}"

    def _open_and_release(self, one: InstrumentUnderTest) -> bool:
        if self._call(one, "open").error:
            return False
        if one.role in _POWER_ROLES:
            self._output_off(one)
        elif one.role == "board" and one.release_first:
            self._call(one, "write", [])
        return True

    def _look_at_power(self, one: InstrumentUnderTest) -> None:
        self._wait(getattr(one.driver, "reading_age_s", 0.0))
        for _ in range(_READINGS):
            if not (reading := self._call(one, "measure")).error:
                self._read.add(one.name)
                self._note_voltage(f"the terminals of {one.name}", reading.result.voltage_v)
        # A setpoint would act on an output that is stuck on.
        if one.name not in self._maybe_on and not self._call(one, "arm", self._limits).error:
            self._step_setpoints(one, self._limits)

    def _look_at_logger(self, one: InstrumentUnderTest) -> None:
        if self._call(one, "start", list(one.inputs), 1.0).error:
            return
        for _ in range(_READINGS):
            self._wait(_MARGIN_S)
            if (scan := self._call(one, "scan")).error:
                continue
            # An open input may read as invalid, but a logger that has stalled says nothing.
            if not any("stale" in why for why in scan.result.invalid.values()):
                self._read.add(one.name)
            for channel, value in zip(one.inputs, scan.result.values, strict=False):
                gain = one.cell_gains.get(channel.name, math.nan)
                self._note_voltage(f"channel {channel.name} of {one.name}", value * gain)
        self._call(one, "stop")

    def _note_voltage(self, place: str, voltage_v: float) -> None:
        if abs(voltage_v) > _CELL_V:
            self.cells_seen[place] = voltage_v

    def _why_not(self, one: InstrumentUnderTest) -> str | None:
        if self.cells_seen:
            return "cells seem to be connected"
        if any(call.instrument == one.name for call in self.failures):
            return "it failed with its outputs off"
        if one.role == "chamber":
            return None
        if self._maybe_on:
            return f"{min(self._maybe_on)} is not known to be off"
        # An output can reach only cells on its terminals, but a relay can reach any.
        meters = ("tester", "load", "logger") if one.role == "board" else ("tester", "load")
        for other in self._instruments:
            if other.role in meters and other.name not in self._read:
                return f"{other.name} could not be read, so cells are not ruled out"
        return None

    def _switch_power(self, one: InstrumentUnderTest) -> None:
        """The over-voltage trip stays the pack's, lest a low one be left behind."""
        trial = replace(self._limits, min_v=0.0, trip_min_v=0.0, max_v=_TRIAL_V)
        trial = replace(trial, max_charge_a=_TRIAL_A, max_discharge_a=_TRIAL_A)
        if self._call(one, "arm", trial).error:
            return
        self._maybe_on.add(one.name)
        if not self._call(one, "output_on").error:
            self._step_setpoints(one, trial)
            self._call(one, "measure", expect=lambda r: r.output_on or f"it is off: {r}")
        self._output_off(one)

    def _step_setpoints(self, one: InstrumentUnderTest, limits: TesterLimits) -> None:
        charge_a, discharge_a = limits.max_charge_a, limits.max_discharge_a
        middle_v = round((limits.min_v + limits.max_v) / 2, 2)
        steps: dict[str, tuple[str, list[tuple[float, ...]]]] = {
            "tester": ("set_current", [(charge_a, middle_v), (-discharge_a, middle_v), (0.0,)]),
            "load": ("sink", [(discharge_a,), (0.0,)]),
            "supply": ("source", [(charge_a, middle_v), (0.0, middle_v)]),
        }
        method, setpoints = steps[one.role]
        for arguments in setpoints:
            self._call(one, method, *arguments)

    def _output_off(self, one: InstrumentUnderTest) -> None:
        if not self._call(one, "output_off").error:
            self._maybe_on.discard(one.name)

    def _switch_board(self, one: InstrumentUnderTest) -> None:
        def expect_all_off(after_s: float, what: str) -> None:
            self._wait(after_s + _MARGIN_S)
            self._call(one, "read", expect=lambda on: not on or f"{what} left {sorted(on)} on")

        has_watchdog = isinstance(one.driver, WatchdogBoard)
        if self._call(one, "write", []).error:
            return
        if has_watchdog and self._call(one, "start_watchdog", _WATCHDOG_S).error:
            return
        for channel in one.outputs:
            if has_watchdog:
                self._call(one, "feed_watchdog")
            self._call(one, "set", channel, True)
            if self._call(one, "set", channel, False).error:
                return
        for channel in one.outputs[-1:]:
            if isinstance(one.driver, PulsingBoard):
                self._call(one, "pulse", channel, _PULSE_S)
                expect_all_off(_PULSE_S, "the end of a pulse")
            self._call(one, "write", [channel])
            if has_watchdog:
                expect_all_off(_WATCHDOG_S, "its watchdog")
        self._call(one, "write", [])

    def _call(
        self,
        one: InstrumentUnderTest,
        method: str,
        *arguments: Any,
        expect: Callable[[Any], object] = lambda _: True,
    ) -> TimedCall:
        """`expect` returns text to say that the result is wrong."""
        self._before_call()
        self._log(one.name, CALLED, json.dumps([method, *arguments], default=asdict))
        start_s, result = self._clock.now(), None
        try:
            result = getattr(one.driver, method)(*arguments)
            error = verdict if isinstance(verdict := expect(result), str) else None
        except Exception as raised:  # A driver's bug is just what is to be reported.
            error = f"{type(raised).__name__}: {raised}"
        self.calls.append(TimedCall(one.name, method, self._clock.now() - start_s, result, error))
        return self.calls[-1]

    def _wait(self, duration_s: float) -> None:
        self._clock.sleep_until(self._clock.now() + duration_s)

    def _log(self, name: str, mark: str, text: str) -> None:
        self.wire_log.append(f"{self._clock.now() - self._start_s:.6f} {name} {mark} {text}")
