"""The BMS's part of a run's report: expectations, when it flagged and opened, and its errors."""

import math
from collections.abc import Iterator

import numpy as np

from bench.expectations import STEADY_V, cell_errors_v, judge_expectations
from bench.reports.page import Block, Facts, Mark, Table, limited_table
from recordings import Recording
from recordings.can import MappedAlarm, state_changes
from recordings.faults import describe


def bms_blocks(recording: Recording) -> Iterator[Block]:
    """Yield nothing for a run with no BMS."""
    if not (bms := recording.metadata.get("bms")):
        return
    rows = [
        [
            each.expected,
            Mark(each.result, "good" if each.result == "passed" else "bad"),
            each.detail,
        ]
        for each in judge_expectations(recording)
    ]
    yield from limited_table(Table(["Expected", "Result", ""], rows))
    yield from limited_table(Table(["What", "At", "After the latest fault"], _reactions(recording)))
    yield from _errors(recording)
    yield Facts({"DBC": f"{bms['dbc_name']}, SHA-256 {bms['dbc_sha256'][:16]}"})


def _reactions(recording: Recording) -> list[list[str]]:
    alarms = [MappedAlarm(**alarm) for alarm in recording.metadata["bms"]["alarms"]]
    happenings = [
        (f"Flag: {change.message}", change.time_s)
        for change in state_changes(recording.events)
        if any(alarm.signal == change.signal and alarm.is_on(change.value) for alarm in alarms)
    ]
    if opened_s := recording.metadata.get("bms_opened_s"):
        flowed = f"current was last measured at {opened_s[0]:.2f} s"
        happenings.append((f"Circuit open: {flowed}", opened_s[1]))
    switched = [f for f in recording.faults or () if not f.not_injected]
    rows = []
    for what, time_s in happenings:
        delays = [(time_s - (f.commanded_s or f.start_s), describe(f)) for f in switched]
        delay_s, fault = min((each for each in delays if each[0] >= 0), default=(math.nan, ""))
        rows.append([what, f"{time_s:.2f} s", fault and f"{delay_s:.2f} s after the {fault}"])
    return rows


def _errors(recording: Recording) -> Iterator[Block]:
    if (errors_v := cell_errors_v(recording)) is None:
        return
    missing = np.isnan(recording.extras["bms_voltage_v"]).sum(axis=0)
    rows = []
    for cell, name in enumerate(recording.metadata["bms"]["cells"]):
        known_mv = 1000 * errors_v[np.isfinite(errors_v[:, cell]), cell]
        figures = (np.median(known_mv), max(known_mv, key=abs)) if len(known_mv) else ()
        shown = [f"{figure:+.1f}" for figure in figures] or ["", ""]
        rows.append([cell + 1, name, *shown, len(known_mv), int(missing[cell])])
    headings = ["Cell", "Signal", "Median (mV)", "Worst (mV)", "Compared", "Stale or invalid"]
    caption = f"The BMS less the logger, where the cell was steady within {1000 * STEADY_V:g} mV"
    yield from limited_table(Table(headings, rows, caption))
