"""A rig with a virtual pack behind it: called in process, or reached over the wire."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench.config.bench import Bench
from bench.config.instruments import RelaysTable
from bench.planning.plan import Plan
from bench.rig.rig import Rig, hardware_rig
from bench.virtual.pack import VirtualPack
from bench.virtual.roles import VIRTUAL_ROLES, plants_of
from drivers import VirtualClock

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
    bench = _with_relays_for(plan)
    tables, plants = bench.instruments(), plants_of(bench, pack)
    direct = {n: VIRTUAL_ROLES[n].in_process(plants[n], tables[n], clock) for n in tables}
    yield Rig(bench, clock, direct, pack, in_process=True)


def _with_relays_for(plan: Plan) -> Bench:
    """In process, the relays are just those that the plan's faults need."""
    wired = tuple({episode.relay: None for episode in plan.episodes if episode.relay})
    relays = RelaysTable.model_construct(driver="", faults=wired) if wired else None
    return plan.bench.model_copy(update={"relays": relays})
