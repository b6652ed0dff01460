"""Hioki LR8450. From its communication manual; it has not met hardware."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from pydantic import Field

from drivers.base import LinkSettings, TextDriver
from drivers.channels import check_channels, range_for
from drivers.clock import Clock
from drivers.errors import InstrumentError
from drivers.roles import Channel, Scan
from drivers.scpi import fields, named_bits, number

_RANGES_V = (0.01, 0.02, 0.1, 0.2, 1, 2, 10, 20, 100)
_SENTINELS = {
    32767: "over range",
    -32768: "under range",
    32768: "under range",
    32766: "burn-out",
    32765: "no data",
}
_ERRORS = {5: "command error", 4: "execution error", 3: "device error", 2: "query error"}
_STALE = "stale: the logger has stopped sampling"
_POLL_S, _POLLS = 0.1, 50


class HiokiLr8450(TextDriver):
    """Drives an LR8450, which samples fast by itself: a scan takes the newest sample.

    Raw counts are read, since its own values make a broken thermocouple look like a reading.
    """

    MODEL = "Hioki LR8450"
    IDENTITY = r"HIOKI,LR8450"
    _send_end = "\r\n"

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        interval_s: float = Field(0.02, ge=0.001, le=10)
        count_step_s: float = Field(0.0, ge=0, le=5)
        mains_hz: Literal[50, 60] = 50
        temperature_range_c: Literal[100, 500, 2000] = 100

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._inputs: list[tuple[int, float]] = []
        """Each channel's place in a snapshot, and the worth of one count."""

    def open(self) -> str:
        """Connect, check the identity and return it."""
        return super().open().removeprefix("*IDN ")

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """Set these channels up, to be scanned once a period."""
        check_channels(channels, r"CH[1-4]_([1-9]|[12]\d|30)", "CH1_1", "KJETNRSBC")
        self.stop()
        units = sorted({int(channel.name[2]) for channel in channels})
        fitted = self.query("*OPT?", _counts)
        if empty := [unit for unit in units if not any(fitted[unit - 1 : unit])]:
            raise InstrumentError(f"slot {empty[0]} is empty. Check the channels' names.")
        steps = [self._set_up(channel) for channel in channels]
        self._set_rate(units, period_s)
        stored = [self.query(f":MEM:TARCH? UNIT{unit}", _names) for unit in units]
        names = [name for unit in stored for name in unit]
        if missing := [channel.name for channel in channels if channel.name not in names]:
            raise InstrumentError(f"channel {missing[0]} was not switched on. Check its module.")
        fetches = "".join(f";:MEM:TAFET? UNIT{unit}" for unit in units)
        self._snapshot = f":MEM:GETR;*OPC?;:MEM:MAXP?{fetches}"
        self._parse = fields(int, int, *(_exactly(len(unit)) for unit in stored))
        self._do(":STAR")
        self._await("start", lambda: self.query(":MEM:MAXP?", int) > 0)
        self._taken, self._overwritten, self._looked_s = 0, 0, self._clock.now()
        self._stale = False
        self._inputs = [(names.index(c.name), s) for c, s in zip(channels, steps, strict=True)]

    def scan(self) -> Scan:
        """Read every channel now."""
        if not self._inputs:
            raise InstrumentError("the logger is not started. Call start() first.")
        asked_s = self._clock.now()
        _, stored, *units = self.query(self._snapshot, self._parse)
        if self._is_stale(stored, asked_s):
            indices = range(len(self._inputs))
            return Scan([math.nan for _ in indices], dict.fromkeys(indices, _STALE))
        counts = [count for unit in units for count in unit]
        values = [counts[place] * step for place, step in self._inputs]
        invalid = {}
        for index, (place, _) in enumerate(self._inputs):
            if counts[place] in _SENTINELS:
                values[index], invalid[index] = math.nan, _SENTINELS[counts[place]]
        return Scan(values, invalid)

    def stop(self) -> None:
        """Stop sampling."""
        self._inputs = []
        if self.query(":HEAD OFF;:STATUS?", int):
            # A continuous recording takes two.
            self._await("stop", lambda: not self.query(":STOP;:STATUS?", int))
        self.query("*ESR?", int)

    def _set_up(self, channel: Channel) -> float:
        """Return the worth of one count."""
        name = channel.name
        if channel.quantity == "voltage":
            span, counts = range_for(channel, _RANGES_V), 20000
            mode = f"{name},VOLTAGE"
        else:
            span = self.settings.temperature_range_c
            counts = 20000 if span == 2000 else 10000
            mode = f"{name},TC;:UNIT:SENS {name},{channel.thermocouple};:UNIT:RJC {name},INT"
        self._do(f":UNIT:STOR {name},ON;:UNIT:INMO {mode};:UNIT:RANG {name},{span:g}")
        found = self.query(f":UNIT:RANG? {name}", lambda reply: number(reply.split(",")[-1]))
        if not math.isclose(found, span):
            raise InstrumentError(f"{name} took the range {found:g}, not {span:g}. Ask for that.")
        return span / counts

    def _set_rate(self, units: Sequence[int], period_s: float) -> None:
        for unit in units:
            self._do(f":UNIT:WIRE UNIT{unit},ON;:UNIT:DATAR UNIT{unit},0")
        self._do(
            f":UNIT:FILT {self.settings.mains_hz}HZ;:CONF:RECT 0,0,0,0;"
            f":CONF:SAMP {self.settings.interval_s:g}"
        )
        self._interval_s = self.query(":CONF:SAMP?", number)
        if not 0 < self._interval_s <= period_s:
            raise InstrumentError(
                f"it samples every {self._interval_s:g} s, too slowly for a period of "
                f"{period_s:g} s. Lower interval_s, or lengthen the period."
            )

    def _is_stale(self, stored: int, asked_s: float) -> bool:
        """Whether its count of samples has fallen behind the time since the last look."""
        counted_s = asked_s - self._looked_s - self.settings.count_step_s
        due = 0.9 * counted_s / self._interval_s - 2
        if stored + self._overwritten - self._taken < due or self._overwritten:
            # Once the memory is full the count stands still, and the oldest sample's moves.
            self._overwritten = self.query(":MEM:TOPP?", int)
        new = stored + self._overwritten - self._taken
        if new or due > 0:
            self._stale = new < due
            self._taken, self._looked_s = self._taken + new, self._clock.now()
        return self._stale

    def _do(self, commands: str) -> None:
        if error := named_bits(self.query(f"{commands};*ESR?", int), _ERRORS):
            raise InstrumentError(
                f"{commands!r} was refused: {error}. Check that the module has this channel."
            )

    def _await(self, action: str, done: Callable[[], bool]) -> None:
        for _ in range(_POLLS):
            if done():
                return
            self._wait(_POLL_S)
        raise InstrumentError(f"it did not {action} sampling. Check its screen and its trigger.")


def _counts(reply: str) -> list[int]:
    return [int(count) for count in reply.split(",")]


def _names(reply: str) -> list[str]:
    if not re.fullmatch(r"[\w, ]+", reply):
        raise ValueError("not a list of channels")
    return reply.upper().replace(" ", "").split(",")


def _exactly(expected: int) -> Callable[[str], list[int]]:
    def parse(reply: str) -> list[int]:
        if len(counts := _counts(reply)) != expected:
            raise ValueError(f"{len(counts)} values for {expected} channels")
        return counts

    return parse
