"""A driver joined to its emulator, and what can stand in for a port."""

import os
import select
import socket
import threading
import tomllib
from contextlib import contextmanager
from importlib.resources import files
from typing import Any, NamedTuple

from drivers import Channel, VirtualClock, make_driver
from drivers.emulators import make_emulator
from tests.drivers.plants import Plant

ROLES = {
    "ea_psb10000": "tester",
    "itech_it6000c": "tester",
    "profile_tester": "tester",
    "rigol_dl3000": "load",
    "siglent_sdl1000x": "load",
    "rigol_dp800": "supply",
    "siglent_spd": "supply",
    "hioki_lr8450": "logger",
    "keysight_34970a": "logger",
    "keysight_daq970a": "logger",
    "profile_logger": "logger",
    "waveshare_relay": "board",
    "numato_relay": "board",
    "numato_gpio": "board",
    "labjack_t7": "board",
    "espec": "chamber",
    "watlow_f4t": "chamber",
}
# The instruments that the templates are filled in for.
_EXAMPLES = {"profile_tester": "itech_it6000c", "profile_logger": "keysight_34970a"}


def named(role):
    return [name for name, its_role in ROLES.items() if its_role == role]


def template(role):
    return tomllib.loads(files("drivers").joinpath(f"templates/{role}_commands.toml").read_text())


def channels_of(name):
    names = ["CH1_1", "CH1_2", "CH2_1"] if name == "hioki_lr8450" else ["101", "102", "201"]
    return [Channel(names[0]), Channel(names[1], range_v=0.1), Channel(names[2], "temperature")]


def emulator_for(name, plant, clock, **options):
    return make_emulator(_EXAMPLES.get(name, name), plant, clock, **options)


def driver_for(name, port, clock, **settings):
    if name in _EXAMPLES:
        settings.setdefault("commands", template(ROLES[name]))
    if name == "labjack_t7":
        settings.setdefault("active_low", True)
    return make_driver(name, ROLES[name], {"port": port, "timeout_s": 10, **settings}, clock)


class Rig(NamedTuple):
    driver: Any
    emulator: Any
    plant: Plant
    clock: Any
    port: str

    def wait(self, duration_s):
        self.clock.sleep_until(self.clock.now() + duration_s)


class ScriptedPort:
    """Plays a table of requests and replies. A wrong, missing or extra message fails the test."""

    is_serial = True

    def __init__(self, table):
        self.table = [tuple(map(_bytes, row)) for row in table]
        self._reply = b""

    def open(self):
        pass

    def close(self):
        pass

    def unread(self):
        return bool(self._reply)

    def write(self, data):
        assert self.table, f"{data} is one message too many"
        request, reply = self.table.pop(0)
        assert data == request
        self._reply += reply

    def read(self, timeout_s):
        """A byte at a time, as on a slow line."""
        byte, self._reply = self._reply[:1], self._reply[1:]
        return byte


def _bytes(message):
    return message.encode() if isinstance(message, str) else message


@contextmanager
def scripted(name, table, **settings):
    driver = driver_for(name, "127.0.0.1:1", VirtualClock(), **settings)
    driver.link.port = port = ScriptedPort(table)
    driver.open()
    yield driver
    assert port.table == []


def address_of(port):
    return "127.0.0.1", int(port.removesuffix("::SOCKET").rpartition(":")[2])


@contextmanager
def as_pty(port):
    """The path of a serial device that leads to this emulator."""
    import tty

    master, slave = os.openpty()
    tty.setraw(slave)
    with socket.create_connection(address_of(port)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def carry():
            while True:
                if master in select.select([master, connection], [], [])[0]:
                    connection.sendall(os.read(master, 4096))
                elif data := connection.recv(4096):
                    os.write(master, data)
                else:
                    return

        thread = threading.Thread(target=carry, daemon=True)
        thread.start()
        try:
            yield os.ttyname(slave)
        finally:
            connection.shutdown(socket.SHUT_RD)
            thread.join()
            os.close(master)
            os.close(slave)
