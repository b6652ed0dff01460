"""A load and a supply as one tester, in every pairing, against their emulators."""

from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers import InstrumentError, SupplyAndLoad, VirtualClock, contract
from drivers.emulators import Server, SharedTerminals
from tests.drivers.plants import SMALL_LIMITS, Plant
from tests.drivers.rigs import driver_for, emulator_for, named

DIODE_V = 0.4
PAIRS = [(load, supply) for load in named("load") for supply in named("supply")]
every_pair = pytest.mark.parametrize(("load", "supply"), PAIRS)
every_load = pytest.mark.parametrize("load", named("load"))


@contextmanager
def pair(load, supply, options=None, **settings):
    clock = VirtualClock()
    plant = Plant(clock)
    shared = SharedTerminals(plant, DIODE_V)
    emulators, drivers = {}, {"supply": None}
    with Server() as server, ExitStack() as stack:
        for role, name in (("load", load), ("supply", supply))[: 2 if supply else 1]:
            chosen = (options or {}).get(role, {})
            emulators[role] = emulator_for(name, getattr(shared, role), clock, **chosen)
            driver = driver_for(name, server.add(emulators[role]), clock, **settings)
            drivers[role] = stack.enter_context(closing(driver))
        tester = SupplyAndLoad(drivers["load"], drivers["supply"], clock)
        parts = {"plant": plant, "shared": shared, "drivers": drivers, "server": server}
        yield SimpleNamespace(tester=tester, clock=clock, **parts, **emulators)


@contextmanager
def switched_on(*arguments, **settings):
    with pair(*arguments, **settings) as rig:
        rig.tester.open()
        rig.tester.arm(SMALL_LIMITS)
        rig.tester.output_on()
        yield rig


def ticks(rig, count):
    for _ in range(count):
        rig.clock.sleep_until(rig.clock.now() + 1)
        reading = rig.tester.measure()
    return reading


def at_the_panel(rig, role, *commands):
    for command in commands:
        rig.clock.sleep_until(rig.clock.now() + 0.3)
        getattr(rig, role).respond(f"{command}\r\n".encode())
    rig.clock.sleep_until(rig.clock.now() + 0.3)


SWITCH_ON = {"load": ":INP ON", "supply": "OUTP CH1,ON"}


@pytest.mark.parametrize(("load", "supply"), PAIRS + [(load, None) for load in named("load")])
def test_the_contract(load, supply):
    with pair(load, supply) as rig:
        contract.check_tester(rig.tester, rig.clock, SMALL_LIMITS)
        assert rig.tester.can_charge == bool(supply)
        assert rig.shared.times_both_on == 0


@pytest.mark.parametrize(
    ("load", "supply", "options"),
    [
        ("rigol_dl3000", "rigol_dp800", {"load": {"serial": True}, "supply": {"serial": True}}),
        (
            "rigol_dl3000",
            "rigol_dp800",
            {"load": {"model": "DL3021"}, "supply": {"model": "DP811"}},
        ),
        ("siglent_sdl1000x", "siglent_spd", {"supply": {"model": "SPD3303X"}}),
    ],
)
def test_the_contract_on_other_models(load, supply, options):
    with pair(load, supply, options) as rig:
        contract.check_tester(rig.tester, rig.clock, SMALL_LIMITS)


@every_pair
def test_a_reversal_and_a_measurement_fit_their_share_of_the_shortest_period(load, supply):
    with switched_on(load, supply) as rig:
        assert rig.tester.shortest_period_s == 1
        for current_a, limit_v in ((-5, None), (2, 24), (-6, None), (3, 25), (0, None), (1, 24.5)):
            start_s = rig.clock.now()
            rig.tester.set_current(current_a, limit_v)
            rig.tester.measure()
            assert rig.clock.now() - start_s < 0.6
            assert rig.plant.current_a == current_a


@every_pair
def test_a_charge_yields_a_diodes_drop_short_of_its_limit(load, supply):
    with switched_on(load, supply) as rig:
        rig.tester.set_current(3, limit_v=23)
        assert ticks(rig, 2) == pytest.approx((22.3, 3, True, None, False))
        assert rig.tester.drop_v == pytest.approx(DIODE_V)
        rig.plant.open_circuit_v = 22.5
        assert ticks(rig, 2) == pytest.approx((23 - DIODE_V, 1, True, None, True))
        rig.tester.set_current(3, limit_v=22)
        assert ticks(rig, 1).voltage_limited and not rig.supply.output_on


