"""Rigol DP800 supply. From its programming guide and public drivers; it has not met hardware."""

import math

from pydantic import Field

from drivers.envelope import trip_current_a
from drivers.errors import InstrumentError
from drivers.instruments.dc_unit import DcUnitSettings, SupplyDriver, over_voltage_v
from drivers.roles import TesterLimits, TesterReading
from drivers.scpi import measurement, number, state, word

_TRIPS = {"OVP": "over-voltage", "OCP": "over-current"}


class RigolDp800(SupplyDriver):
    """Drives one channel. A trip is never cleared from here, as that can switch the output on."""

    MODEL = "Rigol DP800"
    IDENTITY = r"(?i:RIGOL)[^,]*,(DP8\d\d)"
    SERIAL_END = "\r\n"
    _SOURCE = ":SOUR"

    class Settings(DcUnitSettings):
        """The keys of its table in a bench file."""

        channel: int = Field(1, ge=1, le=3)

    @property
    def _output(self) -> str:
        return f"CH{self.settings.channel}"

    def measure(self) -> TesterReading:
        """Read its state and, if it is on, its terminals."""
        output = self._output
        if not self.query(f":OUTP? {output}", state):
            return TesterReading(0.0, 0.0, False, self._trip())
        volts, amps = (self.query(f":MEAS:{q}? {output}", measurement) for q in ("VOLT", "CURR"))
        limited = self.query(f":OUTP:MODE? {output}", word) != "CC"
        return TesterReading(volts, amps, True, None, limited)

    def _set_up(self, limits: TesterLimits) -> None:
        channel, output, sense = self.settings.channel, self._output, self.settings.sense
        self._set(f":INST:NSEL {channel}", ":INST:NSEL?", number, lambda n: n == channel)
        for header, name in ((":TIMER?", "timer"), (":DELAY?", "delayer")):
            if self.query(header, state):
                raise InstrumentError(
                    f"its {name} is running, and can switch the output on. Stop it at the panel."
                )
        # A channel without sense terminals answers NONE.
        if (self.query(f":OUTP:SENS? {output}", word) == "ON") != sense:
            self._set_for_output(":OUTP:SENS", "ON" if sense else "OFF")
        self._check_levels(limits)
        self._set_trip("OVP", "VOLT", over_voltage_v(limits))
        self._set_trip("OCP", "CURR", trip_current_a(limits.max_charge_a))

    def _set_trip(self, trip: str, quantity: str, wanted: float) -> None:
        highest = self.query(f":SOUR{self.settings.channel}:{quantity}:PROT:LEV? MAX", number)
        level, header, output = min(wanted, highest), f":OUTP:{trip}:VAL", self._output
        self._set(
            f"{header} {output},{level:.3f}",
            f"{header}? {output}",
            number,
            lambda found: math.isclose(found, level, rel_tol=0.01),
        )
        self._set_for_output(f":OUTP:{trip}", "ON")

    def _set_for_output(self, header: str, value: str) -> None:
        output = self._output
        self._set(f"{header} {output},{value}", f"{header}? {output}", word, lambda w: w == value)

    def _switch(self, position: str) -> None:
        self._set_for_output(":OUTP", position)

    def _trip(self) -> str | None:
        asked = ((name, f":OUTP:{trip}:QUES? {self._output}") for trip, name in _TRIPS.items())
        return ", ".join(name for name, query in asked if self.query(query, word) == "YES") or None
