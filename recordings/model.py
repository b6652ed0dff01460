"""What a recording holds, in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from recordings.can.frames import CanFrame, unpack_frames
from recordings.faults import Fault
from recordings.layout import Layout

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[np.float64]
Status = Literal["complete", "aborted", "interrupted"]

_COLUMN_PREFIXES = {
    "voltage_v": "v",
    "temperature_c": "t",
    "cell_current_a": "i",
    "switches": "s",
}


@dataclass(frozen=True, eq=False)
class Signals:
    """Rows of measurements, and all that a diagnoser sees of a run. NaN is a missing reading."""

    time_s: Array
    voltage_v: Array
    """Rows by sensors."""
    current_a: Array | None = None
    """Positive charges the pack."""
    pack_voltage_v: Array | None = None
    temperature_c: Array | None = None
    """Rows by sensors."""
    cell_current_a: Array | None = None
    """Rows by cells."""
    switches: Array | None = None
    """Rows by cells: the commanded `SwitchState`."""
    ambient_c: Array | None = None

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Signals:
        return Signals(**{name: values[rows] for name, values in self.arrays().items()})

    def arrays(self) -> dict[str, Array]:
        """The signals that are present, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def blocks(self, rows: int) -> Iterator[Signals]:
        """Split the rows into blocks of this many."""
        return (self[start : start + rows] for start in range(0, len(self), rows))


@dataclass(frozen=True)
class Event:
    """Something that happened during a run, such as a `step`, `gap`, `limit` or `safe_state`."""

    time_s: float
    kind: str
    message: str


@dataclass(frozen=True, eq=False)
class Recording:
    """A run: ours, or one read from another instrument's file."""

    signals: Signals
    layout: Layout
    cell: Mapping[str, Any] | None = None
    """The nominal cell, as the contents of a cell file."""
    faults: tuple[Fault, ...] | None = None
    """None where the truth is unknown; empty for a run known to be healthy."""
    events: tuple[Event, ...] = ()
    extras: Mapping[str, Array] = field(default_factory=dict)
    """Further signals, kept from diagnosers: `setpoint_a`, `true_voltage_v`, `charge_ah`, ..."""
    metadata: Mapping[str, Any] = field(default_factory=dict)
    """`title`, `seed`, `bench_toml`, `experiment_toml`, `versions`, `instruments`, ..."""
    status: Status | None = None
    reason: str | None = None
    """Why the run was aborted or interrupted, where that is known."""
    format: str = "packbench"
    notes: tuple[str, ...] = ()
    """What the reader assumed, converted or found amiss."""
    path: str | None = None
    can_blocks: Iterable[bytes] = ()
    """The raw frames of a BMS's bus, packed. `can_frames` unpacks them."""

    def can_frames(self) -> Iterator[CanFrame]:
        """Yield each frame that was on the BMS's bus, with its time on the run's clock."""
        return unpack_frames(self.can_blocks)

    def to_dataframe(self) -> pd.DataFrame:
        """One row a sample, with the plain table's column names (`v01`, `v_pack`, ...)."""
        import pandas as pd

        return pd.DataFrame(flat_columns({**self.signals.arrays(), **self.extras}))


def split_signals(arrays: Mapping[str, Array]) -> tuple[Signals, dict[str, Array]]:
    """Split named arrays into what diagnosers see, and the extras."""
    seen = Signals.__dataclass_fields__
    signals = Signals(**{name: arrays[name] for name in seen if name in arrays})
    return signals, {name: values for name, values in arrays.items() if name not in seen}


def flat_columns(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Spread signals over the plain table's columns, time and current first."""
    columns = {name: arrays[name] for name in ("time_s", "current_a") if name in arrays}
    for name, values in arrays.items():
        if values.ndim == 1:
            columns["v_pack" if name == "pack_voltage_v" else name] = values
        else:
            prefix = _COLUMN_PREFIXES.get(name, f"{name}_")
            columns |= {f"{prefix}{i:02d}": column for i, column in enumerate(values.T, 1)}
    return columns
