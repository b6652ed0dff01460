"""Everything that can be refused before anything is energised."""

from collections.abc import Iterator

from bench.config.bench import Bench
from bench.config.bms_signals import BmsSignals
from bench.config.experiment import Experiment
from bench.planning.estimate import estimate
from bench.planning.plan import Plan, draft_plan
from bench.planning.stages import Stage
from packbench.errors import did_you_mean, refusal
from recordings import FAULT_KINDS

MAX_DURATION_S = 60 * 86_400
MAX_TICKS = 50_000_000
SHORTEST_REAL_PERIOD_S = 0.05
_SHORTEST_LOAD_PERIOD_S = 1.0
_LONGEST_MODULATED_TICK_S = 1e-3
_ROUNDING = 1 + 1e-9
_SHUNTS = {"cell_current_a": "a cell's", "shunt_a": "the pack's"}


def make_plan(experiment: Experiment, bench: Bench, *, over_wire: bool = False) -> Plan:
    """Resolve an experiment for a bench, or refuse it with all its problems in one message."""
    plan, unresolved = draft_plan(experiment, bench, in_process=bench.virtual and not over_wire)
    plan = checked(plan, unresolved)
    if bench.bms:
        BmsSignals(bench, experiment)
    elif experiment.expectations:
        raise refusal(experiment.origin, [f"expect: {bench.origin} has no [bms]. Add one."])
    return plan


def checked(plan: Plan, unresolved: list[str]) -> Plan:
    """Return a drafted plan, or refuse it with all its problems."""
    problems = [*unresolved, *_timing(plan), *_conditions(plan), *_live(plan), *_relays(plan)]
    for stage in plan.possible_stages:
        problems += [*_currents(plan, stage), *_voltages(plan, stage), *_temperatures(plan, stage)]
    problems += [] if unresolved else _triggers(plan)
    if problems:
        raise refusal(plan.experiment.origin, problems)
    return plan


def _timing(plan: Plan) -> Iterator[str]:
    longest_s = min(MAX_DURATION_S, MAX_TICKS * plan.tick_s)
    if plan.duration_s > longest_s and (likely_s := estimate(plan).duration_s) > longest_s:
        yield (
            f"duration_s: the steps could take {likely_s:.4g} s, in ticks of {plan.tick_s:g} s; "
            f"the most is {MAX_DURATION_S // 86_400} days and {MAX_TICKS:,} ticks. "
            "Give shorter durations, fewer repeats or a longer sample_period_s."
        )
    if not plan.bench.virtual and plan.tick_s < SHORTEST_REAL_PERIOD_S:
        yield f"sample_period_s: real instruments need at least {SHORTEST_REAL_PERIOD_S:g} s."
    if plan.bench.electronic_load and plan.sample_period_s < _SHORTEST_LOAD_PERIOD_S:
        yield f"sample_period_s: a load needs at least {_SHORTEST_LOAD_PERIOD_S:g} s."
    if plan.scan_delay_s >= plan.tick_s:
        yield f"sample_period_s: it must be longer than scan_delay_s in {plan.bench.origin}."
    modulated = any(stage.state is None for stage in plan.stages)
    converter = plan.circuit.modulated
    if converter and modulated and plan.tick_s > _LONGEST_MODULATED_TICK_S:
        yield f"sample_period_s: a converter arm needs {_LONGEST_MODULATED_TICK_S:g} s or less."


def _conditions(plan: Plan) -> Iterator[str]:
    if len(plan.experiment.soc) not in (1, plan.layout.series):
        yield f"soc: give one value, or one for each of the {plan.layout.series} modules."
    yield from _chamber(plan, plan.experiment.chamber_c, "chamber_c")


def _chamber(plan: Plan, chamber_c: float | None, place: str) -> Iterator[str]:
    bench, limits = plan.bench, plan.limits
    if chamber_c is None:
        return
    if not (bench.chamber or bench.virtual):
        yield f"{place}: {bench.origin} has no [chamber]. Add one, or remove this key."
    if not limits.min_c < chamber_c < limits.max_c:
        yield (
            f"{place}: {chamber_c:g} C is not between the limits min_c and max_c "
            f"({limits.min_c:g} and {limits.max_c:g} C) of {bench.origin}. Change one of them."
        )


def _temperatures(plan: Plan, stage: Stage) -> Iterator[str]:
    yield from _chamber(plan, stage.chamber_c, f"{stage.step_place}, chamber_c")
    for key in stage.step.given("until_above_c", "until_below_c"):
        yield from _needs_thermocouples(plan, f"{stage.step_place}, {key}")


def _needs_thermocouples(plan: Plan, place: str) -> Iterator[str]:
    if not (plan.bench.virtual or "temperature_c" in plan.bench.channels().widths):
        yield f"{place}: {plan.bench.origin} has no temperature_channels. Add some, or remove it."


