"""Switches faults on and off on schedule, and keeps the record of what really happened."""

from collections import deque
from dataclasses import replace

from bench.control.confirmation import HISTORY_SAMPLES, Confirmation
from bench.control.log import RunLog
from bench.control.relays import FaultRelays
from bench.control.rig import Rig
from bench.control.sampler import Sample
from bench.planning.episodes import SENSOR_SIGNALS, describe
from bench.planning.plan import Plan
from bench.safety.limits import Abort
from recordings import FAULT_KINDS, Fault
from recordings.layout import SwitchState


class Injector:
    def __init__(
        self, plan: Plan, rig: Rig, relays: FaultRelays | None, log: RunLog, baseline: Sample
    ) -> None:
        self._plan = plan
        self._pack = rig.pack
        self._relays = relays
        self._log = log
        self._faults = [episode.fault for episode in plan.episodes]
        self._waiting = deque(range(len(plan.episodes)))
        self._active: list[int] = []
        self._history = deque([baseline], maxlen=HISTORY_SAMPLES)
        self._confirming: dict[int, Confirmation] = {}
        self.biases: dict[tuple[str, int], float] = {}
        """What to add to which signal's column, for the sensor faults that are on."""

    def active_faults(self) -> list[Fault]:
        return [self._faults[index] for index in self._active]

    def switch(self, tick: int) -> bool:
        """Do what is due by this tick, releases first. True if anything was switched."""
        episodes, switched = self._plan.episodes, False
        for index in list(self._active):
            episode = episodes[index]
            if episode.off_tick is not None and episode.off_tick <= tick:
                self._release(index)
                switched = True
            elif episode.fault.ramp_s:
                self._set_size(index, tick)
        while self._waiting and episodes[self._waiting[0]].on_tick <= tick:
            index = self._waiting.popleft()
            if (off_tick := episodes[index].off_tick) is not None and off_tick <= tick:
                self._log.warn("fault_skipped", f"{describe(self._faults[index])} fell in a gap")
            else:
                self._engage(index, tick)
                switched = True
        return switched

    def observe(self, sample: Sample, state: SwitchState | None) -> None:
        self._history.append(sample)
        if self._relays and not self._relays.in_step:
            return
        for index, confirmation in list(self._confirming.items()):
            happened = confirmation.update(sample, state)
            if happened is not None or confirmation.given_up:
                self._conclude(index, happened)

    def finish(self) -> None:
        """After the safe state, which has released whatever was still on."""
        for index in list(self._confirming):
            self._conclude(index, None)
        for index in self._active:
            self._revise(index, released_s=self._log.now_s())

    def _engage(self, index: int, tick: int) -> None:
        episode, now_s = self._plan.episodes[index], self._log.now_s()
        self._active.append(index)
        self._revise(index, commanded_s=now_s, confirmed_s=None if episode.relay else now_s)
        self._log.event("fault_on", describe(episode.fault))
        if episode.relay and self._relays:
            self._relays.engage(episode.relay, episode.fault.end_s)
            self._watch(index, engaged=True)
        else:
            self._set_size(index, tick)

    def _release(self, index: int) -> None:
        episode, fault, now_s = self._plan.episodes[index], self._faults[index], self._log.now_s()
        if index in self._confirming:
            self._conclude(index, None)
        self._active.remove(index)
        self._revise(index, released_s=now_s, release_confirmed_s=None if episode.relay else now_s)
        self._log.event("fault_off", describe(fault))
        if episode.relay and self._relays:
            self._relays.release(episode.relay)
            if fault.confirmed_s is not None:
                self._watch(index, engaged=False)
        elif fault.kind in SENSOR_SIGNALS:
            del self.biases[SENSOR_SIGNALS[fault.kind], fault.location]
        elif self._pack:
            self._pack.clear_fault(fault.kind, fault.location)

    def _set_size(self, index: int, tick: int) -> None:
        fault, size = self._faults[index], self._faults[index].size
        if size is not None and fault.ramp_s:
            elapsed_s = (tick + 1 - self._plan.episodes[index].on_tick) * self._plan.tick_s
            share = min(1.0, elapsed_s / fault.ramp_s)
            size = size / share if FAULT_KINDS[fault.kind].across else size * share
        if fault.kind in SENSOR_SIGNALS:
            self.biases[SENSOR_SIGNALS[fault.kind], fault.location] = size or 0.0
        elif self._pack:
            self._pack.set_fault(fault.kind, fault.location, size)

    def _watch(self, index: int, engaged: bool) -> None:
        # Samples from before an earlier switching would show that step, not this one.
        last_switching_s = max(
            (
                t
                for f in self._faults
                for t in (f.commanded_s, f.released_s)
                if t is not None and t <= self._history[-1].time_s + self._plan.tick_s / 2
            ),
            default=-1.0,
        )
        steady = [s for s in self._history if s.time_s > last_switching_s - self._plan.tick_s / 2]
        plan = self._plan
        self._confirming[index] = Confirmation(
            self._faults[index], engaged, plan.layout, plan.cell, steady
        )

    def _conclude(self, index: int, happened: bool | None) -> None:
        del self._confirming[index]
        fault, engaged = self._faults[index], index in self._active
        if happened:
            now_s = self._log.now_s()
            self._revise(index, **{"confirmed_s" if engaged else "release_confirmed_s": now_s})
        elif happened is False and not engaged:
            raise Abort(
                f"the {describe(fault)} is still there after its relay was released. "
                "THE CONTACT MAY BE WELDED: disconnect the fault by hand"
            )
        else:
            why = "the measurements cannot tell" if happened is None else "check relay and wiring"
            change = "switched on" if engaged else "released"
            self._log.warn("unconfirmed", f"{describe(fault)} was not seen to be {change}: {why}")

    def _revise(self, index: int, **times: float | None) -> None:
        self._faults[index] = replace(self._faults[index], **times)  # type: ignore[arg-type]
        self._log.fault(index, self._faults[index])
