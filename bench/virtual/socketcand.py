"""Serves the emulated BMS on loopback, speaking socketcand's protocol as python-can uses it."""

import socket
import threading
import time
from contextlib import suppress
from typing import Any, Self

from bench.virtual.bms import EmulatedBms
from recordings.can import CanFrame

_HOST = "127.0.0.1"
_ROUND_S, _ACCEPT_S, _GREETING_S = 0.005, 0.05, 5.0
# python-can refuses an answer that comes in one read with a frame.
_AFTER_GREETING_S = 0.2
_MOST_UNSENT_BYTES = 1 << 22


class BmsServer:
    """Takes one client at a time. The BMS starts afresh for each."""

    def __init__(self, bms: EmulatedBms) -> None:
        self._bms = bms
        self._listener = socket.create_server((_HOST, 0))
        self._listener.settimeout(_ACCEPT_S)
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulated BMS", daemon=True)
        self._unsent = bytearray()
        self.frames_received = self.fillers_sent = 0

    @property
    def address(self) -> dict[str, Any]:
        """The keys of `[bms]` that reach it."""
        options = {"host": _HOST, "port": self._listener.getsockname()[1]}
        return {"interface": "socketcand", "channel": "can0", "options": options}

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._listener.close()

    def _serve(self) -> None:
        while not self._stopping.is_set():
            with suppress(OSError), self._listener.accept()[0] as client:
                self._greet(client)
                self._stream(client)
            self._bms.stop()

    def _greet(self, client: socket.socket) -> None:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.settimeout(_GREETING_S)
        client.sendall(b"< hi >")
        for request in (b"< open ", b"< rawmode >"):
            if not client.recv(256).startswith(request):
                raise ConnectionError("not a socketcand client")
            client.sendall(b"< ok >")
        self._stopping.wait(_AFTER_GREETING_S)
        client.setblocking(False)

    def _stream(self, client: socket.socket) -> None:
        self._unsent.clear()
        self._bms.start(self._queue, ())
        started_s, self.fillers_sent = time.monotonic(), 0
        filler = self._bms.dbc.encode("Filler", {"Counter": 0})
        while not self._stopping.wait(_ROUND_S):
            self._bms.tick()
            due = int((time.monotonic() - started_s) * self._bms.table.filler_hz)
            for number in range(self.fillers_sent, due):
                self._queue(filler._replace(data=(number % 2**32).to_bytes(4, "little")))
            self.fillers_sent = due
            with suppress(BlockingIOError):
                del self._unsent[: client.send(self._unsent)]
            with suppress(BlockingIOError):
                if not (received := client.recv(1 << 16)):
                    return
                self.frames_received += received.count(b">")

    def _queue(self, frame: CanFrame) -> None:
        """As on a real bus, a listener that cannot keep up loses frames."""
        if len(self._unsent) < _MOST_UNSENT_BYTES:
            self._unsent += (
                f"< frame {frame.id:03X} {time.time():.6f} {frame.data.hex()} >".encode()
            )