@every_load
@pytest.mark.parametrize(("limit_v", "floor_v"), [(None, 18), (20, 20)])
def test_a_discharge_tapers_with_no_new_setpoint_and_recovers(load, limit_v, floor_v):
    with switched_on(load, None) as rig:
        rig.tester.set_current(-6, limit_v)
        assert not ticks(rig, 3).voltage_limited
        for room_v in (0.4, 0.1, -0.1):
            rig.plant.open_circuit_v = floor_v + room_v
            reading = ticks(rig, 5)
            assert reading.voltage_limited
            assert rig.plant.current_a == pytest.approx(min(0, -10 * room_v), abs=0.01)
        rig.plant.open_circuit_v = 22
        assert ticks(rig, 5) == pytest.approx((21.4, -6, True, None, False))


@pytest.mark.parametrize(
    ("load", "options", "stops"),
    [
        ("siglent_sdl1000x", {}, True),
        ("rigol_dl3000", {"von_latch": False}, True),
        ("rigol_dl3000", {}, False),
    ],
)
def test_von_ends_a_discharge_with_nobody_there_unless_it_is_latched(load, options, stops):
    with switched_on(load, None, {"load": options}) as rig:
        rig.tester.set_current(-6)
        rig.plant.open_circuit_v = SMALL_LIMITS.trip_min_v - 0.1
        assert (rig.plant.current_a == 0) == stops


@every_pair
@pytest.mark.parametrize(("role", "current_a"), [("load", -5), ("supply", 2)])
@pytest.mark.parametrize("reverses_first", [False, True])
def test_a_unit_that_went_off_is_a_trip_and_stays_off(
    load, supply, role, current_a, reverses_first
):
    with switched_on(load, supply) as rig:
        rig.tester.set_current(current_a)
        getattr(rig, role).set_fault("trip", times=1)
        if reverses_first:
            rig.tester.set_current(-current_a / 2)
        reading = rig.tester.measure()
        assert role in reading.trip and not reading.output_on
        rig.tester.set_current(current_a)
        with pytest.raises(InstrumentError, match="tripped"):
            rig.tester.output_on()
        assert not (rig.load.output_on or rig.supply.output_on)


@pytest.mark.parametrize(("role", "current_a"), [("supply", -5), ("load", 2)])
def test_a_unit_switched_on_at_its_panel_ends_both(role, current_a):
    with switched_on(*PAIRS[0]) as rig:
        rig.tester.set_current(current_a)
        at_the_panel(rig, role, SWITCH_ON[role])
        assert rig.shared.times_both_on == 1
        reading = rig.tester.measure()
        assert "switched on from elsewhere" in reading.trip and not reading.output_on
        assert not (rig.load.output_on or rig.supply.output_on)


@pytest.mark.parametrize(("stuck", "other"), [("load", "supply"), ("supply", "load")])
def test_both_are_switched_off_even_if_one_fails(stuck, other):
    with pair(*PAIRS[0]) as rig:
        rig.tester.open()
        for role, command in SWITCH_ON.items():
            at_the_panel(rig, role, command)
        getattr(rig, stuck).set_fault("rejected_setting")
        with pytest.raises(InstrumentError, match=f"^{stuck}: "):
            rig.tester.output_off()
        assert not getattr(rig, other).output_on


@every_pair
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"max_discharge_a": 15}, "load: .*past its rating"),
        ({"max_charge_a": 6}, "supply: .*refused or clamped"),
        ({"max_v": 33, "trip_max_v": 34}, "supply: .*refused or clamped"),
    ],
)
def test_limits_past_a_rating_are_refused_when_arming(load, supply, change, cause):
    with pair(load, supply) as rig:
        rig.tester.open()
        with pytest.raises(InstrumentError, match=cause):
            rig.tester.arm(replace(SMALL_LIMITS, **change))
        with pytest.raises(InstrumentError, match="not armed"):
            rig.tester.output_on()


@pytest.mark.parametrize(
    ("supply", "model", "role", "command", "cause"),
    [
        ("rigol_dp800", "DP832", "supply", ":DELAY ON", "delayer is running"),
        ("rigol_dp800", "DP832", "supply", ":TIMER ON", "timer is running"),
        ("siglent_spd", "SPD1305X", "supply", "TIMER CH1,ON", "timer is running"),
        ("siglent_spd", "SPD3303X", "supply", "OUTP:TRACK 1", "in series"),
        ("siglent_spd", "SPD1305X", "load", ":SHOR ON", "short circuit"),
    ],
)
def test_what_an_earlier_user_left_running_is_refused(supply, model, role, command, cause):
    with pair("siglent_sdl1000x", supply, {"supply": {"model": model}}) as rig:
        at_the_panel(rig, role, command)
        rig.tester.open()
        with pytest.raises(InstrumentError, match=cause):
            rig.tester.arm(SMALL_LIMITS)


