"""Make the current positive when charging, and say how that was known."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from recordings.importers.response import voltage_response
from recordings.importers.spool import Spool
from recordings.importers.survey import Survey
from recordings.model import Array

_DISCHARGING = re.compile(r"^(cc|cv|cp|cr)?[ _-]?d$|dis|dch|dsc?h?g|\bela\b|entlad|放电|放電")
_CHARGING = re.compile(r"^(cc|cv|cp)?[ _-]c$|^c$|cha(?!n|m)|chr?g|\blad|充电|充電")
_REMEDY = "a mapping's `current_sign` or `state` can settle it"


@lru_cache(maxsize=1024)
def direction(state: str) -> float:
    """1 for a state that charges, -1 for one that discharges, and otherwise 0."""
    word = unicodedata.normalize("NFKC", state).strip(" \t.").lower()
    return -1.0 if _DISCHARGING.search(word) else 1.0 if _CHARGING.search(word) else 0.0


def sign_current(survey: Survey, spool: Spool) -> bool:
    """Add `current_a` to the spool. Returns whether every sign was reversed."""
    column = survey.uses["raw current"]
    given = survey.overrides.current_sign
    by_state = None if given else _convention_by_state(spool)
    blocks: str | Iterator[Array] = "raw current"
    if "discharge current" in spool:
        pairs = spool.overlapping("raw current", "discharge current")
        blocks = (np.abs(np.nan_to_num(a[1:])) - np.abs(np.nan_to_num(b[1:])) for a, b in pairs)
        survey.note(column, "the column of discharge current was subtracted from it")
    elif by_state == "unsigned":
        pairs = spool.overlapping("raw current", "direction of current")
        blocks = (np.where(way < 0, 0 - np.abs(amps), amps)[1:] for amps, way in pairs)
        state = survey.uses["direction of current"][0].name
        survey.note(column, f"has no sign, so it was made negative where {state!r} says discharge")
    spool.put("signed current", blocks)
    reverse = _must_reverse(survey, spool, by_state)
    reversed_blocks = (0 - block for block in spool.read("signed current"))
    spool.put("current_a", reversed_blocks if reverse else "signed current")
    return reverse


def _convention_by_state(spool: Spool) -> str | None:
    if "direction of current" not in spool:
        return None
    total: dict[tuple[int, int], float] = defaultdict(float)
    for amps, way in spool.overlapping("raw current", "direction of current"):
        for state in (-1, 0, 1):
            for sign in (-1, 1):
                total[state, sign] += np.abs(amps[(way == state) & (amps * sign > 0)]).sum()
    noise = 0.02 * sum(total.values())
    if total[-1, 1] > 10 * total[-1, -1] and total[-1, 1] > noise / 100:
        negative = total[1, -1] > total[1, 1] or total[0, -1] > noise
        return "discharge-positive" if negative else "unsigned"
    if total[1, -1] > 10 * total[1, 1] and total[1, -1] > noise and not total[-1, -1]:
        return "discharge-positive"
    return "charge-positive" if total[-1, -1] > noise else None


def _must_reverse(survey: Survey, spool: Spool, by_state: str | None) -> bool:
    column, given = survey.uses["raw current"], survey.overrides.current_sign
    response = voltage_response(spool, "signed current")
    if known := given or by_state:
        reverse = known == "discharge-positive"
        if reverse:
            source = "mapping" if given else "state column"
            survey.note(column, f"positive on discharge by the {source}, so its sign was reversed")
        if response.sign == (1 if reverse else -1) and response.is_firm:
            survey.note(column, "check its sign: the voltage falls when it says charging")
        return reverse
    # Our own name and the makers' formats state their sign, so a mere drift does not overrule it.
    is_stated = column[0].name.lower() == "current_a" or survey.maker.name != "table"
    if response.lacks_sign:
        survey.note(column, f"never negative, yet the voltage goes both ways with it; {_REMEDY}")
    if response.sign < 0 and (response.is_firm or not is_stated):
        survey.note(
            column,
            "the voltage falls as it rises, so it is positive on discharge; its sign was reversed",
        )
        return True
    if response.sign < 0:
        survey.note(column, f"its sign was kept, though the voltage drifts against it; {_REMEDY}")
    elif not response.sign and not is_stated:
        survey.note(column, f"taken as positive when charging, unconfirmed by a voltage; {_REMEDY}")
    return False
