"""The one place through which every command to a reconfigurable module's MOSFETs passes."""

from bench.config.instruments import GatesTable
from drivers import Clock, InstrumentError, SwitchBoard
from recordings import InputError, Layout
from recordings.layout import ACTIVE, BYPASSED, OPEN, SwitchState, broken_rule


class Gates:
    """Switches a reconfigurable module's MOSFETs, only ever into a legal state."""

    def __init__(self, board: SwitchBoard, wiring: GatesTable, layout: Layout, clock: Clock):
        self._board = board
        self._channels = {ACTIVE: wiring.active_channels, BYPASSED: wiring.bypass_channels}
        self._dead_time_s = wiring.dead_time_s
        self._layout = layout
        self._clock = clock
        self._applied: SwitchState | None = None

    def read(self) -> SwitchState | None:
        """The state that the board reports, or None if it is not a legal one."""
        on = self._board.read()
        state = tuple(
            ACTIVE if active in on else BYPASSED if bypass in on else OPEN
            for active, bypass in zip(*self._channels.values(), strict=True)
        )
        return state if self._on_in(state) == on and not broken_rule(state, self._layout) else None

    def breaks_path(self, old: SwitchState, new: SwitchState) -> bool:
        """Whether some row has no switch closed, between the break and the make."""
        kept = [a if a == b else OPEN for a, b in zip(old, new, strict=True)]
        return not all(any(row) for row in self._layout.rows(kept))

    def apply(self, state: SwitchState) -> None:
        """Break before make: one write only opens switches, and the next only closes them."""
        if len(state) != self._layout.cells or not set(state) <= {ACTIVE, OPEN, BYPASSED}:
            raise InputError(f"{state} is not a switch state of this module.")
        if broken := broken_rule(state, self._layout):
            raise InputError(f"The switch state {state} is illegal: {broken}.")
        # The board is asked every time, since a failed write leaves it in an unknown state.
        now_on, wanted = self._board.read(), self._on_in(state)
        if now_on - wanted:
            self._board.write(now_on & wanted)
        if wanted - now_on:
            self._clock.sleep_until(self._clock.now() + self._dead_time_s)
            self._board.write(wanted)
        self._applied = state

    def verify(self) -> None:
        """Raise unless the board is still in the state that was last applied."""
        if self.read() != self._applied:
            raise InstrumentError("the board is not in the state that it was given; was it reset?")

    def open_all(self) -> None:
        """Open every switch.

        Not a legal state to run in, but the one that no wiring mistake can make a short.
        """
        self._board.write(())

    def make_harmless(self) -> None:
        """Open every switch, unless the state is legal.

        Keep a legal state, since joining idle cells to others makes current flow. Open any other:
        closing gates unwatched would short the cells of a miswired module.
        """
        if self.read() is None:
            self.open_all()

    def _on_in(self, state: SwitchState) -> frozenset[int]:
        return frozenset(self._channels[code][cell] for cell, code in enumerate(state) if code)
