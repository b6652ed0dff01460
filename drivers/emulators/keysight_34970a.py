"""A Keysight 34970A (or, off a serial line, a 34972A). A sweep reads at one instant."""

import math
import re
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.plant import Inputs
from drivers.emulators.scpi import Refusal, ScpiEmulator, choice, quantity, switch
from drivers.roles import Channel

_CARD_CHANNELS = {"34901A": 20, "34902A": 16, "34908A": 40, "0": 0}
_CARD_CHANNELS |= {"DAQM900A": 20, "DAQM901A": 20, "DAQM902A": 16, "DAQM908A": 40}
_RANGES_V = (0.1, 1, 10, 100, 300)
_OVERLOAD, _OVER_RANGE = 9.9e37, 1.2
_MEMORY, _MEMORY_OVERFLOW = 50_000, 1 << 12
_FASTEST_SWEEP_S = 0.05
_FIELDS = ("UNIT", "TIME", "CHANnel", "ALARm")
_MAINS_CYCLE_S, _SWITCHING_S = 0.02, 0.003
# From memory, the relays of this card manage no more.
_CHANNELS_A_SECOND = {"34901A": 60}


class _Reading(NamedTuple):
    value: float
    time_s: float
    channel: Channel


class Keysight34970a(ScpiEmulator):
    """Emulates a Keysight 34970A or 34972A."""

    FAULTS = (*ScpiEmulator.FAULTS, "over_range", "under_range", "buffer_overflow")
    _REPLY_END = "\r\n"
    _CODE_FORMAT = "+d"

    def __init__(
        self,
        plant: Inputs,
        clock: Clock,
        *,
        cards: Sequence[str] = ("34901A", "34901A", "34901A"),
        serial: bool = True,
    ) -> None:
        super().__init__(clock)
        self.is_serial = serial
        self._plant = plant
        self._cards = [*cards, "0", "0", "0"][:3]
        self._memory: deque[_Reading] = deque(maxlen=_MEMORY)
        self._questionable = 0
        self._on_bare("*IDN?", self._identity)
        self._add_set_up()
        self._add_scanning()
        self._reset()

    def reply_time_s(self, message: bytes, reply: bytes) -> float:
        """Return the time from this message to the end of its reply."""
        sweeps = message.upper().count(b"READ?")
        return self.reply_s + sweeps * sum(map(self._reading_s, self._scan_list))

    def _identity(self) -> str:
        if self.is_serial:
            return "HEWLETT-PACKARD,34970A,0,13-2-2"
        return "Agilent Technologies,34972A,MY00000001,1.16-1.12-02-02"

    def _reading_s(self, number: int) -> float:
        nplc = self._nplc.get(number, 1.0)
        cycles = nplc * (2 if self._autozero.get(number, nplc >= 1) else 1)
        fastest = _CHANNELS_A_SECOND.get(self._cards[number // 100 - 1], math.inf)
        return max(cycles * _MAINS_CYCLE_S + _SWITCHING_S, 1 / fastest)

    def _set_integration(self, of_temperature: bool, text: str) -> None:
        """It also puts autozero back to its default: on from one mains cycle up."""
        self._check_option(of_temperature, partial(quantity, low=0.02, high=200), text)
        (nplc, *_), numbers = self._split(text)
        for number in numbers:
            self._nplc[number] = quantity(nplc)
            self._autozero.pop(number, None)

    def _set_autozero(self, text: str) -> None:
        (mode, *_), numbers = self._split(text)
        self._autozero |= dict.fromkeys(numbers, mode != "ONCE" and switch(mode))

    def _add_set_up(self) -> None:
        self._on_bare("*RST", self._reset)
        self._on_bare("*CLS", self._errors.clear)
        self._on_bare("SYSTem:ERRor?", self._next_error)
        self._on("SYSTem:CTYPe?", self._card_type)
        self._on("CONFigure:VOLTage[:DC]", self._configure_voltage)
        self._on("CONFigure:TEMPerature", self._configure_temperature)
        self._on("[SENSe:]VOLTage[:DC]:NPLCycles", partial(self._set_integration, False))
        self._on("[SENSe:]TEMPerature:NPLCycles", partial(self._set_integration, True))
        self._on("[SENSe:]ZERO:AUTO", self._set_autozero)
        for header, parse in (
            ("[SENSe:]TEMPerature:TRANsducer:TCouple:CHECk", switch),
            ("[SENSe:]TEMPerature:TRANsducer:TCouple:RJUNction:TYPE", _internal),
            ("UNIT:TEMPerature", lambda text: choice(text, "C")),
        ):
            self._on(header, partial(self._check_option, True, parse))
        for field in _FIELDS:
            self._flag(f"FORMat:READing:{field}")
        self._choice_setting("FORMat:READing:TIME:TYPE", "RELative")

    def _add_scanning(self) -> None:
        self._on("ROUTe:SCAN", self._set_scan_list)
        self._on_bare("ROUTe:SCAN?", self._scan_list_block)
        self._choice_setting("TRIGger:SOURce", "IMMediate", "TIMer")
        self._number_setting("TRIGger:TIMer", 10, 0, 359999)
        self._setting("TRIGger:COUNt", 1, _sweep_count, lambda n: f"{min(n, _OVERLOAD):+.8E}")
        self._on_bare("INITiate", self._initiate)
        self._on_bare("ABORt", lambda: setattr(self, "_sweeps_left", 0))
        self._on("*OPC?", lambda _: None if self._sweeps_left == math.inf else "1")
        self._on_bare("READ?", self._read)
        self._on_bare("FETCh?", lambda: self._format(self._memory))
        self._on_bare("DATA:POINts?", lambda: f"{len(self._memory):+d}")
        self._on("DATA:REMove?", self._remove)
        self._on_bare("STATus:QUEStionable:CONDition?", lambda: f"{self._questionable:+d}")

    def due_s(self) -> float:
        """Return when it next must act, or infinity."""
        return self._next_sweep_s if self._sweeps_left else math.inf

    def tick(self) -> None:
        """Do what falls due with no traffic."""
        while self.clock.now() >= self.due_s():
            self._sweep()

    def _reset(self) -> None:
        self._values.update(self._defaults)
        self._channels: dict[int, Channel] = {}
        self._nplc: dict[int, float] = {}
        self._autozero: dict[int, bool] = {}
        self._scan_list: list[int] = []
        self._sweeps_left: float = 0
        self._memory.clear()

    def _card_type(self, text: str) -> str:
        card = self._cards[int(choice(text, "100", "200", "300")[0]) - 1]
        return f"HEWLETT-PACKARD,{card},0,{'0' if card == '0' else '2.3'}"

    def _split(self, text: str) -> tuple[list[str], list[int]]:
        """A command's arguments, and the channels of its list."""
        if self._sweeps_left:
            raise Refusal(scpi.CONFLICT)
        found = re.fullmatch(r"(.*?),?\(@((?:\d{3}(?::\d{3})?,?)*)\)", text.replace(" ", ""))
        if not found:
            raise Refusal(scpi.BAD_PARAMETER)
        spans = [part.split(":") for part in found[2].split(",") if part]
        numbers = sorted({n for span in spans for n in range(int(span[0]), int(span[-1]) + 1)})
        for slot, index in (divmod(n, 100) for n in numbers):
            if not (1 <= slot <= 3 and 1 <= index <= _CARD_CHANNELS[self._cards[slot - 1]]):
                raise Refusal(scpi.OUT_OF_RANGE)
        return found[1].split(","), numbers

    def _configure_voltage(self, text: str) -> None:
        (span, *_), numbers = self._split(text)
        wanted_v = 300 if span in ("", "AUTO", "DEF") else quantity(span, 0, 300)
        range_v = next(range_v for range_v in _RANGES_V if range_v >= wanted_v - 1e-9)
        self._configure([Channel(str(n), range_v=range_v) for n in numbers])

    def _configure_temperature(self, text: str) -> None:
        options, numbers = self._split(text)
        probe, letter, *_ = *options, ""
        choice(probe, "TCouple")
        letter = choice(letter, *"BEJKNRST")
        self._configure([Channel(str(n), "temperature", thermocouple=letter) for n in numbers])

    def _configure(self, channels: Sequence[Channel]) -> None:
        """It also replaces the scan list, and resets the trigger and the reading format."""
        self._values.update(self._defaults)
        self._channels |= {int(channel.name): channel for channel in channels}
        self._scan_list = [int(channel.name) for channel in channels]
        for number in self._scan_list:
            self._nplc.pop(number, None)
            self._autozero.pop(number, None)

    def _check_option(self, of_temperature: bool, parse: scpi.Parser, text: str) -> None:
        """It changes no reading here, but must suit its channels."""
        (value, *_), numbers = self._split(text)
        parse(value)
        if any((self._channel(n).quantity == "temperature") != of_temperature for n in numbers):
            raise Refusal(scpi.CONFLICT)

    def _channel(self, number: int) -> Channel:
        return self._channels.get(number) or Channel(str(number), range_v=300)

    def _set_scan_list(self, text: str) -> None:
        self._scan_list = self._split(text)[1]

    def _scan_list_block(self) -> str:
        text = f"(@{','.join(map(str, self._scan_list))})"
        return f"#{len(str(len(text)))}{len(text)}{text}"

    def _initiate(self) -> None:
        if self._sweeps_left or not self._scan_list:
            raise Refusal(scpi.CONFLICT)
        self._memory.clear()
        self._questionable, self._sweeps_left = 0, self._values["TRIG:COUN"]
        self._started_s = self._next_sweep_s = self.clock.now()
        self._sweep()

    def _read(self) -> str:
        if self._values["TRIG:COUN"] != 1:
            raise Refusal(scpi.CONFLICT)
        self._initiate()
        return self._format([self._memory.popleft() for _ in range(len(self._memory))])

    def _sweep(self) -> None:
        channels = [self._channel(number) for number in self._scan_list]
        values = list(map(_digitise, self._plant.read(channels), channels))
        for fault, sentinel in (("over_range", _OVERLOAD), ("under_range", -_OVERLOAD)):
            if self.misbehaves(fault):
                values[0] = sentinel
        if len(self._memory) + len(values) > _MEMORY:
            self._questionable |= _MEMORY_OVERFLOW
        time_s = self._next_sweep_s - self._started_s
        self._memory.extend(_Reading(v, time_s, c) for v, c in zip(values, channels, strict=True))
        if self.misbehaves("buffer_overflow"):
            self._questionable |= _MEMORY_OVERFLOW
            self._memory.popleft()
        timed = self._values["TRIG:SOUR"] == "TIMer"
        self._next_sweep_s += max(self._values["TRIG:TIM"] * timed, _FASTEST_SWEEP_S)
        self._sweeps_left -= 1

    def _remove(self, text: str) -> str:
        count = int(quantity(text, 1, len(self._memory)))
        return self._format([self._memory.popleft() for _ in range(count)])

    def _format(self, readings: Sequence[_Reading]) -> str:
        unit, *shown = (self._values[f"FORM:READ:{scpi.short_form(field)}"] for field in _FIELDS)
        parts = []
        for value, time_s, channel in readings:
            suffix = " VDC" if channel.quantity == "voltage" else " C"
            parts.append(f"{value:+.8E}{suffix if unit else ''}")
            extras = (f"{time_s:013.3f}", channel.name, "0")
            parts += [extra for extra, on in zip(extras, shown, strict=True) if on]
        return ",".join(parts)


def _internal(text: str) -> str:
    return choice(text, "INTernal")


def _sweep_count(text: str) -> float:
    return math.inf if text in ("INF", "INFINITY") else int(quantity(text, 1, 50000))


def _digitise(value: float, channel: Channel) -> float:
    is_voltage = channel.quantity == "voltage"
    if not abs(value) <= (_OVER_RANGE * channel.range_v if is_voltage else 1820):
        return -_OVERLOAD if value < 0 else _OVERLOAD
    step = 1e-6 * channel.range_v if is_voltage else 1e-3
    return round(value / step) * step
