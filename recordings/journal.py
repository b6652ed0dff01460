"""A run's journal: what is appended while it lasts, and how that becomes the HDF5 file.

HDF5 promises nothing about a crash. So until the run ends, the file at its path is a stand-in
without rows that names the journal, and the finished file replaces it by an atomic rename.

A journal opens with a slot for the run's ending, which is overwritten in place and so can be
filled on a full disk. A header entry follows, and then rows and further entries as they came.
"""

import glob
import io
import json
import os
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from recordings.can.storage import frames_in
from recordings.claim import claim
from recordings.draft import draft
from recordings.faults import Fault, not_injected
from recordings.frames import CAN, ENDING, ENTRY, ROWS, Frames, frame, starts_with_frame
from recordings.layout import Layout
from recordings.model import Array, Event, Recording, Signals, Status, split_signals
from recordings.schema import create_signal, to_json, write_description

Columns = Mapping[str, int | None]
"""Each signal's width, in the order of a row. None: a single value."""

_ENDING_BYTES = 4000
_BLOCK_BYTES = 1 << 21
_GUARDIAN_WAIT_S = 10.0
_MOST_NOTES = 10
_STAND_IN = (
    "The samples are still in the journal beside this file. Once the run has stopped, any "
    "packbench command that reads this file, such as `packbench info`, moves them here."
)


def entry(kind: str, content: object) -> bytes:
    return frame(ENTRY, to_json([kind, content]).encode())


def ending(status: Status, reason: str | None) -> bytes:
    text = f"{status}\n{reason or ''}".encode("utf-8", "backslashreplace")
    return frame(ENDING, text[:_ENDING_BYTES].ljust(_ENDING_BYTES))


def opening(
    layout: Layout, columns: Columns, cell: Mapping[str, Any] | None, metadata: Mapping[str, Any]
) -> bytes:
    header = {
        "layout": asdict(layout),
        "columns": columns,
        "cell": cell,
        "metadata": metadata,
        "writer": {"host": platform.node(), "pid": os.getpid(), "since": time.time()},
    }
    return ending("interrupted", None) + entry("header", header)


def row_width(columns: Columns) -> int:
    return sum(1 if width is None else width for width in columns.values())


class Journal:
    """Reads a journal once through, in flat memory if taken by `blocks`."""

    def __init__(self, file: BinaryIO) -> None:
        self._frames = Frames(file)
        self._header: dict[str, Any] = {}
        self._events: list[Event] = []
        self._faults: dict[int, Fault] = {}
        self._status: Any = "interrupted"
        self._reason = ""
        self.has_can_frames = False

    def blocks(self) -> Iterator[dict[str, Array]]:
        """The rows, by signal: at least one block, and the last may be empty."""
        rows = bytearray()
        for kind, payload in self._frames:
            if kind == ENDING:
                text = payload.decode("utf-8", "ignore").rstrip(" ")
                self._status, _, self._reason = text.partition("\n")
            elif kind == ENTRY:
                self._take(*json.loads(payload))
            elif kind == CAN:
                self.has_can_frames = True
            elif kind == ROWS:
                rows += payload
                if len(rows) >= _BLOCK_BYTES:
                    yield self._by_signal(rows)
                    rows = bytearray()
        yield self._by_signal(rows)

    def _take(self, kind: str, content: Any) -> None:
        if kind == "header":
            self._header = content
        elif kind == "event":
            self._events.append(Event(**content))
        elif kind == "fault":
            index = content.pop("index")
            self._faults[index] = Fault(**content)
        elif kind == "note" and self._header:
            self._header["metadata"].update(content)

    def _by_signal(self, rows: bytearray) -> dict[str, Array]:
        if not self._header:
            raise ValueError("the start of its journal is unreadable")
        table = np.frombuffer(rows, "<f8").reshape(-1, row_width(self._header["columns"]))
        arrays, start = {}, 0
        for name, width in self._header["columns"].items():
            part = table[:, start] if width is None else table[:, start : start + width]
            if width != 0:
                arrays[name] = part.copy()
            start += 1 if width is None else width
        return arrays

    def read(self) -> Recording:
        blocks = list(self.blocks())
        recording = self.describe({n: np.concatenate([b[n] for b in blocks]) for n in blocks[0]})
        return replace(recording, can_blocks=tuple(self.can_blocks()))

    def can_blocks(self) -> Iterator[bytes]:
        """The CAN frames, in a pass of their own. For after `blocks` has ended."""
        frames = self._frames if self.has_can_frames else ()
        return (payload for kind, payload in frames if kind == CAN)

    def describe(self, arrays: Mapping[str, Array]) -> Recording:
        """The run, with these rows. For after `blocks` has ended."""
        signals, extras = split_signals(arrays)
        faults = tuple(fault for _, fault in sorted(self._faults.items()))
        notes = [f"{text[0].upper()}{text[1:]}." for text in not_injected(faults)[:_MOST_NOTES]]
        if missed := self._header["metadata"].get("missed_samples"):
            notes.append(f"{missed:,} of the run's samples were missed.")
        if damaged := self._frames.damaged_bytes:
            notes.append(f"{damaged} damaged bytes of the journal were skipped.")
        return Recording(
            signals,
            Layout(**self._header["layout"]),
            cell=self._header["cell"],
            faults=faults,
            events=tuple(self._events),
            extras=extras,
            metadata=self._header["metadata"],
            status=self._status,
            reason=self._reason or self._last_words(),
            notes=tuple(notes),
        )

    def _last_words(self) -> str | None:
        if self._status != "interrupted":
            return None
        reason = "the run stopped without closing its recording, as after a kill or a power cut"
        if self._events:
            last = self._events[-1]
            reason += f"; its last event, at {last.time_s:g} s, was {last.kind}: {last.message}"
        return reason

    def writer_lives(self) -> bool | None:
        """None if the journal was written by another computer."""
        import psutil

        writer = self._header["writer"]
        if writer["host"] != platform.node():
            return None
        try:
            process = psutil.Process(writer["pid"])
            reused_pid = process.create_time() > writer["since"] + 2
            return not reused_pid and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False


