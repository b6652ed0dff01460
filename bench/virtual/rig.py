"""A rig with a virtual pack behind it: called in process, or reached over the wire."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench.config.bench import Bench, role_of
from bench.config.instruments import RelaysTable, TesterTable
from bench.planning.plan import Plan
from bench.rig.rig import Rig, hardware_rig
from bench.virtual.bms import EmulatedBms
from bench.virtual.pack import VirtualPack
from bench.virtual.plant import PowerLeads
from bench.virtual.roles import VIRTUAL_ROLES, plants_of
from drivers import VirtualClock

ROOM_C = 25.0


@contextmanager
def virtual_rig(plan: Plan, seed: int, speed: float | None, over_wire: bool) -> Iterator[Rig]:
    bench, experiment, clock = plan.bench, plan.experiment, VirtualClock(speed)
    assert bench.simulation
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
            yield Rig(bench, clock, instruments, pack, emulated_bms=emulated.bms)
        return
    bench, direct = _in_process(plan), {}
    leads = PowerLeads(pack, has_contactor=False)
    plants = plants_of(bench, pack, leads)
    bms = EmulatedBms(bench, pack, leads, clock) if bench.bms else None
    for name, table in bench.instruments().items():
        make = VIRTUAL_ROLES[role_of(name)].in_process
        assert make
        direct[name] = make(plants[name], table, clock)
    yield Rig(bench, clock, direct, pack, in_process=True, emulated_bms=bms)


def _in_process(plan: Plan) -> Bench:
    """One tester stands for a supply and a load, and the relays are those that the faults need."""
    tables = plan.bench.instruments()
    tables = {n: t for n, t in tables.items() if role_of(n) not in ("load", "supply", "relays")}
    tables.setdefault("tester", TesterTable(driver=""))
    if wired := tuple({episode.relay: None for episode in plan.episodes if episode.relay}):
        tables["relays"] = RelaysTable.model_construct(driver="", faults=wired)
    return plan.bench.with_instruments(tables)
