"""Settle the layout of a logger's file, which carries none, before it is diagnosed."""

from dataclasses import replace

import numpy as np

from packbench.errors import InputError
from recordings import Layout, Recording
from recordings.model import Array
from recordings.streams import Rereadable, Stream

_LEAST_LOAD_A = 0.05
_SHARE_ERROR = 0.2


def with_layout(run: Stream, layout: Layout | None, *, infer: bool = False) -> Stream:
    """Give a logger's file this layout, or with `infer` the one that its cell currents show.

    A module without switch states gets every cell active. What is assumed is added to the notes.
    """
    recording = run.recording
    is_foreign = recording.format != "packbench" or "source_format" in recording.metadata
    if layout:
        if is_foreign:
            _check_sensors(recording, layout)
            metadata = {**recording.metadata, "parallel": layout.parallel}
            recording = replace(recording, layout=layout, metadata=metadata)
        elif layout != recording.layout:
            note = "The recording carries its own layout, so the one given was not used."
            recording = _noted(recording, note)
    elif infer and is_foreign and (shown := _shown_by_currents(run)):
        note = (
            f"Each cell's current is about 1/{shown.parallel} of the pack's, so this is taken as a "
            f"module of {shown.series} rows of {shown.parallel} cells. Give --bench if it is not."
        )
        recording = _noted(replace(recording, layout=shown), note)
    usual = recording.layout.circuit.usual_state
    if usual is None or recording.signals.switches is not None:
        return Stream(recording, run.blocks)

    def states(rows: int) -> Array:
        return np.tile(np.array(usual, float), (rows, 1))

    signals = replace(recording.signals, switches=states(len(recording.signals)))
    note = "There are no switch columns, so every cell is taken as active."
    return Stream(
        _noted(replace(recording, signals=signals), note),
        Rereadable(lambda: (b | {"switches": states(len(b["time_s"]))} for b in run.blocks)),
    )


def _noted(recording: Recording, note: str) -> Recording:
    return replace(recording, notes=(*recording.notes, note))


def _check_sensors(recording: Recording, layout: Layout) -> None:
    if (voltages := recording.signals.voltage_v.shape[1]) != layout.voltage_sensors:
        raise InputError(
            f"{recording.path} has {voltages} cell voltages, but the pack that was given has "
            f"{layout.voltage_sensors} sensors. Check the bench or the calibration, or name the "
            "voltage columns with --mapping."
        )


def _shown_by_currents(run: Stream) -> Layout | None:
    """Cells with a voltage and a current each are in series only if each carries the whole load."""
    recording = run.recording
    signals, product, square = recording.signals, 0.0, 0.0
    cells, switched = signals.voltage_v.shape[1], signals.switches is not None
    one_each = signals.cell_current_a is not None and signals.cell_current_a.shape[1] == cells > 1
    if recording.layout.circuit.switched or not (one_each or switched):
        return None
    for block in run.blocks if one_each and signals.current_a is not None else ():
        load_a, total_a = abs(block["current_a"]), abs(block["cell_current_a"].sum(axis=1))
        loaded = (load_a > _LEAST_LOAD_A) & np.isfinite(total_a)
        product += total_a[loaded] @ load_a[loaded]
        square += load_a[loaded] @ load_a[loaded]
    parallel = cells * square / product if product else 0.0
    if abs(parallel - 1) < _SHARE_ERROR and not switched:
        return None
    whole = round(parallel)
    if whole < 2 or cells % whole or abs(parallel / whole - 1) > _SHARE_ERROR:
        raise InputError(
            f"{recording.path} has cell currents or switch states, but does not show how the cells "
            "are joined. Give the layout with --bench, or --diagnoser signature for a string."
        )
    return Layout(cells // whole, whole, topology="reconfigurable")