def _triggers(plan: Plan) -> Iterator[str]:
    steps = {name: None for stage in plan.possible_stages for name in stage.names}
    for number, fault in enumerate(plan.experiment.faults, 1):
        if (when := fault.when) and when.step is not None and when.step not in steps:
            hint = did_you_mean(str(when.step), map(str, steps))
            yield f"fault {number}, when, step: there is no step {when.step!r}. {hint}"
        if when and when.temperature_above_c is not None:
            yield from _needs_thermocouples(plan, f"fault {number}, when, temperature_above_c")


def _live(plan: Plan) -> Iterator[str]:
    if plan.isolates and not plan.circuit.gated:
        yield "live, isolate: only a reconfigurable module can be switched so. Remove the key."


def _currents(plan: Plan, stage: Stage) -> Iterator[str]:
    limits, sharing = plan.limits, plan.circuit.fewest_in_parallel(stage.state)
    discharge_a, charge_a = plan.extreme_currents_a(stage)
    peak_a = max(discharge_a, charge_a)
    if (peak_a or stage.highest) and not plan.bench.can_discharge:
        yield f"{stage.place}: {plan.bench.origin} has no [tester] or [load]. Add one, or rest."
    elif stage.highest > 0 and stage.lowest >= 0 and not plan.bench.can_charge:
        yield f"{stage.place}: {plan.bench.origin} has no [supply] to charge with. Add one."
    for channel in () if plan.bench.virtual else plan.bench.channels():
        whose, cells = _SHUNTS.get(channel.signal), sharing if channel.signal != "shunt_a" else 1
        if whose and peak_a / cells > (full_scale_a := abs(channel.gain) * channel.input.range_v):
            yield (
                f"{stage.place}: {whose} current would pass its shunt's full scale, "
                f"{full_scale_a:.3g} A. Check its ohms and shunt_range_v in {plan.bench.origin}."
            )
    for way, wanted_a, bench_a, cell_a in (
        ("discharge", discharge_a, limits.discharge_a, limits.cell_discharge_a),
        ("charge", charge_a, limits.charge_a, limits.cell_charge_a),
    ):
        if wanted_a > cell_a * sharing * _ROUNDING:
            bound = f"the cells' rating, {sharing} x {cell_a:g} A"
        elif wanted_a > bench_a * _ROUNDING:
            bound = f"the limit {way}_a = {bench_a:g} of {plan.bench.origin}"
        else:
            continue
        yield f"{stage.place}: it would {way} at {wanted_a:.4g} A, past {bound}. Lower it."


def _voltages(plan: Plan, stage: Stage) -> Iterator[str]:
    low_v, high_v = plan.limits.window_min_v, plan.limits.window_max_v
    for key in stage.step.given("hold_cell_v", "clip_cell_v", "until_cell_v", "until_pack_v"):
        cells = plan.cells_in_series(stage.state) if key == "until_pack_v" else 1
        if not low_v / _ROUNDING <= getattr(stage.step, key) / cells <= high_v * _ROUNDING:
            yield (
                f"{stage.step_place}, {key}: choose a voltage inside the tester's window, "
                f"{low_v * cells:.4g} to {high_v * cells:.4g} V."
            )


def _relays(plan: Plan) -> Iterator[str]:
    bench, full_v = plan.bench, plan.limits.window_max_v
    if bench.virtual or not plan.stages:
        return
    hardest = max(plan.possible_stages, key=lambda stage: max(plan.extreme_currents_a(stage)))
    peak_a = max(plan.extreme_currents_a(hardest))
    # A contact in the current path carries the load whether or not its fault is used.
    for _, relay in bench.wired_faults():
        carried_a = peak_a / plan.layout.parallel if relay.kind == "open_cell" else peak_a
        if not FAULT_KINDS[relay.kind].across and carried_a > relay.contact_a * _ROUNDING:
            yield (
                f"{hardest.place}: relay {relay.channel} would carry {carried_a:.3g} A, past its "
                f"contact_a of {relay.contact_a:g} A. Lower the current, or fit a contactor."
            )
    for episode in plan.episodes:
        if not ((wired := episode.relay) and wired.size and wired.resistor_w):
            continue
        across = FAULT_KINDS[wired.kind].across
        through_a = full_v / wired.size if across else peak_a
        if (watts := through_a**2 * wired.size) > wired.resistor_w:
            yield (
                f"{episode.place}, size: the resistor on relay {wired.channel} would take "
                f"{watts:.3g} W, past its resistor_w of {wired.resistor_w:g} W. Fit a bigger one."
            )
        cells_a = plan.limits.cell_discharge_a * plan.layout.parallel
        if across and (through_a > wired.contact_a or through_a + peak_a > cells_a):
            yield (
                f"{episode.place}, size: it would draw {through_a:.3g} A beside the load's "
                f"{peak_a:.3g} A; relay {wired.channel}'s contact_a is {wired.contact_a:g} A and "
                f"the cells are rated {cells_a:g} A. Use a larger resistance, or less load."
            )
