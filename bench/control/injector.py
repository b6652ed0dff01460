"""Switches faults on and off on schedule, and keeps the record of what really happened."""

from collections import deque
from dataclasses import replace
from typing import Any

from bench.config.instruments import Relay
from bench.control.confirmation import HISTORY_SAMPLES, Confirmation
from bench.control.log import RunLog
from bench.control.relays import FaultRelays
from bench.errors import Abort
from bench.planning.plan import Plan
from bench.rig.rig import Rig
from bench.rig.sample import Sample
from recordings import FAULT_KINDS, Fault
from recordings.faults import describe, not_injected
from recordings.layout import SwitchState


class Injector:
    def __init__(
        self, plan: Plan, rig: Rig, relays: FaultRelays | None, log: RunLog, baseline: Sample
    ) -> None:
        self._plan = plan
        self._pack, self._contacts_are_sure = rig.pack, rig.in_process
        self._relays = relays
        self._log = log
        self._faults = [episode.fault for episode in plan.episodes]
        self._waiting = deque(range(len(plan.episodes)))
        self._active: list[int] = []
        self._history = deque([baseline], maxlen=HISTORY_SAMPLES)
        self._earlier_switching_s = -1.0
        self._confirming: dict[int, Confirmation] = {}
        self._unacknowledged: set[int] = set()
        self._unreleased: set[int] = set()
        self.stuck: list[str] = []
        """A message for each fault that has outlived its relay."""
        self.biases: dict[tuple[str, int], float] = {}
        """What to add to which signal's column, for the sensor faults that are on."""

    def active_faults(self) -> list[Fault]:
        return [self._faults[index] for index in self._active]

    def not_injected(self) -> list[str]:
        return not_injected(self._faults)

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
                self._give_up(index, "it fell in a gap", "fault_skipped")
            else:
                self._engage(index, tick)
                switched = True
        if switched:
            self._earlier_switching_s = (tick - 0.5) * self._plan.tick_s
        return switched

    def note_read_back(self) -> None:
        """Record the switchings that the relay board has just shown to be done."""
        assert self._relays
        for index in list(self._unacknowledged):
            if (sent_s := self._relays.on_since_s(self._relay(index))) is not None:
                self._unacknowledged.remove(index)
                self._revise(index, commanded_s=sent_s)
        for index in list(self._unreleased):
            if not self._relays.is_releasing(self._relay(index)):
                self._unreleased.remove(index)
                self._revise(index, released_s=self._log.now_s())

    def observe(self, sample: Sample, state: SwitchState | None) -> None:
        self._history.append(sample)
        if self._relays and not self._relays.in_step:
            return
        for index, confirmation in list(self._confirming.items()):
            happened = confirmation.update(sample, state)
            if happened is not None or confirmation.given_up:
                self._conclude(index, happened)
        if self.stuck:
            raise Abort("a fault could not be released")

    def finish(self, relays_off_s: float | None) -> None:
        """Close every fault's record. `relays_off_s` is when the safe state read the board back."""
        for index in [*self._active, *self._confirming]:
            self._stop_watching(index)
        for index in [*self._active, *self._unreleased]:
            by_relay = self._plan.episodes[index].relay
            self._revise(index, released_s=relays_off_s if by_relay else self._log.now_s())
        # An intermittent fault is one fault: only its first episode can be said to be missing.
        episodes, waiting = self._plan.episodes, set(self._waiting)
        accounted = {episode.place for i, episode in enumerate(episodes) if i not in waiting}
        for index in self._waiting:
            if episodes[index].place not in accounted:
                accounted.add(episodes[index].place)
                self._give_up(index, f"the run ended first, at {self._log.now_s():.6g} s")

    def _relay(self, index: int) -> Relay:
        relay = self._plan.episodes[index].relay
        assert relay
        return relay

    def _engage(self, index: int, tick: int) -> None:
        episode, now_s = self._plan.episodes[index], self._log.now_s()
        self._active.append(index)
        self._revise(index, commanded_s=now_s, confirmed_s=None if episode.relay else now_s)
        self._log.event("fault_on", describe(episode.fault))
        if episode.relay and self._relays:
            self._relays.engage(episode.relay, episode.fault.end_s)
            self._unacknowledged.add(index)
            self._watch(index, engaged=True)
        else:
            self._set_size(index, tick)

    def _release(self, index: int) -> None:
        episode, fault, now_s = self._plan.episodes[index], self._faults[index], self._log.now_s()
        self._stop_watching(index)
        self._active.remove(index)
        self._log.event("fault_off", describe(fault))
        if episode.relay and self._relays:
            self._relays.release(episode.relay)
            self._unreleased.add(index)
            if fault.confirmed_s is not None:
                self._watch(index, engaged=False)
            return
        self._revise(index, released_s=now_s, release_confirmed_s=now_s)
        if signal := FAULT_KINDS[fault.kind].signal:
            del self.biases[signal, fault.location]
        elif self._pack:
            self._pack.clear_fault(fault.kind, fault.location)

    def _set_size(self, index: int, tick: int) -> None:
        fault, size = self._faults[index], self._faults[index].size
        if size is not None and fault.ramp_s:
            elapsed_s = (tick + 1 - self._plan.episodes[index].on_tick) * self._plan.tick_s
            share = min(1.0, elapsed_s / fault.ramp_s)
            size = size / share if FAULT_KINDS[fault.kind].across else size * share
        if signal := FAULT_KINDS[fault.kind].signal:
            self.biases[signal, fault.location] = size or 0.0
        elif self._pack:
            self._pack.set_fault(fault.kind, fault.location, size)

    def _watch(self, index: int, engaged: bool) -> None:
        # Samples from before an earlier switching would show that step, not this one.
        steady = [s for s in self._history if s.time_s >= self._earlier_switching_s]
        plan = self._plan
        self._confirming[index] = Confirmation(
            self._faults[index], engaged, plan.layout, plan.cell, steady
        )

    def _stop_watching(self, index: int) -> None:
        if index in self._unacknowledged:
            self._unacknowledged.remove(index)
            del self._confirming[index]
            self._give_up(index, "the relay board never showed its relay to be on")
        elif confirmation := self._confirming.get(index):
            self._conclude(index, confirmation.so_far())

    def _conclude(self, index: int, happened: bool | None) -> None:
        del self._confirming[index]
        fault, engaged = self._faults[index], index in self._active
        if happened:
            now_s = self._log.now_s()
            self._revise(index, **{"confirmed_s" if engaged else "release_confirmed_s": now_s})
        elif happened is None or self._contacts_are_sure:
            change = "switched on" if engaged else "released"
            message = f"{describe(fault)} was not seen to be {change}: the measurements cannot tell"
            (self._log.event if self._contacts_are_sure else self._log.warn)("unconfirmed", message)
        elif engaged:
            why = "its relay switched, but the measurements show no change; check relay and wiring"
            self._give_up(index, why, "unconfirmed")
        else:
            self.stuck.append(
                f"the {describe(fault)} is still there after its relay was released. "
                "THE CONTACT MAY BE WELDED: disconnect the fault by hand"
            )

    def _give_up(self, index: int, why: str, event: str = "not_injected") -> None:
        self._revise(index, not_injected=why)
        self._log.warn(event, *not_injected([self._faults[index]]))

    def _revise(self, index: int, **changes: Any) -> None:
        self._faults[index] = replace(self._faults[index], **changes)
        self._log.fault(index, self._faults[index])
