"""A look at the rig with the output off, before `check` passes it or a run energises it."""

from collections.abc import Callable, Iterator
from typing import Any

from bench.config.bench import Bench
from bench.config.limits import Limits
from bench.rig.gates import Gates
from bench.rig.holds import CONTACTOR_S, close_briefly
from bench.rig.rig import Rig, error_context, rig_failure
from bench.rig.sample import Sample, input_problems, invalid_channels, make_sample
from bench.safety.bms_preflight import bms_problems
from bench.safety.notify import program_path
from bench.safety.roles import roles_in
from bench.safety.safe_state import UNSAFE_ADVICE, make_safe
from drivers import InstrumentError
from recordings.layout import ACTIVE

_DEAD_LEAD_V = 0.5
_SHORTED_SAG_V = 0.3
_SETTLE_S = 0.05
# A load renews its reading about once a second, and its input takes time to discharge.
_SLOWEST_READING_S = 3.0
# With the contactor open, the tester must read less than this share of one cell.
_CUT_OFF_SHARE = 0.5
_SUM_TOLERANCE = 0.02


def preflight(rig: Rig, limits: Limits, period_s: float) -> Sample:
    """Identify each instrument, make the rig safe, start the logger and read every channel."""
    problems = make_safe(rig).failures
    for name, role in roles_in(rig):
        try:
            with error_context(name):
                if not role.make_safe:  # The others have had their tries.
                    rig.open(name)
                if role.preflight and name in rig.identities:
                    role.preflight(rig, name, limits, period_s)
        except InstrumentError as error:
            problems.append(str(error))
            rig.close(name)
    if rig.bms:
        problems += bms_problems(rig, rig.bms)
    sample, misread = _read(rig, limits)
    problems += misread
    if not problems and rig.gates:
        sample = _connect_cells(rig, rig.gates, limits, sample)
    if not problems and rig.tester_parts and (contactor := rig.bench.contactor()):
        sample, problems = _through_contactor(rig, limits, sample, *contactor)
    problems = problems or list(_sum_problems(rig, sample))
    if problems:
        if rig.gates and "gates" in rig.identities:
            problems += make_safe(rig, isolate_cells=True).failures
        raise rig_failure(rig, problems)
    return sample


def weak_guards(bench: Bench) -> Iterator[str]:
    """Warnings about guards that this bench file leaves without effect, or too quick to act."""
    if (load := bench.electronic_load) and load.accept_no_watchdog and not bench.contactor():
        yield "with no watchdog or contactor, THE CURRENT GOES ON if this computer dies"
    if load and "shunt_a" not in bench.channels().widths:
        yield "with no pack_current_channel, the recorded current can be a second old"
    if "temperature_c" not in bench.channels().widths:
        judged = "are judged on the chamber's air alone" if bench.chamber else "cannot act"
        yield f"with no temperature_channels, the temperature limits {judged}"
    if bench.logs_by_bms:
        yield "with no [logger], THE LIMITS REST ON THE BMS, which is the device under test"
    if bench.notify and not program_path(bench):
        yield (
            f"notify: there is no program {bench.notify.command[0]!r}, so nobody will be told. "
            'Give the program and each argument as an item, as in ["python", "tell.py"]'
        )
    for role, table in bench.instruments().items():
        timeout_s = table.settings.get("timeout_s", 0)
        if not bench.virtual and 2 * float(timeout_s) > bench.limits.hung_s:
            yield f"{role}: a late reply could pass for a hang; keep hung_s over twice timeout_s"


def _read(rig: Rig, limits: Limits) -> tuple[Sample, list[str]]:
    readings: dict[str, Any] = {}
    problems = []
    reads: dict[str, Callable[[], object]] = {
        name: logger.scan for name, logger in rig.loggers.items() if name in rig.identities
    }
    if rig.identities.keys() >= {*rig.tester_parts}:
        reads["tester"] = rig.tester.measure
    for name, read in reads.items():
        try:
            readings[name] = read()
        except InstrumentError as error:
            problems.append(f"{name}: {error}")
    tester = readings.pop("tester", None)
    sample = make_sample(rig.channels, 0.0, readings, tester)
    for name, scan in readings.items():
        invalid = invalid_channels(rig.channels, name, scan)
        problems += [f"{name}: {why}. Check its lead." for why in invalid]
    problems += [f"logger: {why}." for why in input_problems(rig.channels, sample, readings)]
    if tester and tester.trip:
        problems.append(f"tester: it has tripped: {tester.trip}. Clear that at its panel.")
    return sample, [*problems, *_lead_problems(rig, limits, sample)]


