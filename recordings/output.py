"""What a command needs to write its files, without overwriting or half-writing any."""

from recordings.claim import claim_output
from recordings.draft import replace_file
from recordings.fault_table import write_fault_table
from recordings.hdf5 import create
from recordings.suffixes import HDF5, TEXT, check_suffix

__all__ = [
    "HDF5",
    "TEXT",
    "check_suffix",
    "claim_output",
    "create",
    "replace_file",
    "write_fault_table",
]
