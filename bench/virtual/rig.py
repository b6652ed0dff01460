"""A rig with a virtual pack behind it: called in process, or reached over the wire."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bench.control.rig import Rig, hardware_rig
from bench.planning.plan import Plan
from bench.virtual.instruments import (
    VirtualChamber,
    VirtualGateBoard,
    VirtualLogger,
    VirtualTester,
)
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import GateContacts, SenseLeads
from drivers.clock import VirtualClock

ROOM_C = 25.0


@contextmanager
def virtual_rig(plan: Plan, seed: int, speed: float | None, over_wire: bool) -> Iterator[Rig]:
    bench, experiment, clock = plan.bench, plan.experiment, VirtualClock(speed)
    assert bench.simulation and bench.logger
    pack = VirtualPack(
        plan.layout,
        plan.cell,
        bench.simulation,
        clock,
        seed=seed,
        soc=experiment.soc if len(experiment.soc) > 1 else experiment.soc[0],
        temperature_c=ROOM_C if experiment.chamber_c is None else experiment.chamber_c,
    )
    if over_wire:
        from bench.virtual.emulation import EmulatedRig

        with EmulatedRig(bench, pack, clock) as emulated:
            instruments = hardware_rig(emulated.bench, clock).instruments
            yield Rig(bench, clock, instruments, pack)
        return
    direct: dict[str, Any] = {
        "tester": VirtualTester(pack),
        "logger": VirtualLogger(SenseLeads(pack, bench.logger)),
        "chamber": VirtualChamber(pack),
    }
    if gates := bench.gates:
        channels = max(gates.active_channels + gates.bypass_channels)
        direct["gates"] = VirtualGateBoard(GateContacts(pack, gates), channels)
    yield Rig(bench, clock, direct, pack)
