"""Carries out, at the start of a tick, what an operator or a lab script has asked for."""

from bench.control.chamber import ChamberWatch
from bench.control.commands import (
    Command,
    Finish,
    Inject,
    Note,
    Release,
    ScriptLink,
    SetChamber,
    SetLoad,
)
from bench.control.injector import Injector
from bench.control.log import RunLog
from bench.control.sequencer import Sequencer
from bench.planning.plan import Plan
from bench.safety.operator import OperatorRequests


class CommandHandler:
    """It keeps the plan's clock, which is the run's less its pauses."""

    def __init__(
        self,
        plan: Plan,
        sequencer: Sequencer,
        injector: Injector,
        chamber: ChamberWatch | None,
        log: RunLog,
        operator: OperatorRequests,
        script: ScriptLink | None,
    ) -> None:
        self._tick_s, self._sequencer, self._injector = plan.tick_s, sequencer, injector
        self._chamber, self._log, self._operator, self._script = chamber, log, operator, script
        self.paused = self.finished = False
        self.plan_tick = self.paused_ticks = self.commands_done = 0
        self._tick = -1
        self._injected_now: set[str] = set()
        self._commanded_now = False
        operator.skips.clear()

    def begin_tick(self, tick: int) -> None:
        """Move the plan's clock on, unless it is paused, and take the operator's requests."""
        if self._script:  # In virtual time this waits for the script.
            self._script.collect(tick)
        self._tick, self._commanded_now = tick, False
        self._injected_now.clear()
        if self.paused:
            self.paused_ticks = tick - self.plan_tick
        self.plan_tick = tick - self.paused_ticks
        if (pause := self._operator.pause).on != self.paused:
            self.paused = pause.on
            self._log.warn("pause" if pause.on else "resume", str(pause))
            if pause.on:
                self._injector.suspend(self.plan_tick, self._time_s)
            else:
                self._sequencer.resume()
        if tick and self._operator.skips:
            who = self._operator.skips.popleft()
            self._log.warn("skip", f"step {self._sequencer.stage_number} was skipped by {who}")
            self._sequencer.skip()

    def take_commands(self) -> bool:
        """Carry out the script's commands, in order, as far as this tick allows. True if any."""
        if (script := self._script) is None:
            return False
        before = self.commands_done
        script.collect(self._tick)
        while script.commands and self._can_do_now(script.commands[0]):
            self._do(script.commands.popleft())
            self.commands_done, self._commanded_now = self.commands_done + 1, True
        if script.is_silent and (self._injector.places() or not self._sequencer.is_at_rest):
            silence = f"the script was silent for {script.silence_s:g} s"
            self._log.warn("silence", f"{silence}, so the current and the faults were ended")
            self._sequencer.replace_with(())
            for place in self._injector.places():
                self._injector.cancel(place, self._time_s)
            return True
        return self.commands_done > before

    @property
    def _time_s(self) -> float:
        return round(self._tick * self._tick_s, 9)

    def _can_do_now(self, command: Command) -> bool:
        """A fault lasts at least a tick, and the last command gets its sample."""
        if isinstance(command, Release):
            return command.place not in self._injected_now
        return not (isinstance(command, Finish) and self._commanded_now)

    def _do(self, command: Command) -> None:
        match command:
            case SetLoad(stages):
                self._sequencer.replace_with(stages)
            case Inject(episode):
                self._injected_now.add(episode.place)
                self._injector.schedule.add(episode.later(self.plan_tick, self._tick_s))
            case Release(place):
                self._injector.cancel(place, self._time_s)
            case SetChamber(target_c):
                self.set_chamber(target_c)
            case Note(text, is_warning=True):
                self._log.warn("warning", text)
            case Note(text):
                self._log.event("note", text)
            case Finish():
                self.finished = True

    def set_chamber(self, target_c: float) -> None:
        """Give the chamber a new target, and record that."""
        assert self._chamber
        self._log.event("chamber", f"set to {target_c:g} C")
        self._chamber.set_target(target_c)
