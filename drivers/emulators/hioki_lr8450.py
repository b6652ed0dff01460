"""A Hioki LR8450 with U8550 modules. It keeps no history, only the count of its samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.plant import Inputs
from drivers.emulators.scpi import Refusal, ScpiEmulator, arguments, choice, quantity, switch
from drivers.roles import Channel

_SENTINELS = {"over_range": 32767, "under_range": -32768, "burn_out": 32766, "no_data": 32765}
_RANGES = {"VOLTAGE": (0.01, 0.02, 0.1, 0.2, 1, 2, 10, 20, 100), "TC": (100, 500, 2000)}
_INTERVALS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 3600)
_POWER_ON, _COMMAND_ERROR, _EXECUTION_ERROR = 128, 32, 16
_CHANNELS_A_UNIT = 15
_OVER_RANGE = 1.05


@dataclass
class _Input:
    name: str
    stored: bool = False
    mode: str = "VOLTAGE"
    span: float = 10
    sensor: str = "K"
    junction: str = "INT"

    @property
    def step(self) -> float:
        return self.span / (10000 if self.mode == "TC" and self.span < 2000 else 20000)

    def as_channel(self) -> Channel:
        if self.mode == "TC":
            return Channel(self.name, "temperature", thermocouple=self.sensor)
        return Channel(self.name, range_v=self.span)


class HiokiLr8450(ScpiEmulator):
    """Emulates a Hioki LR8450."""

    FAULTS = (*ScpiEmulator.FAULTS, *_SENTINELS, "frozen", "buffer_overflow")
    SECOND_CLIENT = "evicts"
    _REPLY_END = "\r\n"

    def __init__(self, plant: Inputs, clock: Clock, *, units: int = 4, serial: bool = False):
        super().__init__(clock)
        self.is_serial = serial
        self._plant = plant
        slots, numbers = range(1, units + 1), range(1, _CHANNELS_A_UNIT + 1)
        self._inputs = {(name := f"CH{u}_{n}"): _Input(name) for u in slots for n in numbers}
        self._burn_out = {f"UNIT{slot}": False for slot in slots}
        self._events = _POWER_ON
        self._stops_needed = 0
        self._samples, self._overwritten, self._counted_s = 0.0, 0.0, clock.now()
        self._stored: list[tuple[_Input, Channel]] = []
        self._latest: dict[str, int] = {}
        self._held: dict[str, int] | None = None
        self._on_bare("*IDN?", lambda: "HIOKI,LR8450,000000001,V1.10")
        self._on_bare("*OPT?", lambda: ",".join("1" * units + "0" * (11 - units)))
        self._add_set_up()
        self._add_running()

    def _add_set_up(self) -> None:
        self._setting("HEADer", False, switch, lambda on: "ON" if on else "OFF")
        self._setting("CONFigure:SAMPle", 1, partial(_round_up, _INTERVALS_S), "{:+.1E}".format)
        self._setting("CONFigure:RECTime", "0,0,0,0", lambda t: ",".join(arguments(t, 4)), str)
        self._choice_setting("UNIT:FILTer", "60HZ", "50HZ")
        self._on("UNIT:WIRE", self._set_burn_out)
        self._on("UNIT:DATARate", self._set_refresh)
        for header in ("STORe", "INMOde", "RANGe", "SENSor", "RJC"):
            self._on(f"UNIT:{header}", partial(self._set_input, header))
        self._on("UNIT:RANGe?", lambda name: f"{name},{self._input(name).span:+.1E}")

    def _add_running(self) -> None:
        self._on_bare("*OPC?", lambda: 1)
        self._on_bare("*ESR?", self._take_events)
        self._on_bare("*CLS", self._take_events)
        self._on_bare("STARt", self._start)
        self._on_bare("STOP", lambda: self._stop(self._stops_needed - 1))
        self._on_bare("ABORT", lambda: self._stop(0))
        self._on_bare("STATUS?", lambda: 3 if self._stops_needed else 0)
        self._on_bare("MEMory:MAXPoint?", lambda: int(self._samples + 1e-6))
        self._on_bare("MEMory:TOPPoint?", lambda: int(self._overwritten + 1e-6))
        self._on_bare("MEMory:GETReal", lambda: setattr(self, "_held", self._sample()))
        self._on("MEMory:TARCH?", lambda unit: self._list(unit, {}, "name"))
        self._on("MEMory:TAREAl?", lambda unit: self._list(unit, self._sample(), "count"))
        self._on("MEMory:TVREAl?", lambda unit: self._list(unit, self._sample(), "value"))
        self._on("MEMory:TAFETch?", lambda unit: self._list(unit, self._held, "count"))
        self._on("MEMory:TVFETch?", lambda unit: self._list(unit, self._held, "value"))

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        if len(commands) > 1 and (":ABORT" in commands or "ABORT" in commands):
            self._refuse(scpi.UNKNOWN)
            return []
        now_s, self._is_frozen = self.clock.now(), self.misbehaves("frozen")
        if self._stops_needed and not self._is_frozen:
            new = (now_s - self._counted_s) / self._values["CONF:SAMP"]
            if self._overwritten or self.misbehaves("buffer_overflow"):
                self._overwritten += new
            else:
                self._samples += new
        self._counted_s = now_s
        return super()._run_line(commands)

    def _run(self, header: str, text: str) -> str | None:
        reply = super()._run(header, text)
        if reply is None or not self._values["HEAD"]:
            return reply
        return f"{'' if header.startswith('*') else ':'}{header[:-1]} {reply}"

    def _refuse(self, code: int) -> None:
        self._events |= _COMMAND_ERROR if code > scpi.EXECUTION else _EXECUTION_ERROR

    def _take_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def _store(self, key: str, value: Any) -> None:
        if key != "HEAD":
            self._require_stopped()
        super()._store(key, value)

    def _require_stopped(self) -> None:
        if self._stops_needed:
            raise Refusal(scpi.EXECUTION)

    def _input(self, name: str) -> _Input:
        if name not in self._inputs:
            raise Refusal(scpi.EXECUTION)
        return self._inputs[name]

    def _unit(self, name: str) -> str:
        if name not in self._burn_out:
            raise Refusal(scpi.EXECUTION)
        return name

    def _set_input(self, header: str, text: str) -> None:
        self._require_stopped()
        name, value = arguments(text, 2)
        target = self._input(name)
        if header == "STORe":
            target.stored = switch(value)
        elif header == "INMOde":
            target.mode = choice(value, *_RANGES)
            target.span = _RANGES[target.mode][-1]
        elif header == "RANGe":
            target.span = _round_up(_RANGES[target.mode], value)
        elif header == "SENSor":
            target.sensor = choice(value, *"KJETNRSBC")
        else:
            target.junction = choice(value, "INT", "EXT")
        self._stored = [(i, i.as_channel()) for i in self._inputs.values() if i.stored]
        self._held, self._latest = None, {}

    def _set_burn_out(self, text: str) -> None:
        self._require_stopped()
        unit, value = arguments(text, 2)
        self._burn_out[self._unit(unit)] = switch(value)

    def _set_refresh(self, text: str) -> None:
        self._require_stopped()
        unit, value = arguments(text, 2)
        self._unit(unit)
        quantity(value, 0, 10)

    def _start(self) -> None:
        self._require_stopped()
        self._stops_needed, self._samples, self._overwritten = 2, 1, 0

    def _stop(self, stops_needed: int) -> None:
        self._stops_needed = max(0, stops_needed)

    def _sample(self) -> dict[str, int]:
        if self._latest and self._is_frozen:
            return self._latest
        readings = self._plant.read([channel for _, channel in self._stored])
        self._latest = {
            source.name: self._count(source, reading)
            for (source, _), reading in zip(self._stored, readings, strict=True)
        }
        for fault, count in _SENTINELS.items():
            if self._stored and self.misbehaves(fault):
                self._latest[self._stored[0][0].name] = count
        return self._latest

    def _count(self, source: _Input, reading: float) -> int:
        if abs(reading) <= _OVER_RANGE * source.span:
            return round(reading / source.step)
        if math.isnan(reading) and source.mode == "TC" and self._burn_out[f"UNIT{source.name[2]}"]:
            return _SENTINELS["burn_out"]
        return _SENTINELS["under_range" if reading < 0 else "over_range"]

    def _list(self, unit: str, counts: dict[str, int] | None, form: str) -> str:
        if counts is None:
            raise Refusal(scpi.UNKNOWN)
        slot = self._unit(unit)[-1]
        inputs = [source for source, _ in self._stored if source.name[2] == slot]
        if form == "name":
            texts = [source.name for source in inputs]
        elif form == "count":
            texts = [str(counts[source.name]) for source in inputs]
        else:
            texts = [_value(counts[source.name], source.step) for source in inputs]
        return ",".join(texts) or "NO_STORAGE"


def _value(count: int, step: float) -> str:
    """Only "no data" stands out: the other sentinels are scaled like readings."""
    return "9.99999E+99" if count == _SENTINELS["no_data"] else f"{count * step:+.5E}"


def _round_up(choices: Sequence[float], text: str) -> float:
    wanted = quantity(text, 0, choices[-1])
    return next(value for value in choices if value >= wanted - 1e-9)
