"""The instruments and wiring that a virtual bench has where its file does not say."""

from typing import Any

from bench.config.bench import Bench, site_problem
from bench.config.experiment import FaultSite
from bench.config.instruments import (
    ChamberTable,
    GatesTable,
    LoggerTable,
    Relay,
    RelaysTable,
    TesterTable,
)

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


def with_default_wiring(bench: Bench) -> Bench:
    """A virtual bench with every instrument that its rig would have. A real one, as it is."""
    if not bench.virtual:
        return bench
    tables: dict[str, Any] = {
        "tester": bench.tester or TesterTable(driver="ea_psb10000"),
        "logger": _logger(bench),
        "chamber": bench.chamber or ChamberTable(driver="espec"),
    }
    if not bench.layout.circuit.modulated:
        tables["relays"] = _relays(bench)
    if bench.layout.circuit.gated:
        tables["gates"] = _gates(bench)
    return bench.model_copy(update=tables)


def _logger(bench: Bench) -> LoggerTable:
    """Every sensor of the virtual pack has a channel, whichever the file lists."""
    given = bench.logger or LoggerTable(driver="hioki_lr8450")
    sensors = bench.layout.voltage_sensors
    name, per_card = ("{}{:02d}", 20) if given.driver == "keysight_34970a" else ("CH{}_{}", 15)
    count = 2 * sensors + bench.pack.current_sensors
    names = tuple(name.format(n // per_card + 1, n % per_card + 1) for n in range(count))
    channels = {
        "voltage_channels": names[:sensors],
        "temperature_channels": names[sensors : 2 * sensors],
        "current_channels": names[2 * sensors :],
    }
    return given.model_copy(update=channels)


def _relays(bench: Bench) -> RelaysTable:
    given = bench.relays or RelaysTable(driver="waveshare_relay")
    if given.faults:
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
