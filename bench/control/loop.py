"""The control loop. It knows the roles and a clock, so hardware and virtual packs share it."""

from collections.abc import Callable
from functools import partial

from bench.control.chamber import ChamberWatch, soak
from bench.control.injector import Injector
from bench.control.load import Load, tester_limits
from bench.control.log import RunLog
from bench.control.missed import MissedSamples
from bench.control.outages import Outages
from bench.control.relays import FaultRelays, Hold
from bench.control.sampler import Sampler
from bench.control.sequencer import Demand, Sequencer
from bench.planning.plan import Plan
from bench.planning.stages import Stage
from bench.rig.rig import Rig, error_context
from bench.rig.rows import RowFormat
from bench.rig.sample import Sample
from bench.rig.upkeep import Upkeep
from bench.safety.roles import roles_in
from bench.safety.supervisor import Supervisor
from recordings.writer import Writer

RowHook = Callable[[Sample, list[float]], str | None]
"""Called after each recorded row. It may return a reason to end the run early."""


class ControlLoop:
    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        supervisor: Supervisor,
        writer: Writer,
        log: RunLog,
        row_format: RowFormat,
        baseline: Sample,
        hold: Hold,
    ) -> None:
        self._plan, self._rig, self._supervisor, self._writer = plan, rig, supervisor, writer
        self._clock = rig.clock
        self._format = row_format
        self.log = log
        self._outages = Outages(
            rig.clock, self.log, supervisor.heartbeat, plan.bench.limits.outage_s
        )
        self._sampler = Sampler(rig, plan.limits, self._outages)
        self._load = Load(rig, self._outages)
        self._relays = (
            FaultRelays(rig.relays, hold, self.log, plan.duration_s) if rig.relays else None
        )
        self._chamber = rig.chamber and ChamberWatch(rig.chamber, rig, plan.limits)
        self.injector = Injector(plan, rig, self._relays, self.log, baseline)
        self.sequencer = Sequencer(plan, baseline, self._announce)
        self.missed = MissedSamples(plan, log)
        self.stage_label = ""
        self.samples = 0
        self._next_sample = 0

    def run(self, after_row: RowHook) -> str | None:
        """Play the plan. Return why it ended early, if it did. The caller makes the rig safe."""
        self._condition()
        assert self._rig.bench.tester
        limits = tester_limits(self._plan, self._rig.bench.tester.watchdog_s)
        self._load.prepare(limits, self._plan.stages[0].state)
        self._supervisor.before_energising()
        for name, role in roles_in(self._rig):
            if role.before_energising:
                with error_context(name):
                    role.before_energising(self._rig, name)
        with error_context("tester"):
            self._rig.tester.output_on()
        start_s, tick_s, tick = self.log.start(), self._plan.tick_s, 0
        upkeep = Upkeep(self._clock, tick_s, self._upkeep_jobs())
        while True:
            # Deadlines count from the start, so lateness never adds up.
            self._supervisor.wait_until(start_s + tick * tick_s)
            elapsed_s = self._clock.now() - start_s
            if (reached := int(elapsed_s / tick_s)) > tick:
                self._skip(tick, reached)
                tick = reached
            if (demand := self.sequencer.demand(tick)) is None:
                self.missed.check()
                return None
            sample = self._step(tick, demand)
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
            if recorded and (reason := after_row(sample, row)):
                return reason
            tick += 1
            upkeep.do_what_fits(start_s + tick * tick_s)
            self._outages.check()

    def finish(self, relays_off_s: float | None) -> None:
        """Stop the chamber's thread and close the faults' records. Call it after `make_safe`."""
        if self._chamber:
            self._chamber.stop()
        self.injector.finish(relays_off_s)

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

    def _step(self, tick: int, demand: Demand) -> Sample:
        if self._load.apply(demand) | self.injector.switch(tick):
            self._sampler.expect_a_step()
            self.sequencer.taper.forget_shares()
        if self._relays and not self._relays.in_step:
            self._outages.attempt("relays", self._relays.synchronise)
            self.injector.note_read_back()
        # A fixed time after the last command, so that no step falls inside the scan.
        self._supervisor.wait_until(self._clock.now() + self._plan.scan_delay_s)
        return self._sampler.take(round(tick * self._plan.tick_s, 9))

    def _row(self, sample: Sample, demand: Demand, late_s: float, start_s: float) -> list[float]:
        sequencer, (asked_s, answered_s) = self.sequencer, self._sampler.scanned_s
        timing = late_s, asked_s - start_s, answered_s - asked_s
        bookkeeping = demand.current_a, sequencer.charge_ah, sequencer.stage_number, *timing
        air_c = self._chamber.air_c if self._chamber else None
        return self._format.row(sample, self._load.state, air_c, bookkeeping, self.injector.biases)

    def _record(self, row: list[float]) -> None:
        self._writer.append(row)
        self.samples += 1

    def _judge(self, sample: Sample) -> None:
        self._sampler.check(sample, output_on=True)
        if self._chamber:
            self._chamber.check()
        self.missed.check()
        self.sequencer.observe(sample)
        self.injector.observe(sample, self._load.state)

    def _upkeep_jobs(self) -> list[Callable[[], object]]:
        """What can wait until after the scan: the boards' health, pulses, the chamber."""
        jobs: list[Callable[[], object]] = []
        if relays := self._relays:
            jobs += [partial(self._keep_relays, relays.synchronise)]
            jobs += [partial(self._keep_relays, relays.renew_pulses)]
        if self._rig.gates:
            jobs.append(partial(self._outages.attempt, "gates", self._load.verify_gates))
        if self._chamber:
            jobs.append(self._chamber.update)
        for name, role in roles_in(self._rig):
            if role.upkeep:
                job = partial(role.upkeep, self._rig, name)
                jobs.append(partial(self._outages.attempt, name, job))
        return jobs

    def _keep_relays(self, job: Callable[[], None]) -> None:
        """While the board is out of step, each tick tries to bring it back, and that is enough."""
        assert self._relays
        if self._relays.in_step:
            self._outages.attempt("relays", job)

    def _skip(self, tick: int, reached: int) -> None:
        """Leave out ticks that are a whole period overdue. They are not made up for."""
        per_sample, last = self._plan.ticks_per_sample, self.sequencer.ticks_planned
        due = reached // per_sample if reached < last else -(-last // per_sample)
        lost, self._next_sample = max(0, due - self._next_sample), max(due, self._next_sample)
        if tick < last:
            self.missed.skipped(min(reached, last) - tick, lost, self._next_sample)

    def _announce(self, stage: Stage) -> None:
        self.stage_label = stage.label
        self.log.event("step", stage.label)
