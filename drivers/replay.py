"""Plays a wire log back to a driver, so that an owner's bug report becomes a test.

No port is opened, and nothing in a log is run but the methods of a driver's role.
"""

import ast
import json
import re
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from drivers.clock import VirtualClock
from drivers.errors import InstrumentError
from drivers.registry import make_driver
from drivers.roles import Channel, TesterLimits
from drivers.self_test import BUILT, CALLED, TimedCall
from drivers.transport.link import FAILED, OUT_OF_STEP, RECEIVED, SENT
from drivers.transport.ports import is_serial_address
from packbench.errors import InputError

_LINE = re.compile(r"((?:\d\d:){0,2}\d+\.\d+) (.+?) ([<>!?=#]) (.*)")
_METHODS = {
    *("open", "close", "arm", "set_current", "sink", "source", "output_on", "output_off"),
    *("measure", "start", "scan", "stop", "set", "write", "read", "pulse"),
    *("start_watchdog", "feed_watchdog", "set_temperature", "temperature_c"),
}


class _Entry(NamedTuple):
    place: str
    time_s: float
    mark: str
    text: str

    @property
    def data(self) -> bytes:
        try:
            if self.text.startswith(("'", '"')):
                return ast.literal_eval(f"b{self.text}")
            return bytes.fromhex(self.text)
        except (ValueError, SyntaxError):
            raise _damaged(self) from None


class _ReplayPort:
    """Gives the logged replies, at their logged times, to the logged requests and no others."""

    def __init__(self, entries: deque[_Entry], is_serial: bool, clock: VirtualClock | None) -> None:
        self._entries, self.is_serial, self._clock = entries, is_serial, clock

    def take(self, mark: str) -> _Entry | None:
        if not (self._entries and self._entries[0].mark == mark):
            return None
        if self._clock:
            self._clock.sleep_until(self._entries[0].time_s)
        return self._entries.popleft()

    def open(self) -> None:
        self._fail_if_logged()

    def close(self) -> None:
        pass

    def write(self, data: bytes) -> None:
        self.take(OUT_OF_STEP)
        due = self._entries[0] if self._entries else None
        if not (due and self.take(SENT) and due.data == data):
            logged = f"{due.place} has {due.mark} {due.text}" if due else "the log has ended"
            raise AssertionError(f"The driver sent {data!r}, but {logged}.")
        self._fail_if_logged()

    def read(self, timeout_s: float) -> bytes:
        self._fail_if_logged()
        if entry := self.take(RECEIVED):
            return entry.data
        time.sleep(timeout_s)
        return b""

    def unread(self) -> bool:
        return bool(self.take(OUT_OF_STEP))

    def require_all_sent(self) -> None:
        if self._entries and (due := self._entries[0]).mark != CALLED:
            raise AssertionError(f"The driver stopped short of {due.place}: {due.mark} {due.text}.")

    def _fail_if_logged(self) -> None:
        if entry := self.take(FAILED):
            raise OSError(entry.text)


@contextmanager
def replaying(driver: Any, wire_log: str | PathLike[str], port: str | None = None) -> Iterator[Any]:
    """Put a `wire_log` file in place of a driver's port, for you to repeat the logged calls.

    It takes the lines of the driver's own port, or of `port`, and raises `AssertionError` at a
    wrong, missing or extra request.
    """
    real = driver.link.port
    entries = _entries(Path(wire_log), port or driver.settings.port)
    driver.link.port = replay = _ReplayPort(entries, real.is_serial, None)
    try:
        yield driver
        replay.require_all_sent()
    finally:
        driver.close()
        driver.link.port = real


def replay_self_test(report: str | PathLike[str], instrument: str) -> list[TimedCall]:
    """Build one instrument's driver as a self-test's report says, and repeat its calls.

    Returns what each call gives today, and raises `AssertionError` at a wrong, missing or extra
    request.
    """
    entries, clock = _entries(Path(report), instrument), VirtualClock()
    if (built := entries.popleft()).mark != BUILT:
        raise InputError(f"{report} is not a self-test's report. For a wire log, use replaying.")
    try:
        name, role, settings = json.loads(built.text)
        is_serial = is_serial_address(settings["port"])
        unused = f"{'socket://' * is_serial}127.0.0.1:1"
        settings |= {"port": unused, "wire_log": None}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise _damaged(built) from None
    driver = make_driver(name, role, settings, clock)
    driver.link.port = port = _ReplayPort(entries, is_serial, clock)
    calls = []
    while entry := port.take(CALLED):
        method, arguments = _call_in(entry)
        if method == "close":
            break
        result = error = None
        try:
            result = getattr(driver, method)(*arguments)
        except InstrumentError as raised:
            error = f"{type(raised).__name__}: {raised}"
        calls.append(TimedCall(instrument, method, clock.now() - entry.time_s, result, error))
        port.require_all_sent()
    return calls


def _call_in(entry: _Entry) -> tuple[str, list[Any]]:
    try:
        method, *arguments = json.loads(entry.text)
        if method == "arm":
            arguments[0] = TesterLimits(**arguments[0])
        elif method == "start":
            arguments[0] = [Channel(**channel) for channel in arguments[0]]
        if method in _METHODS:
            return method, arguments
    except (ValueError, TypeError, IndexError):
        pass
    raise _damaged(entry)


def _entries(path: Path, source: str) -> deque[_Entry]:
    by_source: dict[str, deque[_Entry]] = {}
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    for number, line in enumerate(lines, 1):
        if found := _LINE.fullmatch(line.strip()):
            time_s = float(found[1].rpartition(":")[2])
            entry = _Entry(f"line {number} of {path}", time_s, found[3], found[4])
            by_source.setdefault(found[2], deque()).append(entry)
    if source not in by_source:
        has = f"choose from {', '.join(by_source)}" if by_source else "it holds no wire log"
        raise InputError(f"{path} has no lines of {source!r}; {has}.")
    return by_source[source]


def _damaged(entry: _Entry) -> InputError:
    return InputError(f"Cannot read {entry.place}. Use the file as it was written.")
