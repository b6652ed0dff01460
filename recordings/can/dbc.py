"""A DBC file: finding its signals by name, decoding frames, and spotting a wrong one."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from packbench.errors import InputError, closest
from packbench.text import PathName, read_text, reading
from recordings.can.frames import ERROR, EXTENDED, FD, REMOTE, CanFrame

_LARGEST_BYTES = 20_000_000
_MOST_NAMED = 4
_UNITS = {
    **dict.fromkeys(("v", "volt", "volts"), ("voltage", 1.0, 0.0)),
    **dict.fromkeys(("a", "amp", "amps"), ("current", 1.0, 0.0)),
    **dict.fromkeys(("c", "degc", "celsius"), ("temperature", 1.0, 0.0)),
    **dict.fromkeys(("f", "degf"), ("temperature", 5 / 9, -160 / 9)),
    "mv": ("voltage", 1e-3, 0.0),
    "ma": ("current", 1e-3, 0.0),
    "k": ("temperature", 1.0, -273.15),
}
_PLAUSIBLE = {"cell voltage": (0.5, 5.5, "V"), "temperature": (-60.0, 150.0, "C")}
_OF_A_CELL = re.compile(r"cell|brick", re.IGNORECASE)
_NOT_A_LEVEL = re.compile(r"diff|delta|spread|imbal|dev|sum|total", re.IGNORECASE)


def require_can(what: str) -> None:
    """Refuse `what` in one line, unless the optional libraries are installed."""
    if not (find_spec("can") and find_spec("cantools")):
        raise InputError(
            f'{what} needs python-can and cantools. Install them with: pip install "packbench[can]"'
        )
    for name in ("can", "cantools"):  # Their warnings would otherwise go to the terminal.
        if not (log := logging.getLogger(name)).handlers:
            log.addHandler(logging.NullHandler())


class DbcSignal(NamedTuple):
    """One signal. Its value in volts, amperes or Celsius is `scale` times its own, plus `zero`."""

    key: str
    """Its name; or `Message.Name`, if another message has a signal of that name."""
    name: str
    message: str
    unit: str
    choices: Mapping[str, float]
    """The values that the DBC gives names to."""
    quantity: str | None = None
    scale: float = 1.0
    zero: float = 0.0

    @property
    def meaning(self) -> str | None:
        """What its name and unit say that it measures."""
        is_cell = _OF_A_CELL.search(self.name) and not _NOT_A_LEVEL.search(self.name)
        return "cell voltage" if self.quantity == "voltage" and is_cell else self.quantity

    def implausibility(self, value: float, meaning: str | None) -> str | None:
        """Say why this cannot be such a reading, if it cannot."""
        if meaning not in _PLAUSIBLE:
            return None
        low, high, unit = _PLAUSIBLE[meaning]
        if low <= value * self.scale + self.zero <= high:
            return None
        reads = f"{self.key} reads {value:g} {self.unit}".rstrip()
        return f"{reads}, and a {meaning} is {low:g} to {high:g} {unit}"


class Dbc:
    """The messages and signals of a DBC file."""

    def __init__(self, text: str, name: str) -> None:
        import cantools

        self.text, self.name = text, name
        try:  # Makers' files often break rules that do not matter to decoding.
            database: Any = cantools.database.load_string(text, "dbc", strict=False)
        except Exception as error:
            why = " ".join(str(error).split())[:160]
            raise InputError(f"{name} cannot be read as a DBC file ({why}). Mend it.") from None
        self._by_name = {message.name: message for message in database.messages}
        uses = Counter(s.name for message in database.messages for s in message.signals)
        self.signals: dict[str, DbcSignal] = {}
        self._messages: dict[tuple[int, int], tuple[Any, dict[str, str]]] = {}
        for message in database.messages:
            own = [_signal(s, message.name, uses[s.name] == 1) for s in message.signals]
            self.signals |= {signal.key: signal for signal in own}
            keys = {signal.name: signal.key for signal in own}
            self._messages[message.frame_id, EXTENDED * message.is_extended_frame] = message, keys
        if not self.signals:
            raise InputError(f"{name} defines no signal. Give the BMS's DBC file.")

    def find(self, patterns: Sequence[str]) -> list[DbcSignal]:
        """List the signals that each name or pattern matches, in the order of their numbers.

        Raises `ValueError` if one matches nothing, or the same name in two messages.
        """
        found: list[DbcSignal] = []
        for pattern in patterns:
            wanted = pattern.strip().lower()
            matches = [
                signal
                for signal in self.signals.values()
                if fnmatchcase(_spelt_like(signal, wanted), wanted)
            ]
            if not matches:
                meant = closest(pattern, self.signals)
                hint = f"Did you mean {meant}?" if meant else "Check its spelling."
                raise ValueError(f"{self.name} has no signal {pattern}. {hint}")
            name, uses = Counter(signal.name for signal in matches).most_common(1)[0]
            if uses > 1 and "." not in wanted:
                messages = [signal.message for signal in matches if signal.name == name]
                raise ValueError(
                    f"{name} is in the messages {', '.join(messages[:5])}. Name one, as in "
                    f"{messages[0]}.{pattern}."
                )
            found += sorted(matches, key=lambda signal: by_number(signal.key))
        return found

    def identifiers(self, keys: Iterable[str]) -> set[int]:
        """Return the identifiers of the frames that carry these signals."""
        return {self._by_name[self.signals[key].message].frame_id for key in keys}

    def decode(self, frame: CanFrame) -> dict[str, float] | None:
        """Return a frame's values by key, or None if the DBC does not know its identifier.

        Raises `ValueError` if it is too short, or has a multiplexer value that is not defined.
        """
        known = self._messages.get((frame.id, frame.flags & EXTENDED))
        if known is None or frame.flags & (REMOTE | ERROR):
            return None
        message, keys = known
        try:
            values = message.decode(frame.data, decode_choices=False)
        except Exception as error:  # The library has several, and lets its own libraries' through.
            raise ValueError(f"{message.name}: {error}") from None
        return {keys[name]: value for name, value in values.items()}

    def encode(self, name: str, values: Mapping[str, float | str]) -> CanFrame:
        """Make a frame of this message. Raises `ValueError` unless `values` fill it."""
        if (message := self._by_name.get(name)) is None:
            raise ValueError(f"{self.name} has no message {name}")
        try:
            data = message.encode(dict(values))
        except Exception as error:
            raise ValueError(f"{name} cannot be encoded: {error}") from None
        flags = EXTENDED * message.is_extended_frame + FD * message.is_fd
        return CanFrame(0.0, message.frame_id, flags, data)


def _signal(signal: Any, message: str, is_unique: bool) -> DbcSignal:
    unit = (signal.unit or "").strip()
    return DbcSignal(
        signal.name if is_unique else f"{message}.{signal.name}",
        signal.name,
        message,
        unit,
        {
            str(name): raw * signal.scale + signal.offset
            for raw, name in (signal.choices or {}).items()
        },
        *_UNITS.get(re.sub(r"[^a-z0-9/%]", "", unit.lower()), (None, 1.0, 0.0)),
    )


def _spelt_like(signal: DbcSignal, pattern: str) -> str:
    return (f"{signal.message}.{signal.name}" if "." in pattern else signal.name).lower()


def by_number(name: str) -> list[Any]:
    """A sorting key that puts `Cell2` before `Cell10`."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def some_of(items: Sequence[str], separator: str = ", ") -> str:
    """List the first few, since a wrong DBC is wrong in hundreds of signals."""
    more = f" and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
    return separator.join(items[:_MOST_NAMED]) + more


def load_dbc(path: PathName) -> Dbc:
    """Read a DBC file. Call `require_can` first."""
    with reading(path):
        if Path(path).stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path} is over 20 MB, the limit for a DBC file. Check the name.")
    return _parsed(read_text(path), Path(path).name)


_parsed = lru_cache(maxsize=4)(Dbc)
