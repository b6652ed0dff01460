"""A virtual pack behind emulated instruments on loopback, addressed as if it were hardware."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from bench.config.bench import Bench
from bench.config.default_wiring import with_default_wiring
from bench.config.instruments import RelaysTable
from bench.virtual.bms import EmulatedBms
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, PowerLeads, RelayContacts
from bench.virtual.roles import plants_of
from bench.virtual.socketcand import BmsServer
from diagnosis import load_cell
from drivers import Clock, RealClock, SettingsError
from drivers.emulators import Emulator, Server, make_emulator
from recordings import InputError

_OUTPUTS = ("tester", "load", "supply")
_MOST_MODULES, _MOST_GATED_CELLS = 480, 8
# The emulated EA is a model with at least these ratings, or bigger if the pack needs it.
_LEAST_RATED_V, _LEAST_RATED_A = 80.0, 120.0


class EmulatedRig:
    """Serves a virtual bench's instruments on loopback.

    `bench` is a virtual one with its default wiring. `options` are the emulators', by role.
    """

    def __init__(
        self,
        bench: Bench,
        pack: VirtualPack,
        clock: Clock,
        options: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        if bench.layout.circuit.modulated:
            raise InputError(
                f"{bench.origin}: no instrument of ours is fast enough for a converter arm, so it "
                "cannot be emulated. Use `packbench run` on it directly."
            )
        _refuse_too_many_channels(bench)
        self._virtual, self.pack, self._server = bench, pack, Server()
        assert bench.simulation
        self.leads = PowerLeads(pack, bool(bench.contactor()), bench.simulation.diode_v)
        self.plants = plants = plants_of(bench, pack, self.leads)
        self.boards: list[RelayContacts] = [plants[n] for n in bench.instruments_of(RelaysTable)]
        self._gates: GateContacts | None = plants.get("gates")
        if self._gates:
            self._gates.switch(frozenset())  # The pull-downs hold every MOSFET open at power-up.
        self.bms: EmulatedBms | None = None
        self._bms_server: BmsServer | None = None
        if bench.bms:
            self.bms = EmulatedBms(bench, pack, self.leads, clock, self._server.lock)
            if isinstance(clock, RealClock):  # A python-can client cannot follow a virtual clock.
                self._bms_server = BmsServer(self.bms)
        self.emulators: dict[str, Emulator] = {}
        for role, table in bench.instruments().items():
            settings = {**self._ratings(table.driver), **(options or {}).get(role, {})}
            try:
                self.emulators[role] = make_emulator(table.driver, plants[role], clock, **settings)
            except SettingsError as error:
                raise InputError(f"{bench.origin}: {role}, driver: {error}") from None

    def __enter__(self) -> Self:
        tables = {
            name: table.model_copy(update={"port": self._server.add(self.emulators[name])})
            for name, table in self._virtual.instruments().items()
        }
        contents = self._virtual.with_instruments(tables).contents()
        for key in ("base", "simulation"):
            contents.pop(key, None)
        if isinstance(cell := self._virtual.cell_source(), Path):
            contents["pack"]["cell"] = str(cell)
        if self._bms_server:
            del contents["bms"]["emulated"]
            contents["bms"] |= self._bms_server.__enter__().address
        else:
            contents.pop("bms", None)
        self._server.__enter__()
        self.bench = Bench.load(contents, self._virtual.folder, self._virtual.origin)
        """The bench file of this rig, as hardware."""
        return self

    def __exit__(self, *_: object) -> None:
        if self._bms_server:
            self._bms_server.__exit__()
        self._server.__exit__()

    def truth(self) -> dict[str, Any]:
        with self._server.lock:
            outputs: list[Any] = [e for n, e in self.emulators.items() if n in _OUTPUTS]
            truth = {
                "output_on": any(each.output_on for each in outputs),
                "current_a": round(self.pack.true_current_a(), 4) + 0.0,
                "active_faults": [
                    relay.model_dump(include={"kind", "location", "size"})
                    for board in self.boards
                    for relay in board.engaged
                ],
                "soc": self.pack.soc().round(6).tolist(),
            }
            truth |= {"contactor_closed": self.leads.closed} if self._virtual.contactor() else {}
            if server := self._bms_server:
                truth["bms"] = {
                    "contactor_closed": self.leads.bms_closed,
                    "frames_received": server.frames_received,
                    "fillers_sent": server.fillers_sent,
                }
            return truth | ({"gates_on": sorted(self._gates.on)} if self._gates else {})

    def _ratings(self, driver: str) -> dict[str, float]:
        if driver != "ea_psb10000":
            return {}
        cell, pack = load_cell(self._virtual.cell_source()), self._virtual.pack
        volts = max(_LEAST_RATED_V, 1.2 * cell.max_v * pack.series)
        amperes = max(_LEAST_RATED_A, cell.max_discharge_a * pack.parallel)
        return {"max_v": volts, "max_a": amperes, "max_w": volts * amperes}


def _refuse_too_many_channels(bench: Bench) -> None:
    most, unit, why = _MOST_MODULES, "modules", "ten loggers read"
    if bench.gates:
        most, unit, why = _MOST_GATED_CELLS, "cells", "one gate board can switch"
    if (sensors := bench.layout.voltage_sensors) > most:
        raise InputError(
            f"{bench.origin}: pack, series: an emulated rig takes at most {most} {unit}, which is "
            f"what {why}, not {sensors}. Use fewer, or run it with no emulators."
        )


def emulated_rig(
    bench: Bench, clock: Clock, soc: float = 0.8, seed: int = 0, **options: Any
) -> EmulatedRig:
    if bench.simulation is None:
        raise InputError(f"{bench.origin} is not virtual. Add a [simulation] table to emulate it.")
    cell = load_cell(bench.cell_source())
    pack = VirtualPack(bench.layout, cell, bench.simulation, clock, seed=seed, soc=soc)
    pack.terminals()  # Compiles the physics now, not while a driver waits for its first reply.
    return EmulatedRig(with_default_wiring(bench, over_wire=True), pack, clock, options)
