"""No call to a port outlasts its timeout by much, and emulators take time over their replies."""

import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from drivers import LinkError, RealClock, VirtualClock
from packbench.bounded import within
from tests.drivers.rigs import driver_for

IDENTITY = b"EA Elektro-Automatik GmbH & Co. KG, PSB 10080-120, 1, V1\n"
CREATE_LINK, WRITE, READ = 10, 11, 12


class Vxi11:
    """Just enough of a VXI-11 server to be identified. Once `silent`, it answers nothing."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = f"TCPIP0::127.0.0.1,{self._listener.getsockname()[1]}::inst0::INSTR"
        self.silent = False
        self.unanswered = []
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):  # Only Linux needs this to end `accept`, and others refuse it.
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._serve, args=self._listener.accept(), daemon=True
                ).start()

    def _serve(self, connection, _):
        data = struct.pack(">I", len(IDENTITY)) + IDENTITY + bytes(-len(IDENTITY) % 4)
        with connection, connection.makefile("rb") as stream, suppress(OSError, struct.error):
            while True:
                call = stream.read(struct.unpack(">I", stream.read(4))[0] & 0x7FFFFFFF)
                xid, procedure = struct.unpack_from(">I16xI", call)
                if self.silent:
                    self.unanswered.append(procedure)
                    continue
                results = {
                    CREATE_LINK: struct.pack(">4I", 0, 1, 0, 1024),
                    WRITE: bytes(4) + call[56:60],
                    READ: struct.pack(">2I", 0, 4) + data,
                }
                reply = struct.pack(">6I", xid, 1, 0, 0, 0, 0) + results.get(procedure, bytes(4))
                connection.sendall(struct.pack(">I", 0x80000000 | len(reply)) + reply)


def library_is_still_waiting():
    return any(thread.name == "port call" for thread in threading.enumerate())


def test_a_silent_vxi_11_peer_is_given_up_before_the_library_gives_up():
    with closing(Vxi11()) as server:
        tester = driver_for("ea_psb10000", server.port, RealClock(), timeout_s=0.3)
        assert "PSB" in tester.open()
        server.silent = True
        for procedure in (WRITE, CREATE_LINK):
            with pytest.raises(LinkError, match="no answer within"):
                tester.measure()
            assert procedure in server.unanswered and library_is_still_waiting()


def test_a_name_that_takes_long_to_look_up_is_given_up(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: over.wait() and [])
    over, tester = threading.Event(), driver_for("ea_psb10000", "x:1", RealClock(), timeout_s=0.01)
    with pytest.raises(LinkError, match="no answer within"):
        tester.open()
    over.set()


def test_what_comes_too_late_is_undone():
    late, undone = threading.Event(), threading.Event()
    with pytest.raises(TimeoutError):
        within(0.01, lambda: late.wait() and undone, undo=threading.Event.set)
    late.set()
    assert undone.wait(10)


@pytest.mark.parametrize("form", ["127.0.0.1:{}", "TCPIP0::127.0.0.1::{}::SOCKET"])
def test_an_unanswered_connection_is_reset_so_that_nothing_on_it_arrives_later(form):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as server:
        listener.settimeout(30)
        accepted = server.submit(listener.accept)  # Not every system can accept after a reset.
        port = form.format(listener.getsockname()[1])
        tester = driver_for("ea_psb10000", port, RealClock(), timeout_s=0.2)
        with closing(tester), pytest.raises(LinkError):
            tester.open()
        with accepted.result()[0] as connection, pytest.raises(ConnectionResetError):
            while connection.recv(100):
                pass


@pytest.mark.parametrize("clock", [VirtualClock, RealClock])
@pytest.mark.parametrize(
    ("name", "call", "least_s"),
    [
        ("ea_psb10000", "measure", 0.005),
        ("itech_it6000c", "measure", 0.021),
        ("keysight_34970a", "scan", 3 * 0.023),
        ("waveshare_relay", "read", 14 / 960),
    ],
)
def test_an_emulator_takes_its_documented_time(running, clock, name, call, least_s):
    rig = running(name, clock(), pause_s=0)
    start_s = rig.clock.now()
    getattr(rig.driver, call)()
    assert rig.clock.now() - start_s >= least_s - 1e-9
