"""Holding fault relays, so that a short ends by itself if nobody is left to end it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from bench.config.instruments import Relay
from bench.control.log import RunLog
from bench.errors import Abort
from bench.rig.rig import Rig, error_context
from drivers import Clock, InstrumentError, LinkError, PulsingBoard, SwitchBoard
from recordings import FAULT_KINDS

BRIEF_PULSE_S = 4.0
_TEST_PULSE_S = 0.9
# A pulse that ends this close to its fault's end is not fired again.
_NEARLY_OVER_S = 0.5


class Hold(Enum):
    """How shorts and leaks are held on this bench. Each value is what the operator is told."""

    RENEWED = f"shorts are held by renewed {BRIEF_PULSE_S:g} s pulses, tested on the spare relay"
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


def find_hold(rig: Rig) -> Hold:
    """Try on the spare relay whether a second pulse restarts the first, and `off` ends one."""
    board, spare = rig.relays, rig.bench.relays and rig.bench.relays.spare_channel
    if not isinstance(board, PulsingBoard):
        return Hold.LATCHED
    if not spare:
        return Hold.UNTESTED
    with error_context("relays"):
        renews = _second_pulse_restarts(board, spare, rig.clock)
        if not _off_ends_a_pulse(board, spare, rig.clock):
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


@dataclass
class _Held:
    hold: Hold
    end_s: float | None
    sent_s: float | None = None
    was_on: bool = False


class FaultRelays:
    """Knows which relays should be on, and brings the board to that from what it reports."""

    def __init__(
        self, board: SwitchBoard, hold: Hold, log: RunLog, run_end_s: Callable[[], float]
    ) -> None:
        self._board = board
        self._hold = hold
        self._log = log
        self._run_end_s = run_end_s
        self._held: dict[int, _Held] = {}
        self._releasing: set[int] = set()
        self.in_step = True

    def engage(self, relay: Relay, end_s: float | None) -> None:
        # Only a resistor across a cell goes on drawing current once the tester is off.
        hold = self._hold if FAULT_KINDS[relay.kind].across else Hold.LATCHED
        self._held[relay.channel] = _Held(hold, end_s)
        self.in_step = False

    def release(self, relay: Relay) -> None:
        del self._held[relay.channel]
        self._releasing.add(relay.channel)
        self.in_step = False

    def on_since_s(self, relay: Relay) -> float | None:
        """When a held relay was sent its command, once the board has shown it to be on."""
        held = self._held[relay.channel]
        return held.sent_s if held.was_on else None

    def is_releasing(self, relay: Relay) -> bool:
        """Whether the board has yet to show that it is off."""
        return relay.channel in self._releasing

    def synchronise(self) -> None:
        """Read the board, and switch what differs. So after a lost reply nothing is resent."""
        self.in_step = False
        on = self._board.read()
        for channel in on - self._held.keys():
            if channel not in self._releasing:
                raise Abort(f"relays: relay {channel} is on, and this run did not switch it on")
            self._board.set(channel, False)
        self._releasing.clear()
        for channel, held in self._held.items():
            if channel not in on or held.sent_s is None:
                self._switch_on(channel, held, dropped=held.was_on)
            held.was_on = True
        self.in_step = True

    def renew_pulses(self) -> None:
        for channel, held in self._held.items():
            if held.hold is Hold.RENEWED and held.was_on:
                self._switch_on(channel, held, dropped=False)

    def _switch_on(self, channel: int, held: _Held, dropped: bool) -> None:
        left_s = (self._run_end_s() if held.end_s is None else held.end_s) - self._log.now_s()
        if dropped and held.end_s is not None and left_s < _NEARLY_OVER_S:
            return
        if dropped:
            self._log.warn("relay", f"relay {channel} had dropped out, and is switched on again")
        if not held.was_on:
            held.sent_s = self._log.now_s()
        if held.hold is Hold.LATCHED or not isinstance(self._board, PulsingBoard):
            self._board.set(channel, True)
        elif held.hold is Hold.RENEWED:
            self._board.pulse(channel, BRIEF_PULSE_S)
        else:
            shortest_s = BRIEF_PULSE_S if held.end_s is None else 0.1
            length_s = math.floor(min(left_s, self._board.max_pulse_s) * 10) / 10
            self._board.pulse(channel, max(length_s, shortest_s))