def _through_contactor(
    rig: Rig, limits: Limits, while_open: Sample, name: str, channel: int
) -> tuple[Sample, list[str]]:
    """See that the open contactor cuts the tester off, then close it and read the pack."""
    board, give_up_s = rig.relays[name], rig.clock.now() + _SLOWEST_READING_S
    while _sees_the_pack(while_open):
        if rig.clock.now() > give_up_s:
            return while_open, [
                f"{name}: THE CONTACTOR DOES NOT CUT THE PACK OFF: with it open, the tester reads "
                f"{while_open.pack_voltage_v:.2f} V. Check that it is not welded, and that the "
                "tester's power and sense leads are all on its far side."
            ]
        rig.clock.sleep_until(rig.clock.now() + CONTACTOR_S)
        while_open, _ = _read(rig, limits)
    try:
        with error_context(name):
            close_briefly(board, channel)
        give_up_s = rig.clock.now() + _SLOWEST_READING_S
        while True:
            rig.clock.sleep_until(rig.clock.now() + CONTACTOR_S)
            sample, problems = _read(rig, limits)
            if not any(_sum_problems(rig, sample)) or rig.clock.now() > give_up_s:
                return sample, problems
    finally:
        with error_context(name):
            board.write(())


def _sees_the_pack(sample: Sample) -> bool:
    return sample.pack_voltage_v > _CUT_OFF_SHARE * min(sample.voltage_v)


def _connect_cells(rig: Rig, gates: Gates, limits: Limits, before: Sample) -> Sample:
    """Close the active switches while watching: if the gate lists are wrong, that is a short."""
    with error_context("gates"):
        if gates.read():
            return before
    harmless = False
    try:
        with error_context("gates"):
            gates.apply((ACTIVE,) * rig.bench.layout.cells)
        rig.clock.sleep_until(rig.clock.now() + _SETTLE_S)
        sample, problems = _read(rig, limits)
        sags_v = (old - new for old, new in zip(before.voltage_v, sample.voltage_v, strict=True))
        drawn = any(abs(amperes) > limits.cell_discharge_a for amperes in sample.cell_current_a)
        harmless = not (problems or drawn or max(sags_v) > _SHORTED_SAG_V)
    finally:
        failures = [] if harmless else make_safe(rig, isolate_cells=True).failures
    if not harmless:
        warning = (
            "gates: CLOSING THE ACTIVE SWITCHES DREW CURRENT FROM THE CELLS, so "
            f"{UNSAFE_ADVICE if failures else 'all were opened again.'} Check active_channels and "
            "bypass_channels against the wiring, and that the cells of a row are equally charged."
        )
        raise rig_failure(rig, [warning, *failures])
    return sample


def _lead_problems(rig: Rig, limits: Limits, sample: Sample) -> Iterator[str]:
    for channel, volts in zip(rig.channels.of_signal("voltage_v"), sample.voltage_v, strict=True):
        reads = f"{channel.instrument}: channel {channel.input.name} reads {volts:.3f} V"
        if volts < -_DEAD_LEAD_V:
            yield f"{reads}: its sense leads are swapped. Exchange them."
        elif volts < _DEAD_LEAD_V:
            yield f"{reads}: a sense lead is open, or the cell is dead. Check both."
        elif volts > 1.4 * limits.cell_max_v:
            yield f"{reads}: it spans more than one module. Check the order of the leads."
        elif volts < limits.cell_min_v or volts > limits.cell_max_v:
            yield f"{reads}, past the limits cell_min_v and cell_max_v. Examine that cell."
    thermocouples = rig.channels.of_signal("temperature_c")
    for channel, celsius in zip(thermocouples, sample.temperature_c, strict=True):
        if celsius < limits.min_c or celsius > limits.max_c:
            yield (
                f"{channel.instrument}: channel {channel.input.name} reads {celsius:.1f} C, past "
                "the limits min_c and max_c. Check the thermocouple, or wait."
            )


def _sum_problems(rig: Rig, sample: Sample) -> Iterator[str]:
    if (circuit := rig.bench.layout.circuit).modulated:
        return
    with error_context("gates"):
        state = rig.gates.read() if rig.gates else None
    expected_v = circuit.pack_voltage(sample.voltage_v, state)
    if abs(sample.pack_voltage_v - expected_v) > max(0.1, _SUM_TOLERANCE * expected_v):
        yield (
            f"tester: it reads {sample.pack_voltage_v:.2f} V, but the logger's channels add up to "
            f"{expected_v:.2f} V. Check the power leads, the fuse, the hardware stop, and that "
            "each module has its own channel."
        )
