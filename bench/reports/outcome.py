"""The top of a run's report: how it ended, who ran it, what was not done, and the extremes."""

from collections.abc import Iterator, Mapping
from datetime import datetime

import numpy as np

from bench.reports.comparison import moment
from bench.reports.page import Block, Facts, Headlines, Mark, Table
from recordings import Recording
from recordings.faults import not_injected
from recordings.summary import missed_samples

_MOST_LISTED = 10
# Its name, its signal, 1 for the highest or -1 for the lowest, its format, and its limit.
_EXTREMES = (
    ("Highest cell", "voltage_v", 1, "{:.3f} V", "cell_max_v"),
    ("Lowest cell", "voltage_v", -1, "{:.3f} V", "cell_min_v"),
    ("Largest charge", "current_a", 1, "{:.2f} A", "charge_a"),
    ("Largest discharge", "current_a", -1, "{:.2f} A", "discharge_a"),
    ("Hottest cell", "temperature_c", 1, "{:.1f} C", "max_c"),
    ("Coldest cell", "temperature_c", -1, "{:.1f} C", "min_c"),
)


def date_of(text: object) -> str | None:
    """Write an ISO date to the minute."""
    try:
        return f"{datetime.fromisoformat(str(text)):%Y-%m-%d %H:%M}"
    except ValueError:
        return str(text) if text else None


def provenance(metadata: Mapping[str, object]) -> dict[str, object]:
    """Pick out who tested what."""
    names = {"Operator": "operator", "Sample": "sample_id", "Notes": "notes"}
    return {name: metadata.get(key) for name, key in names.items()}


def outcome(recording: Recording) -> Iterator[Block]:
    """Say how the run ended, and what was not done."""
    metadata, status, missed = recording.metadata, recording.status, missed_samples(recording)
    figures: dict[str, object] = {}
    if "limits" in metadata or status not in (None, "complete"):  # Not just an imported file.
        figures["Run"] = Mark(str(status), "good" if status == "complete" else "bad")
    if started := date_of(metadata.get("started")):
        figures["Started"] = started
    if missed is not None:
        count = f"{missed:,} of {len(recording.signals) + missed:,}"
        figures["Missed samples"] = Mark(count, "bad") if missed else Mark("none", "good")
    if figures:
        yield Headlines(figures)
    blank = int(np.isnan(recording.signals.voltage_v).all(axis=1).sum())
    missing = not_injected(recording.faults or ())[:_MOST_LISTED]
    steered = [e for e in recording.events if e.kind in ("pause", "skip", "silence")]
    changes = [f"{e.message} at {moment(e.time_s)}" for e in steered[:_MOST_LISTED]]
    facts = {
        "Why": recording.reason and Mark(recording.reason, "" if status == "complete" else "bad"),
        "Empty samples": Mark(f"{blank:,} have no voltages", "bad") if blank else None,
        "Not scored": Mark("; ".join(missing), "bad") if missing else None,
        "Watchdog": "none, as the bench file accepts"
        if "accepted_no_watchdog" in metadata
        else None,
        "Began at step": metadata.get("from_step"),
        "Interventions": "; ".join(changes) or None,
        **provenance(metadata),
    }
    if any(facts.values()):
        yield Facts(facts)


def extremes(recording: Recording) -> Iterator[Block]:
    """Tabulate each signal's extreme beside its limit, from readings with no injected bias."""
    limits, rows = recording.metadata.get("limits", {}), []
    for name, signal, sign, shown, key in _EXTREMES:
        values = recording.extras.get(f"true_{signal}", getattr(recording.signals, signal))
        if values is None or not np.isfinite(values).any():
            continue
        at = np.unravel_index(np.nanargmax(sign * values), values.shape)
        value, limit = float(values[at]), limits.get(key)
        if signal == "current_a":  # Its limits are magnitudes.
            value, sign = max(sign * value, 0.0), 1
        is_past = limit is not None and sign * value > sign * limit
        rows.append(
            [
                name,
                Mark(shown.format(value), "bad" if is_past else ""),
                *([None if limit is None else shown.format(limit)] if limits else []),
                f"sensor {at[1] + 1}" if at[1:] else None,
                moment(round(float(recording.signals.time_s[at[0]]), 1)),
            ]
        )
    if rows:
        yield Table(["Extreme", "Recorded", *(["Limit"] if limits else []), "Where", "When"], rows)
