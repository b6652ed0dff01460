"""Record a run as it goes."""

import io
import os
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from recordings import journal
from recordings.claim import claim_output
from recordings.draft import write_all
from recordings.faults import Fault
from recordings.frames import ROWS, frame
from recordings.hdf5 import read_hdf5
from recordings.journal import Columns, Journal
from recordings.layout import Layout
from recordings.model import Array, Event, Recording, Status

_SYNC_PERIOD_S = 1.0
_BLOCK_ROWS = 512
_BLOCK_AGE_S = 0.1


class Writer:
    """Takes a run's rows and events, from one thread. This kind keeps them in memory.

    Only `append` reports a failed write. The other calls are made on the way to the safe state,
    which a full disk must not hinder; what they could not write goes out with the next write.
    """

    def __init__(self, file: BinaryIO, opening: bytes, width: int, block_rows: int) -> None:
        self._file = file
        self._block = np.empty((block_rows, width), "<f8")
        self._rows = 0
        self._due = 0.0
        self._unwritten = opening
        self._written = 0
        self._failure: OSError | None = None
        self._recording: Recording | None = None
        self._flush()

    def append(self, row: Sequence[float] | Array) -> None:
        """Once this returns, a durable writer's row survives a kill. OSError: the disk failed."""
        self._block[self._rows] = row
        self._rows += 1
        if self._rows == len(self._block) or time.monotonic() >= self._due:
            self._flush()
            if self._failure:
                raise self._failure

    def event(self, event: Event) -> None:
        self._enter("event", vars(event))

    def fault(self, index: int, fault: Fault) -> None:
        """Add a fault, or revise the one with this index."""
        self._enter("fault", vars(fault) | {"index": index})

    def note(self, key: str, value: object) -> None:
        """Add to the metadata."""
        self._enter("note", {key: value})

    def close(self, status: Status, reason: str | None = None) -> None:
        """Finish the recording; a second call does nothing. OSError: not complete after all."""
        if self._file.closed:
            return
        try:
            self._flush()
        except OSError as error:
            self._failure = error
        if self._failure and status == "complete":
            self._finish("aborted", f"the recording could not be written: {self._failure}")
            raise self._failure
        self._finish(status, reason)

    def recording(self) -> Recording:
        """All that was recorded, after `close`."""
        if self._recording is None:
            raise RuntimeError("close the writer first")
        return self._recording

    def _enter(self, kind: str, content: object) -> None:
        self._unwritten += journal.entry(kind, content)
        with suppress(OSError):
            self._flush()

    def _flush(self) -> None:
        # Each step changes its two fields together, and a write starts where the last whole one
        # ended. So after Ctrl-C or a failure anywhere in here, a retry loses and repeats nothing.
        if self._rows:
            rows = frame(ROWS, self._block[: self._rows].tobytes())
            self._unwritten, self._rows = self._unwritten + rows, 0
        self._file.seek(self._written)
        write_all(self._file, self._unwritten)
        self._written, self._unwritten = self._written + len(self._unwritten), b""
        self._due = time.monotonic() + _BLOCK_AGE_S

    def _write_ending(self, status: Status, reason: str | None) -> None:
        self._file.seek(0)
        write_all(self._file, journal.ending(status, reason))

    def _finish(self, status: Status, reason: str | None) -> None:
        with self._file:
            self._write_ending(status, reason)
            self._recording = Journal(self._file).read()


class _FileWriter(Writer):
    def __init__(
        self, path: Path, layout: Layout, opening: bytes, width: int, durable: bool, force: bool
    ) -> None:
        self._name = str(path)
        self._durable = durable
        path = path.resolve()
        self._journal = journal.new_journal_path(path)
        with ExitStack() as held, ExitStack() as undo:
            held.enter_context(claim_output(path, force))
            overwritten = journal.own_journal(path)
            undo.callback(self._journal.unlink, missing_ok=True)
            file = undo.enter_context(self._journal.open("xb", buffering=0))
            super().__init__(file, opening, width, 1 if durable else _BLOCK_ROWS)
            if durable:
                os.fsync(file.fileno())
            journal.write_stand_in(self._journal, layout, durable=durable)
            undo.pop_all()
            if overwritten:
                overwritten.unlink(missing_ok=True)
            self._claim = held.pop_all()
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="journal sync", daemon=True)
        if durable:
            self._syncer.start()

    def _keep_synced(self) -> None:
        """Against power loss. A disk can take long over it, so the control loop does not wait."""
        while True:
            last = self._closing.wait(_SYNC_PERIOD_S)
            try:
                os.fsync(self._file.fileno())
            except OSError as error:
                self._failure = error
            if last:
                return

    def _finish(self, status: Status, reason: str | None) -> None:
        with self._claim:
            with self._file:
                with suppress(OSError):
                    self._write_ending(status, reason)
                self._closing.set()
                if self._durable:
                    self._syncer.join()
            try:
                whole = journal.fold(self._journal, durable=self._durable)
            except OSError as error:
                if status == "complete":  # an aborted run already has a cause to report
                    raise OSError(
                        f"{self._name} could not be finished ({error}). Its samples are kept in "
                        f"{self._journal.name}: make room, then run `packbench info` on it."
                    ) from error
            else:
                self._recording = whole and replace(whole, path=self._name)

    def recording(self) -> Recording:
        return self._recording or read_hdf5(self._name)


def open_writer(
    path: str | Path | None,
    layout: Layout,
    columns: Columns,
    *,
    cell: Mapping[str, Any] | None = None,
    metadata: Mapping[str, Any] | None = None,
    durable: bool = True,
    force: bool = False,
) -> Writer:
    """Start a recording at `path`, or in memory. InputError if the path is taken.

    Columns named as fields of `Signals` go there, and others to the extras. A durable writer
    hands each row to the system at once and syncs it to the disk within a second. Otherwise
    rows go in blocks, and a kill may cost the last tenth of a second.
    """
    opening = journal.opening(layout, columns, cell, metadata or {})
    width = journal.row_width(columns)
    if path is None:
        return Writer(io.BytesIO(), opening, width, _BLOCK_ROWS)
    return _FileWriter(Path(path), layout, opening, width, durable, force)
