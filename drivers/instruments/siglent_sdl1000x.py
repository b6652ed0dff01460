"""Siglent SDL1000X electronic load. From its guide and owners' notes; it has not met hardware."""

from typing import ClassVar

from drivers.envelope import trip_current_a
from drivers.errors import InstrumentError
from drivers.instruments.dc_unit import LoadDriver
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import measurement, state

_RANGES_A, _RANGES_V = (5, 30), (36, 150)
_TRIP_DELAY_S = 0.1
_SLOWEST_SETTING_S = 0.25


class SiglentSdl1000x(LoadDriver):
    """Drives an SDL1020X or SDL1030X. It gives no reason for a trip: the input just goes off."""

    MODEL = "Siglent SDL1000X"
    IDENTITY = r"Siglent[^,]*,(SDL10[23]0X)"
    _LEVEL = ":CURR"
    _WATTS: ClassVar = {"SDL1020X": 200, "SDL1030X": 300}
    setting_s = 0.21

    def measure(self) -> TesterReading:
        """Read its terminals and its state."""
        voltage_v, current_a = (self.query(f"MEAS:{q}?", measurement) for q in ("VOLT", "CURR"))
        return TesterReading(voltage_v, current_a, self.query(":INP?", state))

    def _set_up(self, limits: TesterLimits) -> None:
        self._check_power(limits)
        if self.query(":SHOR?", state):
            raise InstrumentError("its short circuit is switched on. Switch it off at the panel.")
        # This also leaves the battery, list and dynamic modes, which no query here would show.
        self._set_word(":FUNC", "CURR")
        self._set_range(":CURR:IRANG", _RANGES_A, limits.max_discharge_a)
        self._set_range(":CURR:VRANG", _RANGES_V, limits.trip_max_v)
        self._set_flag("SYST:SENS", self.settings.sense)
        trip_a = min(trip_current_a(limits.max_discharge_a), _RANGES_A[-1])
        for quantity, level in (("CURR", trip_a), ("POW", self._WATTS[self._model])):
            self._set_number(f":{quantity}:PROT:LEV", level)
            self._set_number(f":{quantity}:PROT:DEL", _TRIP_DELAY_S)
            self._set_flag(f":{quantity}:PROT:STAT", True)
        self._set_number(":VOLT:LEV:ON", limits.trip_min_v)
        self._set_flag(":VOLT:LATC", False)
        self._check_level(limits)

    def _set_range(self, header: str, ranges: tuple[int, int], needed: float) -> None:
        span = ranges[needed > ranges[0]]
        self._set(f"{header} {span}", f"{header}?", measurement, lambda found: found >= needed)

    def _switch(self, position: str) -> None:
        self._set_flag(":INP", position == "ON")

    def _finish_setting(self) -> None:
        self.query("*OPC?", int, _SLOWEST_SETTING_S)
