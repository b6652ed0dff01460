"""A virtual pack behind emulated instruments on loopback, addressed as if it were hardware."""

import json
import signal
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import tomli_w

from bench.config.bench import Bench
from bench.config.default_wiring import with_default_wiring
from bench.paths import write_atomically
from bench.virtual.mishaps import Mishaps
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, RelayContacts
from bench.virtual.roles import plants_of
from diagnosis import load_cell
from drivers import Clock, RealClock, SettingsError
from drivers.emulators import Emulator, Server, make_emulator
from recordings import InputError

_HEADING = "# Written by `packbench emulate`: these instruments answer for as long as it runs.\n"
_STATE_PERIOD_S = 0.05
_LOGGER_CHANNELS, _GATE_CHANNELS = 60, 16
# The emulated EA is a model with at least these ratings, or bigger if the pack needs it.
_LEAST_RATED_V, _LEAST_RATED_A = 80.0, 120.0


class EmulatedRig:
    """`bench` is a virtual one with its default wiring. `options` are the emulators', by role."""

    def __init__(
        self,
        bench: Bench,
        pack: VirtualPack,
        clock: Clock,
        options: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        if not (bench.logger and bench.relays):
            raise InputError(
                f"{bench.origin}: no instrument of ours is fast enough for a converter arm, so it "
                "cannot be emulated. Use `packbench run` on it directly."
            )
        _refuse_too_many_channels(bench)
        self._virtual, self.pack, self._server = bench, pack, Server()
        plants = plants_of(bench, pack)
        self.relays: RelayContacts = plants["relays"]
        self._gates: GateContacts | None = plants.get("gates")
        if self._gates:
            self._gates.switch(frozenset())  # The pull-downs hold every MOSFET open at power-up.
        self.emulators: dict[str, Emulator] = {}
        for role, table in bench.instruments().items():
            settings = {**self._ratings(table.driver), **(options or {}).get(role, {})}
            try:
                self.emulators[role] = make_emulator(table.driver, plants[role], clock, **settings)
            except SettingsError as error:
                raise InputError(f"{bench.origin}: {role}, driver: {error}") from None

    def __enter__(self) -> Self:
        contents = self._virtual.contents()
        for key in ("base", "simulation"):
            contents.pop(key, None)
        contents["pack"]["cell"] = str(self._virtual.cell_source())
        for role, emulator in self.emulators.items():
            contents[role]["port"] = self._server.add(emulator)
        self._server.__enter__()
        self.bench = Bench.load(contents, self._virtual.folder, self._virtual.origin)
        """The bench file of this rig, as hardware."""
        return self

    def __exit__(self, *_: object) -> None:
        self._server.__exit__()

    def truth(self) -> dict[str, Any]:
        with self._server.lock:
            tester: Any = self.emulators["tester"]
            truth = {
                "output_on": tester.output_on,
                "current_a": round(self.pack.true_current_a(), 4) + 0.0,
                "active_faults": [
                    relay.model_dump(include={"kind", "location", "size"})
                    for relay in self.relays.engaged
                ],
                "soc": self.pack.soc().round(6).tolist(),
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
    """One logger and one gate board serve the whole pack."""
    sensors, unit = bench.layout.voltage_sensors, "cells" if bench.gates else "modules"
    most, why = _LOGGER_CHANNELS // 2, f"2 of the logger's {_LOGGER_CHANNELS} channels"
    if bench.gates:
        most, why = _GATE_CHANNELS // 2, f"2 of the gate board's {_GATE_CHANNELS} pins"
    if sensors > most:
        raise InputError(
            f"{bench.origin}: pack, series: an emulated rig takes at most {most} {unit}, not "
            f"{sensors}, since each needs {why}. Use fewer, or run it with no emulators."
        )


def emulated_rig(
    bench: Bench, clock: Clock, soc: float = 0.8, seed: int = 0, **options: Any
) -> EmulatedRig:
    if bench.simulation is None:
        raise InputError(f"{bench.origin} is not virtual. Add a [simulation] table to emulate it.")
    cell = load_cell(bench.cell_source())
    pack = VirtualPack(bench.layout, cell, bench.simulation, clock, seed=seed, soc=soc)
    pack.terminals()  # Compiles the physics now, not while a driver waits for its first reply.
    return EmulatedRig(with_default_wiring(bench), pack, clock, options)


def serve_until_stopped(
    bench: Bench,
    bench_out: Path,
    state: Path,
    soc: float,
    seed: int,
    mishaps: Mishaps,
    tell: Callable[[str], None],
) -> None:
    for path in (state, bench_out):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
    if bench_out.is_file() and not _HEADING.encode().startswith(bench_out.read_bytes()[:40]):
        raise InputError(f"{bench_out} exists, and `emulate` did not write it. Give another name.")
    if state.is_file() and not b'{"output_on"'.startswith(state.read_bytes()[:12]):
        raise InputError(f"{state} exists, and is not a state file. Give another name.")
    stopping = threading.Event()
    with emulated_rig(bench, RealClock(), soc, seed) as rig:
        mishaps.prepare(rig.emulators, rig.relays)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        for path in (state, bench_out):
            path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(state, json.dumps(rig.truth()))
        write_atomically(bench_out, _HEADING + tomli_w.dumps(rig.bench.contents()))
        tell(f"Serving {bench.origin}: use --bench {bench_out}. Ctrl-C stops it.")
        while not stopping.wait(_STATE_PERIOD_S):
            mishaps.update(rig.emulators["tester"], time.monotonic())
            with suppress(PermissionError):  # On Windows, while someone is reading it.
                write_atomically(state, json.dumps(rig.truth()))
