"""Bytes to and from an instrument: by VISA, by a serial port, or by plain TCP."""

import math
import re
import select
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from drivers.errors import SettingsError
from packbench.bounded import within

T = TypeVar("T")

_TCP = re.compile(r"(socket://)?(?:\[([0-9a-fA-F:]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)
_SERIAL = re.compile(r"(?i:COM)\d+|[/\\].+|(rfc2217|hwgrep|spy|alt)://.+")
_CHUNK_BYTES = 4096
_PACKAGES = {
    "USB": "pyusb, with libusb on the system",
    "GPIB": "gpib-ctypes, with the adapter's own driver on the system",
}
# A library gets this long past its own timeout to report it, and this long to close a port.
_GRACE_S = 0.25
# pyserial negotiates a line behind an RFC 2217 server in several rounds, with naps between.
_NEGOTIATION_S = 1.0


class Port(Protocol):
    """Carries bytes to and from an instrument.

    Every failure is an `OSError`, and no call lasts much longer than the line's timeout.
    """

    is_serial: bool
    """Reopening a serial line sheds no late reply, and can reset the board at its end."""

    def open(self) -> None:
        """Connect."""

    def write(self, data: bytes) -> None:
        """Send these bytes."""

    def read(self, timeout_s: float) -> bytes:
        """Return some bytes, or none if the time ran out."""

    def unread(self) -> bool:
        """Tell whether bytes have come that nobody asked for. Raises if the peer has hung up."""

    def close(self) -> None:
        """Disconnect."""


class Line(NamedTuple):
    """How a port is set up. Serial lines are always 8N1."""

    timeout_s: float
    baud: int
    xonxoff: bool
    last_byte: bytes | None
    """Of every reply, in a protocol that has one."""


def make_port(address: str, line: Line) -> Port:
    """Make the unopened port that an address names.

    Libraries are imported now, so that a guardian loses no time on them when it must act.
    """
    if (tcp := _TCP.fullmatch(address)) and 0 < int(tcp[4]) < 65536:
        return TcpPort((tcp[2] or tcp[3], int(tcp[4])), line, is_serial=bool(tcp[1]))
    if _SERIAL.fullmatch(address):
        return SerialPort(address, line)
    if "::" in address:
        return VisaPort(address, line)
    raise _bad_address(address)


def is_serial_address(address: str) -> bool:
    """Tell whether this `port` setting leads to a serial line."""
    return bool(_SERIAL.fullmatch(address)) or address.lower().startswith(("socket://", "asrl"))


def _bad_address(address: str) -> SettingsError:
    return SettingsError(
        f"port: {address!r} is not an address. Give a host and port (192.0.2.10:5025), a serial "
        "device (COM4, /dev/ttyUSB0), socket://host:port or a VISA resource (GPIB0::9::INSTR)."
    )


def _send_at_once(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _discard_unsent(connection: socket.socket) -> None:
    """Else the system goes on resending after the close, and a command that switches something on
    could arrive when a pulled cable is put back, after the rig has been made safe."""
    no_linger = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)


def _unless_hung_up(data: bytes) -> bytes:
    if not data:
        raise ConnectionResetError("the instrument closed the connection")
    return data


def _has_unread(connection: socket.socket) -> bool:
    readable = select.select([connection], [], [], 0)[0]
    return bool(readable and _unless_hung_up(connection.recv(1, socket.MSG_PEEK)))


class TcpPort:
    """A plain TCP connection.

    Also for socket://, where pyserial ignores the timeout to connect and naps on close.
    """

    def __init__(self, address: tuple[str, int], line: Line, is_serial: bool) -> None:
        self._address = address
        self._line = line
        self._unanswered = False
        self.is_serial = is_serial

    def open(self) -> None:
        """Connect."""
        timeout_s = self._line.timeout_s
        connect = partial(socket.create_connection, self._address, timeout_s)
        try:
            # Its own timeout does not cover looking the name up.
            self._socket = within(timeout_s + _GRACE_S, connect, socket.socket.close)
        except UnicodeError as error:
            raise OSError("the host name is not valid") from error
        _send_at_once(self._socket)

    def write(self, data: bytes) -> None:
        """Send these bytes."""
        self._unanswered = True
        self._socket.sendall(data)

    def read(self, timeout_s: float) -> bytes:
        """Return some bytes, or none if the time ran out."""
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return b""
        self._unanswered = False
        return _unless_hung_up(self._socket.recv(_CHUNK_BYTES))

    def unread(self) -> bool:
        """Tell whether bytes have come that nobody asked for."""
        return _has_unread(self._socket)

    def close(self) -> None:
        """Disconnect."""
        with self._socket:
            if self._unanswered:
                _discard_unsent(self._socket)


class SerialPort:
    """A serial port, through pyserial."""

    is_serial = True
    # Setting a timeout reconfigures the port, so it keeps a short one and the link asks again.
    _READ_S = 0.02

    def __init__(self, address: str, line: Line) -> None:
        import serial

        self._opening_s = line.timeout_s + _NEGOTIATION_S
        try:
            self._serial = serial.serial_for_url(
                address,
                baudrate=line.baud,
                xonxoff=line.xonxoff,
                timeout=self._READ_S,
                write_timeout=None if address.startswith("rfc2217") else line.timeout_s,
                exclusive=True,
                do_not_open=True,
            )
        except (ValueError, OSError) as error:
            raise SettingsError(f"port: {address!r}: {error}") from error

    def open(self) -> None:
        """Connect."""
        with _AsOsError():
            within(self._opening_s, self._serial.open, lambda _: self._serial.close())

    def write(self, data: bytes) -> None:
        """Send these bytes."""
        self._serial.write(data)

    def read(self, timeout_s: float) -> bytes:
        """Return some bytes, or none if the time ran out."""
        return self._serial.read(max(1, self._serial.in_waiting))

    def unread(self) -> bool:
        """Tell whether bytes have come that nobody asked for."""
        return self._serial.in_waiting > 0

    def close(self) -> None:
        """Disconnect."""
        # The system first waits for unsent bytes, which flow control may be holding back.
        within(2 * _GRACE_S, self._serial.close)


class VisaPort:
    """A VISA resource, through PyVISA."""

    def __init__(self, address: str, line: Line) -> None:
        import pyvisa

        try:
            name = pyvisa.rname.parse_resource_name(address)
        except ValueError:
            raise _bad_address(address) from None
        self._visa, self._address, self._line = pyvisa, address, line
        self._is_socket = name.resource_class == "SOCKET"
        self.is_serial = name.interface_type == "ASRL"
        self._socket: socket.socket | None = None
        self._unanswered = False
        # GPIB and USB take the vendor's VISA, if any. The manager is shared: never close it.
        self._manager = pyvisa.ResourceManager("@py" if self._is_socket else "")
        if package := self._missing_package(name):
            raise SettingsError(
                f"port: {address!r} needs a VISA library from an instrument maker, or else "
                f"pip install {package}."
            )

    def _missing_package(self, name: Any) -> str | None:
        """Without a maker's library, pyvisa-py reaches USB and GPIB through optional packages."""
        if not type(self._manager.visalib).__module__.startswith("pyvisa_py"):
            return None
        from pyvisa_py.sessions import Session

        usable = {interface for (interface, _), _ in Session.iter_valid_session_classes()}
        usable -= {interface for (interface, _), _ in Session.iter_session_classes_issues()}
        return None if name.interface_type_const in usable else _PACKAGES.get(name.interface_type)

    def open(self) -> None:
        """Connect."""
        line = self._line
        options: dict[str, Any] = {"open_timeout": math.ceil(line.timeout_s * 1000)}
        options["timeout"] = self._timeout_ms = options["open_timeout"]
        if line.last_byte:
            options["read_termination"] = line.last_byte.decode("latin-1")
        if self.is_serial:
            options |= {"baud_rate": line.baud, "flow_control": int(line.xonxoff)}
        connect = partial(self._manager.open_resource, self._address, **options)
        with _AsOsError():
            self._resource: Any = within(line.timeout_s + _GRACE_S, connect, lambda r: r.close())
            if self._is_socket:
                # pyvisa-py refuses VI_ATTR_TCPIP_NODELAY, and reports a hang-up as a timeout.
                library: Any = self._manager.visalib
                self._socket = library.sessions[self._resource.session].interface
                _send_at_once(self._socket)

    def write(self, data: bytes) -> None:
        """Send these bytes."""
        self._unanswered = True
        with _AsOsError():
            self._call(self._line.timeout_s, partial(self._resource.write_raw, data))

    def read(self, timeout_s: float) -> bytes:
        """Return some bytes, or none if the time ran out."""
        read = partial(self._resource.read_bytes, 1)
        if self._line.last_byte:
            read = partial(self._resource.read_bytes, _CHUNK_BYTES, break_on_termchar=True)
        with _AsOsError():
            try:
                data, self._unanswered = self._call(timeout_s, read), False
                return data
            except self._visa.VisaIOError as error:
                if error.error_code != self._visa.constants.StatusCode.error_timeout:
                    raise
        self.unread()  # Raises if the silence was a hang-up.
        return b""

    def unread(self) -> bool:
        """Tell whether bytes have come that nobody asked for."""
        return self._socket is not None and _has_unread(self._socket)

    def close(self) -> None:
        """Disconnect."""
        if self._socket and self._unanswered:
            with suppress(OSError):
                _discard_unsent(self._socket)
        with _AsOsError():
            within(_GRACE_S, self._resource.close)

    def _call(self, timeout_s: float, call: Callable[[], T]) -> T:
        """pyvisa-py keeps to its timeout on a raw socket, but by VXI-11 it waits seconds more."""
        if (timeout_ms := 10 * math.ceil(timeout_s * 100)) != self._timeout_ms:
            self._resource.timeout = self._timeout_ms = timeout_ms
        return call() if self._is_socket else within(timeout_s + _GRACE_S, call)


class _AsOsError:
    """pyvisa-py raises even a bare `Exception`, and pyserial lets termios's errors through."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, Exception) and not isinstance(error, OSError):
            raise OSError(str(error)) from error
