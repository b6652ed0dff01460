"""Judging a recorded run against what its experiment expected of the BMS."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from recordings import Fault, Recording
from recordings.can import StateChange, state_changes
from recordings.faults import describe
from recordings.model import Array

Result = Literal["passed", "failed", "undecided", "no such fault"]
_Found = tuple[Result, str]
STEADY_V = 0.002
"""A cell is compared only where the logger's reading has moved less than this, of late."""


class Judgement(NamedTuple):
    """One expectation, and what became of it."""

    expected: str
    result: Result
    detail: str

    def __str__(self) -> str:
        return f"{self.result}: {self.expected}; {self.detail}"


def judge_expectations(recording: Recording) -> list[Judgement]:
    """Judge each `[[expect]]` of the experiment that a recording was made from."""
    expectations = recording.metadata.get("bms", {}).get("expectations", ())
    return [Judgement(_in_words(each), *_judge(recording, each)) for each in expectations]


def cell_errors_v(recording: Recording) -> Array | None:
    """The BMS's readings less the logger's, or None if the run has not both.

    The two are not read at once, so it is NaN where the cell has moved since the BMS read it.
    """
    extras, metadata = recording.extras, recording.metadata
    if "bms_voltage_v" not in extras or metadata["bms"].get("is_only_logger"):
        return None
    logger_v = extras.get("true_voltage_v", recording.signals.voltage_v)
    errors_v = extras["bms_voltage_v"] - logger_v
    oldest_s = extras["bms_age_s"].max(where=np.isfinite(errors_v), initial=0.0)
    errors_v[:1] = np.nan
    # A frame's age leaves out the time from the BMS's measuring to its sending.
    for back in range(1, 2 + int(2 * oldest_s / metadata["sample_period_s"])):
        errors_v[back:][~(np.abs(logger_v[back:] - logger_v[:-back]) < STEADY_V)] = np.nan
    return errors_v


def _in_words(expected: Mapping[str, Any]) -> str:
    if limit_v := expected.get("cells_within_v"):
        return f"each cell reads within {1000 * limit_v:g} mV of the logger"
    equals = expected.get("equals")
    value = f"{equals:g}" if isinstance(equals, float | int) else equals
    if expected.get("never_changes"):
        return f"{expected['signal']} " + ("never changes" if value is None else f"stays {value}")
    if expected.get("opens") is False:
        return "the circuit never opens"
    what = "the circuit opens" if expected.get("opens") else f"{expected['signal']} is {value}"
    place = f" at {expected['location']}" if "location" in expected else ""
    return (
        f"{what} within {expected['within_s']:g} s of the {expected.get('after', 'fault')}{place}"
    )


def _judge(recording: Recording, expected: Mapping[str, Any]) -> _Found:
    changes = [c for c in state_changes(recording.events) if c.signal == expected.get("key")]
    if "within_s" in expected:
        return _timed(recording, expected, changes)
    if "cells_within_v" in expected:
        found = _accuracy(recording, expected["cells_within_v"])
    elif "opens" in expected:
        opened_s = recording.metadata.get("bms_opened_s")
        found = ("failed", f"it opened at {opened_s[1]:g} s") if opened_s else ("passed", "it held")
    else:
        found = _constant(changes, expected.get("value"))
    if found[0] == "passed" and recording.status != "complete":
        return "undecided", f"{found[1]}, but the run was {recording.status}"
    return found


def _constant(changes: Sequence[StateChange], wanted: float | None) -> _Found:
    heard = [change for change in changes if not math.isnan(change.value)]
    if not heard:
        return "failed", "it was never heard"
    if wanted is not None and not math.isclose(heard[0].value, wanted):
        return "failed", f"it was {heard[0].value:g} from the start"
    for change in changes[changes.index(heard[0]) + 1 :]:
        what = "went stale" if math.isnan(change.value) else f"became {change.value:g}"
        return "failed", f"it {what} at {change.time_s:.2f} s"
    return "passed", f"it stayed {heard[0].value:g}"


def _accuracy(recording: Recording, limit_v: float) -> _Found:
    if (errors_v := cell_errors_v(recording)) is None:
        return "undecided", "the rig has no logger but the BMS"
    sizes_v, time_s = np.nan_to_num(np.abs(errors_v), nan=-1.0), recording.signals.time_s
    if not sizes_v.size:
        return "undecided", "the run has no samples"
    row, cell = np.unravel_index(sizes_v.argmax(), sizes_v.shape)
    worst = f"cell {cell + 1} was {1000 * errors_v[row, cell]:+.1f} mV off at {time_s[row]:g} s"
    if sizes_v[row, cell] > limit_v:
        return "failed", worst
    if (missing := np.argwhere(np.isnan(recording.extras["bms_voltage_v"]))).size:
        return "failed", f"cell {missing[0, 1] + 1} had no reading at {time_s[missing[0, 0]]:g} s"
    if (sizes_v.max(axis=0) < 0).any():
        return "undecided", "the cells were never steady enough to compare"
    return "passed", f"at worst, {worst}"


def _timed(
    recording: Recording, expected: Mapping[str, Any], changes: Sequence[StateChange]
) -> _Found:
    faults = [
        fault
        for fault in recording.faults or ()
        if fault.kind == expected.get("after", fault.kind)
        and fault.location == expected.get("location", fault.location)
    ]
    if not faults:
        return "no such fault", "the run has none"
    if not (injected := [fault for fault in faults if not fault.not_injected]):
        return "undecided", f"the {describe(faults[0])} was not injected"
    start_s, metadata = min(map(_switched_s, injected)), recording.metadata
    doubt_s = metadata["bms"]["tick_s"]
    if expected.get("opens"):
        earliest_s, at_s = metadata.get("bms_opened_s") or (math.inf, math.inf)
    else:
        periods_s = metadata.get("bms_periods_s", {})
        doubt_s += periods_s.get(expected["key"], metadata["bms"]["stale_s"])
        before = [change for change in changes if change.time_s <= start_s][-1:]
        since = [*before, *(change for change in changes if change.time_s > start_s)]
        reached_s = (c.time_s for c in since if math.isclose(c.value, expected["value"]))
        earliest_s = at_s = next(reached_s, math.inf)
    if at_s <= start_s:
        return "failed", f"that was so from {at_s:.2f} s, before the fault at {start_s:.2f} s"
    deadline_s = start_s + expected["within_s"]
    if at_s == math.inf:
        end_s = float(recording.signals.time_s.max(initial=start_s))
        is_stale = changes and math.isnan(changes[-1].value)
        silence = f", and it was stale from {changes[-1].time_s:.2f} s" if is_stale else ""
        detail = f"not in the {end_s - start_s:.2f} s that the run went on{silence}"
        return "failed" if end_s > deadline_s + doubt_s else "undecided", detail
    earliest_s = max(start_s, min(earliest_s, at_s - doubt_s))
    detail = f"it took {at_s - start_s:.2f} s, give or take {max(doubt_s, at_s - earliest_s):.2f} s"
    if at_s + doubt_s <= deadline_s:
        return "passed", detail
    return "failed" if earliest_s > deadline_s else "undecided", detail


def _switched_s(fault: Fault) -> float:
    return fault.start_s if fault.commanded_s is None else fault.commanded_s
