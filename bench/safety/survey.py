"""A look at the rig with the output off, before `check` passes it or a run energises it."""

from collections.abc import Iterator
from statistics import fmean

from bench.control.rig import Rig, blaming, rig_failure
from bench.control.sampler import Sample, invalid_channels, make_sample
from bench.safety.limits import Limits
from bench.safety.safe_state import make_safe
from drivers.errors import InstrumentError
from recordings.layout import ACTIVE

_DEAD_LEAD_V = 0.5
_SUM_TOLERANCE = 0.02


def survey(rig: Rig, limits: Limits, period_s: float) -> Sample:
    """Identify each instrument, make the rig safe, start the logger and read every channel."""
    problems = make_safe(rig)
    scan = tester = None
    for role in rig.instruments:
        try:
            with blaming(role):
                if role in ("logger", "chamber"):
                    rig.open(role)
                if role == "logger":
                    rig.logger.start(rig.channels, period_s)
                    scan = rig.logger.scan()
                elif role == "tester" and role in rig.identities:
                    tester = rig.tester.measure()
        except InstrumentError as error:
            problems.append(str(error))
    sample = make_sample(rig, 0.0, scan, tester)
    if scan:
        problems += [f"logger: {why}. Check its lead." for why in invalid_channels(rig, scan)]
    problems += _lead_problems(rig, limits, sample)
    if not problems:
        problems += _sum_problems(rig, sample)
    if problems:
        raise rig_failure(rig, problems)
    return sample


def _lead_problems(rig: Rig, limits: Limits, sample: Sample) -> Iterator[str]:
    for name, volts in zip(rig.wiring.voltage_channels, sample.voltage_v, strict=True):
        reads = f"logger: channel {name} reads {volts:.3f} V"
        if volts < -_DEAD_LEAD_V:
            yield f"{reads}: its sense leads are swapped. Exchange them."
        elif volts < _DEAD_LEAD_V:
            yield f"{reads}: a sense lead is open, or the cell is dead. Check both."
        elif volts > 1.4 * limits.cell_max_v:
            yield f"{reads}: it spans more than one module. Check the order of the leads."
        elif volts < limits.cell_min_v or volts > limits.cell_max_v:
            yield f"{reads}, past the limits cell_min_v and cell_max_v. Examine that cell."
    for name, celsius in zip(rig.wiring.temperature_channels, sample.temperature_c, strict=True):
        if celsius < limits.min_c or celsius > limits.max_c:
            yield (
                f"logger: channel {name} reads {celsius:.1f} C, past the limits min_c and max_c. "
                "Check the thermocouple, or wait."
            )


def _sum_problems(rig: Rig, sample: Sample) -> Iterator[str]:
    layout, volts = rig.bench.layout, sample.voltage_v
    if layout.topology == "converter-arm":
        return
    expected_v = sum(volts)
    if rig.gates:
        with blaming("gates"):
            state = rig.gates.read() or ()
        active = [index for index, code in enumerate(state) if code == ACTIVE]
        rows = {index // layout.parallel for index in active}
        expected_v = len(rows) * fmean(volts[index] for index in active)
    if abs(sample.pack_voltage_v - expected_v) > max(0.1, _SUM_TOLERANCE * expected_v):
        yield (
            f"tester: it reads {sample.pack_voltage_v:.2f} V, but the logger's channels add up to "
            f"{expected_v:.2f} V. Check the power leads, the fuse, the hardware stop, and that "
            "each module has its own channel."
        )
