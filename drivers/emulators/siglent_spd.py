"""A Siglent SPD supply. Channel 1 is wired to the plant, and an SPD3303X's second to nothing."""

import math
from functools import partial

from drivers.clock import Clock
from drivers.emulators.dc_unit import SupplyEmulator, clamped
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import Trips
from drivers.emulators.scpi import arguments, choice, quantity, switch
from drivers.emulators.tester import bits

_MODELS = {"SPD1168X": (16, 8, 1), "SPD1305X": (30, 5, 1), "SPD3303X": (32, 3.2, 2)}
_HIGHEST_TRIP, _DEAF_S = 1.1, 0.05  # Assumed.
_TRACKING = {"0": 0b01, "1": 0b11, "2": 0b10}


class SiglentSpd(SupplyEmulator):
    """Emulates a supply that refuses settings silently. `max_v` and `max_a` replace its ratings.

    With `drops_bursts`, an SPD1000X always drops what comes straight after a setting. Owners
    report that of this series, but not how often.
    """

    def __init__(
        self,
        plant: Terminals,
        clock: Clock,
        *,
        model: str = "SPD1305X",
        max_v: float | None = None,
        max_a: float | None = None,
        drops_bursts: bool = True,
    ) -> None:
        super().__init__(plant, clock)
        rated_v, rated_a, channels = _MODELS[model[:8]]
        max_v, max_a = max_v or rated_v, max_a or rated_a
        self.deaf_s = _DEAF_S if drops_bursts and channels == 1 else 0.0
        self._outputs = [f"CH{n + 1}" for n in range(channels)]
        self._on_bare("*IDN?", lambda: f"Siglent Technologies,{model},emulator,2.1.2.12R3,V2.0")
        self._on_bare("SYSTem:ERRor?", lambda: "+0, No error")
        self._on_bare("SYSTem:STATus?", lambda: hex(self._status()))
        self._choice_setting("INSTrument", *self._outputs)
        for header in ("OUTPut", "TIMEr"):
            self._on(header, partial(self._switch, header[:4]))
        for index, (name, high) in enumerate((("VOLTage", max_v), ("CURRent", max_a))):
            self._on(f"MEASure:{name}?", partial(self._measure, index))
            for output in self._outputs:
                parse = partial(self._setpoint, output, name[:4], high)
                self._setting(f"{output}:{name}", 0.0, parse, "{:.3f}".format)
        if channels == 2:
            self._choice_setting("OUTPut:TRACK", *_TRACKING)
            return
        self._choice_setting("MODE:SET", "2W", "4W")
        for trip, high in (("OVP", _HIGHEST_TRIP * max_v), ("OCP", _HIGHEST_TRIP * max_a)):
            self._setting(trip, high, partial(clamped, high=high), "{:.3f}".format)

    @property
    def output_on(self) -> bool:
        """Whether channel 1 is on."""
        return self._values.get("OUTP CH1", False)

    def _switch(self, key: str, text: str) -> None:
        output, position = arguments(text, 2)
        self._store(f"{key} {choice(output, *self._outputs)}", switch(position))

    def _setpoint(self, output: str, name: str, high: float, text: str) -> float:
        value = abs(quantity(text))
        refused = value > high or self._values.get(f"TIME {output}")
        return self._values[f"{output}:{name}"] if refused else value

    def _measure(self, index: int, output: str) -> str:
        return f"{self._measured()[index] * (choice(output or 'CH1', *self._outputs) == 'CH1'):.3f}"

    def _status(self) -> int:
        value = self._values.get
        constant_current = not self._is_voltage_limited() and self.output_on
        fifth = value("OUTP CH2") or value("MODE:SET") == "4W"
        upper = bits(self.output_on, fifth, value("TIME CH1"), value("TIME CH2"))
        return constant_current | _TRACKING.get(value("OUTP:TRACK", ""), 0) << 2 | upper << 4

    def _demand(self) -> tuple[float, float, float]:
        return self._values["CH1:CURR"], -math.inf, self._values["CH1:VOLT"]

    def _trips(self) -> Trips:
        return Trips(self._values.get("OVP", math.inf), self._values.get("OCP", math.inf))

    def _trip(self, alarms: int) -> None:
        self._values["OUTP CH1"] = False
