"""The control loop. It knows the roles and a clock, so hardware and virtual packs share it."""

from collections.abc import Callable

from bench.control.chamber import ChamberWatch, soak
from bench.control.injector import Injector
from bench.control.load import Load, tester_limits
from bench.control.log import RunLog
from bench.control.outages import Outages
from bench.control.player import Demand, Player
from bench.control.relays import FaultRelays, Hold
from bench.control.rig import Rig, blaming
from bench.control.rows import RowFormat
from bench.control.sampler import Sample, Sampler
from bench.planning.plan import Plan
from bench.planning.stages import Stage
from bench.safety.custody import Custody
from recordings.writer import Writer

_UPKEEP_S = 1.0

RowHook = Callable[[Sample, list[float]], str | None]
"""Called after each recorded row. It may return a reason to end the run early."""


class Runner:
    def __init__(
        self,
        plan: Plan,
        rig: Rig,
        custody: Custody,
        writer: Writer,
        row_format: RowFormat,
        baseline: Sample,
        hold: Hold,
    ) -> None:
        self._plan, self._rig, self._custody, self._writer = plan, rig, custody, writer
        self._clock = rig.clock
        self._format = row_format
        self.log = RunLog(writer, rig.clock)
        self._outages = Outages(rig.clock, self.log, custody.attend, plan.bench.limits.outage_s)
        self._sampler = Sampler(rig, plan.limits, self._outages)
        self._load = Load(rig, self._outages)
        self._relays = (
            FaultRelays(rig.relays, hold, self.log, plan.duration_s) if rig.relays else None
        )
        self._chamber = rig.chamber and ChamberWatch(rig.chamber, rig)
        self.injector = Injector(plan, rig, self._relays, self.log, baseline)
        self.player = Player(plan, baseline.pack_voltage_v, self._announce)
        self.stage_label = ""
        self._upkeep_due_s = 0.0

    def run(self, after_row: RowHook) -> str | None:
        """Play the plan. Return why it ended early, if it did. The caller makes the rig safe."""
        self._condition()
        assert self._rig.bench.tester
        limits = tester_limits(self._plan, self._rig.bench.tester.watchdog_s)
        self._custody.before_energising()
        self._load.prepare(limits, self._plan.stages[0].state)
        self._custody.attend()
        with blaming("tester"):
            self._rig.tester.output_on()
        start_s, tick_s, tick = self.log.start(), self._plan.tick_s, 0
        next_row_tick = 0
        while True:
            # Deadlines count from the start, so lateness never adds up.
            self._custody.wait_until(due_s := start_s + tick * tick_s)
            if (demand := self.player.demand(tick)) is None:
                return None
            lateness_s = max(0.0, self._clock.now() - due_s)
            sample = self._step(tick, demand)
            row = self._row(sample, demand, lateness_s)
            if recorded := tick >= next_row_tick:
                self._writer.append(row)
                next_row_tick = (
                    tick - tick % self._plan.ticks_per_sample + self._plan.ticks_per_sample
                )
            try:
                self._judge(sample)
            except Exception:
                if not recorded:
                    self._writer.append(row)  # The sample that ended the run is worth having.
                raise
            if recorded and (reason := after_row(sample, row)):
                return reason
            self._upkeep(sample.time_s)
            tick = self._next_tick(tick, start_s)

    def finish(self) -> None:
        """Once the rig is safe."""
        if self._chamber:
            self._chamber.stop()
        self.injector.finish()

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
        self._custody.wait_until(self._clock.now() + pause_s)
        sample = self._sampler.take(0.0)
        self._sampler.check(sample, output_on=False)
        assert self._chamber
        self._chamber.update()
        return sample

    def _step(self, tick: int, demand: Demand) -> Sample:
        if self._load.apply(demand) | self.injector.switch(tick):
            self._sampler.expect_a_step()
        if self._relays and not self._relays.in_step:
            self._outages.attempt("relays", self._relays.synchronise)
        # A fixed time after the last command, so that no step falls inside the scan.
        self._custody.wait_until(self._clock.now() + self._plan.scan_delay_s)
        return self._sampler.take(round(tick * self._plan.tick_s, 9))

    def _row(self, sample: Sample, demand: Demand, lateness_s: float) -> list[float]:
        bookkeeping = demand.current_a, self.player.charge_ah, self.player.stage_number, lateness_s
        air_c = self._chamber.air_c if self._chamber else None
        return self._format.row(sample, self._load.state, air_c, bookkeeping, self.injector.biases)

    def _judge(self, sample: Sample) -> None:
        self._sampler.check(sample, output_on=True)
        self.player.observe(sample)
        self.injector.observe(sample, self._load.state)

    def _upkeep(self, time_s: float) -> None:
        """What can wait until after the scan: pulses, the boards' health, the chamber."""
        if time_s < self._upkeep_due_s:
            return
        self._upkeep_due_s = time_s + _UPKEEP_S - self._plan.tick_s / 2
        if self._relays and self._relays.in_step:
            self._outages.attempt("relays", self._relays.synchronise)
        if self._rig.gates:
            self._outages.attempt("gates", self._load.verify_gates)
        if self._chamber:
            self._chamber.update()
        self._outages.check()

    def _next_tick(self, tick: int, start_s: float) -> int:
        """Ticks that are a whole period overdue are left out, not made up for."""
        reached = int((self._clock.now() - start_s) / self._plan.tick_s)
        if reached > tick + 1:
            self.log.event("gap", f"{reached - tick - 1} ticks were missed")
        return max(tick + 1, reached)

    def _announce(self, stage: Stage) -> None:
        self.stage_label = stage.label
        self.log.event("step", stage.label)
