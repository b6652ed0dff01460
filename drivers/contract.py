"""What every driver must do, as checks that its author can run from any test.

Each takes an unopened driver, switches it on and off, and raises `AssertionError` at the first
broken promise. Use an emulator or a harmless load: never cells, and never wired fault relays.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.errors import InstrumentError
from drivers.replay import replay_self_test, replaying
from drivers.roles import (
    Chamber,
    Channel,
    Logger,
    PulsingBoard,
    SwitchBoard,
    Tester,
    TesterLimits,
    WatchdogBoard,
    lacking,
)
from packbench.errors import describe_bug

__all__ = [
    "check_board",
    "check_chamber",
    "check_logger",
    "check_tester",
    "replay_self_test",
    "replaying",
]

_SETTLE_S = 0.3
_near = partial(math.isclose, rel_tol=0.01)


def check_tester(tester: Any, clock: Clock, limits: TesterLimits) -> None:
    """Check a tester. Check a load, or a supply with a load, as a `SupplyAndLoad`.

    Its terminals need a voltage well inside the limits, and must take half their currents.
    """
    with _opened(tester, Tester):
        try:
            tester.output_off()
            _require(not tester.measure().output_on, "output_off works straight after open")
            _require_refusal(tester.output_on, "output_on before arm")
            tester.arm(limits)
            _require(not tester.measure().output_on, "arm leaves the output off")
            tester.output_on()
            _check_currents(tester, clock, limits)
            _reopen(tester)
            _require(tester.measure().output_on, "open changes no output")
        finally:
            tester.output_off()
        _require(not tester.measure().output_on, "output_off switches off")
        if getattr(tester, "has_watchdog", True):
            _check_watchdog(tester, clock, limits)


def _check_currents(tester: Tester, clock: Clock, limits: TesterLimits) -> None:
    tolerance_a = 0.05 * min(limits.max_charge_a, limits.max_discharge_a)
    settle_s = _SETTLE_S + getattr(tester, "reading_age_s", 0.0)
    can_charge = getattr(tester, "can_charge", True)
    for setpoint_a in (limits.max_charge_a / 2, -limits.max_discharge_a / 2, 0.0):
        tester.set_current(setpoint_a)
        _wait(clock, settle_s)
        current_a = setpoint_a if can_charge else min(setpoint_a, 0.0)
        reading = tester.measure()
        _require(reading.output_on and not reading.trip, "a healthy tester is on, with no trip")
        _require(
            abs(reading.current_a - current_a) <= tolerance_a,
            f"{current_a:g} A is measured when it is set, positive on charge, not {reading}",
        )
    tester.set_current(limits.max_charge_a / 2, limit_v=reading.voltage_v)
    _wait(clock, settle_s)
    _require(tester.measure().current_a < limits.max_charge_a / 4, "a charge yields at limit_v")
    tester.set_current(0.0)
    too_large_a = 2 * limits.max_charge_a if can_charge else -2 * limits.max_discharge_a
    _require_refusal(lambda: tester.set_current(too_large_a), "too large a current")
    _require_refusal(lambda: tester.set_current(math.nan), "a current that is not a number")


def _check_watchdog(tester: Tester, clock: Clock, limits: TesterLimits) -> None:
    try:
        tester.arm(limits)
        tester.output_on()
        _wait(clock, limits.watchdog_s + 1)
        _require(not tester.measure().output_on, "silence for watchdog_s switches the output off")
    finally:
        tester.output_off()


def check_logger(
    logger: Any,
    clock: Clock,
    channels: Sequence[Channel],
    apply: Callable[[Sequence[float]], object],
) -> None:
    """Check a logger.

    `apply` puts these values on the channels; NaN stands for a broken lead.
    """
    with _opened(logger, Logger):
        smuggling = [replace(channels[0], name=f"{channels[0].name};*RST")]
        _require_refusal(lambda: logger.start(smuggling, 1.0), "a command in a channel's name")
        logger.start(channels, 1.0)
        spans = [c.range_v if c.quantity == "voltage" else 60.0 for c in channels]
        for share in (0.4, 0.2):
            applied = [span * share * (1 + i / len(spans)) for i, span in enumerate(spans)]
            apply(applied)
            _wait(clock, _SETTLE_S)
            scan = logger.scan()
            _require(len(scan.values) == len(channels), "a scan has a value for each channel")
            _require(
                not scan.invalid and all(map(_near, scan.values, applied)),
                f"a scan is fresh and in the channels' order: {applied} was read as {scan}",
            )
        apply([*applied[:-1], math.nan])
        _wait(clock, _SETTLE_S)
        scan, last = logger.scan(), len(channels) - 1
        _require(
            math.isnan(scan.values[last]) and list(scan.invalid) == [last],
            f"a broken lead gives NaN and a reason, not {scan}",
        )
        logger.stop()


def check_board(board: Any, clock: Clock, contacts: Callable[[], frozenset[int]]) -> None:
    """Check a switch board, with its pulses or its watchdog.

    `contacts` tells which channels are really on.
    """

    def require_on(channels: set[int], promise: str) -> None:
        _require(contacts() == channels, f"{promise}: {channels} were due, not {set(contacts())}")
        _require(board.read() == channels, "read tells which channels are on")

    with _opened(board, SwitchBoard):
        last = board.channels
        try:
            board.write([1])
            require_on({1}, "write works straight after open, and channels count from 1")
            board.set(last, True)
            require_on({1, last}, "set leaves the other channels alone")
            _reopen(board)
            require_on({1, last}, "open changes no output")
            for channel in (0, last + 1):
                _require_refusal(partial(board.set, channel, True), f"channel {channel}")
            board.set(last, False)
            require_on({1} - {last}, "set switches off")
            board.write([last])
            require_on({last}, "write switches the other channels off")
            if isinstance(board, PulsingBoard):
                board.pulse(1, 1.0)
                require_on({1, last}, "a pulse switches on")
                _wait(clock, 1.0 + _SETTLE_S)
                require_on({last} - {1}, "a pulse ends by itself")
                board.pulse(1, 1.0)
            if isinstance(board, WatchdogBoard):
                _check_board_watchdog(board, clock, require_on)
        finally:
            board.write(())
        require_on(set(), "writing no channel releases all, even during a pulse")


def _check_board_watchdog(
    board: WatchdogBoard, clock: Clock, require_on: Callable[[set[int], str], None]
) -> None:
    board.start_watchdog(2.0)
    board.write([1])
    for _ in range(3):
        _wait(clock, 1.0)
        board.feed_watchdog()
    require_on({1}, "a channel stays on while the watchdog is fed")
    for _ in range(2):
        _wait(clock, 1.0 + _SETTLE_S)
        board.read()
    require_on(set(), "every channel goes off unless the watchdog is fed, and a read does not")
    _require_refusal(board.feed_watchdog, "a feed after a channel has dropped")
    _require_refusal(lambda: board.write([1]), "switching on a channel that has dropped")
    require_on(set(), "a channel that has dropped stays off")


def check_chamber(chamber: Any, target: Callable[[], float | None], air_c: float) -> None:
    """Check a chamber.

    `target` tells what the running chamber really aims at; its air is at `air_c`.
    """
    with _opened(chamber, Chamber):
        _require(abs(chamber.temperature_c() - air_c) < 0.5, "the air is measured in Celsius")
        for wanted_c in (-10.0, 25.0):
            chamber.set_temperature(wanted_c)
            found_c = target()
            _require(
                found_c is not None and abs(found_c - wanted_c) < 0.1,
                f"set_temperature starts the chamber, towards {wanted_c:g} C, not {found_c}",
            )
        _require_refusal(lambda: chamber.set_temperature(math.nan), "a target that is no number")


@contextmanager
def _opened(driver: Any, role: type) -> Iterator[None]:
    missing = lacking(driver, role)
    _require(not missing, f"it has every method of a {role.__name__} ({missing} is lacking)")
    driver.close()
    try:
        identity = driver.open()
        _require(isinstance(identity, str) and identity, "open returns the identity")
        yield
    finally:
        driver.close()
        driver.close()


def _reopen(driver: Any) -> None:
    driver.close()
    driver.open()


def _wait(clock: Clock, duration_s: float) -> None:
    clock.sleep_until(clock.now() + duration_s)


def _require(kept: object, promise: str) -> None:
    if not kept:
        raise AssertionError(f"The driver breaks this promise of its contract: {promise}.")


def _require_refusal(call: Callable[[], object], what: str) -> None:
    try:
        call()
    except InstrumentError:
        return
    except Exception as error:
        _require(False, f"it raises InstrumentError at {what}, not {describe_bug(error)}")
    _require(False, f"it raises InstrumentError at {what}")
