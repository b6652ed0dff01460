"""The console of Numato's USB boards: an echo, any result, then a prompt."""

import re
from typing import ClassVar

from drivers.base import Board, LinkSettings
from drivers.errors import InstrumentError
from drivers.transport.link import Dialect

ADVICE = "Check the channels setting against the model."
_NOTIFICATION = re.compile(r"#( [0-9A-Fa-f]+){3}")


class NumatoSettings(LinkSettings):
    """The keys of a Numato board. With `id`, any other board is refused."""

    id: str | None = None


class NumatoBoard(Board):
    """Base of a Numato board's driver."""

    MODEL: ClassVar[str]
    DEFAULTS: ClassVar = {"baud": 19200}

    def dialect(self) -> Dialect:
        """Describe the protocol to the link."""
        return Dialect(self.MODEL, b"ver\r", lambda r: _text(r).lower().startswith("ver"), b">")

    def open(self) -> str:
        """Connect, check the identity and return it."""
        version = _text(self.link.open())[len("ver") :].strip()
        found, wanted = self.query("id get"), self.settings.id
        if wanted not in (None, found):
            raise InstrumentError(
                f"the board on {self.settings.port} has the id {found!r}, not {wanted!r}. "
                "Port names can change: check which board is where."
            )
        return f"{self.MODEL}, version {version}, id {found}"

    def query(self, command: str, result: str = ".*") -> str:
        """Return the result, which must match this pattern."""

        def parse(reply: bytes) -> str:
            text = _text(reply)
            if not text.lower().startswith(command.lower()):
                raise ValueError("it does not echo the command")
            if not re.fullmatch(result, found := text[len(command) :].strip()):
                raise ValueError(f"not the result expected of a {self.MODEL}")
            return found

        return self.link.ask(f"{command}\r".encode("ascii"), parse)

    def _read_all(self, command: str) -> frozenset[int]:
        digits = (self.channels + 3) // 4
        return self._on_in(int(self.query(command, f"[0-9A-Fa-f]{{{digits},}}"), 16))


def _text(reply: bytes) -> str:
    text = _NOTIFICATION.sub("", reply.decode("latin-1"))
    return text.replace("\r", "").replace("\n", "").removesuffix(">").strip()
