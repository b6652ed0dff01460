"""Record a run as it goes."""

import io
import os
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from packbench.errors import InputError
from recordings import journal
from recordings.claim import claim_output
from recordings.draft import write_all
from recordings.faults import Fault
from recordings.frames import CAN, ROWS, frame
from recordings.hdf5 import read_hdf5
from recordings.journal import Columns, Journal, explain_interruption, row_width
from recordings.layout import Layout
from recordings.model import Array, Event, Recording, Status

__all__ = [
    "NotFinished",
    "Writer",
    "explain_interruption",
    "open_writer",
    "row_width",
    "write_failure",
]

_SYNC_PERIOD_S = 1.0
_BLOCK_ROWS = 512
_BLOCK_AGE_S = 0.1
_COPY_BYTES = 1 << 20


class NotFinished(OSError):
    """The run's samples and status are in its journal, which could not become the HDF5 file."""


class Writer:
    """Takes a run's rows and events, from one thread. This kind keeps them in memory.

    Only `append` reports a failed write. The other calls are made on the way to the safe state,
    which a full disk must not hinder; what they could not write goes out with the next write.
    """

    path: Path | None = None
    """Where the recording is. It changes only if the place that was asked for is lost."""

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

    def can_frames(self, block: bytes) -> None:
        """Add a block from a `FrameBuffer`."""
        self._add(frame(CAN, block))

    def fault(self, index: int, fault: Fault) -> None:
        """Add a fault, or revise the one with this index."""
        self._enter("fault", vars(fault) | {"index": index})

    def note(self, key: str, value: object) -> None:
        """Add to the metadata."""
        self._enter("note", {key: value})

    def close(self, status: Status, reason: str | None = None) -> None:
        """Finish the recording; a second call does nothing.

        `NotFinished` leaves the status as given. Any other OSError: not complete after all.
        """
        if self._file.closed:
            return
        try:
            self._flush()
        except OSError as error:
            self._failure = error
        if self._failure and status == "complete":
            with suppress(NotFinished):
                self._finish("aborted", write_failure(self._failure))
            raise self._failure
        try:
            self._finish(status, reason)
        except NotFinished:
            if status == "complete":  # an aborted run already has a cause to report
                raise

    def recording(self) -> Recording:
        """All that was recorded, after `close`."""
        if self._recording is None:
            raise RuntimeError("close the writer first")
        return self._recording

    def _enter(self, kind: str, content: object) -> None:
        self._add(journal.entry(kind, content))

    def _add(self, framed: bytes) -> None:
        self._unwritten += framed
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


def write_failure(error: OSError) -> str:
    """The `reason` of a run that a disk has ended."""
    return f"the recording could not be written: {error}"


class _FileWriter(Writer):
    path: Path

    def __init__(
        self, path: Path, layout: Layout, opening: bytes, width: int, durable: bool, force: bool
    ) -> None:
        self.path, self._layout, self._durable = path, layout, durable
        self._swapping = threading.RLock()
        self._target = path = path.resolve()
        self._journal = journal.new_journal_path(path)
        with ExitStack() as held, ExitStack() as undo:
            held.enter_context(claim_output(path, force))
            overwritten = journal.own_journal(path)
            undo.callback(self._journal.unlink, missing_ok=True)
            file = undo.enter_context(self._journal.open("x+b", buffering=0))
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

    def recording(self) -> Recording:
        return self._recording or read_hdf5(self.path)

    def _flush(self) -> None:
        with self._swapping:
            super()._flush()

    def _keep_synced(self) -> None:
        """Against power loss. A disk can take long over it, so the control loop does not wait."""
        while not self._closing.wait(_SYNC_PERIOD_S):
            self._sync()

    def _sync(self) -> None:
        try:
            if os.fstat(self._file.fileno()).st_nlink == 0:  # a kill would now lose every sample
                self._restore_journal()
            os.fsync(self._file.fileno())
        except OSError as error:
            self._failure = error

    def _finish(self, status: Status, reason: str | None) -> None:
        self._closing.set()
        if self._durable:
            self._syncer.join()
        with suppress(OSError):
            self._write_ending(status, reason)
        try:
            self._fold()
        except OSError as error:
            busy = isinstance(error, PermissionError)
            remedy = "close any program that has the file open" if busy else "make room"
            raise NotFinished(
                f"{self.path} could not be finished ({error}). Its samples are kept in "
                f"{self._journal.name}: {remedy}, then run `packbench info {self.path}`."
            ) from error
        finally:
            self._file.close()
            self._claim.close()

    def _fold(self) -> None:
        if not os.path.exists(self._journal):  # noqa: PTH110 (it must not raise)
            self._restore_journal()
        if self._durable:
            self._sync()
        self._file.close()
        whole = journal.fold(self._journal, durable=self._durable)
        self._recording = whole and replace(whole, path=str(self.path))

    def _restore_journal(self) -> None:
        """Copy a journal that was removed or moved back from its open file, and go on in the copy.

        It takes another name if a file has its own, and another folder if its own cannot be made.
        """
        self._claim.close()
        rescued = self._target.with_stem(f"{self._target.stem}-rescued-{os.urandom(3).hex()}")
        for target in (self._target, rescued, Path(tempfile.gettempdir(), rescued.name)):
            with suppress(OSError, InputError):
                self._continue_at(target)
                return
        raise OSError(f"{self._journal} was removed, and there is nowhere to write it again")

    def _continue_at(self, target: Path) -> None:
        ours = journal.own_journal(target) == self._journal
        new_journal = journal.new_journal_path(target)
        with ExitStack() as undo:
            held = undo.enter_context(ExitStack())
            held.enter_context(claim_output(target, force=ours))
            undo.callback(new_journal.unlink, missing_ok=True)
            copy = undo.enter_context(new_journal.open("x+b", buffering=0))
            while self._copy_more(copy):
                pass
            journal.write_stand_in(new_journal, self._layout, durable=self._durable)
            with self._swapping:
                while self._copy_more(copy):
                    pass
                old, self._file = self._file, copy
            undo.pop_all()
        old.close()
        self._claim, self._journal = held, new_journal
        if target != self._target:
            self.path = self._target = target

    def _copy_more(self, copy: BinaryIO) -> bool:
        """Copy the next part of what is written whole. Rows wait only while it is read."""
        with self._swapping:
            self._file.seek(copy.tell())
            part = self._file.read(min(_COPY_BYTES, self._written - copy.tell()))
        write_all(copy, part)
        return bool(part)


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
