"""The data model of a run, and the files that hold one."""

from packbench.errors import InputError
from recordings.can.logs import decode_can
from recordings.exporting import export
from recordings.faults import FAULT_KINDS, Fault
from recordings.hdf5 import write
from recordings.layout import Layout
from recordings.merging import merge
from recordings.model import Event, Recording, Signals
from recordings.reading import read, read_faults

__all__ = [
    "FAULT_KINDS",
    "Event",
    "Fault",
    "InputError",
    "Layout",
    "Recording",
    "Signals",
    "decode_can",
    "export",
    "merge",
    "read",
    "read_faults",
    "write",
]
