"""Keysight 34970A and 34972A. From the user's guide; it has not met hardware."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from pydantic import field_validator

from drivers.base import LinkSettings, TextDriver
from drivers.channels import check_channels, range_for
from drivers.clock import Clock
from drivers.errors import InstrumentError
from drivers.roles import Channel, Scan
from drivers.scpi import OVERLOAD, number

_RANGES_V = (0.1, 1, 10, 100, 300)
_NPLC = (0.02, 0.2, 1, 2, 10, 20, 100, 200)
_SWITCHING_S = 0.003
_SLOW_COMMAND_S = 0.5
# The rest is for the setpoint to settle, and for the tester.
_SHARE_OF_PERIOD = 0.6
# Autozero and the reference junction can make a sweep this many times longer.
_SLOWEST_SWEEP = 3
_TIMED_SWEEPS = 3


class Keysight34970a(TextDriver):
    """Drives a Keysight 34970A or 34972A.

    Each scan starts one sweep, so that no reading is older than the call.
    """

    MODEL = "Keysight 34970A or 34972A"
    IDENTITY = r",3497[02]A,"
    DEFAULTS: ClassVar = {"baud": 57600, "xonxoff": True}
    # The 34908A is left out: its channels share one LO, which would short stacked cells.
    _CARD_CHANNELS: ClassVar[Mapping[str, int]] = {"34901A": 20, "34902A": 16}

    class Settings(LinkSettings):
        """The keys of its table in a bench file."""

        nplc: float = 1
        mains_hz: Literal[50, 60] = 50

        @field_validator("nplc")
        @classmethod
        def _listed(cls, nplc: float) -> float:
            if nplc not in _NPLC:
                raise ValueError(f"choose from {', '.join(map(str, _NPLC))}")
            return nplc

    def __init__(self, settings: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(settings, clock)
        self._numbers: list[int] = []

    def start(self, channels: Sequence[Channel], period_s: float) -> None:
        """Set these channels up, to be scanned once a period."""
        check_channels(channels, r"[1-3]\d\d", "101", "BEJKNRST")
        nplc = self.settings.nplc
        self._sweep_s = len(channels) * (nplc / self.settings.mains_hz + _SWITCHING_S)
        self._check_pace(len(channels), self._sweep_s, period_s)
        self.stop()
        numbers = [int(channel.name) for channel in channels]
        self._check_cards(numbers)
        for channel in channels:
            self._set_up(channel)
        # CONF resets all of these, so they come last.
        every = f"(@{','.join(map(str, sorted(numbers)))})"
        self._zero_once(every)
        self._do(f"ROUT:SCAN {every}")
        self._do("FORM:READ:CHAN ON;:FORM:READ:TIME OFF;:FORM:READ:UNIT OFF;:FORM:READ:ALAR OFF")
        self._do("TRIG:SOUR IMM;:TRIG:COUN 1")
        self._check_pace(len(channels), self._time_a_sweep(period_s), period_s)
        self._numbers = numbers

    def scan(self) -> Scan:
        """Read every channel now."""
        if not self._numbers:
            raise InstrumentError("the logger is not started. Call start() first.")
        readings = self._sweep()
        values, invalid = [readings.get(n, math.nan) for n in self._numbers], {}
        for index, value in enumerate(values):
            if not abs(value) < OVERLOAD:
                why = "no data" if math.isnan(value) else "overload, or an open input"
                values[index], invalid[index] = math.nan, why
        return Scan(values, invalid)

    def stop(self) -> None:
        """Stop sampling."""
        self._numbers = []
        self._do("ABOR;*CLS")

    def _sweep(self) -> dict[int, float]:
        return self.query("READ?", _by_channel, _SLOWEST_SWEEP * self._sweep_s)

    def _time_a_sweep(self, period_s: float) -> float:
        """A slow one gets more tries, as the first may zero, or the computer be busy."""
        for _ in range(_TIMED_SWEEPS):
            start_s = self._clock.now()
            self._sweep()
            if (sweep_s := self._clock.now() - start_s) <= _SHARE_OF_PERIOD * period_s:
                break
        return sweep_s

    def _check_pace(self, channels: int, sweep_s: float, period_s: float) -> None:
        if sweep_s > _SHARE_OF_PERIOD * period_s:
            raise InstrumentError(
                f"{channels} channels take {sweep_s:.2f} s at nplc = {self.settings.nplc:g}, too "
                f"much of the period of {period_s:g} s. Lower nplc, or lengthen the period."
            )

    def _zero_once(self, channels: str) -> None:
        """Else a zero reading follows each channel's, and doubles the sweep."""
        self._do(f"ZERO:AUTO ONCE,{channels}")

    def _check_cards(self, numbers: Sequence[int]) -> None:
        for slot in sorted({n // 100 for n in numbers}):
            if (card := self._card_in(slot)) not in self._CARD_CHANNELS:
                raise InstrumentError(
                    f"slot {slot}00 holds {'no card' if card == '0' else f'a {card}'}. "
                    f"Stacked cells need a {' or a '.join(self._CARD_CHANNELS)}."
                )
            for n in numbers:
                if n // 100 == slot and not 1 <= n % 100 <= self._CARD_CHANNELS[card]:
                    raise InstrumentError(f"the {card} in slot {slot}00 has no voltage input {n}.")

    def _card_in(self, slot: int) -> str:
        return self.query(f"SYST:CTYP? {slot}00", card_name)

    def _set_up(self, channel: Channel) -> None:
        where, nplc = f"(@{channel.name})", f"{self.settings.nplc:g}"
        if channel.quantity == "voltage":
            range_v = range_for(channel, _RANGES_V)
            self._do(f"CONF:VOLT:DC {range_v:g},{where};:VOLT:DC:NPLC {nplc},{where}")
        else:
            self._do(f"CONF:TEMP TC,{channel.thermocouple},{where};:UNIT:TEMP C,{where}")
            self._do(f"SENS:TEMP:TRAN:TC:CHEC ON,{where};:SENS:TEMP:NPLC {nplc},{where}")

    def _do(self, commands: str) -> None:
        if error := self.query(f"{commands};:SYST:ERR?", _error, _SLOW_COMMAND_S):
            raise InstrumentError(f"{commands!r} was refused: {error}. Check the card and channel.")


def _error(reply: str) -> str | None:
    if not (found := re.match(r"([-+]?\d+),", reply)):
        raise ValueError("not an error code")
    return reply if int(found[1]) else None


def card_name(reply: str) -> str:
    """Parse the reply to `SYST:CTYP?`. An empty slot has the name 0."""
    _, card, *_ = reply.split(",")
    return card.strip()


def _by_channel(reply: str) -> dict[int, float]:
    parts = reply.split(",")
    return {int(n): number(value) for value, n in zip(parts[::2], parts[1::2], strict=True)}
