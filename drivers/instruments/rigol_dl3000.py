"""Rigol DL3000 electronic load. From its programming guide; it has not met hardware."""

import re
from typing import ClassVar

from drivers.envelope import trip_current_a
from drivers.instruments.dc_unit import LoadDriver, over_voltage_v
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import measurement, named_bits, number

_TRIPS = {
    0: "voltage fault",
    1: "over-current",
    3: "over-power",
    9: "reversed sense leads",
    11: "reversed input",
    12: "over-voltage",
    13: "protective shutdown",
}
_LOW_RANGE_A = {"DL3021": 4, "DL3031": 6}
_HIGHEST_TRIP_V = 155


class RigolDl3000(LoadDriver):
    """Drives a DL3021 or DL3031. Its Von ends a discharge only with the panel's Von Latch off."""

    MODEL = "Rigol DL3000"
    IDENTITY = r"(?i:RIGOL)[^,]*,(DL30[23]1)"
    SERIAL_END = "\r\n"
    _LEVEL = ":SOUR:CURR:LEV:IMM"
    _WATTS: ClassVar = {"DL3021": 200, "DL3031": 350}
    reading_age_s = 1.15

    def measure(self) -> TesterReading:
        """Read its terminals, which it does about once a second, and its state."""
        voltage_v, current_a = (self.query(f":MEAS:{q}?", _reading) for q in ("VOLT", "CURR"))
        return TesterReading(
            voltage_v, current_a, bool(self.query(":SOUR:INP:STAT?", int)), self._trip()
        )

    def _set_up(self, limits: TesterLimits) -> None:
        self._check_power(limits)
        self._set_word(":SOUR:FUNC:MODE", "FIX")
        self._set_word(":SOUR:FUNC", "CURR", shown="CC")
        most_a = limits.max_discharge_a
        span = "MIN" if most_a <= _LOW_RANGE_A[self._model] else "MAX"
        self._set(f":SOUR:CURR:RANG {span}", ":SOUR:CURR:RANG?", number, lambda a: a >= most_a)
        self._set_flag(":SOUR:SENS", self.settings.sense)
        self._set_number(":SOUR:CURR:VLIM", min(over_voltage_v(limits), _HIGHEST_TRIP_V))
        self._set_number(":SOUR:CURR:ILIM", trip_current_a(most_a))
        self._set_number(":SOUR:CURR:VON", limits.trip_min_v)
        self._check_level(limits)

    def _switch(self, position: str) -> None:
        self._set_flag(":SOUR:INP:STAT", position == "ON")

    def _trip(self) -> str | None:
        return named_bits(self.query(":STAT:QUES:COND?", int), _TRIPS)


def _reading(text: str) -> float:
    """One unit sent a stray 0 after each reading, which then stands before the next reply."""
    return measurement(re.sub(r"^0(?=[-+])", "", text))
