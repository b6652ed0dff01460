"""`check`: everything that a run would refuse, found without energising anything."""

from collections.abc import Callable
from statistics import fmean

from bench.config.bench import Bench
from bench.config.experiment import Experiment
from bench.control.relays import find_hold
from bench.control.rig import Rig, hardware_rig
from bench.control.sampler import Sample
from bench.planning.checks import make_plan
from bench.planning.summary import plan_summary
from bench.safety.custody import Custody
from bench.safety.limits import Limits
from bench.safety.survey import survey
from diagnosis import load_cell

Tell = Callable[[str], None]


def check(bench: Bench, experiment: Experiment | None, tell: Tell) -> None:
    """Raises `InputError` for the files' problems, and `InstrumentError` for the rig's."""
    cell, pack = load_cell(bench.cell_source()), bench.pack
    limits = Limits.of(bench, cell)
    plan = experiment and make_plan(experiment, bench)
    rig = None if bench.virtual else hardware_rig(bench)
    tell(f"Pack: {pack.series}s{pack.parallel}p of {cell.name}, {pack.topology}")
    tell(
        f"Limits: {limits.cell_min_v:g} to {limits.cell_max_v:g} V a cell (clipped at "
        f"{limits.window_min_v:g} and {limits.window_max_v:g} V), {limits.discharge_a:g} A "
        f"discharging, {limits.charge_a:g} A charging, {limits.min_c:g} to {limits.max_c:g} C"
    )
    soc = fmean(experiment.soc) if experiment else 0.0
    if rig is None:
        tell("Instruments: virtual")
    else:
        at_rest = _check_rig(rig, limits, plan.tick_s if plan else 1.0, tell)
        soc = float(cell.soc_at(fmean(at_rest.voltage_v)))
    for line in plan_summary(plan, soc) if plan else ():
        tell(line)
    tell("No problem found.")


def _check_rig(rig: Rig, limits: Limits, period_s: float, tell: Tell) -> Sample:
    with Custody(rig):
        try:
            sample = survey(rig, limits, period_s)
        finally:
            for role, identity in rig.identities.items():
                tell(f"{role}: {identity}")
        tell(
            f"Output off; the tester reads {sample.pack_voltage_v:.3f} V, {sample.current_a:.3f} A"
        )
        readings = [
            *(f"{volts:.4f} V" for volts in sample.voltage_v),
            *(f"{celsius:.1f} C" for celsius in sample.temperature_c),
            *(f"{amperes:.3f} A" for amperes in sample.cell_current_a),
        ]
        for channel, reading in zip(rig.channels, readings, strict=True):
            tell(f"  {channel.name}: {reading}")
        if not sample.temperature_c:
            tell("Warning: with no temperature_channels, the temperature limits cannot act")
        if rig.relays:
            tell(f"Relays: {find_hold(rig).value}")
    return sample
