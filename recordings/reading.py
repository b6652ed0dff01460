"""Open any file that holds a run: one of our recordings, an instrument's export or a table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, get_args

from packbench.errors import InputError
from recordings.appending import append
from recordings.faults import Fault
from recordings.hdf5 import is_recording, read_hdf5
from recordings.hdf5_blocks import stream_hdf5
from recordings.layout import Sensing
from recordings.model import Recording
from recordings.streams import Block, Stream, collect

if TYPE_CHECKING:
    from packbench.text import PathName
    from recordings.importers.mapping import MappingSource, Overrides


def read(
    path: PathName,
    *,
    sensing: str | None = None,
    parallel: int | None = None,
    mapping: MappingSource = None,
    dbc: PathName | None = None,
) -> Recording:
    """Read a recording, an instrument's export or a plain table.

    Recognise a file by its content and read all of it. The options are for other people's files,
    since a recording carries its own layout. `mapping` is a file or its parsed contents.
    A CAN log needs a `dbc`; given one, a recording's own CAN frames are decoded again.
    """
    if is_recording(Path(path)) and dbc is None:
        return _relaid(read_hdf5(Path(path)), sensing, parallel)
    return collect(_opened(Path(path), mapping, sensing, parallel, dbc))


def as_recording(source: Recording | PathName) -> Recording:
    return source if isinstance(source, Recording) else read(source)


def read_faults(path: PathName) -> tuple[Fault, ...]:
    """Read a table of faults, to score verdicts against.

    A table of `kind,location,size,start_s,end_s`; with no rows, a healthy run. A label file of
    `start,end,cell` lists shorts of unknown size.
    """
    from recordings.fault_table import read_fault_table

    return read_fault_table(path)


@contextmanager
def streams(
    paths: Sequence[Path],
    *,
    sensing: str | None = None,
    parallel: int | None = None,
    mappings: Sequence[MappingSource] = (),
    dbc: PathName | None = None,
    scratch_folder: Path | None = None,
    sink: Callable[[Block], None] | None = None,
) -> Iterator[list[Stream]]:
    """As `read`, but files of any length take little memory: tables wait in a scratch file.
    There is one mapping for each file, or one for all. A `sink` may be given some signals as they
    are read, in place of the blocks."""
    with TemporaryFile(dir=scratch_folder) as scratch:
        yield [
            _opened(path, mapping, sensing, parallel, dbc, scratch, sink)
            for path, mapping in zip(paths, cycle(mappings or [None]))
        ]


def _opened(
    path: Path,
    mapping: MappingSource,
    sensing: str | None,
    parallel: int | None,
    dbc: PathName | None,
    scratch: IO[bytes] | None = None,
    sink: Callable[[Block], None] | None = None,
) -> Stream:
    own = stream_hdf5(path) if is_recording(path) else None
    if own and (dbc is None or not own.recording.can_blocks):
        return Stream(_relaid(own.recording, sensing, parallel), own.blocks)
    from recordings.importers.importing import Import

    overrides = _overrides(mapping, sensing, parallel)
    if dbc is not None:
        overrides = replace(overrides, dbc=str(dbc))
    recording, blocks = Import(path, overrides, scratch, sink).stream()
    if own:
        recording = replace(recording, faults=own.recording.faults, cell=own.recording.cell)
    return Stream(recording, blocks)


@contextmanager
def stream(
    *paths: Path,
    sensing: str | None = None,
    parallel: int | None = None,
    mapping: MappingSource = None,
    dbc: PathName | None = None,
) -> Iterator[Stream]:
    """One file in blocks; or several that follow one another, as one history."""
    with streams(paths, sensing=sensing, parallel=parallel, mappings=[mapping], dbc=dbc) as parts:
        yield append(parts) if len(parts) > 1 else parts[0]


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
    if "source_format" in recording.metadata and not layout.circuit.switched:
        stated = {} if parallel is None else {"parallel": parallel}
        return replace(recording, layout=layout, metadata={**recording.metadata, **stated})
    if layout == recording.layout:
        return recording
    note = "The recording carries its own layout, so the sensing and parallel given were not used."
    return replace(recording, notes=(*recording.notes, note))
