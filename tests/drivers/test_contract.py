"""Our drivers keep the contract, and the contract catches drivers that do not."""

import math
import os

import pytest

from drivers import Scan, contract
from tests.drivers.plants import LIMITS
from tests.drivers.rigs import ROLES, address_of, as_pty, channels_of, driver_for


def check(name, rig):
    driver, plant, clock = rig.driver, rig.plant, rig.clock
    match ROLES[name]:
        case "tester":
            contract.check_tester(driver, clock, LIMITS)
        case "logger":
            channels = channels_of(name)
            names = [channel.name for channel in channels]
            contract.check_logger(
                driver, clock, channels, lambda v: plant.inputs.update(zip(names, v, strict=True))
            )
        case "board":
            contract.check_board(driver, clock, lambda: plant.on)
        case "chamber":
            contract.check_chamber(driver, lambda: plant.target_c, plant.air)


@pytest.mark.parametrize("name", [n for n in ROLES if ROLES[n] not in ("load", "supply")])
def test_over_its_usual_port(make_rig, name):
    check(name, make_rig(name))


@pytest.mark.parametrize("name", ["ea_psb10000", "watlow_f4t"])
def test_by_host_and_port(make_rig, name):
    rig = make_rig(name)
    check(
        name,
        rig._replace(driver=driver_for(name, "{}:{}".format(*address_of(rig.port)), rig.clock)),
    )


@pytest.mark.skipif(os.name != "posix", reason="needs a pty")
@pytest.mark.parametrize("form", ["{}", "ASRL{}::INSTR"])
@pytest.mark.parametrize("name", ["keysight_34970a", "waveshare_relay", "numato_gpio"])
def test_over_a_serial_device(make_rig, name, form):
    rig = make_rig(name)
    with as_pty(rig.port) as device:
        check(name, rig._replace(driver=driver_for(name, form.format(device), rig.clock)))


@pytest.mark.parametrize("channels", [2, 4, 16, 32, 64])
def test_numato_relay_boards_of_each_size(make_rig, channels):
    check(
        "numato_relay", make_rig("numato_relay", options={"channels": channels}, channels=channels)
    )


@pytest.mark.parametrize(
    ("name", "options", "settings"),
    [
        ("waveshare_relay", {"channels": 32, "address": 7}, {"channels": 32, "address": 7}),
        ("espec", {"address": 3, "serial": True}, {"address": 3}),
        ("watlow_f4t", {"fahrenheit": False, "start_event": 2}, {"start_event": 2}),
        ("keysight_34970a", {"serial": False}, {"nplc": 0.2}),
        ("keysight_daq970a", {"cards": ["DAQM902A"] * 2, "first_slot": 100}, {"timeout_s": 0.5}),
        (
            "labjack_t7",
            {"channels": 23, "active_low": False},
            {"channels": 23, "active_low": False},
        ),
        ("hioki_lr8450", {}, {"temperature_range_c": 2000}),
    ],
)
def test_other_models(make_rig, name, options, settings):
    check(name, make_rig(name, options=options, **settings))


def without_nan(scan):
    return Scan([0.0 if math.isnan(value) else value for value in scan.values], {})


@pytest.mark.parametrize(
    ("name", "method", "spoil", "promise"),
    [
        ("itech_it6000c", "set_current", lambda real, a, **k: real(-a, **k), "positive on charge"),
        ("itech_it6000c", "set_current", lambda real, a, **k: real(a), "yields at limit_v"),
        ("itech_it6000c", "output_off", lambda real: None, "switches off"),
        ("hioki_lr8450", "scan", lambda real: without_nan(real()), "broken lead"),
        ("numato_relay", "write", lambda real, on: on and real(on), "releases all"),
        ("espec", "temperature_c", lambda real: real() * 1.8 + 32, "Celsius"),
    ],
)
def test_a_broken_promise_is_named(make_rig, name, method, spoil, promise):
    rig = make_rig(name)
    real = getattr(rig.driver, method)
    if method == "output_off":
        rig.driver.open()
        real()
    setattr(rig.driver, method, lambda *a, **k: spoil(real, *a, **k))
    with pytest.raises(AssertionError, match=promise):
        check(name, rig)