def test_switching_on_waits_for_a_slow_load_to_see_a_pack_that_was_just_connected():
    with pair("rigol_dl3000", None) as rig:
        rig.plant.open_circuit_v = 0
        rig.tester.open()
        rig.tester.arm(SMALL_LIMITS)
        ticks(rig, 2)
        rig.plant.open_circuit_v = 22
        rig.tester.output_on()
        rig.tester.set_current(-5)
        assert rig.plant.current_a == -5


class Unreliable:
    """A port that loses chosen messages or their replies, and fails at once in place of a wait."""

    def __init__(self, port):
        self._port, self.losses = port, []
        self.is_serial, self.open, self.close = port.is_serial, port.open, port.close
        self.read, self.unread = port.read, port.unread

    def write(self, data):
        loss = self.losses.pop(0) if self.losses else None
        if loss in ("broken before", "dropped") and (loss != "dropped" or b"?" in data):
            raise ConnectionResetError
        if loss != "dropped":
            self._port.write(data)
        if loss == "broken after":
            raise ConnectionResetError


@every_pair
@pytest.mark.parametrize(("role", "current_a"), [("load", -3), ("supply", 3)])
def test_a_reversal_that_fails_at_any_message_never_has_both_on(load, supply, role, current_a):
    with switched_on(load, supply) as rig:
        link, failures = rig.drivers[role].link, 0
        link.port = Unreliable(link.port)
        for sent, loss in product(range(7), ("dropped", "broken before")):
            rig.tester.set_current(current_a)
            link.port.losses = [*[None] * sent, loss]
            try:
                rig.tester.set_current(-current_a)
            except InstrumentError:
                failures += 1
            link.port.losses = []
            rig.clock.sleep_until(rig.clock.now() + 1)
        assert failures and rig.shared.times_both_on == 0


ROLES = st.sampled_from(["load", "supply"])
LOSSES = st.sampled_from(["dropped", "broken before", "broken after"])
FAULTS = st.sampled_from(["garbled_reply", "rejected_setting", "idle_disconnect", "trip"])
UPSETS = st.one_of(
    st.tuples(st.just("lose"), ROLES, st.integers(0, 7), LOSSES),
    st.tuples(st.just("fault"), ROLES, FAULTS, st.integers(1, 3)),
    st.tuples(st.just("panel"), ROLES),
)
CALLS = st.sampled_from([None, None, None, "measure", "output_off", "open", "arm"])
SETPOINTS = st.tuples(st.sampled_from([-6, 3, 0, -1, 1]), st.sampled_from([None, 23, 21.8]))


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(PAIRS),
    st.sets(ROLES),
    st.lists(st.tuples(UPSETS, CALLS, SETPOINTS), min_size=20, max_size=25),
)
def test_no_sequence_has_both_on(names, found_on, rounds):
    def attempt(call, *arguments):
        with suppress(InstrumentError):
            getattr(rig.tester, call)(*([SMALL_LIMITS] if call == "arm" else arguments))
            return True
        return False

    with pair(*names, timeout_s=0.05) as rig:
        for driver in rig.drivers.values():
            driver.link.port = Unreliable(driver.link.port)
        for role in sorted(found_on):
            at_the_panel(rig, role, SWITCH_ON[role])
        rig.shared.times_both_on, is_on = 0, False
        attempt("open")
        for (upset, role, *how), call, setpoint in rounds:
            # Most rounds find it on, as only then can anything go wrong.
            is_on = is_on or (attempt("arm") and attempt("output_on"))
            for station in rig.server._stations:  # A command whose link broke may be on its way.
                station._hear_what_was_sent()
            rig.clock.sleep_until(rig.clock.now() + 0.3)
            if upset == "lose":
                rig.drivers[role].link.port.losses = [*[None] * how[0], how[1]]
            elif upset == "fault":
                getattr(rig, role).set_fault(*how)
            elif not (rig.load.output_on or rig.supply.output_on):
                # Only from rest, or it would be the person who had switched both on.
                at_the_panel(rig, role, SWITCH_ON[role])
            if call:
                attempt(call)
            attempt("set_current", *setpoint)
            is_on = is_on and call not in ("output_off", "arm") and "trip" not in how
            assert rig.shared.times_both_on == 0
