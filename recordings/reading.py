"""Open any file that holds a run: one of our recordings, an instrument's export or a table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

from recordings.errors import InputError
from recordings.faults import Fault
from recordings.hdf5 import is_recording, read_hdf5
from recordings.layout import Sensing
from recordings.model import Array, Recording

if TYPE_CHECKING:
    from recordings.importers.mapping import MappingSource, Overrides
    from recordings.text import PathName


class Stream(NamedTuple):
    recording: Recording
    """Holds all but the rows, of which it may have only the first."""
    blocks: Iterable[dict[str, Array]]


def read(
    path: PathName,
    *,
    sensing: str | None = None,
    parallel: int | None = None,
    mapping: MappingSource = None,
) -> Recording:
    """Recognise a file by its content and read all of it. The options are for other people's
    files, since a recording carries its own layout. `mapping` is a file or its parsed contents."""
    if is_recording(Path(path)):
        return _relaid(read_hdf5(Path(path)), sensing, parallel)
    from recordings.importers.importing import Import

    return Import(Path(path), _overrides(mapping, sensing, parallel)).recording()


def as_recording(source: Recording | PathName) -> Recording:
    return source if isinstance(source, Recording) else read(source)


def read_faults(path: PathName) -> tuple[Fault, ...]:
    """A table of `kind,location,size,start_s,end_s`; with no rows, a healthy run. A label file
    of `start,end,cell` lists shorts of unknown size."""
    from recordings.fault_table import read_fault_table

    return read_fault_table(path)


@contextmanager
def stream(
    path: Path,
    *,
    sensing: str | None = None,
    parallel: int | None = None,
    mapping: MappingSource = None,
    scratch_folder: Path | None = None,
    sink: Callable[[dict[str, Array]], None] | None = None,
) -> Iterator[Stream]:
    """As `read`, but a table of any length takes little memory. A `sink` may be given some
    signals as they are read, in place of the blocks."""
    from recordings.importers.importing import Import

    if is_recording(path):
        yield as_stream(read(path, sensing=sensing, parallel=parallel))
        return
    with TemporaryFile(dir=scratch_folder) as scratch:
        imported = Import(path, _overrides(mapping, sensing, parallel), scratch, sink)
        yield Stream(imported.described(next(imported.blocks())), imported.blocks())


def as_stream(recording: Recording) -> Stream:
    return Stream(recording, [{**recording.signals.arrays(), **recording.extras}])


def _overrides(mapping: MappingSource, sensing: str | None, parallel: int | None) -> Overrides:
    from recordings.importers.mapping import load_overrides

    return replace(load_overrides(mapping), **_layout_options(sensing, parallel))


def _layout_options(sensing: str | None, parallel: int | None) -> dict[str, Any]:
    if sensing not in (None, *get_args(Sensing)):
        raise InputError(f"sensing cannot be {sensing!r}. Choose cell or crossover.")
    if parallel is not None and parallel < 1:
        raise InputError(f"parallel cannot be {parallel}. Give the cells in a module, 1 or more.")
    options = {"sensing": sensing, "parallel": parallel}
    return {name: value for name, value in options.items() if value is not None}


def _relaid(recording: Recording, sensing: str | None, parallel: int | None) -> Recording:
    """An imported file's layout was only a default; a run's own is a fact."""
    layout = replace(recording.layout, **_layout_options(sensing, parallel))
    if layout == recording.layout:
        return recording
    if "source_format" in recording.metadata and layout.topology == "series-parallel":
        return replace(recording, layout=layout)
    note = "The recording carries its own layout, so the sensing and parallel given were not used."
    return replace(recording, notes=(*recording.notes, note))
