"""A campaign's folder: what has been done in it, so that the rest can be resumed."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bench.paths import write_atomically
from recordings import InputError


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._progress = path / "progress"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --out a folder.")
        self._progress.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._progress / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(f"{self.path}: a campaign is running here. Wait for it.") from None
        try:
            yield
        finally:
            lock.release()

    def recording(self, name: str) -> Path:
        folder = "searches" if name.startswith("search-") else "recordings"
        return self.path.absolute() / folder / f"{name}.h5"

    def load(self, name: str) -> dict[str, Any]:
        """Empty if it was never saved, or did not survive a power cut."""
        try:
            return dict(json.loads((self._progress / f"{name}.json").read_text(encoding="utf-8")))
        except (OSError, ValueError):
            return {}

    def save(self, name: str, record: dict[str, Any]) -> None:
        write_atomically(self._progress / f"{name}.json", json.dumps(record))

    def start_again(self) -> None:
        for path in self._progress.glob("*.json"):
            path.unlink()
        for folder in ("recordings", "searches"):
            shutil.rmtree(self.path / folder, ignore_errors=True)
