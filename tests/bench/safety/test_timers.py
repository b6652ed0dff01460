"""The timers that a run's safety leans on: upkeep in a full tick, and a script's silence."""

from types import SimpleNamespace

import pytest

from bench.control import commands
from bench.rig.upkeep import Upkeep
from drivers import VirtualClock


def test_a_job_that_never_fits_a_tick_is_still_done_well_within_a_pulse():
    def renew():
        done_s.append(clock.now())
        clock.sleep_until(clock.now() + 0.05)

    clock, done_s = VirtualClock(), []
    upkeep = Upkeep(clock, 0.1, [renew])
    for tick in range(1, 60):
        clock.sleep_until(tick * 0.1)
        upkeep.do_what_fits(clock.now() + 0.01)
    assert done_s == pytest.approx([0.1, 1.4, 2.7, 4.0, 5.3])


@pytest.mark.parametrize(("waited_s", "is_silent"), [(59.9, False), (60.1, True)])
def test_a_script_is_silent_after_silence_s(monkeypatch, waited_s, is_silent):
    clock = VirtualClock()
    monkeypatch.setattr(commands, "time", SimpleNamespace(monotonic=clock.now))
    link = commands.ScriptLink(print, silence_s=60)
    clock.sleep_until(waited_s)
    assert link.is_silent == is_silent
