"""Make the current positive when charging, and say how that was known."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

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
    total: dict[tuple[int, int], float] = Counter()  # type: ignore[assignment]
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
    response = _voltage_response(spool)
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


class _Response(NamedTuple):
    sign: int = 0
    """1 if the voltage rises with the current, as it does when positive is charging."""
    is_firm: bool = False
    lacks_sign: bool = False


def _voltage_response(spool: Spool) -> _Response:
    source = next((name for name in ("pack_voltage_v", "voltage_v") if name in spool), None)
    if source is None or "switches" in spool:  # Switches move the voltage as they please.
        return _Response()
    ranges = [(np.fmin.reduce(b), np.fmax.reduce(b)) for b in spool.read("signed current")]
    low, high = np.fmin.reduce(ranges, axis=None), np.fmax.reduce(ranges, axis=None)
    peak = max(abs(low), abs(high))
    votes = weights = squares = agree = disagree = drift = 0.0
    for amps, volts in _current_and_voltage(spool, source):
        # Over two rows, since a logger's scan may lag the current by one.
        d_amps, d_volts = amps[2:] - amps[:-2], volts[2:] - volts[:-2]
        stepped = np.abs(d_amps) > 0.1 * peak
        vote = (d_amps * np.sign(d_volts))[stepped]
        votes, weights = votes + vote.sum(), weights + np.abs(vote).sum()
        squares += np.square(vote).sum()
        clear = _stands_out(d_amps, 0)[stepped] & _stands_out(d_volts, 1e-3)[stepped]
        agree, disagree = agree + (vote[clear] > 0).sum(), disagree + (vote[clear] < 0).sum()
        loaded = np.abs(amps[1:]) > 0.5 * peak
        drift += (np.diff(volts) * np.sign(amps[1:]))[loaded].sum()
        if abs(votes) > max(100 * np.sqrt(squares), 0.9 * weights):
            break  # Beyond doubt: a long file need not be gone through.
    lacks_sign = bool(low > -0.01 * peak and min(agree, disagree) > 0.15 * (agree + disagree))
    if abs(votes) > max(4 * np.sqrt(squares), 0.5 * weights):
        return _Response(int(np.sign(votes)), True, lacks_sign)
    if abs(agree - disagree) > 0.8 * (agree + disagree):
        return _Response(int(np.sign(agree - disagree)), True)
    is_one_way = min(abs(low), abs(high)) < 0.05 * peak or low * high > 0
    drifts = abs(drift) > 0.05 and is_one_way and not lacks_sign
    return _Response(int(np.sign(drift)) if drifts else 0, False, lacks_sign)


def _current_and_voltage(spool: Spool, source: str) -> Iterator[tuple[Array, Array]]:
    for amps, volts in spool.overlapping("signed current", source):
        volts = volts if volts.ndim == 1 else volts[:, volts.shape[1] // 2]
        valid = np.isfinite(amps + volts)
        if valid.sum() > 2:
            yield amps[valid], volts[valid]


def _stands_out(changes: Array, floor: float) -> Array:
    sizes = np.abs(changes)
    return sizes > max(10 * np.median(sizes[:: 1 + len(sizes) // 2000]), floor)
