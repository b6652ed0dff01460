"""A Rigol DL3000 load in constant current. That it clamps a level to its range is assumed."""

from functools import partial
from typing import Any

from drivers.clock import Clock
from drivers.emulators import scpi
from drivers.emulators.dc_unit import LoadEmulator, clamped
from drivers.emulators.plant import Terminals
from drivers.emulators.power_stage import Trips
from drivers.emulators.scpi import Refusal, choice, quantity

_MODELS = {"DL3021": (4, 40, 200), "DL3031": (6, 60, 350)}
_FUNCTIONS = {"CURRent": "CC", "VOLTage": "CV", "RESistance": "CR", "POWer": "CP"}
_READING_S = 1.1
_SHUT_DOWN, _ABOVE_VON = 1 << 13, 1 << 14


class RigolDl3000(LoadEmulator):
    """Emulates a load whose readings change only every 1.1 s.

    `von_latch` is the panel's setting, which no command reaches and `*RST` turns on.
    """

    FAULTS = (*LoadEmulator.FAULTS, "stray_digit")
    _TRIP_BITS = (12, 1, 1, 3, 3, 0)

    def __init__(
        self,
        plant: Terminals,
        clock: Clock,
        *,
        model: str = "DL3031A",
        von_latch: bool = True,
        serial: bool = False,
    ) -> None:
        super().__init__(plant, clock)
        self.is_serial, self._von_latch = serial, von_latch
        self._low_a, self._high_a, self._max_w = _MODELS[model[:6]]
        self._shown, self._next_reading_s = plant.terminals(), clock.now() + _READING_S
        self._on_bare("*IDN?", lambda: f"RIGOL TECHNOLOGIES,{model},emulator,00.01.05.00.01")
        self._on_bare("*RST", self._reset)
        self._on_bare("*CLS", self._errors.clear)
        self._on_bare("SYSTem:ERRor?", self._next_error)
        self._on_bare("MEASure:VOLTage[:DC]?", lambda: f"{self._shown[0]:.6f}")
        self._on_bare("MEASure:CURRent[:DC]?", lambda: f"{0.0 - self._shown[1]:.6f}")
        self._on_bare("STATus:QUEStionable:CONDition?", self._questionable)
        self._add_source()

    def _add_source(self) -> None:
        function = partial(_one_of, tuple(_FUNCTIONS))
        mode = partial(_one_of, ("FIXed", "LIST", "WAVe", "BATTery"))
        self._setting("[SOURce:]FUNCtion", "CURRent", function, _FUNCTIONS.__getitem__)
        self._setting("[SOURce:]FUNCtion:MODE", "FIXed", mode, scpi.short_form)
        self._setting("[SOURce:]CURRent:RANGe", self._low_a, self._range, "{:.6f}".format)
        self._setting(
            "[SOURce:]CURRent[:LEVel][:IMMediate]",
            0.0,
            lambda text: clamped(text, self._values["CURR:RANG"]),
            "{:.6f}".format,
        )
        for name, default, high in (("VON", 0, 150), ("VLIMt", 155, 155), ("ILIMt", 70, 70)):
            self._number_setting(f"[SOURce:]CURRent:{name}", default, 0, high)
        self._flag("[SOURce:]SENSe")
        self._flag("[SOURce:]INPut[:STATe]")

    @property
    def output_on(self) -> bool:
        """Whether its input is on."""
        return self._values["INP"]

    def respond(self, message: bytes) -> bytes:
        """Act on a line. On RS-232, one that does not end in CR LF is not heard."""
        if self.is_serial and not message.endswith(b"\r\n"):
            return b""
        reply = super().respond(message)
        stray = b"MEAS" in message.upper() and self.misbehaves("stray_digit")
        return reply + b"0" * stray

    def due_s(self) -> float:
        """Return when its reading next changes."""
        return self._next_reading_s

    def tick(self) -> None:
        """Judge the trips, and take a reading if one is due."""
        super().tick()
        if (now_s := self.clock.now()) >= self._next_reading_s:
            self._sample = None
            self._shown, self._next_reading_s = self._terminals(), now_s + _READING_S

    def _range(self, text: str) -> float:
        return self._low_a if quantity(text, 0, self._high_a) <= self._low_a else self._high_a

    def _store(self, key: str, value: Any) -> None:
        if key == "CURR:RANG" and self.output_on:
            raise Refusal(scpi.CONFLICT)
        super()._store(key, value)

    def _reset(self) -> None:
        self._values.update(self._defaults)
        self._von_latch, self._alarms = True, 0

    def _questionable(self) -> int:
        return self._alarms | _ABOVE_VON * (self._terminals()[0] > self._values["CURR:VON"])

    def _demand(self) -> tuple[float, float, float]:
        values = self._values
        is_constant = (values["FUNC"], values["FUNC:MODE"]) == ("CURRent", "FIXed")
        return self._sinking(values["CURR"] * is_constant, values["CURR:VON"], self._von_latch)

    def _trips(self) -> Trips:
        values = self._values
        return Trips(values["CURR:VLIM"], discharge_a=values["CURR:ILIM"], discharge_w=self._max_w)

    def _trip(self, alarms: int) -> None:
        self._alarms |= alarms | _SHUT_DOWN
        self._values["INP"] = False


def _one_of(options: tuple[str, ...], text: str) -> str:
    return choice(text, *options)
