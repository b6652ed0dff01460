"""No sequence of commands shorts a cell, even between two writes or in the middle of one."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.config.instruments import GatesTable
from bench.rig.gates import Gates
from drivers.clock import VirtualClock
from drivers.errors import LinkError
from recordings import InputError, Layout
from recordings.layout import legal_states

LAYOUT = Layout(2, 3, topology="reconfigurable")
WIRING = GatesTable(driver="x", active_channels=range(1, 7), bypass_channels=range(7, 13))
LEGAL = list(legal_states(LAYOUT))


def shorts_a_cell(on):
    return any(on & {1 + i, 2 + i, 3 + i} and on & {7 + i, 8 + i, 9 + i} for i in (0, 3))


class SlowBoard:
    """Its pins move in any order, take the dead time to open, and its writes may be lost."""

    def __init__(self, clock):
        self.clock = clock
        self.on = frozenset()
        self.opened_s = {}
        self.mishaps = []

    def read(self):
        return self.on

    def write(self, on):
        mishap = self.mishaps.pop() if self.mishaps else None
        if mishap != "lost command":
            now_s = self.clock.now()
            fading = {c for c, t in self.opened_s.items() if now_s - t < WIRING.dead_time_s * 0.99}
            assert not shorts_a_cell(self.on | set(on) | fading)
            self.opened_s |= dict.fromkeys(self.on - set(on), now_s)
            self.on = frozenset(on)
        if mishap:
            raise LinkError(mishap)


def gates_on_a_board():
    board = SlowBoard(clock := VirtualClock())
    return Gates(board, WIRING, LAYOUT, clock), board


STATES = st.sampled_from(LEGAL) | st.lists(st.integers(-2, 2), min_size=5, max_size=7).map(tuple)
MISHAPS = st.lists(st.sampled_from([None, "lost command", "lost reply"]), max_size=2)


@settings(max_examples=200)
@given(st.lists(st.tuples(STATES | st.none(), MISHAPS), max_size=12))
def test_no_command_sequence_shorts_a_cell(commands):
    gates, board = gates_on_a_board()
    for state, board.mishaps in commands:
        with contextlib.suppress(InputError, LinkError):
            gates.make_harmless() if state is None else gates.apply(state)
            assert gates.read() == state if state else gates.read() or not board.on


def test_every_change_between_the_147_legal_states_breaks_before_it_makes():
    gates, _ = gates_on_a_board()
    assert len(LEGAL) == 147
    for old in LEGAL:
        for new in LEGAL:
            gates.apply(old)
            gates.apply(new)
            assert gates.read() == new


@pytest.mark.parametrize(("found", "left"), [((), ()), ((1, 7, 4), ()), ((1, 10), (1, 10))])
def test_the_safe_state_keeps_a_legal_state_and_opens_any_other(found, left):
    class Board:
        on = frozenset(found)

        def read(self):
            return self.on

        def write(self, on):
            self.on = frozenset(on)

    gates = Gates(board := Board(), WIRING, LAYOUT, VirtualClock())
    gates.make_harmless()
    assert board.on == set(left)
