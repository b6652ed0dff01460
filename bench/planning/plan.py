"""A plan is data: it can be checked and printed with no instrument at hand."""

import math
from dataclasses import dataclass
from functools import cached_property

from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.config.instruments import LoggerTable
from bench.config.limits import Limits
from bench.planning.episodes import FaultPlanner, PlannedFault
from bench.planning.stages import Stage, StagePlanner
from diagnosis import Cell, load_cell
from recordings import FAULT_KINDS, Layout
from recordings.layout import ACTIVE, BYPASSED, OPEN, SwitchState, Topology

# However seldom rows are recorded, limits are checked and watchdogs fed at least this often.
LONGEST_TICK_S = 1.0
_CONVERTER_PERIOD_S = 1e-4
_SETTLE_FRACTION = 0.3


@dataclass(frozen=True)
class Plan:
    """An experiment, resolved for one bench."""

    experiment: Experiment
    bench: Bench
    cell: Cell
    limits: Limits
    tick_s: float
    ticks_per_sample: int
    stages: tuple[Stage, ...]
    episodes: tuple[PlannedFault, ...]
    first_step: int = 1
    """The number of the first stage, which is higher where a run starts again part way."""
    scripted: bool = False
    """A script will give the steps and faults, so it must allow for all that the bench can do."""

    @cached_property
    def layout(self) -> Layout:
        return self.bench.layout

    @cached_property
    def circuit(self) -> Topology:
        return self.layout.circuit

    @cached_property
    def ticks(self) -> int:
        """The most that the steps can take."""
        return sum(stage.ticks for stage in self.stages)

    @cached_property
    def ends_on_measurement(self) -> bool:
        """Whether the run may be shorter than `duration_s`."""
        return any(stage.step.ends_on_measurement for stage in self.possible_stages)

    @property
    def duration_s(self) -> float:
        return self.ticks * self.tick_s

    @property
    def sample_period_s(self) -> float:
        return self.tick_s * self.ticks_per_sample

    @cached_property
    def scan_delay_s(self) -> float:
        """From a tick's last command to its scan: the longest that any logger asks for."""
        loggers = self.bench.instruments_of(LoggerTable).values()
        given = (logger.scan_delay_s for logger in loggers if logger.scan_delay_s is not None)
        return max(given, default=_SETTLE_FRACTION * self.tick_s)

    @property
    def timed_boards(self) -> set[str]:
        """The relay boards that hold a short or the contactor, which must end by themselves."""
        used = [(episode.board, episode.relay) for episode in self.episodes if episode.relay]
        used += self.bench.wired_faults() if self.scripted else []
        boards = {board for board, relay in used if FAULT_KINDS[relay.kind].across}
        return boards | ({contactor[0]} if (contactor := self.bench.contactor()) else set())

    @property
    def isolates(self) -> bool:
        return bool(self.experiment.live and self.experiment.live.isolate)

    @cached_property
    def possible_stages(self) -> list[Stage]:
        """Each step once, and the hardest that active isolation might add: one cell alone."""
        stages = list(
            {
                (stage.place, stage.state, stage.names, stage.chamber_c): stage
                for stage in self.stages
            }.values()
        )
        if self.isolates and self.layout.circuit.gated:
            rest_of_row = (OPEN,) * (self.layout.parallel - 1)
            other_rows = (BYPASSED,) * (self.layout.cells - self.layout.parallel)
            stages += self.probes([(ACTIVE, *rest_of_row, *other_rows)])
        return stages

    def cells_in_series(self, state: SwitchState | None) -> int:
        """How many cell voltages the tester sees in this switch state."""
        return self.circuit.cells_in_series(state)

    @property
    def fewest_in_series(self) -> int:
        """The fewest cell voltages that the tester may see."""
        if self.scripted and self.circuit.gated:
            return 1
        return min(self.cells_in_series(stage.state) for stage in self.possible_stages)

    @property
    def fault_kinds(self) -> set[str]:
        """The kinds of fault that the run may inject."""
        if self.scripted:
            topology = self.layout.topology
            return {name for name, kind in FAULT_KINDS.items() if topology in kind.topologies}
        return {episode.fault.kind for episode in self.episodes}

    def extreme_currents_a(self, stage: Stage) -> tuple[float, float]:
        """A stage's largest discharge and charge, as magnitudes."""
        emptiest_v = self.limits.window_min_v * self.cells_in_series(stage.state)
        scale = 1 / emptiest_v if stage.in_watts else 1.0
        charge = max(0.0, stage.highest) if self.bench.can_charge else 0.0
        return max(0.0, -stage.lowest) * scale, charge * scale

    @property
    def peak_currents_a(self) -> tuple[float, float]:
        """The largest discharge and charge of any possible stage, as magnitudes."""
        if self.scripted:
            return self.limits.discharge_a, self.limits.charge_a * self.bench.can_charge
        discharges, charges = zip(*map(self.extreme_currents_a, self.possible_stages), strict=True)
        return max(discharges), max(charges)

    def probes(self, states: list[SwitchState]) -> list[Stage]:
        maker = StagePlanner(self.experiment, self.layout, self.cell, self.tick_s)
        return maker.probes(states, "live, test_c_rate")


def draft_plan(
    experiment: Experiment,
    bench: Bench,
    in_process: bool,
    first_state: SwitchState | None = None,
    cell: Cell | None = None,
) -> tuple[Plan, list[str]]:
    """Return the plan, and what could not be resolved in it."""
    cell = cell or load_cell(bench.cell_source())
    converter = bench.layout.circuit.modulated
    period_s = experiment.sample_period_s or (_CONVERTER_PERIOD_S if converter else 1.0)
    ticks_per_sample = math.ceil(period_s / LONGEST_TICK_S)
    tick_s = period_s / ticks_per_sample

    stage_planner = StagePlanner(experiment, bench.layout, cell, tick_s)
    stages = stage_planner.stages(first_state)
    # With a step missing the run's length is unknown, so no fault is blamed for coming after it.
    run_ticks = 10**18 if stage_planner.problems else sum(stage.ticks for stage in stages)
    fault_planner = FaultPlanner(bench, tick_s, run_ticks, in_process)
    episodes = fault_planner.episodes(experiment)
    limits = Limits.of(bench, cell)
    plan = Plan(experiment, bench, cell, limits, tick_s, ticks_per_sample, stages, episodes)
    return plan, stage_planner.problems + fault_planner.problems
