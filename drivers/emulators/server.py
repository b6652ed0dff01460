"""Serves emulators on loopback, all from one thread."""

import math
import selectors
import socket
import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from drivers.clock import VirtualClock
from drivers.emulators.base import Emulator

_HOST = "127.0.0.1"
_TICK_S = 0.01
_CHUNK_BYTES = 65536
_LONGEST_MESSAGE_BYTES = 1 << 18


@dataclass(eq=False)
class _Client:
    socket: socket.socket
    heard_s: float
    received: bytes = b""
    held: bytes = b""
    """What a late or split reply still owes. It goes out when the next message comes."""
    replies: deque[tuple[float, bytes]] = field(default_factory=deque)
    """Those that the instrument is still working on, each with the time when it is due."""


class _Station:
    """One emulator, with its listener and its clients. It is the emulator's timer on the clock."""

    def __init__(self, emulator: Emulator, lock: threading.RLock) -> None:
        self.emulator = emulator
        self.listener = socket.create_server((_HOST, 0))
        self.clients: list[_Client] = []
        self.held_on_the_line = b""
        self._lock = lock
        self._deaf_until_s = -math.inf
        self._looked_s: float | None = None
        """In real time, when the server last looked: a busy server hears messages late."""
        self._hearing = False

    def due_s(self) -> float:
        if self.emulator.deaf_s:
            self._hear_what_was_sent()
        return self.emulator.due_s()

    def tick(self) -> None:
        with self._lock:
            emulator = self.emulator
            emulator.tick()
            for client in self.clients:
                idle = emulator.clock.now() - client.heard_s >= emulator.idle_s
                if idle or emulator.misbehaves("idle_disconnect"):
                    self.hang_up(client)

    def hang_up(self, client: _Client) -> None:
        """The serving thread then sees the end of the stream, and closes the socket."""
        if client in self.clients:
            self.clients = [other for other in self.clients if other is not client]
            self.held_on_the_line = client.held if self.emulator.is_serial else b""
        with suppress(OSError):
            client.socket.shutdown(socket.SHUT_RDWR)

    def _hear_what_was_sent(self) -> None:
        """Before a virtual clock moves, or the pause after a command would pass unseen."""
        with self._lock:
            for client in [] if self._hearing else self.clients:
                with suppress(OSError):
                    self.hear(client, client.socket.recv(_CHUNK_BYTES))

    def hear(self, client: _Client, data: bytes) -> None:
        self._hearing = True
        try:
            self._hear(client, data)
        finally:
            self._hearing = False

    def _hear(self, client: _Client, data: bytes) -> None:
        emulator = self.emulator
        self.tick()
        client.received += data
        client.heard_s = emulator.clock.now()
        while client in self.clients and client.received:
            if not 0 < (length := emulator.message_length(client.received)) <= len(client.received):
                break
            message, client.received = client.received[:length], client.received[length:]
            if client.heard_s < self._deaf_until_s:
                continue
            owed = client.held
            if not (reply := emulator.respond(message)):
                self._deaf_until_s = (self._looked_s or client.heard_s) + emulator.deaf_s
            prompt, client.held = self._spoil(reply)
            if owed or prompt:
                self._send_after(emulator.reply_time_s(message, reply), client, owed + prompt)
        if len(client.received) > _LONGEST_MESSAGE_BYTES:
            self.hang_up(client)

    def send_due_replies(self) -> float:
        """Return how long it is until the next one is due, or a tick at the most."""
        wait_s, now_s = _TICK_S, self.emulator.clock.now()
        self._looked_s = now_s
        for client in self.clients:
            while client.replies and client.replies[0][0] <= now_s:
                with suppress(OSError):
                    client.socket.sendall(client.replies.popleft()[1])
            if client.replies:
                wait_s = min(wait_s, client.replies[0][0] - now_s)
        return wait_s

    def _send_after(self, delay_s: float, client: _Client, reply: bytes) -> None:
        clock = self.emulator.clock
        if isinstance(clock, VirtualClock):
            # The driver is waiting for this reply, so nothing else moves the clock meanwhile.
            clock.sleep_until(clock.now() + delay_s)
            client.socket.sendall(reply)
        else:
            free_s = max(clock.now(), client.replies[-1][0]) if client.replies else clock.now()
            client.replies.append((free_s + delay_s, reply))

    def _spoil(self, reply: bytes) -> tuple[bytes, bytes]:
        """What is sent now, and what is held back."""
        if not reply or self.emulator.is_healthy:
            return reply, b""
        strikes = self.emulator.misbehaves
        if strikes("missing_reply"):
            return b"", b""
        if strikes("garbled_reply"):
            reply = b"~" + reply[1:]
        if strikes("late_reply"):
            return b"", reply
        cut = len(reply) // 2 if strikes("split_reply") else len(reply)
        return reply[:cut], reply[cut:]


class Server:
    """Serves emulators on loopback, for as long as its `with` block lasts.

    On a `VirtualClock`, timers fire in the thread that waits on it, so that a run repeats.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        """Held while an emulator touches its plant."""
        self._stations: list[_Station] = []
        self._selector = selectors.DefaultSelector()
        self._bell, self._ear = socket.socketpair()
        self._wait_s = _TICK_S
        self._selector.register(self._ear, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)

    def add(self, emulator: Emulator) -> str:
        """Serve an emulator, and return the `port` setting that reaches it."""
        station = _Station(emulator, self.lock)
        with self.lock:
            self._stations.append(station)
            self._selector.register(station.listener, selectors.EVENT_READ, (station, None))
        if isinstance(emulator.clock, VirtualClock):
            emulator.clock.timers.append(station)
        port = station.listener.getsockname()[1]
        if emulator.is_serial:
            return f"socket://{_HOST}:{port}"
        return f"TCPIP0::{_HOST}::{port}::SOCKET"

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bell.close()
        self._thread.join()
        for station in self._stations:
            if isinstance(clock := station.emulator.clock, VirtualClock):
                clock.timers.remove(station)

    def _serve(self) -> None:
        try:
            while self._serve_a_round():
                pass
        finally:
            for key in list(self._selector.get_map().values()):
                key.fileobj.close()  # type: ignore[union-attr]
            self._selector.close()

    def _serve_a_round(self) -> bool:
        events = self._selector.select(self._wait_s)
        with self.lock:
            for key, _ in events:
                if key.data is None:
                    return False
                station, client = key.data
                if client:
                    self._receive(station, client)
                else:
                    self._accept(station)
            self._wait_s = _TICK_S
            for station in self._stations:
                if not isinstance(station.emulator.clock, VirtualClock):
                    station.tick()
                    self._wait_s = min(self._wait_s, station.send_due_replies())
        return True

    def _accept(self, station: _Station) -> None:
        try:
            connection, _ = station.listener.accept()
        except OSError:
            return
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setblocking(False)
        policy = station.emulator.SECOND_CLIENT
        for client in station.clients:
            # It may have left just now.
            while self._receive(station, client):
                pass
            if policy == "evicts":
                station.hang_up(client)
        if station.clients and policy == "refused":
            connection.close()
            return
        client = _Client(connection, station.emulator.clock.now(), held=station.held_on_the_line)
        station.clients = [*station.clients, client]
        self._selector.register(connection, selectors.EVENT_READ, (station, client))

    def _receive(self, station: _Station, client: _Client) -> bool:
        """Whether anything came."""
        if client.socket.fileno() < 0:
            return False
        try:
            data = client.socket.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        if data:
            with suppress(OSError):
                station.hear(client, data)
                return True
        station.hang_up(client)
        self._selector.unregister(client.socket)
        client.socket.close()
        return False
