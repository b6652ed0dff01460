from contextlib import ExitStack, closing

import pytest

from drivers import VirtualClock
from drivers.emulators import Server
from tests.drivers.plants import LIMITS, SMALL_LIMITS, Plant
from tests.drivers.rigs import ROLES, Rig, channels_of, driver_for, emulator_for


@pytest.fixture
def make_rig():
    """An unopened driver, and its emulator on loopback."""
    with ExitStack() as stack:
        server = stack.enter_context(Server())

        def make(name, clock=None, options=None, **settings):
            clock = clock or VirtualClock()
            plant = Plant(clock)
            emulator = emulator_for(name, plant, clock, **options or {})
            port = server.add(emulator)
            driver = stack.enter_context(closing(driver_for(name, port, clock, **settings)))
            return Rig(driver, emulator, plant, clock, port)

        yield make


@pytest.fixture
def running(make_rig):
    """The same, open and at work."""

    def make(name, *arguments, **settings):
        rig = make_rig(name, *arguments, **settings)
        rig.driver.open()
        if ROLES[name] == "tester":
            rig.driver.arm(LIMITS)
            rig.driver.output_on()
            rig.driver.set_current(-5.0)
        elif ROLES[name] in ("load", "supply"):
            rig.driver.arm(SMALL_LIMITS)
            rig.driver.sink(5.0) if ROLES[name] == "load" else rig.driver.source(1.0, 25.0)
            rig.driver.output_on()
        elif ROLES[name] == "logger":
            channels = channels_of(name)
            rig.plant.inputs = dict(zip((c.name for c in channels), (3.7, 0.05, 25), strict=True))
            rig.driver.start(channels, 1.0)
        return rig

    return make
