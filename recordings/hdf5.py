"""Read our own recordings, finished or not, and write whole ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from packbench.errors import InputError
from recordings import schema
from recordings.claim import claim, claim_output
from recordings.draft import Draft, draft
from recordings.journal import (
    Journal,
    fold,
    is_journal,
    journals_beside,
    named_journal,
    own_journal,
)
from recordings.model import Recording

if TYPE_CHECKING:
    import h5py

STILL_WRITTEN = "it is still being written"
"""The `reason` of a recording whose run has not ended. Its status is `interrupted` until then."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError)


def is_recording(path: str | Path) -> bool:
    """Whether the file is for `read_hdf5` to read or to refuse: HDF5, a run's journal, or
    whatever is in the place of a run's file while its journal is still there."""
    path = Path(path)
    if _is_hdf5(path) or is_journal(path):
        return True
    return bool(journals_beside(path))


def _is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def read_hdf5(path: str | Path) -> Recording:
    """Every sample taken so far, whether the run has ended, has died or is still going."""
    resolved = Path(path).resolve()
    try:
        found = _read_journal(resolved) if is_journal(resolved) else _read(resolved)
        return replace(found, path=str(path))
    except InputError as error:
        problem = str(error)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        problem = f"cannot be opened ({type(error).__name__}). Check the name and its permissions."
    except _DAMAGE as error:
        if not (_is_hdf5(resolved) or is_journal(resolved)):
            problem = "is not an HDF5 file, so not a recording. Check the name."
        elif "truncated file" in str(error):
            problem = "is truncated, as by a copy that did not finish. Copy it again."
        else:
            problem = f"is damaged or truncated ({error}). Copy it again from the original."
    if orphans := journals_beside(Path(path)):
        problem = (
            f"{problem.partition('. ')[0]}. But the samples of a run that was recorded there are "
            f"in its journal: `packbench import {orphans[-1]} --out rescued.h5` saves them."
        )
    raise InputError(f"{path}: {problem}")


def _read(path: Path) -> Recording:
    import h5py

    gone = None
    while True:
        with h5py.File(path, "r", locking=False) as file:
            root = _checked_root(file)
            if (journal := named_journal(path, root)) is None:
                return _read_finished(file, root)
        if journal == gone:
            raise InputError(
                f"its run did not end cleanly, and the samples are in {journal.name}, which is "
                "not beside it. Copy that too, from the folder where the run was recorded."
            )
        with suppress(FileNotFoundError):  # folded, by us or by a run that ended just now
            return _read_unfinished(path, journal)
        gone = journal


def _read_unfinished(path: Path, journal_path: Path) -> Recording:
    claimed = False
    try:
        with claim(path):
            if abandoned := own_journal(path):
                fold(abandoned)
    except OSError as error:  # the writer lives, or the folder is read-only or full
        claimed = isinstance(error, TimeoutError)
    return _read_journal(journal_path, claimed)


def _read_journal(journal_path: Path, claimed: bool = False) -> Recording:
    with journal_path.open("rb") as file:
        journal = Journal(file)
        recording = journal.read()
    lives = journal.writer_lives()
    if recording.status == "interrupted" and (claimed if lives is None else lives):
        return replace(recording, reason=STILL_WRITTEN)
    return recording


def _read_finished(file: h5py.File, root: Mapping[str, Any]) -> Recording:
    datasets = schema.signal_datasets(file)
    _check_fits_in_memory(datasets)
    arrays = {name: np.asarray(data[()], np.float64) for name, data in datasets.items()}
    return schema.read_recording(file, root, arrays)


def _checked_root(file: h5py.File) -> dict[str, Any]:
    version = file.attrs.get("format_version")
    if version is not None and float(np.ravel(version)[0]) >= schema.FORMAT_VERSION + 1:
        raise InputError(
            f"has the newer format version {version}, and this packbench reads up to "
            f"{schema.FORMAT_VERSION}. Upgrade packbench."
        )
    if version is None or "signals" not in file:
        raise InputError(
            "is an HDF5 file, but not a packbench recording: it lacks format_version or /signals. "
            "Save its data as a table with the columns time_s,current_a,v01,v02,..."
        )
    return schema.read_attributes(file)


def _check_fits_in_memory(datasets: Mapping[str, h5py.Dataset]) -> None:
    import psutil

    needed, memory = 8 * sum(d.size for d in datasets.values()), psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"holds {needed / 1e9:.0f} GB of samples, and this computer has {memory / 1e9:.0f} GB "
            "of memory. Read it in parts with h5py."
        )


@contextmanager
def create(path: str | Path, *, force: bool = False) -> Iterator[Draft]:
    """Write a recording of any length in flat memory: `append` its blocks, then `describe` it.

    Nothing at `path` changes unless the `with` block ends without an exception.
    """
    path = Path(path).resolve()
    with claim_output(path, force):
        overwritten = own_journal(path)
        with draft(path, durable=True) as file:
            yield file
        if overwritten:
            overwritten.unlink(missing_ok=True)


def write(recording: Recording, path: str | Path, force: bool = False) -> None:
    """Save a recording as HDF5. An existing file is replaced only with `force`."""
    with create(path, force=force) as file:
        file.append({**recording.signals.arrays(), **recording.extras})
        file.describe(recording)
