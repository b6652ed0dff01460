"""Holding relays, so that a short or the current ends by itself if nobody is left to end it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bench.config.instruments import Relay
from bench.control.log import RunLog
from bench.errors import Abort
from bench.rig.holds import BRIEF_PULSE_S, Hold, close_briefly
from drivers import PulsingBoard, SwitchBoard, WatchdogBoard
from recordings import FAULT_KINDS

# A pulse that ends this close to its fault's end is not fired again.
_NEARLY_OVER_S = 0.5


@dataclass
class _Held:
    hold: Hold
    end_s: float | None
    sent_s: float | None = None
    was_on: bool = False
    is_contactor: bool = False


class FaultRelays:
    """Knows which relays should be on, and brings the board to that from what it reports."""

    def __init__(
        self, name: str, board: SwitchBoard, hold: Hold, log: RunLog, run_end_s: Callable[[], float]
    ) -> None:
        self._name, self._board = name, board
        self._hold, self._has_watchdog = hold, isinstance(board, WatchdogBoard)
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

    def close_contactor(self, channel: int) -> None:
        """Close it, and keep it so from now on. Only while no current is asked for."""
        close_briefly(self._board, channel)
        self._held[channel] = _Held(self._hold, None, 0.0, was_on=True, is_contactor=True)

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

    def synchronise(self, read: Callable[[], frozenset[int]] | None = None) -> None:
        """Read the board, and switch what differs. So after a lost reply nothing is resent."""
        self.in_step = False
        on = (read or self._board.read)()
        for channel in on - self._held.keys():
            if channel not in self._releasing:
                raise Abort(
                    f"{self._name}: relay {channel} is on, and this run did not switch it on"
                )
            self._board.set(channel, False)
        self._releasing.clear()
        for channel, held in self._held.items():
            if held.was_on and channel not in on and (held.is_contactor or self._has_watchdog):
                what = "the contactor" if held.is_contactor else f"relay {channel}"
                raise Abort(f"{self._name}: {what} has dropped out, and is not closed again")
            if channel not in on or held.sent_s is None:
                self._switch_on(channel, held, dropped=held.was_on)
            held.was_on = True
        self.in_step = True

    @property
    def needs_renewal(self) -> bool:
        """Whether `renew` has anything to do."""
        return self._has_watchdog or (self._hold is Hold.RENEWED and bool(self._held))

    def renew(self) -> None:
        """Feed the board's watchdog, or fire each brief pulse again."""
        if isinstance(self._board, WatchdogBoard):
            self._board.feed_watchdog()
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
