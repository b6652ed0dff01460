"""Switches faults on and off on schedule, and keeps the record of what really happened."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bench.config.instruments import Relay
from bench.control.confirmation import HISTORY_SAMPLES, Confirmation
from bench.control.log import RunLog
from bench.control.relays import FaultRelays
from bench.control.schedule import FaultSchedule
from bench.errors import Abort
from bench.planning.episodes import PlannedFault
from bench.planning.plan import Plan
from bench.rig.rig import Rig
from bench.rig.sample import Sample
from recordings import FAULT_KINDS, Fault
from recordings.faults import describe, not_injected
from recordings.layout import SwitchState


class Injector:
    """Schedules by the plan's clock, which stops in a pause, and records by the run's."""

    def __init__(
        self, plan: Plan, rig: Rig, relays: Mapping[str, FaultRelays], log: RunLog, baseline: Sample
    ) -> None:
        self._plan = plan
        self._pack, self._contacts_are_sure = rig.pack, rig.in_process
        self._relays = relays
        self._log = log
        self.schedule = FaultSchedule(plan.episodes, plan.tick_s)
        self._episodes: list[PlannedFault] = []
        self._faults: list[Fault] = []
        self._active: list[int] = []
        self._history = deque([baseline], maxlen=HISTORY_SAMPLES)
        self._earlier_switching_s = -1.0
        self._was_cut_short = False
        self._confirming: dict[int, Confirmation] = {}
        self._unacknowledged: set[int] = set()
        self._unreleased: set[int] = set()
        self._seen_to_work: set[Relay] = set()
        self.stuck: list[str] = []
        """A message for each fault that has outlived its relay."""
        self.biases: dict[tuple[str, int], float] = {}
        """What to add to which signal's column, for the sensor faults that are on."""

    def active_faults(self) -> list[Fault]:
        return [self._faults[index] for index in tuple(self._active)]

    def places(self) -> set[str]:
        """Return the `place` of each fault that is on, or is still to come."""
        on = (self._episodes[index] for index in self._active)
        return {episode.place for episode in (*on, *self.schedule.left())}

    def not_injected(self) -> list[str]:
        return not_injected(self._faults)

    def switch(self, tick: int, paused_ticks: int) -> bool:
        """Do what is due by this tick of the plan, releases first. True if anything switched."""
        switched = False
        for index in list(self._active):
            episode = self._episodes[index]
            if episode.off_tick is not None and episode.off_tick <= tick:
                self._release(index)
                switched = True
            elif episode.fault.ramp_s:
                self._set_size(index, tick)
        for episode in self.schedule.due(tick):
            index = self._enter(episode, paused_ticks)
            if episode.off_tick is not None and episode.off_tick <= tick:
                self._give_up(index, "it fell in a gap", "fault_skipped")
            elif any(_same_site(episode.fault, fault) for fault in self.active_faults()):
                self._give_up(index, "another of its kind was on at that place", "fault_skipped")
            else:
                self._engage(index, tick)
                switched = True
        if switched:
            self._earlier_switching_s = (tick + paused_ticks - 0.5) * self._plan.tick_s
        return switched

    def suspend(self, tick: int, time_s: float) -> None:
        """Release every fault for a pause, and schedule what is left of each for this tick."""
        for index in list(self._active):
            episode = self._episodes[index]
            if episode.off_tick is None or episode.off_tick > tick:
                self.schedule.add(episode.rest_from(tick, self._plan.tick_s))
            self._cut_short(index, time_s)

    def cancel(self, place: str, time_s: float) -> None:
        """Release a fault now, whenever it was to end."""
        self.schedule.cancel(place)
        for index in list(self._active):
            if self._episodes[index].place == place:
                self._cut_short(index, time_s)

    def take_cut_short(self) -> bool:
        """Tell whether `suspend` or `cancel` has released a fault since this was last asked."""
        was, self._was_cut_short = self._was_cut_short, False
        return was

    def note_read_back(self) -> None:
        """Record the switchings that the relay board has just shown to be done."""
        for index in list(self._unacknowledged):
            if (sent_s := self._board(index).on_since_s(self._relay(index))) is not None:
                self._unacknowledged.remove(index)
                self._revise(index, commanded_s=sent_s)
        for index in list(self._unreleased):
            if not self._board(index).is_releasing(self._relay(index)):
                self._unreleased.remove(index)
                self._revise(index, released_s=self._log.now_s())

    def observe(self, sample: Sample, state: SwitchState | None) -> None:
        self._history.append(sample)
        for index, confirmation in list(self._confirming.items()):
            if not self._board(index).in_step:
                continue
            happened = confirmation.update(sample, state)
            if happened is not None or confirmation.given_up:
                self._conclude(index, happened)
        if self.stuck:
            raise Abort("a fault could not be released")

    def finish(self, off_s: Mapping[str, float]) -> None:
        """Close every fault's record. `off_s` is when the safe state read each board back."""
        for index in [*self._active, *self._confirming]:
            self._stop_watching(index)
        for index in [*self._active, *self._unreleased]:
            episode = self._episodes[index]
            released_s = off_s.get(episode.board) if episode.relay else self._log.now_s()
            self._revise(index, released_s=released_s)
        # An intermittent fault is one fault: only its first episode can be said to be missing.
        accounted = {episode.place for episode in self._episodes}
        for episode in self.schedule.left():
            if episode.place not in accounted:
                accounted.add(episode.place)
                why = f"the run ended first, at {self._log.now_s():.6g} s"
                if episode.when:
                    why = f"its condition, {episode.when}, never held"
                self._give_up(self._enter(episode, 0), why)

    def _enter(self, episode: PlannedFault, paused_ticks: int) -> int:
        """Open an episode's record, with its times on the run's clock."""
        self._episodes.append(episode)
        self._faults.append(episode.later(paused_ticks, self._plan.tick_s).fault)
        return len(self._faults) - 1

    def _cut_short(self, index: int, time_s: float) -> None:
        self._revise(index, end_s=min(time_s, self._faults[index].end_s or time_s))
        self._release(index)
        self._earlier_switching_s, self._was_cut_short = time_s - 0.5 * self._plan.tick_s, True

    def _board(self, index: int) -> FaultRelays:
        return self._relays[self._episodes[index].board]

    def _relay(self, index: int) -> Relay:
        relay = self._episodes[index].relay
        assert relay
        return relay

    def _engage(self, index: int, tick: int) -> None:
        episode, now_s = self._episodes[index], self._log.now_s()
        for earlier in list(self._confirming):  # It would take this step for a welded contact.
            if _same_site(self._faults[earlier], episode.fault):
                self._stop_watching(earlier)
        self._active.append(index)
        self._revise(index, commanded_s=now_s, confirmed_s=None if episode.relay else now_s)
        self._log.event("fault_on", describe(episode.fault))
        if episode.relay:
            self._board(index).engage(episode.relay, self._faults[index].end_s)
            self._unacknowledged.add(index)
            self._watch(index, engaged=True)
        else:
            self._set_size(index, tick)

    def _release(self, index: int) -> None:
        episode, fault, now_s = self._episodes[index], self._faults[index], self._log.now_s()
        self._stop_watching(index)
        self._active.remove(index)
        self._log.event("fault_off", describe(fault))
        if episode.relay:
            self._board(index).release(episode.relay)
            self._unreleased.add(index)
            # Unless this relay has been seen to work, no step at its release proves nothing.
            if episode.relay in self._seen_to_work and not self._faults[index].not_injected:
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
            episode, tick_s = self._episodes[index], self._plan.tick_s
            earlier_s, elapsed_s = (
                episode.ramped_ticks * tick_s,
                (tick + 1 - episode.on_tick) * tick_s,
            )
            share = min(1.0, (earlier_s + elapsed_s) / (earlier_s + fault.ramp_s))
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
            self._seen_to_work.add(self._relay(index))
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


def _same_site(one: Fault, other: Fault) -> bool:
    return (one.kind, one.location) == (other.kind, other.location)
