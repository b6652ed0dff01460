"""CAN frames, and their decoding by a DBC file. A live bus and a log share both."""

from recordings.can.dbc import Dbc, DbcSignal, load_dbc, require_can, some_of
from recordings.can.frames import EXTENDED, FD, SENT, CanFrame, FrameBuffer
from recordings.can.states import STATE_EVENT, MappedAlarm, StateChange, state_changes

__all__ = [
    "EXTENDED",
    "FD",
    "SENT",
    "STATE_EVENT",
    "CanFrame",
    "Dbc",
    "DbcSignal",
    "FrameBuffer",
    "MappedAlarm",
    "StateChange",
    "load_dbc",
    "require_can",
    "some_of",
    "state_changes",
]
