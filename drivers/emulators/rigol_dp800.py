"""A Rigol DP800 supply. Channel 1 is wired to the plant, and the others to nothing."""

import math
from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.dc_unit import SupplyEmulator
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import Trips
from drivers.emulators.scpi import Refusal, arguments, choice, quantity, switch

_MODELS = {"DP832": (32, 3.2, 3), "DP831": (8.4, 5.3, 3), "DP821": (63, 1.05, 2)}
_MODELS["DP811"] = (42, 5.3, 1)
_TRIPS = {"OVP": 1, "OCP": 2}
_HIGHEST_TRIP = 1.03125


class RigolDp800(SupplyEmulator):
    """Emulates a supply. `max_v` and `max_a` replace the ratings, which all channels share here."""

    SECOND_CLIENT = "served"
    reply_s = 0.01

    def __init__(
        self,
        plant: Terminals,
        clock: Clock,
        *,
        model: str = "DP832",
        max_v: float | None = None,
        max_a: float | None = None,
        serial: bool = False,
    ) -> None:
        super().__init__(plant, clock)
        self.is_serial = serial
        rated_v, rated_a, channels = _MODELS[model[:5]]
        self._has_sense = model.startswith("DP811")
        self._outputs = [f"CH{n + 1}" for n in range(channels)]
        self._on_bare("*IDN?", lambda: f"RIGOL TECHNOLOGIES,{model},emulator,00.01.19")
        self._on_bare("*RST", lambda: self._values.update(self._defaults))
        self._on_bare("*CLS", self._errors.clear)
        self._on_bare("SYSTem:ERRor?", self._next_error)
        self._number_setting("INSTrument:NSELect", 1, 1, channels)
        for header in ("TIMEr[:STATe]", "DELAY[:STATe]"):
            self._setting(header, False, switch, _on_or_off)
        self._highest: dict[str, float] = {}
        for trip, name, high in (
            ("OVP", "VOLTage", max_v or rated_v),
            ("OCP", "CURRent", max_a or rated_a),
        ):
            self._add_quantity(trip, name, high)
        for header, key in (("OUTPut[:STATe]", "OUTP"), ("OUTPut:SENSe", "SENS")):
            self._add_by_output(header, key, False)
        for index, name in enumerate(("VOLTage", "CURRent")):
            self._on(f"MEASure:{name}[:DC]?", partial(self._measure, index))
        self._on("OUTPut:MODE?", self._mode)
        self._on_bare("STATus:QUEStionable:INSTrument:ISUMmary1:CONDition?", self._condition)

    def _add_quantity(self, trip: str, name: str, high: float) -> None:
        level, short = f"{trip}:VAL", scpi.short_form(name)
        self._highest |= {short: high, level: _HIGHEST_TRIP * high}
        self._add_by_output(f"OUTPut:{trip}:VALue", level, self._highest[level])
        self._add_by_output(f"OUTPut:{trip}[:STATe]", trip, False)
        self._on(f"OUTPut:{trip}:QUEStion?", partial(self._has_tripped, trip))
        for output in self._outputs:
            source = f"SOURce{output[-1]}:{name}"
            self._values[f"{output} {short}"] = self._defaults[f"{output} {short}"] = 0.0
            for header, key in (
                (f"{source}[:LEVel][:IMMediate][:AMPLitude]", short),
                (f"{source}:PROTection[:LEVel]", level),
                (f"{source}:PROTection:STATe", trip),
            ):
                self._on(header, partial(self._put, key, output))
                self._on(f"{header}?", partial(self._get, key, output))
        self._on_bare(f"[SOURce:]{name}:PROTection:CLEar", self._clear_and_switch_on)

    def _add_by_output(self, header: str, key: str, default: Any) -> None:
        """A setting whose first argument names the channel."""
        for output in self._outputs:
            self._values[f"{output} {key}"] = self._defaults[f"{output} {key}"] = default
        self._on(header, lambda text: self._put(key, *arguments(text, 2)))
        self._on(f"{header}?", lambda output: self._get(key, output, ""))

    @property
    def output_on(self) -> bool:
        """Whether channel 1 is on."""
        return self._values["CH1 OUTP"]

    def respond(self, message: bytes) -> bytes:
        """Act on a line. On RS-232, one that does not end in CR LF is not heard."""
        heard = not self.is_serial or message.endswith(b"\r\n")
        return super().respond(message) if heard else b""

    def _put(self, key: str, output: str, text: str) -> None:
        if key == "SENS" and not self._has_sense:
            raise Refusal(scpi.EXECUTION)
        value = quantity(text, 0, self._highest[key]) if key in self._highest else switch(text)
        self._store(f"{choice(output, *self._outputs)} {key}", value)

    def _get(self, key: str, output: str, text: str) -> str:
        value = self._values[f"{choice(output, *self._outputs)} {key}"]
        if key in self._highest:
            return f"{quantity(text, 0, self._highest[key]) if text else value:.3f}"
        return "NONE" if key == "SENS" and not self._has_sense else _on_or_off(value)

    def _is_wired(self, output: str) -> bool:
        return choice(output or "CH1", *self._outputs) == "CH1"

    def _measure(self, index: int, output: str) -> str:
        return f"{self._measured()[index] * self._is_wired(output):.4f}"

    def _mode(self, output: str) -> str:
        driving = self._is_wired(output) and not self._is_voltage_limited() and self.output_on
        return "CC" if driving else "CV"

    def _condition(self) -> int:
        return {"CC": 1, "CV": 2}[self._mode("CH1")] * self.output_on | self._alarms << 2

    def _has_tripped(self, trip: str, output: str) -> str:
        return "YES" if self._is_wired(output) and self._alarms & _TRIPS[trip] else "NO"

    def _clear_and_switch_on(self) -> None:
        self._alarms, self._values["CH1 OUTP"] = 0, self.output_on or bool(self._alarms)

    def _demand(self) -> tuple[float, float, float]:
        return self._values["CH1 CURR"], -math.inf, self._values["CH1 VOLT"]

    def _trips(self) -> Trips:
        values = self._values
        volts, amps = (values[f"CH1 {t}:VAL"] if values[f"CH1 {t}"] else math.inf for t in _TRIPS)
        return Trips(volts, amps)

    def _trip(self, alarms: int) -> None:
        self._alarms |= alarms
        self._values["CH1 OUTP"] = False


def _on_or_off(on: bool) -> str:
    return "ON" if on else "OFF"
