"""A Siglent SDL1000X load in constant current."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.dc_unit import LoadEmulator, clamped
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import Trips
from drivers.emulators.scpi import choice, quantity

_WATTS = {"SDL1020X": 200, "SDL1030X": 300}
# Settings take 30 to 250 ms, and levels about 200. The time for the others is assumed.
_LEVEL_S, _OTHER_SETTING_S = 0.2, 0.1
_SHORT_CIRCUIT_A = 30


class SiglentSdl1000x(LoadEmulator):
    """Emulates a load that is slow over settings, and loses one sent before the last is done."""

    _TRIP_BITS = (0, 0, 0, 0, 0, 0)
    _REPLY_SEPARATOR = ""
    reply_s = 0.01

    def __init__(self, plant: Terminals, clock: Clock, *, model: str = "SDL1030X") -> None:
        super().__init__(plant, clock)
        self._max_w = _WATTS[model[:8]]
        self._busy_until_s = -math.inf
        self._on_bare("*IDN?", lambda: f"Siglent Technologies,{model},emulator,1.1.1.23R4")
        self._on_bare("*OPC?", lambda: 1)
        self._on_bare("*RST", lambda: self._values.update(self._defaults))
        self._on_bare("*CLS", self._errors.clear)
        self._on_bare("SYSTem:ERRor?", self._next_error)
        self._on_bare("MEASure:VOLTage[:DC]?", lambda: f"{self._terminals()[0]:.6f}")
        self._on_bare("MEASure:CURRent[:DC]?", lambda: f"{0.0 - self._terminals()[1]:.6f}")
        self._add_source()

    def _add_source(self) -> None:
        def function(text: str) -> str:
            return choice(text, "CURRent", "VOLTage", "POWer", "RESistance", "LED")

        def level(header: str, default: float, high: float) -> None:
            self._setting(header, default, partial(clamped, high=high), "{:.3f}".format)

        self._setting("[SOURce:]FUNCtion", "CURRent", function, str.upper)
        self._setting("[SOURce:]CURRent:IRANGe", 5, partial(_range, 5, 30), str)
        self._setting("[SOURce:]CURRent:VRANGe", 36, partial(_range, 36, 150), str)
        level("[SOURce:]CURRent[:LEVel][:IMMediate]", 0, 30)
        level("[SOURce:]VOLTage[:LEVel]:ON", 0, 150)
        for name, high in (("CURRent", 30), ("POWer", self._max_w)):
            level(f"[SOURce:]{name}:PROTection:LEVel", high, high)
            level(f"[SOURce:]{name}:PROTection:DELay", 0, 60)
            self._flag(f"[SOURce:]{name}:PROTection:STATe")
        self._flag("[SOURce:]VOLTage:LATCh[:STATe]", True)
        for header in ("[SOURce:]INPut", "[SOURce:]SHORt", "SYSTem:SENSe"):
            self._flag(f"{header}[:STATe]")

    @property
    def output_on(self) -> bool:
        """Whether its input is on."""
        return self._values["INP"]

    def reply_time_s(self, message: bytes, reply: bytes) -> float:
        """Return the reply time, with what is left of the setting before it."""
        return self.reply_s + max(0.0, self._busy_until_s - self.clock.now())

    def _run_line(self, commands: Sequence[str]) -> list[str]:
        if self.clock.now() < self._busy_until_s and not all("?" in text for text in commands):
            self._refuse(scpi.UNKNOWN)
            return []
        return super()._run_line(commands)

    def _store(self, key: str, value: Any) -> None:
        self._busy_until_s = self.clock.now() + (_LEVEL_S if key == "CURR" else _OTHER_SETTING_S)
        super()._store(key, value)
        self._values["CURR"] = min(self._values["CURR"], self._values["CURR:IRANG"])
        if key == "FUNC":
            self._values["INP"] = False

    def _next_error(self) -> str:
        if not self._errors:
            return "+0, No error"
        self._errors.pop(0)
        return "-113,Undefined header,\n"

    def _demand(self) -> tuple[float, float, float]:
        values = self._values
        amps = (
            _SHORT_CIRCUIT_A if values["SHOR"] else values["CURR"] * (values["FUNC"] == "CURRent")
        )
        return self._sinking(amps, values["VOLT:ON"], values["VOLT:LATC"])

    def _trips(self) -> Trips:
        def level(name: str, off: float) -> float:
            return self._values[f"{name}:PROT:LEV"] if self._values[f"{name}:PROT:STAT"] else off

        return Trips(discharge_a=level("CURR", math.inf), discharge_w=level("POW", self._max_w))

    def _trip(self, alarms: int) -> None:
        self._values["INP"] = False


def _range(low: int, high: int, text: str) -> int:
    return low if quantity(text) <= low else high
