"""One user of an instrument at a time, across this machine."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bench.config.bench import Bench
from recordings import InputError

# Not the user's own temporary folder: two people's runs must find the same lock.
_SHARED = os.environ.get("PROGRAMDATA", "C:/ProgramData") if sys.platform == "win32" else "/tmp"
_FOLDER = Path(_SHARED) / "packbench-locks"


class BenchBusy(InputError):
    """Another process holds one of the bench's instruments."""


class BenchLock:
    """Keyed by port, so that a copy of a bench file shares the original's lock."""

    def __init__(self, bench: Bench) -> None:
        self._origin = bench.origin
        ports = {
            _address(str(table.settings.get("port"))) for table in bench.instruments().values()
        }
        self._paths = sorted(_FOLDER / hashlib.sha256(p.encode()).hexdigest()[:24] for p in ports)
        self._stop_files = [path.with_suffix(".stop") for path in self._paths]

    @contextmanager
    def held(self, wait_s: float = 0) -> Iterator[None]:
        _make_folder()
        with ExitStack() as locks:
            try:
                for path in self._paths:
                    locks.enter_context(FileLock(path, timeout=wait_s, mode=0o666))
            except Timeout:
                raise BenchBusy(
                    f"{self._origin}: the bench is locked, in use by another packbench, or by a "
                    "guardian that is still trying to make it safe. "
                    f"Wait for it, or stop it with `packbench safe {self._origin}`."
                ) from None
            for stop_file in self._stop_files:
                stop_file.unlink(missing_ok=True)
            yield

    def ask_holder_to_stop(self) -> None:
        _make_folder()
        for stop_file in self._stop_files:
            stop_file.touch()

    def stop_asked(self) -> bool:
        return any(stop_file.exists() for stop_file in self._stop_files)


def _make_folder() -> None:
    _FOLDER.mkdir(exist_ok=True)
    with suppress(OSError):  # It is someone else's, who has done this already.
        _FOLDER.chmod(0o777)


def _address(port: str) -> str:
    """The same for each way of writing one port."""
    port = re.sub(r"(?i)^(TCPIP\d*::|socket://|ASRL)|::(SOCKET|INSTR)$", "", port.strip())
    if port.startswith("/"):
        return os.path.realpath(port)
    return port.lower().replace("::", ":").replace("localhost", "127.0.0.1").removeprefix("com")
