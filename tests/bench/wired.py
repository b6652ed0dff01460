"""Runs through the real drivers and emulators, on a virtual clock, that a test can meddle with."""

from contextlib import contextmanager

import pytest

import bench
from bench.config.default_wiring import with_default_wiring
from bench.control.executive import Executive, RunOptions
from bench.planning.checks import make_plan
from bench.rig.rig import Rig, hardware_rig
from bench.safety.stopping import StopFlag
from bench.virtual.emulation import emulated_rig
from drivers import VirtualClock
from tests.bench.rigs import SHORT

LOAD = {"profile": "dst", "peak_a": 10, "duration_s": 40}
SHORTED = {"step": [LOAD], "fault": [SHORT | {"start_s": 12, "end_s": 30}]}
SWITCHED = {
    "step": [LOAD | {"duration_s": 20}, {"current_a": -2, "duration_s": 20, "switches": "AOA-BBB"}]
}


class Wired:
    def __init__(self, virtual, emulated, clock):
        self.bench, self.emulated, self.clock = virtual, emulated, clock
        self.emulators, self.truth = emulated.emulators, emulated.truth
        self.stop = StopFlag()

    def rig(self):
        self.drivers = hardware_rig(self.emulated.bench, self.clock).instruments
        return Rig(self.bench, self.clock, self.drivers, self.emulated.pack)

    def strike(self, role, switch, times=None, timeout_s=0.02):
        """What to do to make an instrument misbehave. From then on, timeouts are kept short."""

        def misbehave():
            self.drivers[role].link.timeout_s = timeout_s
            self.emulators[role].set_fault(switch, times)

        return misbehave

    def stall(self, seconds):
        """What to do to hold the control loop up."""
        return lambda: self.clock.sleep_until(self.clock.now() + seconds)

    def run(self, experiment, at=None, out=None):
        """`at` maps a time to what then happens."""
        due = dict(at or {})

        def meddle(sample):
            for time_s in [time_s for time_s in due if time_s <= sample.time_s]:
                due.pop(time_s)()

        plan = make_plan(bench.load_experiment(experiment), self.bench, over_wire=True)
        options = RunOptions(out, on_sample=meddle, over_wire=True, stop=self.stop)
        return Executive(plan, self.rig(), options).execute().checked().recording()

    def aborted(self, experiment, at=None):
        with pytest.raises(bench.RunAborted) as stopped:
            self.run(experiment, at)
        return stopped.value.recording

    def is_safe(self):
        return not (self.truth()["output_on"] or self.truth()["active_faults"])


@contextmanager
def wired(tables=None, base="virtual-2p6s", **options):
    virtual = with_default_wiring(bench.load_bench({"base": base, **(tables or {})}), True)
    with emulated_rig(virtual, clock := VirtualClock(), **options) as emulated:
        yield Wired(virtual, emulated, clock)


def messages(recording, kind):
    return [event.message for event in recording.events if event.kind == kind]
