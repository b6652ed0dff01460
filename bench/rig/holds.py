"""How a relay board holds what must end by itself if nobody is left to end it."""

from enum import Enum

from bench.config.instruments import RelaysTable
from bench.rig.rig import Rig, error_context
from drivers import Clock, InstrumentError, LinkError, PulsingBoard, SwitchBoard, WatchdogBoard

BRIEF_PULSE_S = 4.0
CONTACTOR_S = 0.2
"""The time that a contactor is given to move."""
_TEST_PULSE_S = 0.9


class Hold(Enum):
    """How shorts and leaks are held on this bench. Each value is what the operator is told."""

    RENEWED = f"shorts are held by renewed {BRIEF_PULSE_S:g} s pulses, tested on the spare relay"
    WATCHDOG = f"relays are held under the board's own {BRIEF_PULSE_S:g} s watchdog"
    UNTESTED = (
        "pulse renewal was not tested, as [relays] has no spare_channel, so a short is held by "
        "one pulse of the fault's length"
    )
    NOT_RENEWABLE = (
        "pulse renewal failed on the spare relay, so a short is held by one pulse of the "
        "fault's length"
    )
    LATCHED = (
        "the relay board has no timed pulse that can be cancelled, so a short is latched: it "
        "stays closed if both the controller and its guardian die"
    )


def find_hold(rig: Rig, name: str) -> Hold:
    """Find how this board can hold a relay. Raise if it cannot be trusted with its contactor."""
    table = rig.bench.instruments_of(RelaysTable)[name]
    with error_context(name):
        hold = _try_out(rig.relays[name], table.spare_channel, rig.clock)
        if table.contactor_channel and hold not in (Hold.RENEWED, Hold.WATCHDOG):
            raise InstrumentError(
                f"the contactor would not be fail-safe: {hold.value.partition(', so')[0]}. It "
                "needs pulses that renew, tested on a spare_channel, or a board with a watchdog."
            )
    return hold


def close_briefly(board: SwitchBoard, channel: int) -> None:
    """Switch a relay on so that the board itself ends that, unless it is done again in time."""
    if isinstance(board, WatchdogBoard):
        board.start_watchdog(BRIEF_PULSE_S)
        board.set(channel, True)
    elif isinstance(board, PulsingBoard):
        board.pulse(channel, BRIEF_PULSE_S)
    else:
        raise InstrumentError("this board has no timed pulse or watchdog, to hold a contactor by.")


def _try_out(board: SwitchBoard, spare: int | None, clock: Clock) -> Hold:
    """Try on the spare relay whether a second pulse restarts the first, and `off` ends one."""
    if isinstance(board, WatchdogBoard):
        return Hold.WATCHDOG
    if not isinstance(board, PulsingBoard):
        return Hold.LATCHED
    if not spare:
        return Hold.UNTESTED
    renews = _second_pulse_restarts(board, spare, clock)
    if not _off_ends_a_pulse(board, spare, clock):
        return Hold.LATCHED
    return Hold.RENEWED if renews else Hold.NOT_RENEWABLE


def _second_pulse_restarts(board: PulsingBoard, spare: int, clock: Clock) -> bool:
    board.pulse(spare, _TEST_PULSE_S)
    first_s = clock.now()
    clock.sleep_until(first_s + 0.6 * _TEST_PULSE_S)
    board.pulse(spare, _TEST_PULSE_S)
    second_s = clock.now()
    clock.sleep_until(first_s + 1.2 * _TEST_PULSE_S)
    outlasted_the_first = spare in board.read()
    clock.sleep_until(second_s + 1.2 * _TEST_PULSE_S)
    return outlasted_the_first and spare not in board.read()


def _off_ends_a_pulse(board: PulsingBoard, spare: int, clock: Clock) -> bool:
    board.pulse(spare, _TEST_PULSE_S)
    try:
        board.set(spare, False)
    except LinkError:
        raise
    except InstrumentError:
        clock.sleep_until(clock.now() + 1.2 * _TEST_PULSE_S)
        return False
    return True
