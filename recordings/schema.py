"""Format version 1: where each part of a recording stands in an HDF5 file."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from recordings.can.storage import frames_in, write_frames
from recordings.faults import FAULT_KINDS, Fault
from recordings.layout import Layout, Sensing, TopologyName
from recordings.model import Array, Event, Recording, Signals, Status, split_signals

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1
_ABOUT = (
    "A packbench recording. /signals and /extras hold one row a sample; NaN is a missing value. "
    "Current is positive when charging. Locations count from 1. /faults is what was injected, "
    "and is absent where that is unknown. Attributes whose names end in _json hold JSON."
)
_SIGNALS = tuple(field.name for field in fields(Signals))
_ONE_A_ROW = ("time_s", "current_a", "pack_voltage_v", "ambient_c")
_UNITS = {"s": "s", "a": "A", "v": "V", "c": "degC", "w": "W", "ohm": "ohm", "ah": "Ah", "wh": "Wh"}
_TEXT_COLUMNS = ("kind", "message", "size_unit", "not_injected")
_CHUNK_VALUES = 32_768


def unit_of(name: str) -> str:
    """The unit that a signal's name ends in; "1" for a pure number."""
    return _UNITS.get(name.rpartition("_")[2], "1")


def to_json(value: object) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)


def create_signal(file: h5py.File, name: str, first_rows: Array) -> h5py.Dataset:
    """A checksummed dataset that can grow."""
    sensors = first_rows.shape[1:]
    widths = [max(width, 1) for width in sensors]  # a chunk cannot be empty, but a signal can
    chunk_rows = max(min(len(first_rows), _CHUNK_VALUES // math.prod(widths)), 64)
    dataset = file.create_dataset(
        f"{'signals' if name in _SIGNALS else 'extras'}/{name}",
        data=np.asarray(first_rows, dtype=np.float64),
        maxshape=(None, *widths),
        chunks=(chunk_rows, *widths),
        fletcher32=True,
    )
    dataset.attrs["unit"] = unit_of(name)
    return dataset


def write_description(file: h5py.File, recording: Recording) -> None:
    """Everything but the rows."""
    root = {
        "format_version": FORMAT_VERSION,
        "about": _ABOUT,
        "status": recording.status or "complete",
        "reason": recording.reason and storable(recording.reason),
        "cell": recording.cell,
        "notes": recording.notes or None,
    }
    _write_attributes(file, {key: value for key, value in root.items() if value is not None})
    _write_attributes(file.create_group("layout"), asdict(recording.layout))
    if recording.metadata:
        _write_attributes(file.create_group("metadata"), recording.metadata)
    for channel in recording.metadata.get("channels", ()):  # A user's own signals name no unit.
        if (dataset := file.get(f"extras/{channel['signal']}")) is not None:
            dataset.attrs["unit"] = storable(channel["unit"])
    write_frames(file, recording.can_blocks)
    if recording.events:
        _write_table(file, "events", _column_names(Event), [vars(e) for e in recording.events])
    if recording.faults is not None:
        rows = [vars(fault) | {"size_unit": _size_unit(fault)} for fault in recording.faults]
        _write_table(file, "faults", [*_column_names(Fault), "size_unit"], rows)


def _size_unit(fault: Fault) -> str:
    kind = FAULT_KINDS.get(fault.kind)
    return (kind and kind.unit) or ""


def _column_names(record: type[Event | Fault]) -> list[str]:
    return [field.name for field in fields(record)]


def storable(text: str) -> str:
    """HDF5 text is UTF-8 without NUL, and an instrument's garbage may be neither."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8").replace("\0", "\\x00")


def _write_attributes(node: h5py.Group, values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        native = (
            (isinstance(value, str) and value == storable(value))
            or (type(value) is int and abs(value) < 2**63)
            or isinstance(value, float)
        )
        if native and not key.endswith("_json"):
            node.attrs[key] = str(value) if isinstance(value, str) else value
        else:
            node.attrs[f"{key}_json"] = to_json(value)


def _write_table(
    file: h5py.File, name: str, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]
) -> None:
    import h5py

    text = h5py.string_dtype()
    types = {**dict.fromkeys(_TEXT_COLUMNS, text), "location": np.int64}
    table = np.empty(len(rows), [(column, types.get(column, np.float64)) for column in columns])
    for column in columns:
        values = [row[column] for row in rows]
        table[column] = [storable(v or "") for v in values] if column in _TEXT_COLUMNS else values
    file.create_dataset(name, data=table).attrs["unit"] = "s"


def read_attributes(node: h5py.Group | None) -> dict[str, Any]:
    values = {}
    for key, stored in {} if node is None else node.attrs.items():
        value = _native(stored)
        values[key.removesuffix("_json")] = json.loads(value) if key.endswith("_json") else value
    return values


def _native(value: Any) -> Any:
    """As Python would hold it. MATLAB stores a scalar as an array of one."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def signal_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The datasets that hold rows, by name. ValueError unless they fit together."""
    datasets = {**file["signals"], **file.get("extras", {})}
    for name in ("time_s", "voltage_v"):
        if name not in datasets:
            raise ValueError(f"/signals/{name} is missing")
    rows = len(datasets["time_s"])
    for name, dataset in datasets.items():
        dimensions = (1, 2) if name not in _SIGNALS else (1,) if name in _ONE_A_ROW else (2,)
        if dataset.ndim not in dimensions or len(dataset) != rows:
            raise ValueError(f"{dataset.name} has shape {dataset.shape}, for {rows} samples")
        if name in ("time_s", "current_a", "voltage_v"):
            unit = _native(dataset.attrs.get("unit", unit_of(name)))
            if unit.lower() != unit_of(name).lower():
                raise ValueError(f"{dataset.name} is in {unit}, not {unit_of(name)}")
    return datasets


def read_recording(file: h5py.File, root: Mapping[str, Any], arrays: dict[str, Array]) -> Recording:
    """Join the file's description to its rows. `root` holds the root's attributes."""
    signals, extras = split_signals(arrays)
    if root.get("status") not in get_args(Status):
        raise ValueError(f"its status is {root.get('status')!r}")
    return Recording(
        signals,
        _read_layout(file, signals.voltage_v.shape[1]),
        cell=root.get("cell"),
        faults=_read_table(file["faults"], Fault) if "faults" in file else None,
        events=_read_table(file["events"], Event) if "events" in file else (),
        extras=extras,
        metadata=read_attributes(file.get("metadata")),
        status=root["status"],
        reason=root.get("reason"),
        notes=tuple(root.get("notes", ())),
        can_blocks=frames_in(file.filename) if "can" in file else (),
    )


def _read_layout(file: h5py.File, sensors: int) -> Layout:
    layout = Layout(**(read_attributes(file.get("layout")) or {"series": sensors}))
    known = layout.sensing in get_args(Sensing) and layout.topology in get_args(TopologyName)
    if not known or layout.voltage_sensors != sensors:
        raise ValueError(f"/layout does not describe a pack with {sensors} voltage sensors")
    return layout


def _read_table(dataset: h5py.Dataset, record: type[Any]) -> tuple[Any, ...]:
    table = dataset[()]
    columns = [name for name in _column_names(record) if name in table.dtype.names]
    rows = ({name: _native(row[name]) for name in columns} for row in table)
    return tuple(
        record(**{name: _given(name, value) for name, value in row.items()}) for row in rows
    )


def _given(column: str, value: Any) -> Any:
    """None in place of what a table has for it."""
    return None if value != value or (column, value) == ("not_injected", "") else value
