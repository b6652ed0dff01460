"""`status`, `pause`, `resume` and `skip`: how another terminal reaches the holder of a bench.

They meet in a folder beside the bench's lock, so nothing listens on a network. A request counts
only if its sender shows what running the bench would take: an instrument's address, and the right
to open each of its serial ports.
"""

import getpass
import hashlib
import json
import os
import secrets
import shutil
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from bench.paths import write_atomically
from bench.safety.lock import BenchLock, make_shared_folder

_POLL_S = 0.05
_PUBLISH_S = 0.2
_MOST_BYTES = 1 << 16
_ANSWERS_KEPT = 20
_STATUS_TRIES = 3


class Pause(NamedTuple):
    on: bool = False
    who: str = ""

    def __str__(self) -> str:
        return f"{'paused' if self.on else 'resumed'} by {self.who}"


class OperatorRequests:
    """What the operator wants, for the control loop to find. A pause outlasts a run."""

    def __init__(self) -> None:
        self.pause = Pause()
        self.skips: deque[str] = deque()
        """Who has asked for each."""
        self.describe_run: Callable[[], dict[str, Any]] | None = None
        """Set while a run is going. It is called from another thread."""


class OperatorServer:
    """The holder's side: it publishes the status, and passes requests on."""

    def __init__(self, lock: BenchLock, requests: OperatorRequests) -> None:
        self._lock, self._requests = lock, requests
        self._folder = lock.folder / secrets.token_hex(12)
        self._answers: dict[str, str] = {}
        self._process = {"pid": os.getpid(), "since": psutil.Process().create_time()}
        self._closing = threading.Event()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Serve from a thread, so that a slow disk holds up neither the loop nor `safe`."""
        thread = threading.Thread(target=self._serve, name="operator", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._closing.set()
            thread.join(timeout=1)

    def _serve(self) -> None:
        with suppress(OSError):
            for stale in _holder_folders(self._lock):
                shutil.rmtree(stale, ignore_errors=True)
            make_shared_folder(self._folder)
            for pointer in self._lock.holder_files:
                write_atomically(pointer, self._folder.name, shared=True)
        published_s = 0.0
        while not self._closing.is_set():
            with suppress(OSError):
                if self._take_requests() or time.monotonic() - published_s > _PUBLISH_S:
                    published_s = time.monotonic()
                    status = json.dumps(self._status())
                    write_atomically(self._folder / "status.json", status, shared=True)
            self._closing.wait(_POLL_S)
        shutil.rmtree(self._folder, ignore_errors=True)
        with suppress(OSError):
            for pointer in self._lock.holder_files:
                pointer.unlink(missing_ok=True)

    def _status(self) -> dict[str, Any]:
        describe = self._requests.describe_run
        run = describe() if describe else {"paused": self._requests.pause.on}
        answers = dict(list(self._answers.items())[-_ANSWERS_KEPT:])
        return {**self._process, "written": time.time(), "answers": answers, "run": run}

    def _take_requests(self) -> bool:
        paths = sorted(self._folder.glob("*.request"))
        for path in paths:
            request, owner = _read(path), path.lstat().st_uid
            path.unlink()
            verb, proofs = str(request.get("verb")), _proofs(self._lock, path, request.get("verb"))
            if path.stem in self._answers or not any(
                p in str(request.get("proofs")) for p in proofs
            ):
                continue
            who = "".join(filter(str.isprintable, str(request.get("who"))[:80]))
            allowed = all(_may_open(owner, address) for address in self._lock.addresses)
            refusal = "you may not open this bench's serial ports, so you may not steer it"
            self._answers[path.stem] = self._pass_on(verb, who) if allowed else refusal
        return bool(paths)

    def _pass_on(self, verb: str, who: str) -> str:
        """Return why it cannot be done, or nothing."""
        requests = self._requests
        if verb != "skip":
            if requests.pause.on != (verb == "pause"):
                requests.pause = Pause(verb == "pause", who)
        elif requests.describe_run and requests.describe_run()["step"]:
            requests.skips.append(who)
        else:
            return "no step is being played just now"
        return ""


class OperatorClient:
    """Another terminal's side."""

    def __init__(self, lock: BenchLock) -> None:
        self._lock = lock
        folders = _holder_folders(lock)
        self._folder = next((f for f in folders if _read_status(f)), None)

    def status(self) -> dict[str, Any]:
        """Return what the holder last published, or nothing if there is no holder."""
        return _read_status(self._folder) if self._folder else {}

    def ask(self, verb: str) -> Path:
        """Leave a request. Its answer will be in the status, under the stem of this path."""
        assert self._folder
        path = self._folder / f"{time.time_ns():020d}{secrets.token_hex(4)}.request"
        request = {"verb": verb, "who": _user(), "proofs": _proofs(self._lock, path, verb)}
        write_atomically(path, json.dumps(request), shared=True)
        return path


def _holder_folders(lock: BenchLock) -> set[Path]:
    names = set()
    for pointer in lock.holder_files:
        with suppress(OSError, ValueError):
            names.add(bytes.fromhex(_read_bytes(pointer).decode()).hex())
    return {lock.folder / name for name in names if name}


def _proofs(lock: BenchLock, request: Path, verb: object) -> list[str]:
    """Digests that only someone who knows an address can make, and that fit one request."""
    subject = f"{request.parent.name} {request.name} {verb}"
    return [hashlib.sha256(f"{subject} {a}".encode()).hexdigest() for a in lock.addresses]


def _read_bytes(path: Path) -> bytes:
    """Anyone may have put it there, so a link is not followed nor a pipe waited for."""
    careful = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | careful)) as file:
        return file.read(_MOST_BYTES) or b""


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(contents := json.loads(_read_bytes(path)), dict):
            return contents
    return {}


def _read_status(folder: Path) -> dict[str, Any]:
    """Return a live holder's status. Windows refuses to open a file while it is being replaced."""
    for _ in range(_STATUS_TRIES):
        if status := _read(folder / "status.json"):
            return status if _is_alive(status) else {}
        time.sleep(_POLL_S)
    return {}


def _is_alive(status: dict[str, Any]) -> bool:
    with suppress(psutil.Error, KeyError, TypeError, ValueError):
        process = psutil.Process(status["pid"])
        is_the_same = abs(process.create_time() - status["since"]) < 2
        return is_the_same and process.status() != psutil.STATUS_ZOMBIE
    return False


def _may_open(user: int, address: str) -> bool:
    """Whether this user may read and write an address that is a device file."""
    if sys.platform == "win32" or not address.startswith("/") or user in (0, os.getuid()):
        return True
    import pwd

    with suppress(KeyError, OSError):
        device, account = Path(address).stat(), pwd.getpwuid(user)
        in_group = device.st_gid in os.getgrouplist(account.pw_name, account.pw_gid)
        shift = 6 if device.st_uid == user else 3 if in_group else 0
        wanted = stat.S_IROTH | stat.S_IWOTH
        return device.st_mode >> shift & wanted == wanted
    return False


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError, ImportError):
        return "an operator"
