"""The instruments and wiring that a virtual bench has where its file does not say."""

import math
from collections.abc import Iterator
from itertools import count, islice

from bench.config.bench import Bench
from bench.config.channels import ChannelList
from bench.config.experiment import FaultSite
from bench.config.instruments import (
    ChamberTable,
    GatesTable,
    LoggerTable,
    Relay,
    RelaysTable,
    TesterTable,
)
from bench.config.wiring import site_problem

_LOGGER_CHANNELS, _CELLS_A_LOGGER = 60, 48
_OF_THE_CELLS = ("voltage_v", "temperature_c", "cell_current_a")
_SPARE_RELAY = 8
_CONTACTOR_A = 50.0
_RESISTOR_W = 25.0
# The first four of the series-parallel pack, and the first of the module, are the published ones.
_RELAYS = [
    FaultSite(kind="short", location=5, size=9.1),
    FaultSite(kind="short", location=5, size=6.1),
    FaultSite(kind="connection", location=3, size=0.0151),
    FaultSite(kind="open_cell", location=1),
    FaultSite(kind="short", location=2, size=20.0),
    FaultSite(kind="connection", location=1, size=0.005),
    FaultSite(kind="open_cell", location=4),
    FaultSite(kind="bypass_leak", location=2, size=3.3),
    FaultSite(kind="bypass_leak", location=5, size=10.0),
]


def with_default_wiring(bench: Bench, over_wire: bool = False) -> Bench:
    """Return a virtual bench with every instrument that its rig would have, or a real one as it is.

    In process one logger reads any number of channels. `over_wire` it takes as many as are needed.
    """
    if not bench.virtual:
        return bench
    tables = {n: t for n, t in bench.instruments().items() if not isinstance(t, LoggerTable)}
    tables |= _loggers(bench, over_wire)
    tables.setdefault("chamber", ChamberTable(driver="espec"))
    if not bench.electronic_load:
        tables.setdefault("tester", TesterTable(driver="ea_psb10000"))
    if not (bench.layout.circuit.modulated or isinstance(bench.relays, tuple)):
        tables["relays"] = _relays(bench, bench.relays)
    if bench.layout.circuit.gated:
        tables["gates"] = _gates(bench)
    return bench.with_instruments(tables)


def _loggers(bench: Bench, over_wire: bool) -> dict[str, LoggerTable]:
    """Each logger takes a run of the pack's sensors, whichever channels the file lists.

    On a wire, only as many temperatures are read as there are channels left for.
    """
    sensors, shunts = bench.layout.voltage_sensors, bench.pack.current_sensors
    given = list(bench.instruments_of(LoggerTable).values()) or [LoggerTable(driver="hioki_lr8450")]
    if over_wire:
        more = math.ceil((sensors + shunts) / _CELLS_A_LOGGER) - len(given)
        given += [LoggerTable(driver=given[-1].driver)] * more
    loggers = {}
    for index, logger in enumerate(given):
        volts, amps = (_share(total, index, len(given)) for total in (sensors, shunts))
        names = _free_channels(logger, _LOGGER_CHANNELS if over_wire else None)
        channels = {"voltage_channels": tuple(islice(names, volts))}
        rest = tuple(islice(names, volts + amps))
        channels["temperature_channels"] = rest[: len(rest) - amps]
        channels["current_channels"] = rest[len(rest) - amps :]
        name = f"logger {index + 1}" if given[1:] else "logger"
        loggers[name] = logger.model_copy(update=channels)
    return loggers


def _share(total: int, index: int, among: int) -> int:
    return total * (index + 1) // among - total * index // among


def _free_channels(logger: LoggerTable, most: int | None) -> Iterator[str]:
    keysight = logger.driver.startswith("keysight")
    name, per_card = ("{}{:02d}", 20) if keysight else ("CH{}_{}", 15)
    given = ChannelList({"": logger})
    taken = {c.input.name.strip().upper() for c in given if c.signal not in _OF_THE_CELLS}
    names = (name.format(n // per_card + 1, n % per_card + 1) for n in islice(count(), most))
    return (channel for channel in names if channel not in taken)


def _relays(bench: Bench, given: RelaysTable | None) -> RelaysTable:
    given = given or RelaysTable(driver="waveshare_relay")
    if given.faults or given.contactor_channel:
        return given
    fitting = [site for site in _RELAYS if not site_problem(site, bench.layout)]
    numbered = tuple(
        Relay(channel=n, contact_a=_CONTACTOR_A, resistor_w=_RESISTOR_W, **dict(site))
        for n, site in enumerate(fitting, 1)
    )
    return given.model_copy(update={"faults": numbered, "spare_channel": _SPARE_RELAY})


def _gates(bench: Bench) -> GatesTable:
    given, cells = bench.gates or GatesTable(driver="numato_gpio"), bench.layout.cells
    if len(given.active_channels) == len(given.bypass_channels) == cells:
        return given
    channels = {
        "active_channels": tuple(range(1, cells + 1)),
        "bypass_channels": tuple(range(cells + 1, 2 * cells + 1)),
    }
    return given.model_copy(update=channels)
