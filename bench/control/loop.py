"""The control loop. It knows the roles and a clock, so hardware and virtual packs share it."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from bench.control.bms_watch import BmsWatch
from bench.control.chamber import ChamberWatch, soak
from bench.control.command_handler import CommandHandler
from bench.control.commands import ScriptLink
from bench.control.injector import Injector
from bench.control.load import LoadControl, tester_limits
from bench.control.log import RunLog
from bench.control.missed import MissedSamples
from bench.control.outages import Outages
from bench.control.relays import FaultRelays
from bench.control.sampler import Sampler
from bench.control.schedule import Measured
from bench.control.sequencer import Demand, Sequencer
from bench.planning.plan import Plan
from bench.planning.stages import Stage
from bench.rig.holds import CONTACTOR_S, Hold
from bench.rig.rig import Rig, error_context
from bench.rig.rows import RowFormat
from bench.rig.sample import Sample
from bench.rig.upkeep import Upkeep
from bench.safety.operator import OperatorRequests
from bench.safety.roles import roles_in
from bench.safety.supervisor import Supervisor
from drivers import SupplyAndLoad
from recordings.writer import Writer

TickHook = Callable[[Sample, list[float] | None], str | None]
"""Called after each tick, with its row if that was recorded. It may return a reason to end."""
# A script's command that comes this early in the wait before the scan still makes its tick.
_LATE_COMMAND_SHARE = 0.25


class ControlLoop:
    """Each tick takes commands, sets the load, switches faults, scans, records and judges."""

    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        supervisor: Supervisor,
        writer: Writer,
        log: RunLog,
        row_format: RowFormat,
        baseline: Sample,
        holds: Mapping[str, Hold],
        operator: OperatorRequests,
        script: ScriptLink | None,
    ) -> None:
        self._plan, self._rig, self._supervisor, self._writer = plan, rig, supervisor, writer
        self._clock = rig.clock
        self._format = row_format
        self.log = log
        self._outages = Outages(rig.clock, log, supervisor.heartbeat, plan.bench.limits.outage_s)
        self._sampler = Sampler(rig, plan.limits, self._outages)
        self._load = LoadControl(rig, self._outages)
        self._relays = {
            name: FaultRelays(name, board, holds.get(name, Hold.LATCHED), log, self._latest_end_s)
            for name, board in rig.relays.items()
        }
        self._chamber = ChamberWatch(rig.chamber, rig, plan.limits) if rig.chamber else None
        self._bms = BmsWatch(rig.bms, writer, log, rig.clock) if rig.bms else None
        self.injector = Injector(plan, rig, self._relays, log, baseline)
        self.sequencer = Sequencer(plan, baseline, self._announce, partial(log.warn, "warning"))
        self.commands = CommandHandler(
            plan, self.sequencer, self.injector, self._chamber, log, operator, script
        )
        self._takes_late_commands = script is not None and rig.real_time
        self.missed = MissedSamples(plan, log)
        self.sample = baseline
        """The latest."""
        self.tick = -1
        """That of the latest sample, or -1 before the first."""
        self.was_paused = False
        """Whether the latest sample was taken in a pause."""
        self.samples = 0
        self._next_sample = 0

    @property
    def output_on(self) -> bool | None:
        """What the tester last said of its output, or None if it did not answer."""
        return self._sampler.output_on

    def run(self, after_tick: TickHook) -> str | None:
        """Play the plan. Return why it ended early, if it did. The caller makes the rig safe."""
        self._condition()
        self._energise()
        start_s, tick_s, tick = self.log.start(), self._plan.tick_s, 0
        if self._rig.bms:
            self._rig.bms.begin_recording(start_s)
        upkeep = Upkeep(self._clock, tick_s, self._upkeep_jobs())
        while True:
            # Deadlines count from the start, so lateness never adds up.
            self._supervisor.wait_until(start_s + tick * tick_s)
            elapsed_s = self._clock.now() - start_s
            if (reached := int(elapsed_s / tick_s)) > tick:
                self._skip(tick, reached)
                tick = reached
            if (demand := self._switch_and_settle(tick)) is None:
                self.missed.check()
                return None
            sample = self.sample = self._sampler.take(round(tick * tick_s, 9))
            row = self._row(sample, demand, max(0.0, elapsed_s - tick * tick_s), start_s)
            if recorded := tick >= self._next_sample * self._plan.ticks_per_sample:
                self._record(row)
                self._next_sample += 1
            try:
                self._judge(sample)
            except Exception:
                if not recorded:
                    self._record(row)  # The sample that ended the run is worth having.
                raise
            self.tick, self.was_paused = tick, self.commands.paused
            if reason := after_tick(sample, row if recorded else None):
                return reason
            if self._bms and (reason := self._bms.opening()):
                return reason
            tick += 1
            upkeep.do_what_fits(start_s + tick * tick_s)
            self._outages.check()

    def finish(self, read_back_s: Mapping[str, float]) -> None:
        """Stop the chamber's thread and close the faults' records. Call it after `make_safe`."""
        if self._chamber:
            self._chamber.stop()
        self.injector.finish(read_back_s)
        if self._bms:
            self._bms.finish()

    def bms_outcome(self, tester_stopped: str) -> str | None:
        """Once safe: return the reason, if the tester stopped because the BMS opened.

        Raises `Abort` if something else was wrong in that sample too.
        """
        if not self._bms:
            return None
        self._sampler.check_readings(self.sample)
        if self._chamber:
            self._chamber.check()
        return self._bms.explains(tester_stopped)

    def _condition(self) -> None:
        target_c, table = self._plan.experiment.chamber_c, self._rig.bench.chamber
        if not (self._chamber and table):
            return
        self._chamber.start(target_c)
        if target_c is not None:
            if self._rig.real_time:
                self.log.warn("soak", f"waiting for air and cells to reach {target_c:g} C")
            waited_s = soak(self._chamber, table, target_c, self._sample_at_rest)
            self.log.event("soak", f"at {target_c:g} C after {waited_s:.0f} s")

    def _sample_at_rest(self, pause_s: float) -> Sample:
        self._supervisor.wait_until(self._clock.now() + pause_s)
        sample = self._sampler.take(0.0)
        self._sampler.check(sample, output_on=False)
        assert self._chamber
        self._chamber.update()
        self._chamber.check()
        return sample

    def _energise(self) -> None:
        self._close_contactor()  # The tester must see the pack, to be armed.
        self._load.prepare(tester_limits(self._plan), self._plan.stages[0].state)
        self._supervisor.before_energising()
        for name, role in roles_in(self._rig):
            if role.before_energising:
                with error_context(name):
                    role.before_energising(self._rig, name)
        self._close_contactor()  # Arming may have outlasted its pulse.
        self._sampler.expect_output_on()
        with error_context("tester"):
            self._rig.tester.output_on()

    def _close_contactor(self) -> None:
        if contactor := self._rig.bench.contactor():
            with error_context(contactor[0]):
                self._relays[contactor[0]].close_contactor(contactor[1])
            self._supervisor.wait_until(self._clock.now() + CONTACTOR_S)

    def _switch_and_settle(self, tick: int) -> Demand | None:
        """Do all that this tick switches, and wait until the scan is due. None: the run is over."""
        delay_s, commands = self._plan.scan_delay_s, self.commands
        commands.begin_tick(tick)
        commands.take_commands()
        demand = self._switch()
        switched_s = self._clock.now()
        if self._bms:  # Twice a tick, so that no frame waits a whole second for the disk.
            self._bms.record()
        if demand and self._takes_late_commands:
            self._supervisor.wait_until(switched_s + _LATE_COMMAND_SHARE * delay_s)
            if commands.take_commands() and not commands.finished:
                demand, switched_s = self._switch(), self._clock.now()
        if demand:  # A fixed time after the last command, so that no step falls inside the scan.
            self._supervisor.wait_until(switched_s + delay_s)
        return demand

    def _switch(self) -> Demand | None:
        commands, injector = self.commands, self.injector
        self._supervisor.heartbeat()
        tick, paused = commands.plan_tick, commands.paused
        if commands.finished or (demand := self.sequencer.demand(tick, paused)) is None:
            return None
        # A fault that has been cancelled goes before a load that was not checked beside it.
        if switched := injector.take_cut_short():
            self._synchronise_relays()
        switched |= self._load.apply(demand)
        if not paused:
            self._trigger(None)
            switched |= injector.switch(tick, commands.paused_ticks)
        if switched:
            self._sampler.expect_a_step()
            self.sequencer.taper.forget_shares()
        self._synchronise_relays()
        return demand

    def _synchronise_relays(self) -> None:
        for name, relays in self._relays.items():
            if not relays.in_step:
                self._outages.attempt(name, relays.synchronise)
                self.injector.note_read_back()

    def _trigger(self, sample: Sample | None) -> None:
        if (schedule := self.injector.schedule).untriggered:
            readings = sample and Measured(sample, self.sequencer.soc)
            for when in schedule.trigger(self.commands.plan_tick, self.sequencer.stage, readings):
                self.log.event("condition", str(when))

    def _latest_end_s(self) -> float:
        return (self.sequencer.ticks_planned + self.commands.paused_ticks) * self._plan.tick_s

    def _row(self, sample: Sample, demand: Demand, late_s: float, start_s: float) -> list[float]:
        sequencer, (asked_s, answered_s) = self.sequencer, self._sampler.scanned_s
        timing = late_s, asked_s - start_s, answered_s - asked_s
        of_bms = self._bms.observe(sample, demand.current_a) if self._bms else ()
        bookkeeping = (
            demand.current_a,
            sequencer.charge_ah,
            sequencer.stage_number,
            *timing,
            *of_bms,
        )
        air_c = self._chamber.air_c if self._chamber else None
        return self._format.row(
            sample, self._load.state, air_c, demand.clipped, bookkeeping, self.injector.biases
        )

    def _record(self, row: list[float]) -> None:
        self._writer.append(row)
        self.samples += 1

    def _judge(self, sample: Sample) -> None:
        self._sampler.check(sample, output_on=True)
        if self._chamber:
            self._chamber.check()
        self.missed.check()
        if isinstance(tester := self._rig.tester, SupplyAndLoad):
            self.sequencer.taper.drop_v = tester.drop_v
        self.sequencer.observe(sample, self.commands.paused)
        self.injector.observe(sample, self._load.state)
        if not self.commands.paused:
            self._trigger(sample)

    def _upkeep_jobs(self) -> list[Callable[[], object]]:
        """What can wait until after the scan: the boards' health, pulses, the chamber."""
        jobs: list[Callable[[], object]] = []
        if self._relays:
            jobs += [self._read_relays, self._renew_relays]
        if self._chamber:
            jobs.append(self._chamber.update)
        for name, role in roles_in(self._rig):
            if role.upkeep:
                job = partial(role.upkeep, self._rig, name)
                jobs.append(partial(self._outages.attempt, name, job))
        return jobs

    def _read_relays(self) -> None:
        """While a board is out of step, each tick tries to bring it back, and that is enough."""
        reads = {n: self._rig.relays[n].read for n, each in self._relays.items() if each.in_step}
        asked_s = self._clock.now()
        for name, read in self._rig.side_by_side(reads).items():
            self._outages.attempt(name, partial(self._relays[name].synchronise, read), asked_s)

    def _renew_relays(self) -> None:
        for name, relays in self._relays.items():
            if relays.in_step and relays.needs_renewal:
                self._outages.attempt(name, relays.renew)

    def _skip(self, tick: int, reached: int) -> None:
        """Leave out ticks that are a whole period overdue. They are not made up for."""
        per_sample, commands = self._plan.ticks_per_sample, self.commands
        last = math.inf if commands.paused else self.sequencer.ticks_planned + commands.paused_ticks
        due = reached // per_sample if reached < last else math.ceil(last / per_sample)
        lost, self._next_sample = max(0, due - self._next_sample), max(due, self._next_sample)
        if tick < last:
            self.missed.skipped(int(min(reached, last)) - tick, lost, self._next_sample)

    def _announce(self, stage: Stage) -> None:
        self.log.event("step", stage.label)
        if stage.chamber_c is not None:
            self.commands.set_chamber(stage.chamber_c)
