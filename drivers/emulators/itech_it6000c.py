"""An ITECH IT6000C. Its watchdog is not documented, and acts here as a Keysight RP7900's does."""

import math
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import Trips
from drivers.emulators.scpi import Refusal
from drivers.emulators.tester import TesterEmulator, bits

_UNDER_CURRENT, _PROTECTIVE_SHUTDOWN = 1 << 7, 1 << 13
_MEASUREMENT_S = 0.38


class ItechIt6000c(TesterEmulator):
    """Emulates an ITECH IT6000C."""

    _TRIP_BITS = (0, 1, 2, 3, 4, 5)
    _REFUSAL_ENDS_LINE = True
    reply_s = 0.021

    def __init__(
        self,
        plant: Terminals,
        clock: Clock,
        *,
        max_v: float = 80,
        max_a: float = 150,
        max_w: float = 5000,
        serial: bool = False,
    ) -> None:
        super().__init__(plant, clock)
        self.is_serial = serial
        self._remote = False
        identity = f"ITECH Electronics,IT6005C-{max_v:g}-{max_a:g},emulator,000.006.101,640.R,132.R"
        self._on_bare("*IDN?", lambda: identity)
        self._add_source(max_v, max_a, max_w)
        self._add_protection(max_v, max_a, max_w)
        self._add_system()

    def _add_source(self, max_v: float, max_a: float, max_w: float) -> None:
        self._choice_setting("[SOURce:]FUNCtion", "VOLTage", "CURRent")
        self._choice_setting("[SOURce:]FUNCtion:MODE", "FIXed", "LIST", "BATTery")
        for name, low, high in (
            ("VOLTage", 0, max_v),
            ("CURRent", -max_a, max_a),
            ("POWer", -max_w, max_w),
        ):
            header = f"[SOURce:]{name}"
            if name != "POWer":
                self._number_setting(f"{header}[:LEVel][:IMMediate][:AMPLitude]", 0, low, high)
            self._number_setting(f"{header}:LIMit[:POSitive]", high, 0, high)
            self._number_setting(f"{header}:LIMit:NEGative", low, low, 0 if low else high)
        self._flag("OUTPut[:STATe]")
        # These are stored, and do not act here.
        self._flag("SINK:RESistance:STATe")
        for edge, slope in (("RISE", "POSitive"), ("FALL", "NEGative")):
            self._number_setting(f"OUTPut:DELay:{edge}", 0, 0, 60)
            self._number_setting(f"[SOURce:]CURRent:SLEW:{slope}", 0.1, 0.001, 2000)

    def _add_protection(self, max_v: float, max_a: float, max_w: float) -> None:
        for name, level, high in (
            ("VOLTage[:OVER]", max_v, max_v),
            ("CURRent[:OVER]", max_a, max_a),
            ("POWer", max_w, max_w),
            ("VOLTage:UNDer", 0, max_v),
            ("CURRent:UNDer", 0, max_a),
        ):
            header = f"[SOURce:]{name}:PROTection"
            self._number_setting(f"{header}[:LEVel]", level, 0, 1.1 * high)
            self._number_setting(f"{header}:DELay", 0, 0, 60)
            self._flag(f"{header}:STATe")
        self._number_setting("[SOURce:]VOLTage:UNDer:PROTection:WARM", 0, 0, 60)
        self._number_setting("OUTPut:PROTection:WDOG:DELay", 30, 1, 3600)
        self._flag("OUTPut:PROTection:WDOG[:STATe]")
        self._on_bare("OUTPut:PROTection:CLEar", lambda: setattr(self, "_alarms", 0))

    def _add_system(self) -> None:
        self._on_bare("SYSTem:REMote", lambda: setattr(self, "_remote", True))
        self._on_bare("SYSTem:LOCal", lambda: setattr(self, "_remote", False))
        self._on_bare("SYSTem:ERRor?", self._next_error)
        self._on_bare("SYSTem:CLEar", self._errors.clear)
        self._on_bare("*CLS", self._errors.clear)
        self._on_bare("*RST", lambda: self._values.update(self._defaults))
        self._on_bare("*OPC?", lambda: 1)
        for root in ("MEASure[:SCALar]", "FETCh[:SCALar]"):
            self._on_bare(f"{root}:VOLTage[:DC]?", lambda: f"{self._terminals()[0]:.4f}")
            self._on_bare(f"{root}:CURRent[:DC]?", lambda: f"{self._terminals()[1]:.5f}")
            self._on_bare(f"{root}:POWer[:DC]?", lambda: f"{math.prod(self._terminals()):.3f}")
        self._on_bare("STATus:QUEStionable:CONDition?", self._questionable)
        self._on_bare("STATus:OPERation:CONDition?", self._operation)

    @property
    def output_on(self) -> bool:
        """Whether the terminals are live.

        A trip leaves the programmed state, so clearing it brings the output back.
        """
        return self._values["OUTP"] and not self._alarms

    def reply_time_s(self, message: bytes, reply: bytes) -> float:
        """Return the reply time, which each `MEAS` lengthens and `FETC` does not."""
        return self.reply_s + _MEASUREMENT_S * message.upper().count(b"MEAS")

    def _store(self, key: str, value: Any) -> None:
        values = self._values
        in_current_priority = values["FUNC"] == "CURRent"
        if not self._remote:
            raise Refusal(scpi.EXECUTION)
        if (
            (key.startswith("CURR:LIM") and in_current_priority)
            or (key.startswith("VOLT:LIM") and not in_current_priority)
            or (key == "VOLT:LIM" and value < values["VOLT:LIM:NEG"])
            or (key == "VOLT:LIM:NEG" and value > values["VOLT:LIM"])
            or (key == "OUTP" and value and self._alarms)
        ):
            raise Refusal(scpi.CONFLICT)
        if key == "FUNC" and value != values[key]:
            values |= {"OUTP": False, "VOLT:LIM": values["VOLT"], "VOLT:LIM:NEG": 0.0}
        super()._store(key, value)

    def _questionable(self) -> int:
        amps, values = self._terminals()[1], self._values
        if self.output_on and values["CURR:UND:PROT:STAT"] and abs(amps) < values["CURR:UND:PROT"]:
            self._trip(_UNDER_CURRENT)
        return self._alarms

    def _operation(self) -> int:
        limited, amps = self._is_voltage_limited(), self._stage.demand[0]
        return bits(amps > 0 and not limited, limited, 0, 0, amps < 0 and not limited) << 7

    def _demand(self) -> tuple[float, float, float]:
        values = self._values
        amps, low_v, high_v = values["CURR"], values["VOLT:LIM:NEG"], values["VOLT:LIM"]
        if values["FUNC"] == "VOLTage":
            low_v = high_v = values["VOLT"]
            amps = values["CURR:LIM" if high_v > self._volts else "CURR:LIM:NEG"]
        watts = abs(values["POW:LIM" if amps > 0 else "POW:LIM:NEG"])
        return math.copysign(self._within_power(abs(amps), watts), amps), low_v, high_v

    def _trips(self) -> Trips:
        def level(name: str, off: float = math.inf) -> float:
            return self._values[f"{name}:PROT"] if self._values[f"{name}:PROT:STAT"] else off

        amps, watts = level("CURR"), level("POW")
        return Trips(level("VOLT"), amps, amps, watts, watts, level("VOLT:UND", -math.inf))

    def _trip(self, alarms: int) -> None:
        self._alarms |= alarms

    def _watchdog_s(self) -> float:
        running = self._values["OUTP:PROT:WDOG"] and self.output_on
        return self._values["OUTP:PROT:WDOG:DEL"] if running else math.inf

    def _expire(self) -> None:
        self._trip(_PROTECTIVE_SHUTDOWN)
