"""How the numbers in columns' names relate to locations, which count from 1 with no gaps."""

import re
from collections.abc import Sequence
from itertools import pairwise

NOTE_START = "Locations 1 to"


def channel_numbers(names: Sequence[str]) -> list[int] | None:
    """None unless the names differ in one number, and in nothing else."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name.lower()) for name in names]
    numbers = [int(part[2]) for part in parts if part]
    is_series = len({part.group(1, 3) for part in parts if part}) == 1
    return numbers if is_series and len(set(numbers)) == len(names) else None


def locations_note(names: Sequence[str]) -> str:
    note = f"{NOTE_START} {len(names)} are the columns {names[0]!r} to {names[-1]!r}."
    for at, (before, after) in enumerate(pairwise(channel_numbers(names) or ()), 1):
        if after > before + 1:
            return (
                f"{note} There is none between {names[at - 1]!r} and {names[at]!r}, so "
                f"{names[at]!r} is location {at + 1} in verdicts and tables of faults, and those "
                "after it move down too."
            )
    return note
