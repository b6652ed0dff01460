"""`check --self-test`: first contact with a rig's instruments, before any cell is connected."""

import platform
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from bench.config.bench import Bench
from bench.config.limits import Limits
from bench.errors import Abort
from bench.rig.rig import Rig, driver_settings, hardware_rig, rig_failure
from bench.safety.holder import Holder
from bench.safety.safe_state import UNSAFE_ADVICE
from bench.safety.stopping import StopFlag, catching_signals
from bench.safety.supervisor import Supervisor
from diagnosis import load_cell
from drivers import TesterLimits
from drivers.self_test import InstrumentUnderTest, SelfTest
from packbench import __version__
from packbench.errors import InputError

# A run arms the tester for its own plan, so the bench's limits may be past the ratings.
_MOST_A = 1.0
_WATCHDOG_S = 4.0
_QUESTION = """\
With no cell connected, the self-test can also switch things on, one at a time:
each output, at no more than 1 V and 0.1 A, and each relay or gate that the bench file names.
A chamber is started at its present temperature, and left running.
Are all cells disconnected, and may it switch on?"""


def self_test(
    bench: Bench, report: Path | None, ask: Callable[[str], bool], tell: Callable[[str], None]
) -> None:
    """Walk each instrument through a run's commands, make the rig safe, and write a report.

    Nothing is switched on unless `ask` agrees. Raises `InstrumentError` if anything was wrong.
    """
    if bench.virtual:
        raise InputError(f"{bench.origin} is virtual, so it has no instruments to test.")
    report = report or Path(f"self-test-{datetime.now():%Y%m%d-%H%M%S}.txt")
    if report.exists() or not report.absolute().parent.is_dir():
        raise InputError(f"{report}: give --report a new file, in a folder that exists.")
    rig, stop, limits = hardware_rig(bench), StopFlag(), _tester_limits(bench)
    with Holder(bench, stop) as holder:
        may_switch = ask(_QUESTION)
        with catching_signals(stop), report.open("x", encoding="utf-8") as file:
            supervisor = Supervisor(rig, stop, holder)
            test = SelfTest(list(_instruments(rig)), limits, rig.clock, supervisor.heartbeat)
            problems = _walk(test, supervisor, may_switch)
            summary = [*test.timings(), *(f"Skipped: {line}" for line in test.skipped)]
            file.writelines(f"{line}\n" for line in _report(summary, problems, test))
    for line in summary:
        tell(line)
    tell(f"The report, with the wire log, is in {report}")
    if problems:
        raise rig_failure(rig, problems)
    tell("No problem found. The outputs are off, and every relay is released.")


def _walk(test: SelfTest, supervisor: Supervisor, may_switch: bool) -> list[str]:
    """Return the problems. The rig is made safe, however the walk ends."""
    ending, unsafe = [], []
    try:
        with supervisor:
            supervisor.before_arming()
            try:
                test.look()
                if may_switch:
                    supervisor.before_energising()
                    test.switch()
                else:
                    test.skipped.append("all that switches on. Answer yes, or add --yes")
            finally:
                test.finish()
                unsafe = [f"in the safe state, {line}" for line in supervisor.secure().failures]
    except Abort as stopped:
        ending = [f"the self-test was not finished: {stopped}."]
    problems = [f"{call.instrument}, {call.method}: {call.error}" for call in test.failures]
    if seen := [f"{volts:.2f} V on {place}" for place, volts in test.cells_seen.items()]:
        more = f", and more on {len(seen) - 1} others" if seen[1:] else ""
        problems.append(
            f"nothing was switched on, as cells seem to be connected: {seen[0]}{more}. Disconnect "
            "them. If an open input floats, join its two leads."
        )
    return [*dict.fromkeys(problems), *ending, *unsafe, *([UNSAFE_ADVICE] if unsafe else [])]


def _instruments(rig: Rig) -> Iterator[InstrumentUnderTest]:
    cells = rig.channels.of_signal("voltage_v")
    for name, table in rig.bench.instruments().items():
        yield InstrumentUnderTest(
            name,
            table.DRIVER_ROLE,
            rig.instruments[name],
            table.driver,
            driver_settings(rig.bench, table) | {"wire_log": None},
            inputs=rig.channels.inputs_of(name),
            cell_gains={cell.input.name: cell.gain for cell in cells if cell.instrument == name},
            outputs=table.board_channels,
            release_first=table is not rig.bench.gates,
        )


def _tester_limits(bench: Bench) -> TesterLimits:
    limits, series = Limits.of(bench, load_cell(bench.cell_source())), bench.layout.series
    cell_v = (limits.window_min_v, limits.window_max_v, limits.cell_min_v, limits.cell_max_v)
    min_v, max_v, trip_min_v, trip_max_v = (round(volts * series, 3) for volts in cell_v)
    charge_a, discharge_a = min(limits.charge_a, _MOST_A), min(limits.discharge_a, _MOST_A)
    return TesterLimits(charge_a, discharge_a, min_v, max_v, trip_min_v, trip_max_v, _WATCHDOG_S)


def _report(summary: list[str], problems: list[str], test: SelfTest) -> Iterator[str]:
    yield f"Self-test of packbench {__version__}, {datetime.now():%Y-%m-%d %H:%M}"
    yield f"Python {platform.python_version()} on {platform.platform()}"
    yield ""
    yield from [f"Problem: {problem}" for problem in problems] or ["No problem found."]
    yield ""
    yield from summary
    yield ""
    yield "Wire log. Seconds, instrument, then: = built, # called, > sent, < received,"
    yield "! the port failed, ? out of step. What follows close is the safe state."
    yield from test.wire_log
