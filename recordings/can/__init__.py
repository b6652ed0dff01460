"""CAN frames, and their decoding by a DBC file. A live bus and a log share both."""

from recordings.can.dbc import Dbc, DbcSignal, load_dbc, require_can
from recordings.can.frames import CanFrame, pack_frames, unpack_frames

__all__ = [
    "CanFrame",
    "Dbc",
    "DbcSignal",
    "load_dbc",
    "pack_frames",
    "require_can",
    "unpack_frames",
]
