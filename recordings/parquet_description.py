"""The layout, cell, faults and events that our Parquet files carry in their metadata."""

import json
from dataclasses import asdict, replace
from pathlib import Path

from recordings.faults import Fault
from recordings.layout import Layout
from recordings.model import Event, Recording
from recordings.schema import to_json

_KEY = b"packbench"
_STORED_AS_IS = ("cell", "metadata", "status", "reason")


def description_of(recording: Recording) -> dict[bytes, str]:
    """As metadata for an Arrow schema."""
    description = {name: getattr(recording, name) for name in _STORED_AS_IS} | {
        "layout": asdict(recording.layout),
        "events": [asdict(event) for event in recording.events],
        "faults": recording.faults and [asdict(fault) for fault in recording.faults],
    }
    return {_KEY: to_json(description)}


def with_exported_description(recording: Recording, parquet_file: Path) -> Recording:
    """Unchanged if the file has no description, or has since lost columns."""
    from pyarrow import parquet

    try:
        stored = json.loads(parquet.read_schema(parquet_file).metadata[_KEY])
        described = replace(
            recording,
            **{name: stored[name] for name in _STORED_AS_IS},
            layout=Layout(**stored["layout"]),
            events=tuple(Event(**event) for event in stored["events"]),
            faults=None
            if stored["faults"] is None
            else tuple(Fault(**f) for f in stored["faults"]),
        )
    except (KeyError, TypeError, ValueError):
        return recording
    fits = described.layout.voltage_sensors == recording.signals.voltage_v.shape[1]
    return described if fits else recording
