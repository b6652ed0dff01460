"""Whether a bench file's tables describe a rig that can be built."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from bench.config.bms import MOST_EMULATED_CELLS
from bench.config.channels import same_channel
from bench.config.experiment import FaultSite
from bench.config.instruments import LoggerTable, RelaysTable
from packbench.errors import did_you_mean
from recordings import FAULT_KINDS, Layout

if TYPE_CHECKING:
    from bench.config.bench import Bench


def wiring_problems(bench: Bench) -> Iterator[str]:
    """Yield each problem. A virtual bench is given the loggers and gates that it lacks."""
    yield from _relays(bench)
    yield from _power(bench)
    yield from _bms(bench)
    named = (
        t
        for each in bench.instruments_of(LoggerTable).values()
        for t in (*each.inputs, *each.interlocks)
    )
    yield from _repeats("logger: the name", (table.name for table in named))
    if not bench.virtual:
        if bench.layout.circuit.modulated:
            yield "pack, topology: a converter arm can only be virtual; add a [simulation] table."
        yield from () if bench.logs_by_bms else _loggers(bench)
        yield from _gates(bench)


def site_problem(site: FaultSite, layout: Layout) -> str | None:
    """Say why this pack cannot have this fault, if it cannot."""
    kind = FAULT_KINDS[site.kind]
    if layout.topology not in kind.topologies:
        possible = [name for name, k in FAULT_KINDS.items() if layout.topology in k.topologies]
        return f"kind: a {layout.topology} pack has no {site.kind}. It has {', '.join(possible)}."
    if site.location > (count := kind.locations(layout)):
        return f"location: there is no {kind.place} {site.location}; choose from 1 to {count}."
    if site.kind == "open_cell" and layout.parallel == 1:
        return "kind: open_cell needs cells in parallel; here it would break the current path."
    return None


def _relays(bench: Bench) -> Iterator[str]:
    boards = bench.instruments_of(RelaysTable)
    for name, board in boards.items():
        for number, relay in enumerate(board.faults, 1):
            if problem := site_problem(relay, bench.layout):
                yield f"{name}, fault {number}, {problem}"
        yield from _repeats(f"{name}: channel", board.board_channels)
    if sum(bool(board.contactor_channel) for board in boards.values()) > 1:
        yield "relays, contactor_channel: only one board may have it. Remove the others."


def _power(bench: Bench) -> Iterator[str]:
    load = bench.electronic_load
    if bench.tester and (load or bench.supply):
        yield "[tester] cannot go with [load] or [supply]. Keep the tester, or the other two."
    elif bench.supply and not load:
        yield "[supply] needs a [load] beside it, which reads the pack's voltage. Add one."
    elif load and not (bench.contactor() or load.accept_no_watchdog):
        yield (
            "load: it has no watchdog, so its current would go on if the computer died. Fit a "
            "fail-safe contactor and give its contactor_channel in [relays], or accept that with "
            "`accept_no_watchdog = true` in [load]."
        )


def _bms(bench: Bench) -> Iterator[str]:
    if not (bms := bench.bms):
        return
    if bench.virtual != bool(bms.emulated):
        yield "bms: a virtual bench needs [bms.emulated], and a real one cannot have it."
    if bms.emulated and bench.layout.voltage_sensors > MOST_EMULATED_CELLS:
        yield f"bms, emulated: it reads at most {MOST_EMULATED_CELLS} voltages. Use a smaller pack."
    if bench.layout.circuit.modulated:
        yield "bms: a converter arm cannot have one. Remove the table."
    if bench.logs_by_bms and bms.temperatures and not bms.temperature_sensors:
        yield "bms, temperature_sensors is missing: with no [logger], say how many there are."
    if bench.logs_by_bms and bench.pack.current_sensors:
        yield "bms: it gives no cell currents. Add a [logger], or set cell_current_sensors = false."


def _loggers(bench: Bench) -> Iterator[str]:
    if not (loggers := bench.instruments_of(LoggerTable)):
        yield "[logger] is missing. Add it, or add [simulation] for a virtual bench."
        return
    channels = bench.channels()
    for key, signal, wanted in (
        ("voltage_channels", "voltage_v", bench.layout.voltage_sensors),
        ("current_channels", "cell_current_a", bench.pack.current_sensors),
    ):
        yield from _count(f"logger, {key}", len(channels.of_signal(signal)), wanted)
    if len(channels.of_signal("shunt_a")) > 1:
        yield "logger, pack_current_channel: only one logger may have it. Remove the others."
    for name, logger in loggers.items():
        inputs = [channel.name for channel in channels.inputs_of(name)]
        if not inputs:
            yield f"{name}: it has no channel. Give it some, or remove it."
        yield from _repeats(f"{name}: channel", (each.strip().upper() for each in inputs))
        for channel in logger.calibration:
            if not any(same_channel(channel, each) for each in inputs):
                hint = did_you_mean(channel, inputs)
                yield f"{name}, calibration: it does not read a channel {channel}. {hint}"


def _gates(bench: Bench) -> Iterator[str]:
    gates, layout = bench.gates, bench.layout
    if gates is None:
        if layout.circuit.gated:
            yield "[gates] is missing. Add it, or add [simulation] for a virtual bench."
        return
    if not layout.circuit.gated:
        yield '[gates] needs topology = "reconfigurable" in [pack]; set it, or remove them.'
    yield from _count("gates, active_channels", len(gates.active_channels), layout.cells)
    yield from _count("gates, bypass_channels", len(gates.bypass_channels), layout.cells)
    yield from _repeats("gates: channel", gates.board_channels)


def _count(place: str, given: int, wanted: int) -> Iterator[str]:
    if given != wanted:
        yield f"{place}: this pack needs {wanted} channels here, not {given}."


def _repeats(what: str, values: Iterable[object]) -> Iterator[str]:
    for value, uses in Counter(values).items():
        if uses > 1:
            yield f"{what} {value} is used {uses} times; give each job its own."
