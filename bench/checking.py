"""`check`: everything that a run would refuse, found without energising anything."""

from collections.abc import Callable, Sequence
from math import isnan
from pathlib import Path
from statistics import fmean

from bench.campaigns.cases import cases_of, plan_cases
from bench.campaigns.definition import Campaign
from bench.campaigns.hardware import estimate_s
from bench.config.bench import Bench
from bench.config.bms_signals import BmsSignals
from bench.config.channels import LOGGED_SIGNALS, WiredChannel
from bench.config.experiment import Experiment, load_experiment
from bench.config.limits import Limits
from bench.errors import Abort, RunAborted
from bench.planning.checks import make_plan
from bench.planning.estimate import estimate
from bench.planning.plan import Plan
from bench.planning.summary import clock_time, plan_summary
from bench.rig.holds import find_hold
from bench.rig.rig import Rig, hardware_rig
from bench.rig.sample import Sample
from bench.safety.holder import Holder
from bench.safety.preflight import preflight, weak_guards
from bench.safety.stopping import StopFlag, catching_signals
from bench.safety.supervisor import Supervisor
from bench.safety.tick_time import check_period, time_replies
from diagnosis import load_cell
from packbench.text import read_toml

Tell = Callable[[str], None]


def load_test(path: Path) -> Experiment | Campaign:
    """An experiment file or a campaign file, whichever this is."""
    is_campaign = any(key.strip().lower() == "experiment" for key in read_toml(path))
    return Campaign.load(path) if is_campaign else load_experiment(path)


def check(bench: Bench, test: Experiment | Campaign | None, tell: Tell, offline: bool) -> None:
    """Raises `InputError` for the files' problems, and `InstrumentError` for the rig's."""
    cell, pack = load_cell(bench.cell_source()), bench.pack
    limits = Limits.of(bench, cell)
    if bench.bms:
        BmsSignals(bench)
    plans = _plans(test, bench)
    if offline and not bench.virtual:
        _check_driver_settings(bench)
    rig = None if bench.virtual or offline else hardware_rig(bench)
    tell(f"Pack: {pack.series}s{pack.parallel}p of {cell.name}, {pack.topology}")
    tell(f"Limits: {limits}")
    tell(
        f"Window: charging tapers with the highest cell at {limits.window_max_v:g} V, and the pack "
        f"is empty with their mean at {limits.window_min_v:g} V"
    )
    for warning in () if bench.virtual else weak_guards(bench):
        tell(f"Warning: {warning}")
    soc = fmean(plans[0].experiment.soc) if plans else 0.0
    if rig:
        soc = float(cell.soc_at(fmean(_check_rig(rig, limits, plans, tell).voltage_v)))
    else:
        tell(f"Instruments: {'virtual' if bench.virtual else 'not checked'}")
    if plans and isinstance(test, Campaign):
        tell(_campaign_summary(test, plans))
    for line in plan_summary(plans[0], soc) if plans else ():
        tell(line)
    tell("No problem found" + ("." if rig or bench.virtual else " in the files."))


def _check_driver_settings(bench: Bench) -> None:
    """Build the drivers, which opens nothing. A plan is of use before the ports are filled in."""
    tables = {
        name: table.model_copy(update={"port": table.settings.get("port") or "COM1"})
        for name, table in bench.instruments().items()
    }
    hardware_rig(bench.with_instruments(tables))


def _plans(test: Experiment | Campaign | None, bench: Bench) -> list[Plan]:
    """One for each run."""
    if not isinstance(test, Campaign):
        return [make_plan(test, bench)] if test else []
    base = load_experiment(test.folder / test.experiment)
    plans = plan_cases(test, cases_of(test, bench.layout), base, bench)
    return list(plans.values()) or [make_plan(base, bench)]


def _campaign_summary(campaign: Campaign, plans: Sequence[Plan]) -> str:
    if plans[0].bench.virtual:
        each_s = {
            id(plan): estimate(plan).duration_s for plan in {id(p): p for p in plans}.values()
        }
        length = f"{clock_time(sum(each_s[id(plan)] for plan in plans))} of simulated time"
    else:
        length = f"{clock_time(estimate_s(plans, campaign.conditioning))} with conditioning"
    searches = ", and its searches" if campaign.searches else ""
    return f"Campaign: {len(plans):,} runs, about {length}{searches}. The first run:"


def _check_rig(rig: Rig, limits: Limits, plans: Sequence[Plan], tell: Tell) -> Sample:
    stop, lines = StopFlag(), list[str]()
    try:
        with (
            catching_signals(stop),
            Holder(rig.bench, stop) as holder,
            Supervisor(rig, stop, holder),
        ):
            if not holder.keeps_awake:
                lines.append("Warning: this computer cannot be kept awake; switch its sleep off")
            return _read_rig(rig, limits, plans, lines.append)
    except Abort as stopped:
        raise RunAborted(f"The check was not finished: {stopped}.") from None
    finally:
        for line in lines:  # Only now, since the guardian would take a paused terminal for a hang.
            tell(line)


def _read_rig(rig: Rig, limits: Limits, plans: Sequence[Plan], tell: Tell) -> Sample:
    try:
        sample = preflight(rig, limits, plans[0].tick_s if plans else 1.0)
    finally:
        for role in filter(rig.identities.__contains__, rig.instruments):
            tell(f"{role}: {rig.identities[role]}")
    if rig.tester_parts:
        tell(
            f"Output off; the tester reads {sample.pack_voltage_v:.3f} V, {sample.current_a:.3f} A"
        )
    for channel in rig.channels:
        reading = sample.signals[channel.signal][channel.sensor]
        tell(f"  {_name_of(channel, len(rig.loggers))}: {channel.show(reading)}")
    if bms := rig.bms:
        tell(f"bms: {rig.identities['bms']}")
        for key in (*(signal.key for signal in bms.signals.measurements), *bms.signals.states):
            value, unit = bms.value(key), bms.signals.dbc.signals[key].unit
            tell(f"  {key}: {'not heard' if isnan(value) else f'{value:g} {unit}'}".rstrip())
    times = time_replies(rig)
    tell(f"Reply times: {times}")
    for warning in dict.fromkeys(w for plan in plans for w in check_period(plan, times)):
        tell(f"Warning: {warning}")
    for name in rig.relays:
        tell(f"{name.capitalize()}: {find_hold(rig, name).value}")
    return sample


def _name_of(channel: WiredChannel, loggers: int) -> str:
    name = f"{channel.instrument}, {channel.input.name}" if loggers > 1 else channel.input.name
    return name if channel.signal in LOGGED_SIGNALS else f"{name} ({channel.signal})"
