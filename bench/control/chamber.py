"""The chamber: the soak before a run, and its slow link, kept out of the control loop."""

import math
import threading
from collections import deque
from collections.abc import Callable

from bench.config.instruments import ChamberTable
from bench.config.limits import Limits
from bench.errors import Abort
from bench.rig.rig import Rig, error_context
from bench.rig.sample import Sample
from drivers import Chamber, InstrumentError, LinkError

_POLL_S = 2.0
_SOAK_POLL_S = 1.0
_LONGEST_SILENCE_S = 60.0


class ChamberWatch:
    """Reads the chamber's air and sends it targets, without delaying the control loop.

    In real time a thread does the talking; on a virtual clock, which is not shared, `update`.
    """

    def __init__(self, chamber: Chamber, rig: Rig, limits: Limits) -> None:
        self._chamber = chamber
        self._limits = limits
        self._clock = rig.clock
        self._thread = (
            threading.Thread(target=self._poll_on, daemon=True) if rig.real_time else None
        )
        self._stopping, self._woken = False, threading.Event()
        self._targets: deque[float] = deque()
        self._refusal: str | None = None
        self._polled_s = self._heard_s = self._clock.now()
        self._error = ""
        self.air_c = math.nan

    def start(self, target_c: float | None) -> None:
        with error_context("chamber"):
            if target_c is not None:
                self._chamber.set_temperature(target_c)
            self.air_c = self._chamber.temperature_c()
        self._polled_s = self._heard_s = self._clock.now()
        if self._thread:
            self._thread.start()

    def set_target(self, target_c: float) -> None:
        """Have the chamber given a new target, without waiting for its link."""
        self._targets.append(target_c)
        if self._thread:
            self._woken.set()
        else:
            self._poll()

    def check(self) -> None:
        """Raise `Abort` if the last reading of the air is past the limits."""
        self._limits.check_air(self.air_c)

    def update(self) -> None:
        now_s = self._clock.now()
        if self._thread is None and now_s - self._polled_s >= _POLL_S:
            self._poll()
        if self._refusal:
            raise Abort(f"chamber: {self._refusal}")
        if now_s - self._heard_s > _LONGEST_SILENCE_S:
            raise Abort(f"chamber: no reading for {_LONGEST_SILENCE_S:g} s: {self._error}")

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()
        if self._thread and self._thread.is_alive():
            self._thread.join(timeout=5)

    def _poll_on(self) -> None:
        while True:
            self._woken.wait(_POLL_S)
            self._woken.clear()
            if self._stopping:
                return
            self._poll()

    def _poll(self) -> None:
        self._polled_s = self._clock.now()
        try:
            self._send_targets()
            self.air_c, self._heard_s = self._chamber.temperature_c(), self._polled_s
        except InstrumentError as error:
            self.air_c, self._error = math.nan, str(error)

    def _send_targets(self) -> None:
        """A target whose link fails is sent again at the next poll."""
        while self._targets:
            try:
                self._chamber.set_temperature(self._targets[0])
            except LinkError:
                raise
            except InstrumentError as error:
                self._refusal = str(error)
            self._targets.popleft()


def soak(
    watch: ChamberWatch,
    table: ChamberTable,
    target_c: float,
    sample_after: Callable[[float], Sample],
) -> float:
    """Wait until air and cells have stayed near the target. Return the seconds that it took."""
    waited_s, steady_s, pause_s = 0.0, 0.0, 0.0
    while True:
        temperatures = [*sample_after(pause_s).temperature_c, watch.air_c]
        waited_s += pause_s
        settled = all(abs(celsius - target_c) <= table.tolerance_c for celsius in temperatures)
        if settled and steady_s >= table.soak_s:
            return waited_s
        if waited_s > table.give_up_s + table.soak_s:
            raise Abort(
                f"chamber: after {waited_s:.0f} s the temperatures are {min(temperatures):.1f} to "
                f"{max(temperatures):.1f} C, not within tolerance_c of {target_c:g} C"
            )
        pause_s = _SOAK_POLL_S
        steady_s = steady_s + pause_s if settled else 0.0
