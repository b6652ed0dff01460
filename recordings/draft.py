"""An HDF5 file that is built aside, and takes its place whole or not at all."""

from __future__ import annotations

import io
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from recordings import schema
from recordings.model import Array, Recording

if TYPE_CHECKING:
    import h5py


class _Sink(io.FileIO):
    """Keeps a failed write from the HDF5 library, which can crash while cleaning up after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            write_all(super(), data)
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def write_all(file: Any, data: bytes) -> None:
    """An unbuffered file may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


class Draft:
    """Append rows in blocks of any number, and describe them once."""

    def __init__(self, file: h5py.File, sink: _Sink) -> None:
        self._file = file
        self._sink = sink
        self._datasets: dict[str, h5py.Dataset] = {}

    def append(self, arrays: Mapping[str, Array]) -> None:
        """The next rows of every signal and extra, by name."""
        for name, values in arrays.items():
            if (dataset := self._datasets.get(name)) is None:
                self._datasets[name] = schema.create_signal(self._file, name, values)
            elif len(values):
                dataset.resize(len(dataset) + len(values), axis=0)
                dataset[-len(values) :] = values
            self._sink.check()

    def describe(self, recording: Recording) -> None:
        """Store all of `recording` but its rows."""
        schema.write_description(self._file, recording)

    def explain(self, reason: str) -> None:
        self._file.attrs["reason"] = schema.storable(reason)

    def refer_to(self, journal: Path) -> None:
        """Mark the file as standing in for a journal."""
        self._file.attrs["journal"] = journal.name


@contextmanager
def draft(path: Path, *, durable: bool, start: BinaryIO | None = None) -> Iterator[Draft]:
    """The caller holds the claim on `path`. A durable draft also survives power loss.

    It starts empty, or as a copy of the HDF5 file in `start`.
    """
    import h5py

    partial = path.with_name(f"{path.name}.partial")
    try:
        with _Sink(partial, "w+") as sink:
            if start:
                shutil.copyfileobj(start, sink)
                sink.check()
            with h5py.File(sink, "r+" if start else "w", rdcc_nbytes=0) as file:
                yield Draft(file, sink)
            sink.check()
            if durable:
                os.fsync(sink.fileno())
        replace_file(partial, path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    if durable:
        _sync_folder(path.parent)


def replace_file(source: Path, target: Path) -> None:
    """Rename over `target`. PermissionError if another program keeps it open for two seconds."""
    for _ in range(40):
        with suppress(PermissionError):  # on Windows, while a reader has the target open
            source.replace(target)
            return
        time.sleep(0.05)
    source.replace(target)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows cannot open a folder, and need not
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
