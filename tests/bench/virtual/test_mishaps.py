import pytest

from bench.virtual.mishaps import Mishaps
from packbench import InputError
from tests.bench.wired import SHORTED, wired


def staged(rig, *options):
    mishaps = Mishaps.parse(*options)
    mishaps.prepare(rig.emulated)
    return lambda: mishaps.update(rig.emulated, rig.clock.now())


def test_a_staged_trip_comes_once():
    with wired() as rig:
        update = staged(rig, 5, [], [])
        recording = rig.aborted(SHORTED, dict.fromkeys(range(40), update))
        assert "tripped" in recording.reason and len(recording.signals) in (7, 8)


def test_a_welded_relay_outlives_its_release_and_the_run_says_so():
    with wired() as rig:
        staged(rig, None, [1], [])
        assert not rig.truth()["active_faults"]
        assert "WELDED" in rig.aborted(SHORTED).reason and rig.truth()["active_faults"]


def test_a_slow_link_is_found_before_the_run():
    with wired() as rig:
        staged(rig, None, [], ["logger=0.8"])
        with pytest.raises(InputError, match="cannot keep 1 s"):
            rig.run(SHORTED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (([], ["loger=1"]), "Did you mean logger"),
        (([], ["logger"]), "logger=0.4"),
        (([8], []), "relay 8"),
    ],
)
def test_a_mishap_that_cannot_be_staged_is_refused(options, message):
    with wired() as rig, pytest.raises(InputError, match=message):
        staged(rig, None, *options)