def write_stand_in(journal_path: Path, layout: Layout, *, durable: bool) -> None:
    """The caller holds the claim."""
    start = io.BytesIO(_stand_in(layout))
    with draft(_owner(journal_path), durable=durable, start=start) as file:
        file.refer_to(journal_path)


@lru_cache(maxsize=8)  # a campaign starts many runs a second
def _stand_in(layout: Layout) -> bytes:
    import h5py

    empty = Signals(np.empty(0), np.empty((0, layout.voltage_sensors)), np.empty(0))
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        for name, values in empty.arrays().items():
            create_signal(file, name, values)
        write_description(file, Recording(empty, layout, status="interrupted", reason=_STAND_IN))
    return image.getvalue()


def new_journal_path(path: Path) -> Path:
    """Unique, so that a new run never writes over the journal of one that was moved aside."""
    return path.with_name(f"{path.name}.{os.urandom(4).hex()}.journal")


def is_journal(path: Path) -> bool:
    """Whether the file starts as a journal does."""
    try:
        with path.open("rb") as file:
            return starts_with_frame(file, ENDING)
    except OSError:
        return False


def journals_beside(path: Path) -> list[Path]:
    """The journals of runs that were recorded to `path`, whatever is there now. Newest last."""
    found = filter(is_journal, path.parent.glob(f"{glob.escape(path.name)}.????????.journal"))
    return sorted(found, key=os.path.getmtime)


def _owner(journal: Path) -> Path:
    return journal.with_suffix("").with_suffix("")


def named_journal(path: Path, root: Mapping[str, Any]) -> Path | None:
    """The journal that the file at `path` stands in for, going by its root's attributes."""
    return path.with_name(Path(str(root["journal"])).name) if "journal" in root else None


def own_journal(path: Path) -> Path | None:
    """The journal of a stand-in. None for a copy of one, whose original may still need it."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            journal = named_journal(path, file.attrs)
    except (OSError, KeyError, ValueError, RuntimeError):
        return None
    return journal if journal and journal.suffix == ".journal" and _owner(journal) == path else None


def fold(journal_path: Path, *, durable: bool = True) -> Recording | None:
    """Replace the stand-in with the whole run. The caller holds the claim.

    Returns the run if it was short enough to be in memory at once.
    """
    with journal_path.open("rb") as file, draft(_owner(journal_path), durable=durable) as whole:
        journal, blocks = Journal(file), 0
        for block in journal.blocks():
            whole.append(block)
            blocks += 1
        recording = journal.describe(block)
        whole.describe(replace(recording, can_blocks=journal.can_blocks()))
    if journal.has_can_frames:
        recording = replace(recording, can_blocks=frames_in(_owner(journal_path)))
    with suppress(OSError):  # on Windows, while a reader has it open; nothing refers to it now
        journal_path.unlink()
    return recording if blocks == 1 else None


def explain_interruption(path: str | Path, reason: str) -> None:
    """Record why a run's writer died, and finish its file. A run that was closed is left alone."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        return
    with claim(path, _GUARDIAN_WAIT_S):
        if journal := own_journal(path):
            _explain_journal(journal, reason)
            with suppress(OSError):  # a full disk: the journal stays, and readers use it
                fold(journal)
        elif orphans := journals_beside(path):  # its stand-in was removed or overwritten
            _explain_journal(orphans[-1], reason)
        elif path.is_file():
            _explain_folded(path, reason)


def _explain_journal(journal: Path, reason: str) -> None:
    with journal.open("r+b") as file:
        kind, payload = next(iter(Frames(file)), (b"", b""))
        if kind != ENDING or payload.rstrip() == b"interrupted":
            file.seek(0)
            file.write(ending("interrupted", reason))


def _explain_folded(path: Path, reason: str) -> None:
    """A reader came before the guardian. Even one attribute is changed only in a copy."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if file.attrs.get("status") != "interrupted":
            return
    with path.open("rb") as original, draft(path, durable=True, start=original) as copy:
        copy.explain(reason)
        original.close()  # Windows cannot replace an open file
