"""What a `port` setting reaches, so that every way of writing one address gets the same lock."""

import ipaddress
import os
import re
import socket
from functools import partial

from packbench.bounded import within

_VISA_LAN = re.compile(r"(?i)TCPIP\d*::(\[.+?\]|[^:,]+)(,\d+)?(?:::(.+?))??(?:::(?:SOCKET|INSTR))?")
_HOST_AND_PORT = re.compile(r"(?i)(?:socket://|rfc2217://)?(\[.+\]|[\w.-]+):(\d+)([/?].*)?")
_SERIAL_NAME = re.compile(r"(?i)^(ASRL)?(\\\\\.\\)?(COM)?|::INSTR$")
# A LAN instrument is the same one by VXI-11 or HiSLIP as on its raw socket.
_RAW_SOCKET_PORTS = ("5025", "8802", "30000")
_LOOKUP_S = 2.0


def addresses_of(port: str) -> set[str]:
    """Two settings reach the same instrument if they have one of these in common."""
    port = port.strip()
    if found := _VISA_LAN.fullmatch(port):
        device = (found[3] or "inst0").lower()
        if found[2]:
            return _on_host(found[1], found[2][1:])
        whole_instrument = device.startswith(("inst", "hislip"))
        return _on_host(found[1], *(_RAW_SOCKET_PORTS if whole_instrument else [device]))
    if found := _HOST_AND_PORT.fullmatch(port):
        return _on_host(found[1], found[2])
    port = _SERIAL_NAME.sub("", port)
    if port.startswith("/"):
        return {os.path.realpath(port)}
    return {re.sub(r"^([a-z]+)0?::", r"\1::", port.lower())}  # Board 0 need not be named.


def _on_host(host: str, *ports: str) -> set[str]:
    """The name counts too, so that `safe` finds its run while names cannot be looked up."""
    host = host.strip("[]").lower()
    return {f"{name}:{port.lstrip('0')}" for name in {host, *_looked_up(host)} for port in ports}


def _looked_up(host: str) -> set[str]:
    try:
        found = within(_LOOKUP_S, partial(socket.getaddrinfo, host, None, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        return set()
    return {_plain(str(entry[4][0])) for entry in found}


def _plain(text: str) -> str:
    address = ipaddress.ip_address(text.partition("%")[0])
    address = getattr(address, "ipv4_mapped", None) or address
    return "127.0.0.1" if address.is_unspecified else str(address)
