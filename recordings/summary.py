"""The figures that `packbench info` gives for a file."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from recordings.faults import not_injected
from recordings.importers.makers import leads_with_pack_voltage
from recordings.model import Array, Recording

_MEASURES = {
    "voltage_v": "voltage",
    "pack_voltage_v": "voltage",
    "current_a": "current",
    "cell_current_a": "current",
    "temperature_c": "temperature",
    "ambient_c": "temperature",
}


def summarise(recording: Recording, blocks: Iterable[dict[str, Array]]) -> dict[str, Any]:
    """`blocks` are the rows; `recording` gives the rest."""
    samples, first_s, last_s, first_v, lowest_a, highest_a = 0, *[np.nan] * 5
    for block in blocks:
        if not len(time_s := block["time_s"]):
            continue
        first_s, last_s = (first_s if samples else time_s[0]), time_s[-1]
        samples += len(time_s)
        if np.isnan(first_v):
            volts = _leading_voltage(recording, block)
            first_v = volts[np.isfinite(volts).argmax()]
        if "current_a" in block:
            lowest_a = np.fmin.reduce(block["current_a"], initial=lowest_a)
            highest_a = np.fmax.reduce(block["current_a"], initial=highest_a)
    channels = _channels(recording)
    return {
        "file": recording.path,
        "format": recording.format,
        "status": recording.status,
        "reason": recording.reason,
        "samples": samples,
        "missed_samples": _missed(recording.metadata, samples, float(last_s)),
        "duration_s": _figure(round(float(last_s) - float(first_s), 9)) if samples else 0.0,
        "first_time_s": _figure(first_s),
        "last_time_s": _figure(last_s),
        "channels": channels.total(),
        **{f"{kind}_channels": channels[kind] for kind in ("voltage", "current", "temperature")},
        "cell_voltage_channels": recording.signals.voltage_v.shape[1],
        "first_voltage_v": _figure(first_v),
        "min_current_a": _figure(lowest_a),
        "max_current_a": _figure(highest_a),
        "faults": None if recording.faults is None else len(recording.faults),
        "faults_not_injected": not_injected(recording.faults or ()),
        "columns": recording.metadata.get("columns", []),
        "notes": list(recording.notes),
    }


def missed_samples(recording: Recording) -> int | None:
    """How many samples were due and not taken. None unless it is a run of ours."""
    time_s = recording.signals.time_s
    return _missed(recording.metadata, len(time_s), float(time_s.max(initial=0.0)))


def _missed(metadata: Mapping[str, Any], samples: int, last_s: float) -> int | None:
    if "missed_samples" in metadata:
        return int(metadata["missed_samples"])
    if "sample_period_s" not in metadata:
        return None
    # The run did not close its recording, or an earlier release made it.
    due = int(last_s / metadata["sample_period_s"] + 1e-6) + 1 if samples else 0
    return max(0, due - samples)


def _leading_voltage(recording: Recording, block: dict[str, Array]) -> Array:
    cells, pack = block["voltage_v"], block.get("pack_voltage_v")
    source = recording.metadata.get("source_format")
    if pack is not None and (leads_with_pack_voltage(source) or not cells.shape[1]):
        return pack
    return cells[:, 0] if cells.shape[1] else np.array([np.nan])


def _channels(recording: Recording) -> Counter[str]:
    if columns := recording.metadata.get("columns"):
        return Counter(column["measures"] for column in columns if column["measures"])
    channels: Counter[str] = Counter()
    for name, values in recording.signals.arrays().items():
        if name in _MEASURES:
            channels[_MEASURES[name]] += values.shape[1] if values.ndim > 1 else 1
    return channels


def _figure(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
