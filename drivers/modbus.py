"""Modbus frames, for the drivers and the emulators.

General clients cannot send a relay board's pulse, and repeat a write that goes unanswered.
"""

import struct
from functools import lru_cache

from drivers.errors import InstrumentError

READ_COILS, READ_REGISTERS = 0x01, 0x03
WRITE_COIL, WRITE_REGISTER, WRITE_COILS, WRITE_REGISTERS = 0x05, 0x06, 0x0F, 0x10
REFUSED = 0x80
BAD_FUNCTION, BAD_ADDRESS, BAD_VALUE = 1, 2, 3
_REFUSALS = {BAD_FUNCTION: "function", BAD_ADDRESS: "address", BAD_VALUE: "value"}
TCP_HEADER = struct.Struct(">HHHB")


def message(function: int, address: int, value: int, data: bytes = b"") -> bytes:
    """Build a request, without its framing."""
    head = struct.pack(">BHH", function, address, value)
    return head + bytes([len(data)]) + data if data else head


def answer(request: bytes, reply: bytes) -> bytes:
    """Return the data in the reply, if it is the reply to this request."""
    function, address, count = struct.unpack_from(">BHH", request)
    if len(reply) == 2 and reply[0] == function | REFUSED:
        why = f"illegal {_REFUSALS[reply[1]]}" if reply[1] in _REFUSALS else f"code {reply[1]}"
        raise InstrumentError(
            f"Modbus function {function} at address {address} was refused: {why}. "
            "Check the driver's settings against the model."
        )
    size = {READ_COILS: (count + 7) // 8, READ_REGISTERS: 2 * count}.get(function)
    head = request[:5] if size is None else bytes([function, size])
    if not reply.startswith(head) or len(reply) != len(head) + (size or 0):
        raise ValueError("it answers another request")
    return reply[len(head) :]


@lru_cache(maxsize=256)
def crc(data: bytes) -> bytes:
    """Return the checksum of an RTU frame."""
    value = 0xFFFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 if value & 1 else value >> 1
    return value.to_bytes(2, "little")


def rtu_frame(unit: int, body: bytes) -> bytes:
    """Frame a message for a serial line."""
    frame = bytes([unit]) + body
    return frame + crc(frame)


def is_intact(frame: bytes) -> bool:
    """Tell whether an RTU frame's checksum is right."""
    return len(frame) > 3 and crc(frame[:-2]) == frame[-2:]


def tcp_frame(transaction: int, unit: int, body: bytes) -> bytes:
    """Frame a message for TCP."""
    return TCP_HEADER.pack(transaction, 0, len(body) + 1, unit) + body


def tcp_length(data: bytes) -> int:
    """Return the length of the first frame, or 0 if it is too early to say."""
    return 6 + int.from_bytes(data[4:6]) if len(data) >= 6 else 0


def swap_words(data: bytes) -> bytes:
    """Convert between a big-endian 32-bit value and two registers with the low word first."""
    return data[2:] + data[:2]
