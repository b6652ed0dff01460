"""The chamber: the soak before a run, and its slow link, kept out of the control loop."""

import math
import threading
from collections.abc import Callable

from bench.config.instruments import ChamberTable
from bench.config.limits import Limits
from bench.errors import Abort
from bench.rig.rig import Rig, error_context
from bench.rig.sample import Sample
from drivers import Chamber, InstrumentError

_POLL_S = 2.0
_SOAK_POLL_S = 1.0
_LONGEST_SILENCE_S = 60.0


class ChamberWatch:
    """In real time a thread does the talking; on a virtual clock, which is not shared, `update`."""

    def __init__(self, chamber: Chamber, rig: Rig, limits: Limits) -> None:
        self._chamber = chamber
        self._limits = limits
        self._clock = rig.clock
        self._thread = (
            threading.Thread(target=self._poll_on, daemon=True) if rig.real_time else None
        )
        self._stopping = threading.Event()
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

    def check(self) -> None:
        """Raise `Abort` if the last reading of the air is past the limits."""
        self._limits.check_air(self.air_c)

    def update(self) -> None:
        now_s = self._clock.now()
        if self._thread is None and now_s - self._polled_s >= _POLL_S:
            self._poll()
        if now_s - self._heard_s > _LONGEST_SILENCE_S:
            raise Abort(f"chamber: no reading for {_LONGEST_SILENCE_S:g} s: {self._error}")

    def stop(self) -> None:
        self._stopping.set()
        if self._thread and self._thread.is_alive():
            self._thread.join(timeout=5)

    def _poll_on(self) -> None:
        while not self._stopping.wait(_POLL_S):
            self._poll()

    def _poll(self) -> None:
        self._polled_s = self._clock.now()
        try:
            self.air_c, self._heard_s = self._chamber.temperature_c(), self._polled_s
        except InstrumentError as error:
            self.air_c, self._error = math.nan, str(error)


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
