"""A link that can be made slow, frozen or cut: a TCP proxy on loopback before one emulator."""

import re
import socket
import threading
import time
from contextlib import suppress

_PORT = re.compile(r"\d+(?=(::SOCKET)?$)")


class Proxy:
    def __init__(self, port: str) -> None:
        """`port` is the emulator's setting in a bench file, and `self.port` takes its place."""
        found = _PORT.search(port)
        assert found, port
        self._target = "127.0.0.1", int(found[0])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = _PORT.sub(str(self._listener.getsockname()[1]), port)
        self._open: list[socket.socket] = []
        self._cut = False
        self.delay_s = 0.0
        """Added to each reply."""
        self.frozen = False
        """Connections stay up, and whatever is sent on them is lost."""
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def is_dead(self) -> bool:
        return self._cut or self.frozen

    def cut(self) -> None:
        """Drop every connection, now and as it is made."""
        self._cut = True
        while self._open:
            _hang_up(self._open.pop())

    def mend(self) -> None:
        self._cut, self.frozen, self.delay_s = False, False, 0.0

    def close(self) -> None:
        self.cut()
        _hang_up(self._listener)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self._cut:
                    near.close()
                else:
                    threading.Thread(target=self._connect, args=(near,), daemon=True).start()

    def _connect(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection(self._target) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._open.append(near)
            threading.Thread(target=self._carry, args=(far, near, True), daemon=True).start()
            self._carry(near, far, False)

    def _carry(self, source: socket.socket, sink: socket.socket, is_reply: bool) -> None:
        with suppress(OSError):
            while data := source.recv(65536):
                time.sleep(self.delay_s if is_reply else 0)
                if not self.frozen:
                    sink.sendall(data)
        _hang_up(sink)


def _hang_up(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
