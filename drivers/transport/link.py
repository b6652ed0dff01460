"""One request at a time, paced and timed, and never answered by another request's reply."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from drivers.clock import Clock
from drivers.errors import InstrumentError, LinkError, ReplyError
from drivers.transport.ports import Port

T = TypeVar("T")

# The marks of the wire log.
SENT, RECEIVED, FAILED, OUT_OF_STEP = "><!?"
_LONGEST_REPLY_BYTES = 1 << 16
_SHOWN_CHARACTERS = 120


@dataclass(frozen=True)
class Dialect:
    """What a link must know of a protocol."""

    model: str
    probe: bytes
    """A harmless request, whose reply looks like no other."""
    is_identity: Callable[[bytes], object]
    """Whether this is the reply to the probe."""
    reply_end: bytes | Callable[[bytes], int]
    """A terminator, or the length of the first reply in these bytes (0 if not yet known)."""
    idle_s: float = math.inf
    """A connection left idle for longer is made anew, before the instrument drops it."""

    def show(self, message: bytes) -> str:
        """Write a message for people: as text, or in hexadecimal."""
        if callable(self.reply_end):
            return message.hex(" ").upper()
        return repr(message.decode("latin-1").strip())


class Link:
    """A connection to one instrument, with timeouts and resynchronisation.

    After any failure it sends the probe, and drops all that comes before the probe's reply.
    Pauses pass on the clock and timeouts on the wall. Nothing but the probe is ever sent twice.
    """

    def __init__(
        self,
        port: Port,
        dialect: Dialect,
        clock: Clock,
        *,
        address: str,
        timeout_s: float,
        pause_s: float,
        wire_log: Path | None,
    ) -> None:
        self.port = port
        self._dialect, self._clock, self._address = dialect, clock, address
        self.timeout_s, self._pause_s, self._wire_log = timeout_s, pause_s, wire_log
        self.on_log: Callable[[str, str], object] | None = None
        """Is given the mark and the text of each line of the wire log, with or without a file."""
        self._lock = threading.RLock()
        self._buffer = b""
        self._identity = b""
        self._opened = self._connected = self._in_step = False
        self._ready_s = -math.inf
        self._unanswered_probes = 0
        # Of those, the ones sent before the last request: their replies prove nothing about it.
        self._older_probes = 0

    def open(self) -> bytes:
        """Connect, and return the reply to the probe."""
        with self._lock:
            self._opened, self._in_step = True, False
            with self._turn(self._dialect.probe):
                return self._identity

    def close(self) -> None:
        """Free the port."""
        with self._lock:
            self._opened = False
            self._disconnect()

    def ask(self, request: bytes, parse: Callable[[bytes], T], extra_s: float = 0.0) -> T:
        """Send a request and parse its reply, or raise `LinkError`.

        `parse` raises `ValueError` at a reply that makes no sense. A slow job gets `extra_s`.
        """
        with self._turn(request):
            self._older_probes = self._unanswered_probes
            self._write(request)
            timeout_s = self.timeout_s + extra_s
            for reply in self._replies(timeout_s):
                if not (self._older_probes and self._is_probe_reply(reply)):
                    break
                self._older_probes -= 1
            else:
                raise ReplyError(self._silence(request, timeout_s))
            try:
                result = parse(reply)
            except ValueError as error:
                raise ReplyError(
                    f"the reply to {self._show(request)} is garbled ({error}): "
                    f"{self._show(reply)}. Check the cable and its shield."
                ) from None
            self._unanswered_probes = self._older_probes = 0
            return result

    def tell(self, request: bytes) -> None:
        """Send what gets no reply. Follow it with a query, to know that it has been done."""
        with self._turn(request):
            self._write(request)

    def rest(self, pause_s: float) -> None:
        """Leave this long before the next request."""
        self._ready_s = max(self._ready_s, self._clock.now() + pause_s)

    @contextmanager
    def _turn(self, request: bytes) -> Iterator[None]:
        with self._lock:
            if not self._opened:
                raise InstrumentError(f"{self._address} is not open. Call open() first.")
            try:
                self._prepare()
                # Whatever cuts an exchange short, even Ctrl-C, leaves the link out of step.
                self._in_step = False
                yield
                self._in_step = True
            except OSError as error:
                self._disconnect()
                self._log(FAILED, str(error.strerror or error))
                raise LinkError(
                    f"no connection to {self._address} for {self._show(request)}: "
                    f"{error.strerror or error}. Check `port` in the bench file, the cable, the "
                    "power, and that no other program has the port."
                ) from error

    def _prepare(self) -> None:
        if self._in_step:
            try:
                stray = (self.port.unread() or self._buffer) and not self._unanswered_probes
            except OSError:
                self._disconnect()
            else:
                idle = self._clock.now() - self._ready_s > self._dialect.idle_s
                self._in_step = not stray and (self.port.is_serial or not idle)
            if not self._in_step:
                self._log(OUT_OF_STEP, "stray bytes, a hang-up or a long silence")
        if self._in_step:
            return
        if not self.port.is_serial:
            self._disconnect()
        if not self._connected:
            self.port.open()
            self._connected = True
        self._buffer = b""
        self._probe()
        while self._older_probes:
            self._older_probes -= 1
            self._probe()

    def _probe(self) -> None:
        dialect, heard = self._dialect, b""
        self._unanswered_probes += 1
        self._write(dialect.probe)
        for heard in self._replies(self.timeout_s):
            if self._is_probe_reply(heard):
                self._identity = heard
                return
        if not heard:
            raise LinkError(self._silence(dialect.probe, self.timeout_s))
        raise (LinkError if self._identity else InstrumentError)(
            f"{self._address} sent a garbled or foreign reply to {self._show(dialect.probe)}: "
            f"{self._show(heard)}. Check that the {dialect.model} is on this port."
        )

    def _is_probe_reply(self, reply: bytes) -> bool:
        if found := bool(self._dialect.is_identity(reply)):
            self._unanswered_probes = max(0, self._unanswered_probes - 1)
        return found

    def _write(self, request: bytes) -> None:
        self._clock.sleep_until(self._ready_s)
        self._log(SENT, request)
        self.port.write(request)
        self.rest(self._pause_s)

    def _replies(self, timeout_s: float) -> Iterator[bytes]:
        deadline_s = time.perf_counter() + timeout_s
        while len(self._buffer) < _LONGEST_REPLY_BYTES:
            while self._buffer and 0 < (length := self._reply_length()) <= len(self._buffer):
                reply, self._buffer = self._buffer[:length], self._buffer[length:]
                self.rest(self._pause_s)
                yield reply
            if (left_s := deadline_s - time.perf_counter()) <= 0:
                return
            if data := self.port.read(left_s):
                self._log(RECEIVED, data)
                self._buffer += data

    def _reply_length(self) -> int:
        if callable(end := self._dialect.reply_end):
            return end(self._buffer)
        return 0 if (at := self._buffer.find(end)) < 0 else at + len(end)

    def _silence(self, request: bytes, timeout_s: float) -> str:
        fragment = f", only {self._show(self._buffer)}" if self._buffer else ""
        return (
            f"no reply to {self._show(request)} from {self._address} within {timeout_s:g} s"
            f"{fragment}. Check the cable and `port`, or raise timeout_s."
        )

    def _disconnect(self) -> None:
        connected, self._connected, self._in_step = self._connected, False, False
        if connected:
            with suppress(OSError):
                self.port.close()

    def _show(self, message: bytes) -> str:
        text = self._dialect.show(message)
        return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."

    def _log(self, mark: str, text: bytes | str) -> None:
        if not (self._wire_log or self.on_log):
            return
        if isinstance(text, bytes):
            text = self._dialect.show(text) if callable(self._dialect.reply_end) else repr(text)[1:]
        text = " ".join(text.splitlines())
        if self.on_log:
            self.on_log(mark, text)
        if self._wire_log is None:
            return
        # A full disk must not stand between the rig and its safe state.
        with suppress(OSError), self._wire_log.open("a", encoding="utf-8") as log:
            log.write(f"{datetime.now():%H:%M:%S.%f} {self._address} {mark} {text}\n")
