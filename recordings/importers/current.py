"""Make the current positive when charging, and say how that was known."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from recordings.importers.cell_currents import CELLS, sign_cell_currents, sum_branches
from recordings.importers.column_map import Column, ColumnMap
from recordings.importers.current_columns import DISCHARGE_CURRENT, RAW_CURRENT, has_one_voltage
from recordings.importers.response import REFERENCE_VOLTAGE, voltage_response
from recordings.importers.spool import Spool
from recordings.importers.trends import (
    sign_by_counters,
    sign_by_state_of_charge,
    sign_by_voltage_trend,
)
from recordings.model import Array

_DISCHARGING = re.compile(r"^(cc|cv|cp|cr)?[ _-]?d$|dis|dch|dsc?h?g|\bela\b|entlad|放电|放電")
_CHARGING = re.compile(r"^(cc|cv|cp)?[ _-]c$|^c$|cha(?!n|m)|chr?g|\blad|充电|充電")
_REMEDY = "a mapping's `current_sign` or `state` can settle it"
_BY_FORMAT = "in this format"
_SIGNED = "signed current"

Convention = Literal["charge-positive", "discharge-positive", "unconfirmed"]


class _Evidence(NamedTuple):
    sign: int
    """1 if positive is charging, -1 if it is discharging."""
    is_firm: bool
    what: str
    """What moved with the current, or against it."""


@lru_cache(maxsize=1024)
def direction(state: str) -> float:
    """1 for a state that charges, -1 for one that discharges, and otherwise 0."""
    word = unicodedata.normalize("NFKC", state).strip(" \t.").lower()
    return -1.0 if _DISCHARGING.search(word) else 1.0 if _CHARGING.search(word) else 0.0


def sign_currents(column_map: ColumnMap, spool: Spool) -> Convention | None:
    """Add `current_a` to the spool, and give the cells' currents its sign. Returns the file's
    convention for the pack's current, if it has one."""
    if RAW_CURRENT not in spool and CELLS in spool and has_one_voltage(column_map):
        sum_branches(column_map, spool, RAW_CURRENT)
    convention = _sign_pack_current(column_map, spool) if RAW_CURRENT in spool else None
    if CELLS in spool:
        is_reversed = (convention or column_map.overrides.current_sign) == "discharge-positive"
        sign_cell_currents(column_map, spool, is_reversed)
    return convention


def _sign_pack_current(column_map: ColumnMap, spool: Spool) -> Convention:
    column = column_map.uses.get(RAW_CURRENT) or column_map.uses[CELLS]
    given = column_map.overrides.current_sign
    by_state = None if given else _convention_by_state(spool)
    blocks: str | Iterator[Array] = RAW_CURRENT
    if DISCHARGE_CURRENT in spool:
        pairs = spool.overlapping(RAW_CURRENT, DISCHARGE_CURRENT)
        blocks = (np.abs(np.nan_to_num(a[1:])) - np.abs(np.nan_to_num(b[1:])) for a, b in pairs)
        column_map.note(column, "the column of discharge current was subtracted from it")
    elif by_state == "unsigned":
        pairs = spool.overlapping(RAW_CURRENT, "direction of current")
        blocks = (np.where(way < 0, 0 - np.abs(amps), amps)[1:] for amps, way in pairs)
        state = column_map.uses["direction of current"][0].name
        column_map.note(
            column, f"has no sign, so it was made negative where {state!r} says discharge"
        )
    spool.put(_SIGNED, blocks)
    convention = _convention(column_map, spool, column, by_state)
    reversed_blocks = (0 - block for block in spool.read(_SIGNED))
    spool.put("current_a", reversed_blocks if convention == "discharge-positive" else _SIGNED)
    return convention


def _convention_by_state(spool: Spool) -> str | None:
    if "direction of current" not in spool:
        return None
    total: dict[tuple[int, int], float] = defaultdict(float)
    for amps, way in spool.overlapping(RAW_CURRENT, "direction of current"):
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


def _convention(
    column_map: ColumnMap, spool: Spool, column: list[Column], by_state: str | None
) -> Convention:
    evidence, lacks_sign = _evidence(column_map, spool)
    sign, reason = _sign_and_reason(column_map, column[0], by_state, evidence)
    remarks = []
    if lacks_sign and not (column_map.overrides.current_sign or by_state):
        remarks.append(f"never negative, yet the voltage goes both ways with it; {_REMEDY}")
    if sign < 0:
        remarks.append(f"positive on discharge {reason}, so its sign was reversed")
    elif not sign:
        remarks.append(f"taken as positive when charging, which nothing confirms; {_REMEDY}")
    against = next((item for item in evidence if item.sign == -sign), None)
    if against and against.is_firm:
        remarks.append(f"check its sign: {against.what} falls when it says charging")
    elif against and against is evidence[0] and reason == _BY_FORMAT:
        remarks.append(f"{against.what} drifts against its sign; {_REMEDY}")
    for remark in remarks:
        column_map.note(column, remark)
    if not sign or (reason == _BY_FORMAT and sign > 0):
        return "unconfirmed"
    return "charge-positive" if sign > 0 else "discharge-positive"


def _sign_and_reason(
    column_map: ColumnMap, column: Column, by_state: str | None, evidence: list[_Evidence]
) -> tuple[int, str]:
    """Our own name and the makers' formats state a sign, which only firm evidence overrules."""
    given = column_map.overrides.current_sign
    if known := given or by_state:
        sign = -1 if known == "discharge-positive" else 1
        return sign, "by the mapping" if given else "by the state column"
    stated = 1 if column.name.lower() == "current_a" else column_map.maker.current_sign
    if evidence and (evidence[0].is_firm or not stated):
        return evidence[0].sign, f"by {evidence[0].what}"
    return stated, _BY_FORMAT


def _evidence(column_map: ColumnMap, spool: Spool) -> tuple[list[_Evidence], bool]:
    """All that tells the sign, the strongest first; and whether the current seems to have none."""
    response = voltage_response(spool, _SIGNED)
    found = [_Evidence(response.sign, response.is_firm, "the voltage")]
    if response.lacks_sign:
        return [item for item in found if item.sign], True
    if (gauge := column_map.state_of_charge) and gauge.use:
        sign = sign_by_state_of_charge(spool, _SIGNED, gauge.use)
        found.append(_Evidence(sign, True, repr(gauge.name)))
    if counters := column_map.uses.get("charge counter"):
        sign = sign_by_counters(spool, _SIGNED, "charge counter")
        found.append(_Evidence(sign, len(counters) == 2, "the charge counted"))
    if not response.is_firm and REFERENCE_VOLTAGE in spool:
        sign = sign_by_voltage_trend(spool, _SIGNED, REFERENCE_VOLTAGE)
        found.append(_Evidence(sign, True, "the voltage's long trend"))
    return sorted((item for item in found if item.sign), key=lambda item: not item.is_firm), False
