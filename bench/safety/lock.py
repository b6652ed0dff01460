"""One user of an instrument at a time, across this machine; and none while it is locked out."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bench.config.bench import Bench
from bench.safety.addresses import addresses_of
from bench.windows import create_folder_for_all
from recordings import InputError

# Not the user's own temporary folder: two people's runs must find the same lock.
_SHARED = os.environ.get("PROGRAMDATA", "C:/ProgramData") if sys.platform == "win32" else "/tmp"
_FOLDER = Path(_SHARED) / "packbench-locks"
# A lock-out must outlast a restart, which empties /tmp.
_LOCK_OUT_FOLDER = _FOLDER if sys.platform == "win32" else Path("/var/tmp") / _FOLDER.name


class BenchBusy(InputError):
    """Another process holds one of the bench's instruments."""


class BenchLock:
    """The lock on a bench's instruments.

    Keyed by resolved address, so that every bench file for one rig shares it.
    """

    def __init__(self, bench: Bench) -> None:
        self._origin = bench.origin
        ports = (str(table.settings.get("port")) for table in bench.instruments().values())
        self.addresses = frozenset(address for port in ports for address in addresses_of(port))
        names = sorted(hashlib.sha256(a.encode()).hexdigest()[:24] for a in self.addresses)
        self._paths = [_FOLDER / name for name in names]
        self._stop_files = [_FOLDER / f"{name}.stop" for name in names]
        self.folder = _FOLDER
        self.holder_files = [_FOLDER / f"{name}.holder" for name in names]
        self._lock_outs = [_LOCK_OUT_FOLDER / f"{name}.locked" for name in names]

    @contextmanager
    def held(self, wait_s: float = 0) -> Iterator[None]:
        """Hold the lock, or raise `BenchBusy`. Another thread may release it."""
        make_shared_folder(_FOLDER)
        with ExitStack() as locks:
            try:
                for path in self._paths:
                    locks.enter_context(FileLock(path, wait_s, mode=0o666, thread_local=False))
            except Timeout:
                raise busy(self._origin) from None
            for stop_file in self._stop_files:
                stop_file.unlink(missing_ok=True)
            yield

    def ask_holder_to_stop(self) -> None:
        _create(self._stop_files)

    def stop_asked(self) -> bool:
        return any(map(os.path.exists, self._stop_files)) or self.locked_out()

    def lock_out(self) -> None:
        _create(self._lock_outs)

    def unlock(self) -> None:
        for path in self._lock_outs:
            path.unlink(missing_ok=True)

    def locked_out(self) -> bool:
        return any(map(os.path.exists, self._lock_outs))

    def refuse_if_locked_out(self) -> None:
        if self.locked_out():
            raise InputError(
                f"{self._origin}: the bench was locked with `packbench safe --lock`, so someone "
                "may have their hands in the rig. Once it is clear, run "
                f"`packbench safe {self._origin} --unlock`."
            )


def busy(origin: str) -> BenchBusy:
    return BenchBusy(
        f"{origin}: the bench is locked, in use by another packbench, or by a guardian that is "
        f"still trying to make it safe. Wait for it, or stop it with `packbench safe {origin}`."
    )


def _create(paths: Iterable[Path]) -> None:
    for path in paths:
        make_shared_folder(path.parent)
        with suppress(FileExistsError):
            path.touch(exist_ok=False)


def make_shared_folder(folder: Path) -> None:
    """Make a folder in which every user may write."""
    create_folder_for_all(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):  # It is someone else's, who has done this already.
        folder.chmod(0o777)
